"""The syntax of Hiero rules: `[X] ||| [X,1] de [X,2] ||| [2] of [1] ||| 0.5`.

These files run to millions of rules, so they are read in blocks: a block's tokens become one array
of numbers, and Python looks only at each distinct token and each distinct shape of rule. A rule's
*shape* has a code for each token of its two sides: for a nonterminal its index, else `_WORD`. That
of the rule above is `1, _WORD, 2, _END_OF_SOURCE, 2, _WORD, 1`.
"""

import math
import re
from array import array
from itertools import count, pairwise
from operator import methodcaller
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Int64

from tensorparse.errors import FormatError
from tensorparse.formats.features import Features
from tensorparse.formats.hiero_features import read_features
from tensorparse.formats.table_builder import require_short
from tensorparse.formats.text import located, normalize
from tensorparse.structures.production import COPY, Label, Name
from tensorparse.structures.table import Pattern, ProductionTable

#: `COPY` holds spaces, so a token that no line can hold stands for it while reading.
COPY_TOKEN = "\n"
BAR = "|||"
#: `[1]`, `[X]` or `[X,1]`.
NONTERMINAL = re.compile(r"\[(?:(?P<alone>[0-9]{1,4})|(?P<name>.+?)(?:,(?P<index>[0-9]{1,4}))?)\]")

# After the features come the links and cdec's tree structure, which are not needed.
_FEWEST_FIELDS, _MOST_FIELDS = 3, 6
_WORD, _END_OF_SOURCE, _NO_INDEX = -1, -2, -3
_NO_LABEL = -1
_PENALTY_PER_WORD = -1 / math.log(10)  # as in cdec


class RuleBlock(NamedTuple):
    """Consecutive rules, numbered by the `RuleReader` that read them."""

    lhs: Int64[np.ndarray, " rules"]
    pattern: Int64[np.ndarray, " rules"]
    sizes: Int64[np.ndarray, " rules"]  # the number of children
    symbols: Int64[np.ndarray, " children"]  # a word's token, or `~label`, which is negative
    features: Features


class _TokenNumbers(dict[str, int]):
    """Numbers each new token, and notes the label and the index that it has in brackets."""

    def __init__(self) -> None:
        self.names: dict[str, int] = {}  # the number of each label
        # These three have an entry for each token's number.
        self.texts: list[str] = []
        self.labels = array("q")
        self.indexes = array("q")

    def __missing__(self, token: str) -> int:
        if (composed := normalize(token)) != token:
            self[token] = self[composed]
            return self[token]
        label, index = _NO_LABEL, _NO_INDEX
        if token[0] == "[" and (match := NONTERMINAL.fullmatch(token)):
            if match["name"]:
                label = self.names.setdefault(match["name"], len(self.names))
            index = int(match["alone"] or match["index"] or _NO_INDEX)
        self.labels.append(label)
        self.indexes.append(index)
        self[token] = len(self.texts)
        self.texts.append(COPY if token == COPY_TOKEN else token)
        return self[token]


