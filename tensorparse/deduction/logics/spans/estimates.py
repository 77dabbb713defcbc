"""An admissible outside estimate for any grammar.

The parse is relaxed by forgetting where items lie and keeping only their label and size. The best
outside score of a (label, size) pair in that relaxed problem bounds that of every such item. Word
weights would make this loose, since the relaxed parse may use the cheapest word over and over. So
each word is charged a bound of its own, and the relaxed problem sees only what is left.

The estimate is an exact outside score of a relaxation, so it never rises along an inference.
"""

import itertools
import math
from collections.abc import Callable

import torch
from jaxtyping import Float64
from torch import Tensor

from tensorparse.deduction.logics.base import Estimate
from tensorparse.deduction.logics.spans.span_logic import SpanLogic
from tensorparse.grammar.normal_form import Rules
from tensorparse.semirings import Viterbi
from tensorparse.semirings.inside import segment_max
from tensorparse.sparse.items import Items

_times = Viterbi().times
_ROUNDS = 100


def word_bounds(logic: SpanLogic) -> Float64[Tensor, " arcs"]:
    """For each arc, its word's best equal share of the weight of a production that holds it."""
    index, rules = logic.index, logic.rules
    owners, slots = index.slots.expand(rules.bundles)
    is_word = (slots >= index.labels) & ~torch.isin(
        rules.label_of(slots), logic.empty_labels[logic.empty_labels >= 0]
    )
    owners, slots = owners[is_word], slots[is_word]
    shares = (
        logic.terms.ceilings().amax(0) / torch.bincount(owners, minlength=len(rules.bundles))
    )[owners]
    copies = index.copies(slots)
    bounds = segment_max(shares[~copies], rules.label_of(slots[~copies]) + 1, rules.labels + 1)
    if bool(copies.any()):
        bounds = bounds.clamp(min=shares[copies].max())
    return bounds[logic.arc_labels + 1]


def size_estimate(logic: SpanLogic) -> Estimate:
    inputs, rules = logic.inputs, logic.rules
    arcs = inputs.arc_weights(inputs.scores).detach().double()
    widths = inputs.end - inputs.start

    # Any potential over the nodes gives a valid bound; a word's own weight gives a tight one.
    nodes = max(inputs.lengths.flatten().tolist(), default=0) + 1
    steps = (inputs.sentence * len(inputs.components) + inputs.place) * nodes + inputs.end
    charges = segment_max(
        (arcs + word_bounds(logic)) / widths, steps, inputs.lengths.numel() * nodes
    )
    potentials = charges.nan_to_num(0, 0, 0).view(*inputs.lengths.shape, nodes).cumsum(2)
    totals = potentials[..., -1].sum(1)
    charged = potentials[inputs.sentence, inputs.place, inputs.end]
    left_over = arcs - (charged - potentials[inputs.sentence, inputs.place, inputs.start])

    relaxed = _Relaxed(logic)
    used = logic.arc_labels >= 0
    cells = widths[used] * rules.labels + logic.arc_labels[used]
    inside = segment_max(left_over[used], cells, (logic.longest + 1) * rules.labels)
    inside = inside.view(logic.longest + 1, rules.labels)
    inside[0, logic.empty_labels[logic.empty_labels >= 0]] = 0
    labels = logic.layout.items(label=torch.arange(rules.labels, device=inputs.device))
    outside = relaxed.outside(relaxed.inside(inside), logic.has_label(labels, None))
    sizes = inputs.lengths.sum(1)
    places = [
        k
        for k, first in enumerate(logic.first_piece[:-1])
        for _ in range(2 * (logic.first_piece[k + 1] - first))
    ]
    signs = totals.new_tensor([1, -1] * logic.first_piece[-1])

    def estimate(items: Items) -> Tensor:
        boundaries = potentials[items.sentence[:, None], places, items.spans]
        words = totals[items.sentence] + boundaries @ signs
        return outside[(sizes[items.sentence] - items.size).clamp_(min=0), items.label] + words

    return estimate


class _Relaxed:
    """Viterbi inside and outside scores, [size, label]. An outside's size is the words outside."""

    def __init__(self, logic: SpanLogic) -> None:
        self.rules = logic.rules
        self.ceilings = torch.nn.functional.pad(logic.terms.ceilings().amax(0), (0, 1))

    def inside(self, scores: Tensor) -> Tensor:
        loads, unary, binary = self.rules.nullary, self.rules.unary, self.rules.binary
        scores[0].scatter_reduce_(0, loads.parent, self.ceilings[loads.term], "amax")
        lefts, rights = (scores.new_empty(len(scores), len(binary.term)) for _ in range(2))
        for size, row in enumerate(scores):
            if size > 1:
                splits = _times(lefts[1:size], rights[1:size].flip(0)).amax(0)
                row.scatter_reduce_(0, binary.parent, self._weigh(splits, binary), "amax")

            def same_size(row: Tensor = row) -> tuple[Tensor, Tensor]:
                sides = (binary.left, binary.right), (binary.right, binary.left)
                beside_nothing = torch.maximum(*(_times(row[a], scores[0][b]) for a, b in sides))
                offers = self._weigh(row[unary.left], unary), self._weigh(beside_nothing, binary)
                return torch.cat([unary.parent, binary.parent]), torch.cat(offers)

            _close(row, same_size)
            lefts[size], rights[size] = row[binary.left], row[binary.right]
        return scores

    def outside(self, inside: Tensor, goals: Tensor) -> Tensor:
        unary, binary = self.rules.unary, self.rules.binary
        scores = torch.full_like(inside, -math.inf)
        scores[0].masked_fill_(goals, 0)
        children = torch.cat([binary.left, binary.right])
        siblings = inside[:, torch.cat([binary.right, binary.left])].unflatten(1, (2, -1))
        parents = scores.new_empty(len(scores), 1, len(binary.term))
        for size, row in enumerate(scores):
            if size:
                splits = _times(parents[:size], siblings[1 : size + 1].flip(0)).amax(0)
                row.scatter_reduce_(0, children, splits.flatten(), "amax")

            def same_size(row: Tensor = row) -> tuple[Tensor, Tensor]:
                beside_nothing = _times(self._weigh(row[binary.parent], binary), siblings[0])
                offers = self._weigh(row[unary.parent], unary), beside_nothing.flatten()
                return torch.cat([unary.left, children]), torch.cat(offers)

            _close(row, same_size)
            parents[size] = self._weigh(row[binary.parent], binary)
        return scores

    def _weigh(self, scores: Tensor, rules: Rules) -> Tensor:
        return _times(scores, self.ceilings[rules.term])


def _close(row: Tensor, offers: Callable[[], tuple[Tensor, Tensor]]) -> None:
    """Relax one size to its fixed point. What still gains after many rounds is unbounded."""
    for turn in itertools.count():
        best = row.scatter_reduce(0, *offers(), "amax")
        if torch.equal(best, row):
            return
        row.copy_(best if turn < _ROUNDS else best.masked_fill(best > row, math.inf))
