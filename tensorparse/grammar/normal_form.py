"""Generalized Chomsky Normal Form, made for each batch from the bundles that match it.

A production's value rides on the last step of its binarization, and the steps before it have none.
Each derivation as written is therefore one derivation here, with the same weight and gradient.
Unary rules and empty strings stay as they are: the chart sums their cycles exactly.
"""

from dataclasses import dataclass
from itertools import accumulate
from typing import NamedTuple

import torch
from jaxtyping import Int64
from torch import Tensor

from tensorparse.grammar.binarization import binarize
from tensorparse.grammar.index import RuleIndex
from tensorparse.structures.precedence import PrecedenceArrayVector, fan_outs
from tensorparse.tensors.ragged import number_rows, ranges, where_true

#: The term of an inference that has no grammar term.
NO_TERM = -1


class Rules(NamedTuple):
    """Rules as columns. Those of fewer than two children hold 0 in the columns that they lack."""

    parent: Int64[Tensor, " rules"]
    left: Int64[Tensor, " rules"]
    right: Int64[Tensor, " rules"]
    shape: Int64[Tensor, " rules"]
    term: Int64[Tensor, " rules"]


@dataclass(frozen=True)
class NormalForm:
    """Rules of at most two children, over labels and terms that are numbered for one batch.

    Label l is the index's symbol `symbols[l]`. The labels after those are *intermediate*: parts of
    right-hand sides, each shared by all the productions that contain it. Term t is the index's
    bundle `bundles[t]`.
    """

    symbols: Int64[Tensor, " written"]
    bundles: Int64[Tensor, " terms"]
    fan_outs: Int64[Tensor, "labels inputs"]
    shapes: list[PrecedenceArrayVector]
    nullary: Rules
    unary: Rules
    binary: Rules

    @property
    def labels(self) -> int:
        return len(self.fan_outs)

    def label_of(self, symbols: Tensor) -> Tensor:
        """The labels of `symbols`, and -1 for one that no rule uses."""
        labels = torch.searchsorted(self.symbols, symbols)
        padded = torch.nn.functional.pad(self.symbols, (0, 1), value=-1)
        return labels.masked_fill(padded[labels] != symbols, -1)


def normal_form(index: RuleIndex, words: Int64[Tensor, " words"], goals: list[int]) -> NormalForm:
    """The rules that can take part in parsing an input made of the symbols `words`."""
    bundles = index.matching(words, goals)
    terms, sizes, slots = _instantiate(index, bundles, words)
    symbols, labels = torch.cat([index.lhs[bundles], slots]).unique(return_inverse=True)
    parents, slots = labels[: len(bundles)][terms], labels[len(bundles) :]
    starts = sizes.cumsum(0) - sizes

    def short_rules(size: int) -> Rules:
        rules = where_true(sizes == size)
        none = torch.zeros_like(rules)
        return Rules(
            parents[rules], slots[starts[rules]] if size else none, none, none, terms[rules]
        )

    shapes, owners, steps = _steps(index, index.side[bundles[terms]])
    left, right, shape, height, last = steps.unbind(1)
    # The operands of all rules lie in one vector: the slots, and after them the steps' results.
    results = len(slots) + torch.searchsorted(owners, owners) - sizes[owners]
    left, right = (
        o + torch.where(o < sizes[owners], starts[owners], results) for o in (left, right)
    )
    operands = torch.cat([slots, parents[owners]])
    binary, count = [], len(symbols)
    for level in range(1, int(height.max()) if len(height) else 0):
        now = where_true((height == level) & (last == 0))
        columns = operands[left[now]], operands[right[now]], shape[now]
        numbers, first = number_rows(*columns)
        operands[len(slots) + now] = count + numbers
        made = count + torch.arange(len(first), device=first.device)
        binary.append(
            (made, *(column[first] for column in columns), torch.full_like(made, NO_TERM))
        )
        count += len(first)
    now = where_true(last)
    rules = owners[now]
    binary.append(
        (parents[rules], operands[left[now]], operands[right[now]], shape[now], terms[rules])
    )
    composed = Rules(*map(torch.cat, zip(*binary, strict=True)))

    inputs = len(index.inputs)
    of_shapes = words.new_tensor([fan_outs(arrays) for arrays in shapes]).view(len(shapes), inputs)
    terminals = symbols[symbols >= index.labels, None] - index.labels
    pieces = [
        index.fan_outs[symbols[symbols < index.labels]],
        (terminals % max(inputs, 1) == torch.arange(inputs, device=words.device)).long(),
        of_shapes[composed.shape[: count - len(symbols)]],
    ]
    return NormalForm(
        symbols, bundles, torch.cat(pieces), shapes, short_rules(0), short_rules(1), composed
    )


def _instantiate(index: RuleIndex, bundles: Tensor, words: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """A rule for each bundle, or one for each input word if it copies: terms, sizes and slots."""
    terms = torch.arange(len(bundles), device=bundles.device)
    owners, slots = index.slots.expand(bundles)
    copying = owners[index.copies(slots)]
    if len(copying):
        inputs = len(index.inputs)
        copied = ((words - index.labels) // inputs).unique()
        repeats = torch.ones_like(terms).index_fill_(0, copying, len(copied))
        terms, choices = ranges(torch.zeros_like(terms), repeats)
        owners, slots = index.slots.expand(bundles[terms])
        open_slots = where_true(index.copies(slots))
        places = (slots[open_slots] - index.labels) % inputs
        slots[open_slots] = index.symbol(copied[choices[owners[open_slots]]], places)
    return terms, torch.bincount(owners, minlength=len(terms)), slots


def _steps(index: RuleIndex, sides: Tensor) -> tuple[list[PrecedenceArrayVector], Tensor, Tensor]:
    """The shapes; and for every step, its rule and (left, right, shape, height, last)."""
    distinct, sides = sides.unique(return_inverse=True)
    plans = [binarize(index.sides[side]).steps for side in distinct.tolist()]
    shapes: dict[PrecedenceArrayVector, int] = {}
    rows = [
        (left, right, shapes.setdefault(shape, len(shapes)), height, number == len(plan))
        for plan in plans
        for number, (left, right, shape, height) in enumerate(plan, 1)
    ]
    offsets = sides.new_tensor(list(accumulate(map(len, plans), initial=0)))
    owners, steps = ranges(offsets[sides], offsets.diff()[sides])
    return list(shapes), owners, sides.new_tensor(rows).view(-1, 5)[steps]