class RuleReader:
    """Holds the tokens and the shapes of rule that the blocks so far have had.

    Every block gets cdec's `WordPenalty`, and with `source_penalty` its `SourceWordPenalty`.
    """

    def __init__(self, source_penalty: bool) -> None:
        self._source_penalty = source_penalty
        self._tokens = _TokenNumbers()
        self._patterns: dict[Pattern, int] = {}
        self._pattern_of_shape: dict[bytes, int] = {}

    def read(self, line_numbers: list[int], rules: list[str]) -> RuleBlock:
        """The rules that stand on those lines."""
        text, feature_fields = _fields(line_numbers, rules)
        words = filter(None, text.replace("\t", " ").replace("\r", " ").split(" "))
        tokens = np.fromiter(map(self._tokens.__getitem__, words), np.int64)
        bar = self._tokens[BAR]
        labels = np.frombuffer(self._tokens.labels, np.int64)[tokens]
        indexes = np.frombuffer(self._tokens.indexes, np.int64)[tokens]

        # Each rule has three fields, and a bar after each. So the number of bars before a token
        # tells its rule and its field.
        is_bar = tokens == bar
        rule, field = np.divmod(is_bar.cumsum() - is_bar, 3)
        lhs_ends, source_ends, ends = is_bar.nonzero()[0].reshape(-1, 3).T
        starts = np.concatenate([[0], ends[:-1] + 1])
        has_label, has_index = labels != _NO_LABEL, indexes != _NO_INDEX
        faulty = (lhs_ends != starts + 1) | ~has_label[starts] | has_index[starts]
        if faulty.any():
            cause = "the left-hand side must be one nonterminal in brackets, such as [X]"
            raise FormatError(cause, line=line_numbers[faulty.argmax()])

        in_source, in_target = (field == 1) & ~is_bar, (field == 2) & ~is_bar
        is_source_nonterminal = in_source & has_label
        is_target_nonterminal = in_target & has_index
        # A source nonterminal with no index gets its place among those of its rule, from 1.
        ranks = is_source_nonterminal.cumsum()
        indexes = np.where(has_index, indexes, ranks - ranks[starts][rule])
        codes = np.where(is_source_nonterminal | is_target_nonterminal, indexes, _WORD)
        codes[source_ends] = _END_OF_SOURCE
        pattern = self._patterns_of(line_numbers, codes, lhs_ends + 1, ends)

        # The patterns have shown that the two sides hold the same indexes, so sorting pairs them.
        sources = _by_rule_and_index(is_source_nonterminal, rule, indexes)
        targets = _by_rule_and_index(is_target_nonterminal, rule, indexes)
        faulty = has_label[targets] & (labels[targets] != labels[sources])
        if faulty.any():
            place = targets[faulty.argmax()]
            cause = f"the nonterminal {indexes[place]} has another label in the target"
            raise FormatError(cause, line=line_numbers[rule[place]])

        is_target_word = in_target & ~is_target_nonterminal
        penalized = {"WordPenalty": is_target_word}
        if self._source_penalty:
            penalized["SourceWordPenalty"] = in_source & ~is_source_nonterminal
        features = read_features(line_numbers, feature_fields)
        for name, is_counted in penalized.items():
            counts = np.bincount(rule[is_counted], minlength=len(rules))
            features = features.with_column(name, torch.from_numpy(counts * _PENALTY_PER_WORD))

        # In normal form the children are the source's symbols and then the target's words.
        is_child = in_source | is_target_word
        return RuleBlock(
            lhs=labels[starts],
            pattern=pattern,
            sizes=np.bincount(rule[is_child], minlength=len(rules)),
            symbols=np.where(is_source_nonterminal, ~labels, tokens)[is_child],
            features=features,
        )

    def labels_in(self, blocks: list[RuleBlock]) -> tuple[list[str], list[str]]:
        """The labels that some rule rewrites, and those on some right-hand side."""
        names = list(self._tokens.names)
        is_rewritten, is_child = np.zeros(len(names), bool), np.zeros(len(names), bool)
        for block in blocks:
            is_rewritten[block.lhs] = True
            is_child[~block.symbols[block.symbols < 0]] = True
        return _chosen(names, is_rewritten), _chosen(names, is_child)

    def table(self, blocks: list[RuleBlock]) -> ProductionTable:
        """The rules of these blocks, with only the words and the labels that they use."""
        lhs = np.concatenate([block.lhs for block in blocks])
        pattern = np.concatenate([block.pattern for block in blocks])
        sizes = np.concatenate([block.sizes for block in blocks])
        symbols = np.concatenate([block.symbols for block in blocks])
        is_word = symbols >= 0
        tokens, children = symbols[is_word], ~symbols[~is_word]
        words, word_numbers = _renumbered(self._tokens.texts, tokens)
        names, label_numbers = _renumbered(list(self._tokens.names), lhs, children)
        symbols[is_word] = word_numbers[tokens]
        symbols[~is_word] = label_numbers[children]
        return ProductionTable(
            labels=[Label((name, name), (1, 1)) for name in names],
            words=words,
            patterns=list(self._patterns),
            lhs=torch.from_numpy(label_numbers[lhs]),
            pattern=torch.from_numpy(pattern),
            offsets=torch.from_numpy(np.concatenate([[0], sizes.cumsum()])),
            symbols=torch.from_numpy(symbols),
        )

    def _patterns_of(
        self,
        line_numbers: list[int],
        codes: Int64[np.ndarray, " tokens"],
        starts: Int64[np.ndarray, " rules"],
        ends: Int64[np.ndarray, " rules"],
    ) -> Int64[np.ndarray, " rules"]:
        """The number of each rule's pattern. Its shape is `codes[start:end]`."""
        # A shape is a slice of bytes, two for each code, because that is quick to look up.
        packed = codes.astype(np.int16).tobytes()
        bounds = zip((2 * starts).tolist(), (2 * ends).tolist(), strict=True)
        shapes = [packed[start:end] for start, end in bounds]
        for shape in dict.fromkeys(shapes):
            if shape not in self._pattern_of_shape:
                try:
                    pattern = _pattern(array("h", shape).tolist())
                except FormatError:  # The line is searched for only now, since that is slow.
                    with located(None, line_numbers[shapes.index(shape)]):
                        raise
                number = self._patterns.setdefault(pattern, len(self._patterns))
                self._pattern_of_shape[shape] = number
        return np.fromiter(map(self._pattern_of_shape.__getitem__, shapes), np.int64)


