"""Hiero grammars, as cdec and Joshua write them: `[X] ||| [X,1] de [X,2] ||| [2] of [1] ||| 0.5`.

These files run to millions of rules, so they are read in blocks: a block's tokens become one array
of numbers, and Python looks only at each distinct token and each distinct shape of rule.
"""

import math
import re
from array import array
from collections.abc import Iterable, Iterator, Mapping
from itertools import count, islice, pairwise
from operator import methodcaller
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from tensorparse.errors import FormatError
from tensorparse.formats.features import Features
from tensorparse.formats.hiero_features import read_features
from tensorparse.formats.rules import GrammarFile, require_short
from tensorparse.formats.text import located, normalize
from tensorparse.structures.production import COPY, Label, Name
from tensorparse.structures.table import Pattern, ProductionTable
from tensorparse.tensors.memory import require_memory

#: The feature under which a lattice's scores are weighted.
LATTICE_COST = "LatticeCost_0"

_GLUE_RULES = ["[S] ||| [X,1] ||| [1] |||", "[S] ||| [S,1] [X,2] ||| [1] [2] ||| Glue=1"]
# `COPY` holds spaces, so a token that no line can hold stands for it while reading.
_COPY_TOKEN = "\n"
_PASS_THROUGH_RULE = f"[X] ||| {_COPY_TOKEN} ||| {_COPY_TOKEN} ||| PassThrough=1"

_BLOCK = 5_000
_NONTERMINAL = re.compile(r"\[(?:([0-9]{1,4})|(.+?)(?:,([0-9]{1,4}))?)\]")
_BAR = "|||"
# In a rule's shape, a nonterminal is its index.
_WORD, _END_OF_SOURCE, _NO_INDEX = -1, -2, -3

Numbers = NDArray[np.int64]


def read_hiero(
    lines: Iterable[str],
    weights: Mapping[str, float] | None = None,
    *,
    glue: bool = False,
    pass_through: bool = False,
) -> GrammarFile:
    """The file's rules in order, then the two glue rules, then the pass-through rule.

    >>> grammar = read_hiero(["[X] ||| [X,1] de [X,2] ||| [2] of [1] ||| 2"], {"PhraseModel_0": -3})
    >>> print(grammar.table[0], grammar.log_weights.tolist())
    X/X -> ⋈[1,2,3/3,4,1](X/X "de" X/X "of") [-6.0]
    """
    reader, blocks, size = _Reader(), [], 0
    for numbers, rules in _in_blocks(lines):
        blocks.append(reader.read(numbers, rules))
        size += 8 * len(blocks[-1].symbols) + 12 * len(blocks[-1].features.values)
        require_memory(3 * size, torch.device("cpu"), f"the grammar up to line {numbers[-1]:,}")
    written = sum(len(block.lhs) for block in blocks)
    if added := _GLUE_RULES * glue + [_PASS_THROUGH_RULE] * pass_through:
        blocks.append(reader.read([0] * len(added), added))
    if not blocks:
        raise FormatError("the grammar has no productions")

    table = reader.table(blocks)
    log_weights = torch.cat([block.features.dot(weights or {}) for block in blocks])
    if not bool(log_weights.isfinite().all()):
        rule = table[int(log_weights.isfinite().int().argmin())]
        raise FormatError(f"the features of {rule} times their weights overflow")
    is_glue = torch.zeros_like(log_weights, dtype=torch.bool)
    is_glue[written : written + len(_GLUE_RULES) * glue] = True
    return GrammarFile(
        table,
        log_weights,
        ("S", "S"),
        Features.concatenate([block.features for block in blocks]),
        None if weights is None else dict(weights),
        is_glue,
        lattice_weight=1.0 if weights is None else weights.get(LATTICE_COST, 0.0),
    )


