"""Recipe step E1: a translation's score is the inside value of its multiparse with a reference."""

import math
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

import torch

from tensorparse.errors import InputError
from tensorparse.formats.tensor_files import is_tensor_file
from tensorparse.formats.text import FilePath
from tensorparse.grammar.grammar import Grammar
from tensorparse.parser.parses import Parses
from tensorparse.runtime.progress import progress_bar
from tensorparse.scoring.bracketing import BracketingGrammar
from tensorparse.scoring.edit_distance import EditGrammar
from tensorparse.scoring.likeness import LikenessGrammar
from tensorparse.scoring.paraphrases import ParaphraseGrammar
from tensorparse.scoring.user_grammar import first_words, query_pairs
from tensorparse.scoring.words import ScoredPair, ScoredWords, known_words
from tensorparse.structures.multitree import Multitree

Measure = Literal["inside", "edit-distance", "boolean"]
ScoringModel = Grammar | BracketingGrammar

#: A perfect score is a weighted mean of what the two sentences score when each is paired with
#: itself. This is the translation's weight in it, and the reference has the rest.
_TRANSLATION_SHARE = 1 / 3


@dataclass(frozen=True)
class TranslationScores:
    """A score for each translation, against the reference that suits it best. Higher is better."""

    #: The score of each translation.
    lines: list[float]
    #: Their mean; for the edit distance, their sum over the number of reference words.
    corpus: float
    _model: ScoringModel = field(repr=False)
    _pairs: list[ScoredPair] = field(repr=False)

    def multitrees(self) -> list[Multitree | None]:
        """The best derivation behind each score. The reference is its first component."""
        if isinstance(self._model, Grammar):
            return query_pairs(
                self._model, self._pairs, lambda parses: parses.argmax(), unparsed=None
            )
        return list(self._model.multitrees(self._pairs))


def score(
    hypotheses: Iterable[str],
    references: Iterable[str | Sequence[str]],
    model: Grammar | ParaphraseGrammar | FilePath | None = None,
    *,
    measure: Measure = "inside",
    device: torch.device | str | None = None,
    progress: bool = False,
) -> TranslationScores:
    """Score raw translations, each against one reference or a list of them.

    >>> found = score(["The cat sat.", "A cat sits.", ""], ["The cat sat."] * 3)
    >>> [round(line, 1) for line in found.lines]
    [1.0, 0.5, 0.0]

    "inside" gives a number from 0 to 1. "edit-distance" gives minus the inversion edit distance,
    and takes no model. "boolean" gives 1 where a `Grammar` allows the pair, and 0 elsewhere.
    `device` is where the default grammar, or a model that is given as a path, is put. The result
    has a score for each translation in `lines`, one for all in `corpus`, and `multitrees()`.
    """
    if measure not in get_args(Measure):
        raise InputError(f"measure must be one of {', '.join(get_args(Measure))}, not {measure!r}")
    grammar = _grammar_for(model, measure, device)
    lines = _pairs_of_each_line(hypotheses, references, grammar)
    pairs = list(dict.fromkeys(pair for line in lines for pair in line))
    if isinstance(grammar, Grammar):
        values = _under_user_grammar(grammar, pairs, measure, progress)
    elif isinstance(grammar, EditGrammar):
        with progress_bar(progress, "parsing", len(pairs), "pairs") as bar:
            values = [float(-distance) for distance in grammar.distances(pairs, bar.update)]
    else:
        values = _normalized_inside(grammar, pairs, progress)

    score_of = dict(zip(pairs, values, strict=True))
    best_pairs = [max(line, key=lambda pair: score_of[pair]) for line in lines]
    scores = [score_of[pair] for pair in best_pairs]
    if measure == "edit-distance":
        divisor = sum(len(reference) for reference, _ in best_pairs)
    else:
        divisor = len(best_pairs)
    return TranslationScores(scores, sum(scores) / max(divisor, 1), grammar, best_pairs)


