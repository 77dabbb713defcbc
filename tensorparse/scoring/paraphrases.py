"""A paraphrase grammar: the bilingual aligner, trained on one language twice."""

import math
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from einops import rearrange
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
    number_words,
    spelling_likeness,
)
from tensorparse.scoring.long_pairs import is_parsed_whole
from tensorparse.scoring.words import (
    ScoredPair,
    ScoredWords,
    first_release_words,
    holds_unsplit_words,
    lengths_of,
    plain_words,
)

_ALIGNER_FILE = "aligner.safetensors"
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


class _LinkLogRatios(NamedTuple):
    """How much likelier a link makes its second word: log p(word | linked word) - log p(word)."""

    by_copying: Float[Tensor, "B N M"]  # -inf where the words differ
    by_lexicon: Float[Tensor, "B N M"]
    log_frequencies: Float[Tensor, "B M"]  # log p(word), and -inf for padding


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
        # The three kinds of leaf occur in the ratio 1 link : `deleted` : `inserted`. A link takes
        # the place of two unlinked words and of the node that joins them. Half of all productions
        # are such nodes, which gives the factor 2.
        first_unlinked, second_unlinked = model.unlinked.clamp(0.01, 0.99).tolist()
        deleted = first_unlinked / (1 - first_unlinked)
        inserted = second_unlinked / (1 - second_unlinked)
        self._link_weight = math.log(2 * (1 + deleted + inserted) / (deleted * inserted))

    def _words(self, text: str) -> ScoredWords:
        return self._split(text)

    def __repr__(self) -> str:
        lexicon = repr(self.aligner.lexicon).removeprefix("<").removesuffix(">")
        return f"<ParaphraseGrammar with a {lexicon}>"

    @classmethod
    def train(
        cls,
        translations: Iterable[Sequence[str]],
        *,
        device: torch.device | str | None = None,
        progress: bool = False,
    ) -> "ParaphraseGrammar":
        """Learn from raw text: for each segment, two or more translations of it."""
        pairs = list(_neighbouring_pairs(translations, plain_words))
        return cls(Aligner.train(pairs, device=device, progress=progress))

    @classmethod
    def load(cls, path: FilePath, device: torch.device | str | None = None) -> "ParaphraseGrammar":
        """Read a directory from `save` or `tensorparse train`, or an aligner's own file."""
        file = Path(path, _ALIGNER_FILE) if os.path.isdir(path) else Path(path)
        if os.path.isdir(path) and not file.is_file():
            raise FormatError(f"not a model, or a damaged one: it has no {_ALIGNER_FILE}", path)
        aligner, *_ = PivotAligner.load(file, device).aligners.values()
        if _has_two_languages(aligner):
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
            self.aligner.save(folder / _ALIGNER_FILE)

    def gains(self, pairs: Sequence[ScoredPair]) -> Float[Tensor, "B N M"]:
        """As in `LikenessGrammar`, but words are also alike as far as one predicts the other."""
        by_spelling, information = spelling_likeness(pairs, self.device)
        log_ratios = self._link_log_ratios(pairs)
        # The share of the second word's information, in nats, that the first word gives.
        second_information = rearrange(-log_ratios.log_frequencies, "B M -> B 1 M").clamp(1, 100)
        predicted_share = (log_ratios.by_lexicon / second_information).clamp(0, 1)
        return link_gains(by_spelling.maximum(MOST_LIKENESS * predicted_share), information)

    @torch.no_grad()
    @redoing_silently()
    def likelihood(self, translations: Iterable[Sequence[str]]) -> HeldOutLikelihood:
        """How well the grammar predicts held-out translations from one another.

        Pairs that would be parsed in pieces are left out, since their sums would not be exact.
        """
        pairs = [
            (given, predicted)
            for given, predicted in _neighbouring_pairs(translations, self._split)
            if is_parsed_whole(len(given), len(predicted))
        ]
        if not pairs:
            raise InputError("every held-out pair is too long for an exact likelihood")
        totals = torch.zeros(3, dtype=torch.float64, device="cpu")
        for batch in chunks(sorted(pairs, key=lambda pair: len(pair[0])), _PAIRS_AT_ONCE):
            totals += self._log_likelihoods(batch).cpu().double().sum(1)
        predicted_words = sum(len(predicted) for _, predicted in pairs)
        trained, identity, unigram = (totals / predicted_words).tolist()
        return HeldOutLikelihood(trained, identity, unigram, len(pairs))

    def _log_likelihoods(self, pairs: Sequence[ScoredPair]) -> Float[Tensor, "3 B"]:
        """log p(second side | first side) under the three models of `HeldOutLikelihood`."""
        lengths = torch.tensor(lengths_of(pairs), device=self.device)
        by_copying, by_lexicon, log_frequencies = self._link_log_ratios(pairs)
        unigram = log_frequencies.nan_to_num(neginf=0).sum(1)
        # With the words left out, the same chart sums the weights of all alignments. That
        # normalizer depends only on the two lengths.
        distinct_lengths, row_of_pair = lengths.unique(dim=0, return_inverse=True)
        _, n, m = by_copying.shape
        wordless = by_copying.new_full((len(distinct_lengths), n, m), self._link_weight)
        normalizers = self.itg(wordless, distinct_lengths).log_partition()[row_of_pair]

        def under(lexicon_ratios: Float[Tensor, "B N M"]) -> Float[Tensor, " B"]:
            gains = _mixture(by_copying, lexicon_ratios) + self._link_weight
            return self.itg(gains, lengths).log_partition() - normalizers + unigram

        return torch.stack([under(by_lexicon), under(torch.zeros_like(by_lexicon)), unigram])

    def _link_log_ratios(self, pairs: Sequence[ScoredPair]) -> _LinkLogRatios:
        lexicon = self.aligner.lexicon
        _, first_words, second_words = number_words(pairs, self.device)
        _, log_frequencies = lexicon.log_frequencies(pairs)
        second_given_first, _ = lexicon.log_probabilities(pairs)
        information = rearrange(-log_frequencies.nan_to_num(neginf=0), "B M -> B 1 M")
        return _LinkLogRatios(
            by_copying=information.where(first_words == second_words, -math.inf),
            by_lexicon=second_given_first + information,
            log_frequencies=log_frequencies,
        )


