"""The conditions on a consequent's d-spans that the join does not enforce."""

import torch
from jaxtyping import Bool, Int64
from torch import Tensor

from tensorparse.deduction.inputs import Inputs
from tensorparse.deduction.logics.spans.span_logic import SpanLogic
from tensorparse.sparse.items import Inferences, Items
from tensorparse.tensors.ragged import where_true


class SpanLimits:
    """Intervals lie in order, glue starts at the first word, and other rules keep to `max_span`.

    The last two concern the first input component.
    """

    def __init__(self, logic: SpanLogic) -> None:
        self.logic, rules, inputs = logic, logic.rules, logic.inputs
        self.gapped = where_true((rules.fan_outs > 1).any(0)).tolist()
        glue = logic.index.mark[rules.bundles] & 1 == 1
        self.max_span = inputs.grammar.max_span
        self.bounded = bool(inputs.components) and (self.max_span is not None or bool(glue.any()))
        # Intermediate items are shared, so they go free if any of them may belong to glue.
        self.long_glue = bool((glue & (logic.index.slots.extents(rules.bundles)[1] > 2)).any())
        self.glue = torch.nn.functional.pad(glue, (1, 0))
        lattices = self.max_span is not None and inputs.lattices and inputs.components
        self.distances = _shortest_paths(inputs) if lattices else None

    def on_unary(self, inferences: Inferences) -> Inferences:
        return inferences[self._within_bounds(inferences)] if self.bounded else inferences

    def on_binary(self, inferences: Inferences) -> Inferences:
        for place in self.gapped:
            inferences = inferences[self._in_order(inferences.consequents, place)]
        return self.on_unary(inferences)

    def _in_order(self, items: Items, place: int) -> Bool[Tensor, " items"]:
        begins, ends, real = self.logic.intervals(items, place)
        # Only an empty string can fill an empty gap.
        narrowest = 0 if self.logic.has_empty_strings else 1
        return ((begins[:, 1:] - ends[:, :-1] >= narrowest) | ~real[:, 1:]).all(1)

    def _within_bounds(self, inferences: Inferences) -> Bool[Tensor, " inferences"]:
        items = inferences.consequents
        begin, end = items.spans[:, 0], items.spans[:, 1 : 2 * self.logic.first_piece[1]].amax(1)
        terms = self.logic.terms.source(inferences.terms).clamp_(min=-1) + 1
        if self.max_span is None:
            return (begin == 0) | ~self.glue[terms]
        words = (
            end - begin if self.distances is None else self.distances[items.sentence, begin, end]
        )
        short = words <= self.max_span
        if self.long_glue:
            short |= terms == 0
        return torch.where(self.glue[terms], begin == 0, short)


def _shortest_paths(inputs: Inputs) -> Int64[Tensor, "sentences nodes nodes"]:
    """The fewest words between two nodes of the first input component."""
    nodes = int(inputs.lengths[:, 0].max()) + 1
    distances = inputs.lengths.new_full((len(inputs), nodes, nodes), nodes)
    distances.diagonal(dim1=1, dim2=2).zero_()
    arcs = inputs.place == 0
    distances[inputs.sentence[arcs], inputs.start[arcs], inputs.end[arcs]] = 1
    for via in range(nodes):
        before, after = distances[:, :via, via, None], distances[:, None, via, via:]
        distances[:, :via, via:].clamp_(max=before + after)
    return distances