def _normalized_inside(
    grammar: BracketingGrammar, pairs: list[ScoredPair], progress: bool
) -> list[float]:
    """Each pair's log inside value, as a share of those of its sentences with themselves."""
    with_themselves = [(words, words) for pair in pairs for words in pair]
    needed = list(dict.fromkeys(pairs + with_themselves))
    with progress_bar(progress, "parsing", len(needed), "pairs") as bar:
        inside = dict(zip(needed, grammar.inside(needed, bar.update), strict=True))
    shares = []
    for reference, translation in pairs:
        of_reference = inside[reference, reference]
        of_translation = inside[translation, translation]
        perfect = of_reference + _TRANSLATION_SHARE * (of_translation - of_reference)
        if perfect > 0:
            shares.append(min(inside[reference, translation] / perfect, 1.0))
        else:  # Both sides are empty.
            shares.append(float(reference == translation))
    return shares


def _under_user_grammar(
    grammar: Grammar, pairs: list[ScoredPair], measure: Measure, progress: bool
) -> list[float]:
    """Whether each pair parses, or the geometric mean of its inside value over its words."""

    def query(parses: Parses) -> list[float]:
        values = parses.exists().double() if measure == "boolean" else parses.log_partition()
        return values.tolist()

    with progress_bar(progress, "parsing", len(pairs), "pairs") as bar:
        if measure == "boolean":
            return query_pairs(grammar, pairs, query, unparsed=0.0, advance=bar.update)
        totals = query_pairs(grammar, pairs, query, unparsed=-math.inf, advance=bar.update)
    if math.inf in totals:
        words = first_words(pairs[totals.index(math.inf)])
        raise InputError(
            f'the grammar has a cycle that gives the translation "{words}" an infinite weight'
        )
    sizes = [max(sum(map(len, pair)), 1) for pair in pairs]
    return [math.exp(total / size) for total, size in zip(totals, sizes, strict=True)]


def _grammar_for(
    model: object, measure: Measure, device: torch.device | str | None
) -> ScoringModel:
    if measure == "edit-distance":
        if model is not None:
            raise InputError("the edit distance has fixed costs, and takes no model")
        return EditGrammar(device)
    if isinstance(model, str | os.PathLike):
        model = load_model(model, device)
    if not isinstance(model, Grammar | ParaphraseGrammar | None):
        raise InputError(
            f"model must be a Grammar, a ParaphraseGrammar or a path, not {model!r:.60}"
        )
    if isinstance(model, Grammar) and model.components != 2:
        raise InputError(
            "the grammar must have two components, the reference and the translation, "
            f"but has {model.components}"
        )
    if measure == "boolean" and not isinstance(model, Grammar):
        raise InputError("the boolean answer needs a grammar file; other models allow every pair")
    return LikenessGrammar(device) if model is None else model


def load_model(
    path: FilePath, device: torch.device | str | None, encoding: str | None = None
) -> Grammar | ParaphraseGrammar:
    """A trained model or a grammar file, told apart by what is there."""
    if os.path.isdir(path) or is_tensor_file(path):
        return ParaphraseGrammar.load(path, device)
    return Grammar.load(path, encoding=encoding).to(device or "cpu")


def _pairs_of_each_line(
    hypotheses: object, references: object, grammar: ScoringModel
) -> list[list[ScoredPair]]:
    """Each translation with each of its references. A blank one counts only if all are blank."""
    texts, groups = _as_list("hypotheses", hypotheses), _as_list("references", references)
    if len(texts) != len(groups):
        raise InputError(
            f"there are {len(texts)} hypotheses but {len(groups)} entries in references; "
            "each hypothesis takes one entry, which is a string or a list of strings"
        )
    lines = []
    for number, (text, group) in enumerate(zip(texts, groups, strict=True)):
        group = [group] if isinstance(group, str) else _as_list(f"references[{number}]", group)
        if not isinstance(text, str):
            raise InputError(f"hypotheses[{number}] must be a string, not {text!r:.60}")
        if not group or not all(isinstance(reference, str) for reference in group):
            raise InputError(f"references[{number}] must be one or more strings, not {group!r:.60}")
        translation = _words(text, grammar, component=1)
        tokenized = [_words(reference, grammar, component=0) for reference in group]
        usable = [reference for reference in tokenized if reference] or [()]
        lines.append([(reference, translation) for reference in usable])
    return lines


def _as_list(name: str, values: object) -> list:
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list of sentences, not {values!r:.60}")
    return list(values)


def _words(text: str, grammar: ScoringModel, component: int) -> ScoredWords:
    if isinstance(grammar, Grammar):
        return known_words(text, grammar.vocabulary(component))
    return grammar._words(text)