def require_free(path: FilePath, overwrite: bool) -> None:
    """Refuse a place that holds anything, unless that is a paraphrase grammar to `overwrite`."""
    names = os.listdir(path) if os.path.isdir(path) else []
    is_replaceable = os.path.isdir(path) and names in ([], [_ALIGNER_FILE])
    if os.path.exists(path) and not is_replaceable:
        raise InputError(f"{os.fspath(path)} exists, and is neither empty nor a paraphrase grammar")
    if names and not overwrite:
        raise InputError(f"{os.fspath(path)} already holds a model; give --overwrite to replace it")


def _has_two_languages(aligner: Aligner) -> bool:
    """Whether most of the running words of the second side never occur on the first."""
    first, second = aligner.lexicon.source, aligner.lexicon.target
    first_words = set(first.words)
    is_shared = [word in first_words for word in second.words]
    shared_frequencies = second.frequencies * second.frequencies.new_tensor(is_shared)
    return bool(2 * shared_frequencies.sum() < second.frequencies.sum())


def _mixture(
    by_copying: Float[Tensor, "B N M"], by_lexicon: Float[Tensor, "B N M"]
) -> Float[Tensor, "B N M"]:
    """A linked word is a copy, a word from the lexicon, or any word, with equal probability."""
    # Any word has the ratio 1, and softplus(x) is log(exp(x) + 1).
    return softplus(torch.logaddexp(by_copying, by_lexicon)) - math.log(3)


def _neighbouring_pairs(
    translations: Iterable[Sequence[str]], split: Callable[[str], ScoredWords]
) -> Iterator[ScoredPair]:
    """Each translation with the next and with the one before. All pairs would be too many."""
    found = False
    for number, group in enumerate(translations):
        if isinstance(group, str) or not isinstance(group, Iterable):
            raise InputError(f"translations[{number}] must be a list of strings, not {group!r:.60}")
        group = list(group)
        if not all(isinstance(text, str) for text in group):
            raise InputError(f"translations[{number}] must hold only strings, not {group!r:.60}")
        texts = [words for words in map(split, group) if words]
        # The translations form a ring, in which two have only one pair of neighbours.
        neighbours = len(texts) if len(texts) > 2 else len(texts) - 1
        for index in range(neighbours):
            found = True
            yield texts[index - 1], texts[index]
            yield texts[index], texts[index - 1]
    if not found:
        raise InputError("no segment has two translations that are not empty")
