"""A paraphrase grammar: the bilingual aligner, trained on one language twice."""

import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import softplus

from tensorparse.alignment.words.aligner import Aligner
from tensorparse.alignment.words.pivot import PivotAligner
from tensorparse.dense.kernels import redoing_silently
from tensorparse.errors import FormatError, InputError, TensorParseWarning
from tensorparse.formats.text import FilePath, write_directory_atomically
from tensorparse.runtime.batching import chunks
from tensorparse.scoring.bracketing import BracketingGrammar
from tensorparse.scoring.likeness import (
    MOST_LIKENESS,
    link_gains,
    numbered,
    spelling_likeness,
)
from tensorparse.scoring.long_pairs import is_parsed_whole
from tensorparse.scoring.words import (
    ScoredPair,
    ScoredWords,
    first_release_words,
    holds_unsplit_words,
    plain_words,
)

_FILE = "aligner.safetensors"
_PAIRS_AT_ONCE = 1024


class HeldOutLikelihood(NamedTuple):
    """Log probabilities per word of one translation, given its length and another translation."""

    trained: float
    """Under the grammar."""
    identity: float
    """Under the same grammar with no lexicon: a linked word is a copy, or any word."""
    unigram: float
    """With no regard to the other translation."""
    pairs: int
    """How many pairs of translations were measured."""

    def __str__(self) -> str:
        return (
            f"{self.trained:.3f} nats per word on {self.pairs} pairs "
            f"(identity relation {self.identity:.3f}, unigram model {self.unigram:.3f})"
        )


class ParaphraseGrammar(BracketingGrammar):
    """A bracketing grammar learned from several translations of one text.

    >>> grammar = ParaphraseGrammar.train([("A big dog.", "A large dog."), ("big", "large")])
    >>> grammar.aligner.lexicon.translations("big", 1)[0][0]
    'large'
    """

    def __init__(self, aligner: Aligner) -> None:
        model = aligner.model
        straight, inverted = model.orientations.log().tolist()
        super().__init__(straight, inverted, model.orientations.device)
        #: The word-to-word model that it was trained as.
        self.aligner = aligner
        # A stored grammar does not say how its text was split, but its words show it.
        is_older = holds_unsplit_words(aligner.lexicon.source.words)
        self._split = first_release_words if is_older else plain_words
        # Relative frequencies of the three kinds of leaf. A link takes the place of two unlinked
        # words and of the node between them, which is one of half of all productions.
        first, second = model.unlinked.clamp(0.01, 0.99).tolist()
        deleted, inserted = first / (1 - first), second / (1 - second)
        self._link = math.log(2 * (1 + deleted + inserted) / (deleted * inserted))

    def _words(self, text: str) -> ScoredWords:
        return self._split(text)

    def __repr__(self) -> str:
        return f"<ParaphraseGrammar with a {repr(self.aligner.lexicon)[1:]}"

    @classmethod
    def train(
        cls,
        translations: Iterable[Sequence[str]],
        *,
        device: torch.device | str | None = None,
        progress: bool = False,
    ) -> "ParaphraseGrammar":
        """Learn from raw text: for each segment, two or more translations of it."""
        pairs = list(_pairs(translations, plain_words))
        return cls(Aligner.train(pairs, device=device, progress=progress))

    @classmethod
    def load(cls, path: FilePath, device: torch.device | str | None = None) -> "ParaphraseGrammar":
        """Read a directory from `save` or `tensorparse train`, or an aligner's own file."""
        file = Path(path, _FILE) if os.path.isdir(path) else Path(path)
        if os.path.isdir(path) and not file.is_file():
            raise FormatError(f"not a model, or a damaged one: it has no {_FILE}", path)
        aligner, *_ = PivotAligner.load(file, device).aligners.values()
        source, target = aligner.lexicon.source, aligner.lexicon.target
        known = set(source.words)
        shared = torch.tensor([w in known for w in target.words], device=target.frequencies.device)
        if 2 * (target.frequencies * shared).sum() < target.frequencies.sum():
            warnings.warn(
                f"{os.fspath(path)} seems to be trained on two languages, and not on paraphrases",
                TensorParseWarning,
                stacklevel=2,
            )
        return cls(aligner)

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write the grammar as a directory, which appears whole or not at all."""
        require_free(path, overwrite)
        with write_directory_atomically(path, overwrite=overwrite) as folder:
            self.aligner.save(folder / _FILE)

    def gains(self, pairs: Sequence[ScoredPair]) -> Float[Tensor, "B N M"]:
        """The default grammar's, with words also alike as far as one tells of the other."""
        spelled, information = spelling_likeness(pairs, self.device)
        _, ratios, frequencies = self._ratios(pairs)
        # The share of the second word's information, in nats, that the first word gives.
        told = (ratios / (-frequencies).clamp(1, 100)[:, None, :]).clamp(0, 1)
        return link_gains(spelled.maximum(MOST_LIKENESS * told), information)

    @torch.no_grad()
    @redoing_silently()
    def likelihood(self, translations: Iterable[Sequence[str]]) -> HeldOutLikelihood:
        """How well the grammar predicts held-out translations from one another.

        Pairs that would be parsed in pieces are left out, since their sums would not be exact.
        """
        pairs = [
            pair for pair in _pairs(translations, self._split) if is_parsed_whole(*map(len, pair))
        ]
        if not pairs:
            raise InputError("every held-out pair is too long for an exact likelihood")
        totals = torch.zeros(3, dtype=torch.float64, device="cpu")
        for batch in chunks(sorted(pairs, key=lambda pair: len(pair[0])), _PAIRS_AT_ONCE):
            lengths = torch.tensor([list(map(len, pair)) for pair in batch], device=self.device)
            copies, learned, frequencies = self._ratios(batch)
            # With the words left out, the same chart sums the weights of all alignments.
            shapes, shape_of = lengths.unique(dim=0, return_inverse=True)
            blank = copies.new_full((len(shapes), *copies.shape[1:]), self._link)
            all_alignments = self.itg(blank, shapes).log_partition()[shape_of]
            unigram = frequencies.nan_to_num(neginf=0).sum(1)
            trained, identity = (
                self.itg(_mixed(copies, ratios) + self._link, lengths).log_partition()
                - all_alignments
                + unigram
                for ratios in (learned, torch.zeros_like(learned))
            )
            totals += torch.stack([trained, identity, unigram]).cpu().double().sum(1)
        trained, identity, unigram = (totals / sum(len(pair[1]) for pair in pairs)).tolist()
        return HeldOutLikelihood(trained, identity, unigram, len(pairs))

    def _ratios(
        self, pairs: Sequence[ScoredPair]
    ) -> tuple[Float[Tensor, "B N M"], Float[Tensor, "B N M"], Float[Tensor, "B M"]]:
        """log p(word | linked word) / p(word) for a copy and by the lexicon; and log p(word)."""
        lexicon = self.aligner.lexicon
        _, firsts, seconds = numbered(pairs, self.device)
        frequencies = lexicon.log_frequencies(pairs)[1]
        information = -frequencies.nan_to_num(neginf=0)[:, None, :]
        copies = information.where(firsts == seconds, -math.inf)
        return copies, lexicon.log_probabilities(pairs)[0] + information, frequencies


