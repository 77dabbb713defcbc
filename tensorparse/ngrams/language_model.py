"""A back-off n-gram language model in tensors."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from itertools import chain, pairwise
from pathlib import Path

import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.errors import FormatError, InputError
from tensorparse.formats.arpa import BEGIN, END, MARKERS, NGrams, read_arpa, write_arpa
from tensorparse.formats.disk_columns import Column, mapped
from tensorparse.formats.sentences import Sentence, tokens_of_each
from tensorparse.formats.tensor_files import TensorFormat, is_tensor_file, pack_json, unpack_json
from tensorparse.formats.text import FilePath, normalize
from tensorparse.ngrams.boundary_words import BoundaryWords
from tensorparse.ngrams.join_tables import (
    JoinTensors,
    derive_join_tensors,
    stored_trie,
    with_join_tensors,
)
from tensorparse.ngrams.kneser_ney import estimate_columns
from tensorparse.ngrams.ngram_trie import NGramTrie, index_ngrams
from tensorparse.runtime.numbered_text import NumberedText
from tensorparse.tensors.devices import require_float64
from tensorparse.tensors.ragged import starts_of, sum_by, where_true

#: Version 2 holds the `JoinTensors` too, so that a model need not be read to be used.
FORMAT = TensorFormat("tensorparse language model", "language model", 2, checksum_optional=True)
_UNLISTED_LOG10_PROB = -100.0


class LanguageModel:
    """An n-gram model, estimated from text or read from a file. Its scores are log10, as in ARPA.

    >>> model = LanguageModel.train(["a dog barks", "a cat sleeps", "a dog sleeps"], order=3)
    >>> likely, unlikely = model.log10_prob(["a cat barks", "barks cat a"])
    >>> bool(likely > unlikely)
    True
    """

    def __init__(
        self,
        vocabulary: list[str],
        trie: NGramTrie,
        log10_probs: Float[Tensor, " ngrams"],
        backoffs: Float[Tensor, " ngrams"],
        tables: JoinTensors | None = None,
    ) -> None:
        #: The words, without the markers `<s>`, `</s>` and `<unk>`.
        self.vocabulary = vocabulary
        self._trie, self._given_tables = trie, tables
        self._log10_probs, self._backoffs = log10_probs, backoffs
        self._ids = {word: index for index, word in enumerate(vocabulary, start=len(MARKERS))}

    @classmethod
    def train(
        cls, sentences: Iterable[Sentence], order: int = 4, device: torch.device | str | None = None
    ) -> "LanguageModel":
        """Estimate a model with interpolated modified Kneser-Ney smoothing, without pruning.

        `sentences` may be an iterator. The text, its counts and a large model stay in files in the
        temporary folder.
        """
        if order < 1:
            raise InputError(f"the order of a language model must be 1 or more, not {order}")
        place = require_float64(device or torch.get_default_device(), "a language model")
        text = NumberedText(zip(tokens_of_each(sentences)), 1)
        columns = with_join_tensors(estimate_columns(text, order, None), None)
        return cls._from_columns(columns, "the estimate").to(place)

    @classmethod
    def load(
        cls, path: FilePath, device: torch.device | str = "cpu", encoding: str | None = None
    ) -> "LanguageModel":
        """Read an ARPA file, or a safetensors file from `save`; the content tells which."""
        if is_tensor_file(path) or Path(path).suffix == ".safetensors":
            return cls._from_columns(_checked_columns(path), path).to(device)
        return cls._from_ngrams(*read_arpa(path, encoding)).to(device)

    def save(self, path: FilePath) -> None:
        """Write safetensors if the name ends in `.safetensors`, and otherwise ARPA."""
        if Path(path).suffix != ".safetensors":
            write_arpa(path, self.vocabulary, self._ngrams())
            return
        tensors = {
            "vocabulary": pack_json(self.vocabulary),
            "counts": torch.tensor(self._trie.counts),
            "prefixes": self._trie.prefixes,
            "suffixes": self._trie.suffixes,
            "last_words": self._trie.last_words,
            "log10_probs": self._log10_probs,
            "backoffs": self._backoffs,
        }
        FORMAT.write_columns(path, tensors | self._tables._asdict())

    def to(self, device: torch.device | str) -> "LanguageModel":
        """This model with its tensors on `device`."""
        require_float64(device, "a language model")
        log10_probs, trie = self._log10_probs.to(device), self._trie
        if log10_probs is self._log10_probs:
            return self
        columns = (column.to(device) for column in (trie.prefixes, trie.suffixes, trie.last_words))
        trie = NGramTrie(trie.counts, *columns)
        tables = self._given_tables and JoinTensors(*(t.to(device) for t in self._given_tables))
        return LanguageModel(self.vocabulary, trie, log10_probs, self._backoffs.to(device), tables)

    @property
    def order(self) -> int:
        """The length of the longest n-grams."""
        return len(self._trie.counts)

    def __contains__(self, word: str) -> bool:
        return normalize(word) in self._ids

    def __repr__(self) -> str:
        return f"LanguageModel(order={self.order}, ngrams={self._trie.counts})"

    def log10_prob(
        self, sentences: Iterable[Sentence], *, bos: bool = True, eos: bool = True
    ) -> Float[Tensor, " sentences"]:
        """The log10 probability of each sentence between `<s>` and `</s>`.

        Without `bos` the first word has no history, and without `eos` no `</s>` is scored.
        """
        scores, lengths = self._score_words(sentences, bos, eos)
        return sum_by(torch.repeat_interleave(lengths), scores, len(lengths))

    def word_log10_probs(
        self, sentences: Iterable[Sentence], *, bos: bool = True, eos: bool = True
    ) -> list[Float[Tensor, " words"]]:
        """For each sentence, the log10 probability of each word in turn, and then of `</s>`.

        `bos` and `eos` are as for `log10_prob`.
        """
        scores, lengths = self._score_words(sentences, bos, eos)
        return [sentence[1:] for sentence in scores.split(lengths.tolist())] if len(lengths) else []

    def perplexity(
        self, sentences: Iterable[Sentence], *, bos: bool = True, eos: bool = True
    ) -> float:
        """Perplexity per word, counting unknown words and each sentence's `</s>`.

        `bos` and `eos` are as for `log10_prob`.
        """
        scores, lengths = self._score_words(sentences, bos, eos)
        if not (words := int((lengths - 1).sum())):
            raise InputError("there are no sentences to measure perplexity on")
        return float(10 ** (-scores.sum() / words))

    @cached_property
    def boundary_words(self) -> BoundaryWords:
        """The model as an algebra on pieces of output, which is how Logic CTM uses it."""
        return BoundaryWords(self._ids, self._trie, self._tables)

    @cached_property
    def _tables(self) -> JoinTensors:
        def zeros(length: int, dtype: torch.dtype) -> Tensor:
            return self._backoffs.new_zeros(length, dtype=dtype)

        scores = self._log10_probs, self._backoffs
        return self._given_tables or derive_join_tensors(self._trie, *scores, zeros)

    def _score_words(
        self, sentences: Iterable[Sentence], bos: bool, eos: bool
    ) -> tuple[Float[Tensor, " words"], Int[Tensor, " sentences"]]:
        """A score for each word and marker of the sentences laid end to end, and their lengths."""
        ending = [END] if eos else []
        texts = [
            [BEGIN, *self.boundary_words.word_ids(words), *ending]
            for words in tokens_of_each(sentences)
        ]
        words, lengths = _end_to_end(texts, self._log10_probs.device)
        ngrams = words + 1
        scores = self._log10_probs[ngrams].double()
        if not bos:
            ngrams = ngrams.masked_fill(words == BEGIN, 0)
        inside = where_true(words != BEGIN)
        for _ in range(1, self.order):
            # `ngrams` holds the n-gram of the last length tried that ends at each word, or 0.
            histories = ngrams[inside - 1]
            scores[inside] += self._backoffs[histories]
            found, longer = self.boundary_words.extend(histories, words[inside])
            ngrams = torch.zeros_like(ngrams).index_put_((inside[found],), longer)
            scores[inside[found]] = self._log10_probs[longer].double()
        return scores.masked_fill_(words == BEGIN, 0.0), lengths

    @classmethod
    def _from_ngrams(cls, vocabulary: list[str], sections: list[NGrams]) -> "LanguageModel":
        """Fill in each missing part of an n-gram with the probability that backing off gives it."""
        words = torch.cat([ngrams.words.flatten() for ngrams in sections])
        shapes = [ngrams.words.shape for ngrams in sections]
        lengths = torch.cat([words.new_full((count,), length) for count, length in shapes])
        trie, table = index_ngrams(words, lengths, len(MARKERS) + len(vocabulary), len(sections))
        listed = table[lengths - 1, starts_of(lengths)]

        # Of an n-gram that is listed twice, as under two spellings of a word, the likelier counts.
        given = torch.cat([ngrams.log10_probs for ngrams in sections])
        log10_probs = given.new_full(trie.prefixes.shape, -torch.inf)
        log10_probs.scatter_reduce_(0, listed, given, "amax")
        likeliest = given == log10_probs[listed]
        given_backoffs = torch.cat([ngrams.backoffs for ngrams in sections])[likeliest]
        backoffs = torch.zeros_like(log10_probs)
        backoffs.scatter_reduce_(0, listed[likeliest], given_backoffs, "amax", include_self=False)

        log10_probs[0] = 0.0
        log10_probs[trie.levels[0]].nan_to_num_(neginf=_UNLISTED_LOG10_PROB)
        for level in trie.levels[1:]:
            backed_off = backoffs[trie.prefixes[level]] + log10_probs[trie.suffixes[level]]
            log10_probs[level] = log10_probs[level].where(log10_probs[level].isfinite(), backed_off)
        backoffs[trie.levels[-1]] = 0.0
        return cls(vocabulary, trie, log10_probs, backoffs)

    def _ngrams(self) -> list[NGrams]:
        """The n-grams of each length, spelled out as an ARPA file lists them."""
        trie, sections = self._trie, []
        words = trie.last_words.new_zeros(1, 0, dtype=torch.int64)
        for below, level in pairwise([slice(0, 1), *trie.levels]):
            histories = words[trie.prefixes[level] - below.start]
            words = torch.cat([histories, trie.last_words[level, None]], dim=1)
            sections.append(NGrams(words, self._log10_probs[level], self._backoffs[level]))
        return sections

    @classmethod
    def _from_columns(cls, stored: Mapping[str, Column], path: FilePath) -> "LanguageModel":
        """Columns that hold the `JoinTensors` have passed a checksum, and are not read here."""
        try:
            vocabulary, trie = unpack_json(stored["vocabulary"][:]), stored_trie(stored)
            scores = mapped(stored["log10_probs"]), mapped(stored["backoffs"])
            if "keys" in stored:
                tables = JoinTensors(*(mapped(stored[name]) for name in JoinTensors._fields))
                return cls(vocabulary, trie, *scores, tables)
            if (
                trie.is_consistent()
                and trie.counts[0] == len(MARKERS) + len(vocabulary)
                and all(s.shape == trie.prefixes.shape and s.isfinite().all() for s in scores)
            ):
                return cls(vocabulary, trie, *scores)
        except (LookupError, ValueError, TypeError):
            pass
        raise FormatError("the language model is damaged: its tensors do not agree", path)


def _checked_columns(path: FilePath) -> Mapping[str, Column]:
    """A file's columns. Without a checksum, only those are kept that can be checked otherwise."""
    header, columns = FORMAT.open(path)
    if "checksum" in header:
        return columns
    return {name: column for name, column in columns.items() if name not in JoinTensors._fields}


def _end_to_end(
    texts: list[list[int]], device: torch.device | str | None
) -> tuple[Int[Tensor, " words"], Int[Tensor, " texts"]]:
    words = torch.tensor(list(chain.from_iterable(texts)), dtype=torch.int64, device=device)
    return words, words.new_tensor([len(text) for text in texts])