def _fields(line_numbers: list[int], rules: list[str]) -> tuple[str, list[str]]:
    """The first three fields of all rules as one text with a bar after each, and the features."""
    sizes = 1 + np.fromiter(map(methodcaller("count", BAR), rules), np.int64)
    faulty = (sizes < _FEWEST_FIELDS) | (sizes > _MOST_FIELDS)
    if faulty.any():
        found = f"found {sizes[faulty.argmax()]} fields"
        cause = f"expected `[X] ||| source ||| target ||| features`, {found}"
        raise FormatError(cause, line=line_numbers[faulty.argmax()])
    # An empty field after each rule stands for the features of a rule that has none.
    fields = np.array(f" {BAR}{BAR} ".join([*rules, ""]).split(BAR), dtype=object)
    starts = (sizes + 1).cumsum() - (sizes + 1)
    first_three = (starts[:, None] + np.arange(3)).ravel()
    text = f" {BAR} ".join([*fields[first_three].tolist(), ""])
    return text, fields[starts + 3].tolist()


def _by_rule_and_index(
    is_nonterminal: Bool[np.ndarray, " tokens"],
    rule: Int64[np.ndarray, " tokens"],
    indexes: Int64[np.ndarray, " tokens"],
) -> Int64[np.ndarray, " nonterminals"]:
    """The positions of the nonterminals, sorted by their rule and then by their index."""
    positions = np.flatnonzero(is_nonterminal)
    return positions[np.lexsort((indexes[positions], rule[positions]))]


def _chosen(names: list[str], is_chosen: Bool[np.ndarray, " names"]) -> list[str]:
    return [names[number] for number in is_chosen.nonzero()[0].tolist()]


def _renumbered(
    names: list[str], *uses: Int64[np.ndarray, " uses"]
) -> tuple[list[Name], Int64[np.ndarray, " names"]]:
    """The names that are used, and the new number of each."""
    is_used = np.zeros(len(names), bool)
    for numbers in uses:
        is_used[numbers] = True
    return [*_chosen(names, is_used)], is_used.cumsum() - 1


def _pattern(shape: list[int]) -> Pattern:
    """The pattern of a shape whose two sides have the same indexes, once each.

    >>> _pattern([1, _WORD, 2, _END_OF_SOURCE, 2, _WORD, 1])
    Pattern(arrays=(((1, 2, 3),), ((3, 4, 1),)), terminals=(False, True, False, True))
    """
    require_short(len(shape) - 1)
    middle = shape.index(_END_OF_SOURCE)
    source, target = shape[:middle], shape[middle + 1 :]
    for side, name, other in (source, "source", target), (target, "target", source):
        indexes = sorted(code for code in side if code != _WORD)
        if repeated := [index for index, following in pairwise(indexes) if index == following]:
            raise FormatError(f"the {name} has the nonterminal {repeated[0]} twice")
        if unmatched := set(indexes) - set(other):
            raise FormatError(f"only the {name} has the nonterminal {min(unmatched)}")
    child_of_index = {index: child for child, index in enumerate(source, 1) if index != _WORD}
    word_children = count(len(source) + 1)  # The target's words come after the source's symbols.
    source_order = tuple(range(1, len(source) + 1))
    target_order = tuple(
        next(word_children) if code == _WORD else child_of_index[code] for code in target
    )
    terminals = tuple(code == _WORD for code in source) + (True,) * target.count(_WORD)
    return Pattern(((source_order,), (target_order,)), terminals)
