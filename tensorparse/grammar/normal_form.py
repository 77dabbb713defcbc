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
from tensorparse.runtime.interruption import check_limits
from tensorparse.structures.precedence import PrecedenceArrayVector, fan_outs
from tensorparse.structures.production import COPY
from tensorparse.tensors.ragged import number_rows, ranges, starts_of, where_true

#: The term of an inference that has no grammar term.
NO_TERM = -1


class RuleColumns(NamedTuple):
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
    nullary: RuleColumns
    unary: RuleColumns
    binary: RuleColumns

    @property
    def labels(self) -> int:
        """How many labels there are, the intermediate ones included."""
        return len(self.fan_outs)

    def label_of(self, symbols: Int64[Tensor, " symbols"]) -> Int64[Tensor, " symbols"]:
        """The labels of `symbols`, and -1 for one that no rule uses."""
        labels = torch.searchsorted(self.symbols, symbols)
        padded = torch.nn.functional.pad(self.symbols, (0, 1), value=-1)
        return labels.masked_fill(padded[labels] != symbols, -1)


class _PlannedSteps(NamedTuple):
    """The binarization steps of all rules, rule after rule, as in `BinaryStep`."""

    rule: Int64[Tensor, " steps"]
    left: Int64[Tensor, " steps"]
    right: Int64[Tensor, " steps"]
    shape: Int64[Tensor, " steps"]
    height: Int64[Tensor, " steps"]
    is_last: Int64[Tensor, " steps"]


def normal_form(index: RuleIndex, words: Int64[Tensor, " words"], goals: list[int]) -> NormalForm:
    """The rules that can take part in parsing an input made of the symbols `words`."""
    bundles = index.matching(words, goals)
    check_limits()
    terms, sizes, slots = _instantiate(index, bundles, words)
    # From here on, the parents and the slots hold the batch's labels, not the index's symbols.
    symbols, labels = torch.cat([index.lhs[bundles], slots]).unique(return_inverse=True)
    parent_of_term, slots = labels.split([len(bundles), len(slots)])
    parents = parent_of_term[terms]
    starts = starts_of(sizes)

    def short_rules(size: int) -> RuleColumns:
        """The rules of no child or of one, which need no binarizing."""
        rules = where_true(sizes == size)
        none = torch.zeros_like(rules)
        children = slots[starts[rules]] if size else none
        return RuleColumns(parents[rules], children, none, none, terms[rules])

    shapes, steps, tallest = _plan_steps(index, index.side[bundles[terms]])
    # The operands of all rules lie in one vector: the slots, and after them the steps' results.
    operands = torch.cat([slots, parents[steps.rule]])
    first_slot, slot_count = starts[steps.rule], sizes[steps.rule]
    first_result = len(slots) + torch.searchsorted(steps.rule, steps.rule)
    left, right = (
        torch.where(operand < slot_count, first_slot + operand, first_result + operand - slot_count)
        for operand in (steps.left, steps.right)
    )

    # Steps that compose the same labels in the same shape share one intermediate label.
    binary, label_count = [], len(symbols)
    for height in range(1, tallest):
        check_limits()
        now = where_true((steps.height == height) & (steps.is_last == 0))
        lefts, rights, shape = operands[left[now]], operands[right[now]], steps.shape[now]
        numbers, first = number_rows(lefts, rights, shape)
        operands[len(slots) + now] = label_count + numbers
        made = label_count + torch.arange(len(first), device=first.device)
        no_terms = torch.full_like(made, NO_TERM)
        binary.append(RuleColumns(made, lefts[first], rights[first], shape[first], no_terms))
        label_count += len(first)
    # A rule's last step gives its parent, and carries its term.
    now = where_true(steps.is_last)
    lefts, rights, rules = operands[left[now]], operands[right[now]], steps.rule[now]
    binary.append(RuleColumns(parents[rules], lefts, rights, steps.shape[now], terms[rules]))
    composed = RuleColumns(*map(torch.cat, zip(*binary, strict=True)))

    # The first binary rules are those that make the intermediate labels, one each.
    intermediate_shapes = composed.shape[: label_count - len(symbols)]
    pieces = _fan_outs_of_labels(index, symbols, shapes, intermediate_shapes)
    return NormalForm(symbols, bundles, pieces, shapes, short_rules(0), short_rules(1), composed)


def _fan_outs_of_labels(
    index: RuleIndex,
    symbols: Int64[Tensor, " written"],
    shapes: list[PrecedenceArrayVector],
    intermediate_shapes: Int64[Tensor, " intermediate"],
) -> Int64[Tensor, "labels inputs"]:
    """The fan-outs of the grammar's links, then of the words, then of the intermediate labels."""
    inputs = len(index.inputs)
    links = int((symbols < index.labels).sum())
    place_of_word = (symbols[links:, None] - index.labels) % max(inputs, 1)
    of_words = (place_of_word == torch.arange(inputs, device=symbols.device)).long()
    of_shapes = symbols.new_tensor([fan_outs(shape) for shape in shapes]).view(len(shapes), inputs)
    return torch.cat([index.fan_outs[symbols[:links]], of_words, of_shapes[intermediate_shapes]])


def _instantiate(
    index: RuleIndex, bundles: Int64[Tensor, " terms"], words: Int64[Tensor, " words"]
) -> tuple[Int64[Tensor, " rules"], Int64[Tensor, " rules"], Int64[Tensor, " slots"]]:
    """A rule for each bundle, or one for each input word if it copies: terms, sizes and slots."""
    terms = torch.arange(len(bundles), device=bundles.device)
    owners, slots = index.slots.expand(bundles)
    copying = owners[index.copies(slots)] if COPY in index.word_ids else owners[:0]
    if len(copying):
        inputs = len(index.inputs)
        copied = ((words - index.labels) // inputs).unique()
        repeats = torch.ones_like(terms).index_fill_(0, copying, len(copied))
        terms, choices = ranges(torch.zeros_like(terms), repeats)
        owners, slots = index.slots.expand(bundles[terms])
        open_slots = where_true(index.copies(slots))  # each gets its rule's choice of word
        places = (slots[open_slots] - index.labels) % inputs
        slots[open_slots] = index.symbol(copied[choices[owners[open_slots]]], places)
    _, sizes = index.slots.extents(bundles[terms])
    return terms, sizes, slots


def _plan_steps(
    index: RuleIndex, sides: Int64[Tensor, " rules"]
) -> tuple[list[PrecedenceArrayVector], _PlannedSteps, int]:
    """The distinct shapes, the steps of rules with these sides, and the greatest height."""
    distinct, sides = sides.unique(return_inverse=True)
    plans = []
    for side in distinct.tolist():
        check_limits()
        plans.append(binarize(index.sides[side]).steps)
    # Sorted shapes give the intermediate labels an order that does not depend on the batch.
    shapes = sorted({step.shape for plan in plans for step in plan})
    numbers = {shape: number for number, shape in enumerate(shapes)}
    rows = [
        (step.left, step.right, numbers[step.shape], step.height, step is plan[-1])
        for plan in plans
        for step in plan
    ]
    offsets = sides.new_tensor(list(accumulate(map(len, plans), initial=0)))
    rules, entries = ranges(offsets[sides], offsets.diff()[sides])
    left, right, shape, height, is_last = sides.new_tensor(rows).view(-1, 5)[entries].unbind(1)
    tallest = max((plan[-1].height for plan in plans if plan), default=0)
    return shapes, _PlannedSteps(rules, left, right, shape, height, is_last), tallest