def require_free(path: FilePath, overwrite: bool) -> None:
    """Refuse a place that holds anything, unless that is a paraphrase grammar to `overwrite`."""
    names = os.listdir(path) if os.path.isdir(path) else []
    if os.path.exists(path) and (not os.path.isdir(path) or names not in ([], [_FILE])):
        raise InputError(f"{os.fspath(path)} exists, and is neither empty nor a paraphrase grammar")
    if names and not overwrite:
        raise InputError(f"{os.fspath(path)} already holds a model; give --overwrite to replace it")


def _mixed(
    copies: Float[Tensor, "B N M"], translations: Float[Tensor, "B N M"]
) -> Float[Tensor, "B N M"]:
    """A linked word is a copy, a word from the lexicon, or any word, with equal probability."""
    return softplus(torch.logaddexp(copies, translations)) - math.log(3)


def _pairs(
    translations: Iterable[Sequence[str]], split: Callable[[str], ScoredWords]
) -> Iterator[ScoredPair]:
    """Each translation with the next and the one before, so that their number counts linearly."""
    found = False
    for number, group in enumerate(translations):
        if isinstance(group, str) or not isinstance(group, Iterable):
            raise InputError(f"translations[{number}] must be a list of strings, not {group!r:.60}")
        if not all(isinstance(text, str) for text in group):
            raise InputError(f"translations[{number}] must hold only strings, not {group!r:.60}")
        texts = [words for words in map(split, group) if words]
        # The translations form a ring, in which two have only one pair of neighbours.
        for index in range(len(texts) if len(texts) > 2 else len(texts) - 1):
            found = True
            yield texts[index - 1], texts[index]
            yield texts[index], texts[index - 1]
    if not found:
        raise InputError("no segment has two translations that are not empty")