def _in_blocks(lines: Iterable[str]) -> Iterator[tuple[list[int], list[str]]]:
    """The lines that are neither blank nor comments, with their numbers."""
    lines, first = iter(lines), 1
    while block := list(islice(lines, _BLOCK)):
        if kept := [n for n, line in enumerate(block, first) if line.lstrip()[:1] not in "#"]:
            yield kept, [block[n - first] for n in kept]
        first += len(block)


def _fields(numbers: list[int], rules: list[str]) -> tuple[str, list[str]]:
    """The first three fields of all rules as one text with a bar after each, and the features."""
    bars = np.fromiter(map(methodcaller("count", _BAR), rules), np.int64)
    if (faulty := (bars < 2) | (bars > 4)).any():
        found = f"found {bars[faulty.argmax()] + 1} fields"
        cause = f"expected `[X] ||| source ||| target ||| features`, {found}"
        raise FormatError(cause, line=numbers[faulty.argmax()])
    # An empty field after each rule stands for the features of a rule that has none.
    fields = np.array(f" {_BAR}{_BAR} ".join([*rules, ""]).split(_BAR), dtype=object)
    starts = (bars + 2).cumsum() - (bars + 2)
    sides = fields[(starts[:, None] + np.arange(3)).ravel()].tolist()
    return f" {_BAR} ".join([*sides, ""]), fields[starts + 3].tolist()


class _Block(NamedTuple):
    lhs: Numbers
    pattern: Numbers
    sizes: Numbers
    symbols: Numbers  # a word's token, or for a nonterminal the complement of its label
    features: Features


class _Tokens(dict[str, int]):
    """Numbers each new token, and notes the label and the index that it has in brackets."""

    def __init__(self) -> None:
        self.texts: list[str] = []
        self.names: dict[str, int] = {}
        self.labels, self.indexes = array("q"), array("q")

    def __missing__(self, token: str) -> int:
        if (composed := normalize(token)) != token:
            self[token] = self[composed]
            return self[token]
        match = token[0] == "[" and _NONTERMINAL.fullmatch(token)
        name, index = (match[2], match[1] or match[3]) if match else (None, None)
        self.labels.append(self.names.setdefault(name, len(self.names)) if name else -1)
        self.indexes.append(_NO_INDEX if index is None else int(index))
        self[token] = len(self.texts)
        self.texts.append(COPY if token == _COPY_TOKEN else token)
        return self[token]


