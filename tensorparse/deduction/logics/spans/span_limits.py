"""The conditions on a consequent's d-spans that the join does not enforce."""

import torch
from jaxtyping import Bool, Int64
from torch import Tensor

from tensorparse.deduction.inputs import MOST_WORDS, Inputs
from tensorparse.deduction.logics.spans.span_logic import SpanLogic
from tensorparse.deduction.logics.spans.terms import GLUE
from tensorparse.runtime.interruption import check_limits
from tensorparse.sparse.items import Inferences, Items
from tensorparse.tensors.ragged import where_true


class SpanLimits:
    """Intervals lie in order, glue starts at the first word, and other rules keep to `max_span`.

    The last two concern the first input component.
    """

    def __init__(self, logic: SpanLogic) -> None:
        self.logic, rules, inputs, index = logic, logic.rules, logic.inputs, logic.index
        self.gapped_places = where_true((rules.fan_outs > 1).any(0)).tolist()
        is_glue = (index.mark & GLUE) > 0
        has_glue = bool(is_glue.any())
        self.max_span = inputs.grammar.max_span
        #: Whether glue or `max_span` limits anything.
        self.bounded = bool(inputs.components) and (self.max_span is not None or has_glue)
        # Productions share their intermediate items. If glue has any, `max_span` applies to none.
        self.has_long_glue = has_glue and bool((index.slots.offsets.diff()[is_glue] > 2).any())
        #: Entry 0 is for the inferences that have no production, and then come the terms.
        self.is_glue = torch.nn.functional.pad(is_glue[rules.bundles], (1, 0))
        #: In a lattice, a span's length is the fewest words on a path across it.
        self.distances = None
        if self.bounded and self.max_span is not None and inputs.lattices:
            self.distances = _shortest_paths(inputs)

    def on_unary(self, inferences: Inferences) -> Inferences:
        """The inferences from one child that keep to the limits."""
        return inferences[self._within_bounds(inferences)] if self.bounded else inferences

    def on_binary(self, inferences: Inferences) -> Inferences:
        """The inferences from two children that keep to the limits."""
        for place in self.gapped_places:
            inferences = inferences[self._in_order(inferences.consequents, place)]
        return self.on_unary(inferences)

    def _in_order(self, items: Items, place: int) -> Bool[Tensor, " items"]:
        begins, ends, present = self.logic.intervals(items, place)
        # Only an empty string can fill an empty gap.
        narrowest = 0 if self.logic.index.has_empty_strings else 1
        gaps = begins[:, 1:] - ends[:, :-1]
        return ((gaps >= narrowest) | ~present[:, 1:]).all(1)

    def _within_bounds(self, inferences: Inferences) -> Bool[Tensor, " inferences"]:
        items = inferences.consequents
        begins, ends = self.logic.boundaries(items, 0)
        begin = begins[:, 0]
        entries = self.logic.terms.source(inferences.terms).clamp_(min=-1) + 1
        is_glue = self.is_glue[entries]
        if self.max_span is None:
            return (begin == 0) | ~is_glue
        if self.distances is None:
            words = ends.amax(1) - begin
        else:
            words = self.distances[items.sentence, begin, ends.amax(1)]
        short = words <= self.max_span
        if self.has_long_glue:
            short |= entries == 0  # an intermediate step
        return torch.where(is_glue, begin == 0, short)


def _shortest_paths(inputs: Inputs) -> Int64[Tensor, "sentences nodes nodes"]:
    """The fewest words between two nodes of the first input component, by Floyd-Warshall."""
    nodes = int(inputs.lengths[:, 0].max()) + 1
    distances = inputs.lengths.new_full((len(inputs), nodes, nodes), MOST_WORDS + 1)
    distances.diagonal(dim1=1, dim2=2).zero_()
    arcs = inputs.place == 0
    distances[inputs.sentence[arcs], inputs.start[arcs], inputs.end[arcs]] = 1
    for via in range(nodes):
        check_limits()
        before, after = distances[:, :via, via, None], distances[:, None, via, via:]
        distances[:, :via, via:].clamp_(max=before + after)
    return distances