class _Reader:
    """The tokens and the shapes of rule that the blocks so far have held."""

    def __init__(self) -> None:
        self.tokens = _Tokens()
        self.patterns: dict[Pattern, int] = {}
        self.shapes: dict[bytes, int] = {}

    def read(self, numbers: list[int], rules: list[str]) -> _Block:
        text, feature_fields = _fields(numbers, rules)
        words = filter(None, text.replace("\t", " ").split(" "))
        tokens = np.fromiter(map(self.tokens.__getitem__, words), np.int64)
        labels = np.frombuffer(self.tokens.labels, np.int64)[tokens]
        indexes = np.frombuffer(self.tokens.indexes, np.int64)[tokens]

        is_bar = tokens == self.tokens[_BAR]
        rule, field = np.divmod(is_bar.cumsum() - is_bar, 3)
        lhs_ends, source_ends, ends = is_bar.nonzero()[0].reshape(-1, 3).T
        starts = np.concatenate([[0], ends[:-1] + 1])
        faulty = (lhs_ends != starts + 1) | (labels[starts] < 0) | (indexes[starts] != _NO_INDEX)
        if faulty.any():
            cause = "the left-hand side must be one nonterminal in brackets, such as [X]"
            raise FormatError(cause, line=numbers[faulty.argmax()])

        in_source, in_target = (field == 1) & ~is_bar, (field == 2) & ~is_bar
        source_links, target_links = in_source & (labels >= 0), in_target & (indexes != _NO_INDEX)
        # A source nonterminal with no index has its rank for one.
        ranks = source_links.cumsum()
        indexes = np.where(indexes == _NO_INDEX, ranks - ranks[starts][rule], indexes)
        codes = np.where(source_links | target_links, indexes, _WORD)
        codes[source_ends] = _END_OF_SOURCE
        pattern = self._patterns(numbers, codes, lhs_ends + 1, ends)

        # The patterns have shown that the two sides hold the same indexes, so sorting pairs them.
        sources, targets = (
            links.nonzero()[0][np.lexsort((indexes[links], rule[links]))]
            for links in (source_links, target_links)
        )
        if (faulty := (labels[targets] >= 0) & (labels[targets] != labels[sources])).any():
            place = targets[faulty.argmax()]
            cause = f"the nonterminal {indexes[place]} has another label in the target"
            raise FormatError(cause, line=numbers[rule[place]])

        # In normal form the children are the source's symbols and then the target's words.
        target_words = in_target & ~target_links
        children = in_source | target_words
        penalty = np.bincount(rule[target_words], minlength=len(rules)) / -math.log(10)
        features = read_features(numbers, feature_fields)
        return _Block(
            labels[starts],
            pattern,
            np.bincount(rule[children], minlength=len(rules)),
            np.where(source_links, ~labels, tokens)[children],
            features.with_column("WordPenalty", torch.from_numpy(penalty)),
        )

    def _patterns(
        self, numbers: list[int], codes: Numbers, starts: Numbers, ends: Numbers
    ) -> Numbers:
        packed = codes.astype(np.int16).tobytes()
        bounds = zip((2 * starts).tolist(), (2 * ends).tolist(), strict=True)
        shapes = [packed[start:end] for start, end in bounds]
        for shape in dict.fromkeys(shapes):
            if shape not in self.shapes:
                try:
                    pattern = _pattern(array("h", shape).tolist())
                except FormatError:
                    with located(None, numbers[shapes.index(shape)]):
                        raise
                self.shapes[shape] = self.patterns.setdefault(pattern, len(self.patterns))
        return np.fromiter(map(self.shapes.__getitem__, shapes), np.int64)

    def table(self, blocks: list[_Block]) -> ProductionTable:
        lhs, pattern, sizes, symbols = (np.concatenate([b[i] for b in blocks]) for i in range(4))
        is_word = symbols >= 0
        words, (symbols[is_word],) = _keep_used(self.tokens.texts, symbols[is_word])
        names, (lhs, symbols[~is_word]) = _keep_used(
            list(self.tokens.names), lhs, ~symbols[~is_word]
        )
        offsets = np.concatenate([[0], sizes.cumsum()])
        return ProductionTable(
            [Label((name, name), (1, 1)) for name in names],
            words,
            list(self.patterns),
            *map(torch.from_numpy, (lhs, pattern, offsets, symbols)),
        )


def _keep_used(names: list[str], *uses: Numbers) -> tuple[list[Name], list[Numbers]]:
    """The names that are used, and the uses renumbered to match."""
    used = np.zeros(len(names), bool)
    for numbers in uses:
        used[numbers] = True
    renumbered = used.cumsum() - 1
    return [names[i] for i in used.nonzero()[0].tolist()], [renumbered[numbers] for numbers in uses]


def _pattern(codes: list[int]) -> Pattern:
    require_short(len(codes) - 1)
    middle = codes.index(_END_OF_SOURCE)
    source, target = codes[:middle], codes[middle + 1 :]
    children = {index: child for child, index in enumerate(source, 1) if index != _WORD}
    for side, name, other in (source, "source", target), (target, "target", source):
        indexes = sorted(code for code in side if code != _WORD)
        if repeated := [index for index, following in pairwise(indexes) if index == following]:
            raise FormatError(f"the {name} has the nonterminal {repeated[0]} twice")
        if unmatched := set(indexes) - set(other):
            raise FormatError(f"only the {name} has the nonterminal {min(unmatched)}")
    words = count(len(source) + 1)
    order = tuple(next(words) if code == _WORD else children[code] for code in target)
    terminals = tuple(code == _WORD for code in source) + (True,) * target.count(_WORD)
    return Pattern(((tuple(range(1, len(source) + 1)),), (order,)), terminals)
