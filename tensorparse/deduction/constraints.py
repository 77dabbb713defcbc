"""Side conditions on where constituents may lie: given spans, given links, a cheaper parse."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Bool
from torch import Tensor

from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.deduction.pruning import InferenceTest, SideCondition
from tensorparse.errors import InputError
from tensorparse.sparse.chart import Chart
from tensorparse.sparse.items import Inferences, Items, Layout
from tensorparse.sparse.join import Register
from tensorparse.structures.production import Link


@dataclass(frozen=True, eq=False)
class AllowedSpans(SideCondition):
    """A constituent may cover words i to j-1 of a component only where `mask[sentence, i, j]`.

    Each interval of a discontinuous constituent is tested on its own.
    """

    mask: Bool[Tensor, "B N+1 N+1"]
    component: int = 0

    def on_inferences(self, logic: Logic) -> InferenceTest:
        parser, (place,) = _places(self, logic, [self.component])
        nodes = _longest(parser, place) + 1
        mask = _checked_mask(self, parser, self.mask, nodes, nodes)

        def test(candidates: Inferences, chart: Chart) -> Tensor:
            items = candidates.consequents
            begins, ends, _ = parser.intervals(items, place)
            allowed = mask[items.sentence[:, None], begins, ends] | (begins == ends)
            return allowed.all(1) | ~parser.constituents(items)

        return test


@dataclass(frozen=True, eq=False)
class AllowedLinks(SideCondition):
    """Compose may pair words of two components only where `mask[sentence, i, j]`.

    It pairs them when it joins an item that is active in just one of the two with an item that is
    active in just the other, as every link of a grammar in normal form is made.
    """

    mask: Bool[Tensor, "B N M"]
    components: tuple[int, int] = (0, 1)

    def on_inferences(self, logic: Logic) -> InferenceTest:
        parser, places = _places(self, logic, self.components)
        sizes = [_longest(parser, place) for place in places]
        forbidden = _Boxes(parser, places, ~_checked_mask(self, parser, self.mask, *sizes))
        in_both = (parser.rules.fan_outs[:, places] > 0).all(1)

        def test(candidates: Inferences, chart: Chart) -> Tensor:
            above = in_both[chart[candidates.left].label] | in_both[chart[candidates.right].label]
            return above | (candidates.right == 0) | (forbidden(candidates.consequents)[0] == 0)

        return test


@dataclass(frozen=True, eq=False)
class RequiredLinks(SideCondition):
    """A constituent that is active in two components holds both ends of a link, or neither.

    `links[sentence]` lists pairs of word positions.
    """

    links: Sequence[Iterable[tuple[int, int]]]
    components: tuple[int, int] = (0, 1)

    def on_inferences(self, logic: Logic) -> InferenceTest:
        parser, places = _places(self, logic, self.components)
        lengths = parser.inputs.lengths[:, places]
        rows = [(b, i, j) for b, links in enumerate(self.links) for i, j in links]
        sentences, *ends = lengths.new_tensor(rows).view(-1, 3).T
        if len(self.links) != len(lengths) or not all(
            bool(((end >= 0) & (end < length[sentences])).all())
            for end, length in zip(ends, lengths.T, strict=True)
        ):
            raise InputError(
                "RequiredLinks needs a list of links for each input, between its words"
            )
        mask = lengths.new_zeros(len(lengths), *(_longest(parser, place) for place in places))
        linked = _Boxes(parser, places, mask.index_put_((sentences, *ends), mask.new_ones(())))
        in_both = (parser.rules.fan_outs[:, places] > 0).all(1)

        def test(candidates: Inferences, chart: Chart) -> Tensor:
            items = candidates.consequents
            inside, in_rows, in_columns = linked(items)
            whole = (inside == in_rows) & (inside == in_columns)
            return whole | ~(in_both[items.label] & parser.constituents(items))

        return test


@dataclass(frozen=True, eq=False)
class Posterior(SideCondition):
    """Constituents to which a cheaper parse of the same inputs gives at least `threshold`.

    `project` maps a link of this grammar to the coarse grammar's. Without it, labels are ignored
    and the posterior is that of the d-spans. The coarse parse may have fewer input components, and
    then has the first ones.
    """

    coarse: Any
    threshold: float
    project: Callable[[Link], Link] | None = None

    def on_inferences(self, logic: Logic) -> InferenceTest:
        theirs = getattr(self.coarse, "logic", None)
        if not isinstance(theirs, LogicCT):
            raise InputError("Posterior needs the result of a parse as its coarse pass")
        places = range(len(theirs.inputs.components))
        ours, _ = _places(self, logic, logic.inputs.components[: len(places)])
        if not torch.equal(ours.inputs.lengths[:, : len(places)], theirs.inputs.lengths):
            raise InputError("the coarse pass of Posterior must be over the same inputs")
        links: dict[Link | None, int] = {}
        their_links = _number_links(theirs, links, lambda link: link if self.project else None)
        our_links = _number_links(ours, links, self.project or (lambda link: None))
        pieces = [
            max(p.first_piece[k + 1] - p.first_piece[k] for p in (ours, theirs)) for k in places
        ]
        nodes = max(_longest(ours, place) for place in places) + 1
        layout = Layout(sentence=len(ours.inputs), link=len(links), spans=(nodes, 2 * sum(pieces)))

        def keys(parser: LogicCT, numbers: Tensor, items: Items) -> tuple[Tensor, ...]:
            spans = [torch.stack(parser.intervals(items, k)[:2], 2).flatten(1) for k in places]
            padded = [
                torch.nn.functional.pad(s, (0, 2 * n - s.shape[1]))
                for s, n in zip(spans, pieces, strict=True)
            ]
            columns = {"link": numbers[items.label], "spans": torch.cat(padded, 1)}
            return layout.items(sentence=items.sentence, **columns).keys

        items = self.coarse.forest.items
        counts = self.coarse.item_counts() * theirs.constituents(items)
        register = Register()
        ids, _ = register.add(keys(theirs, their_links, items))
        likely = counts.new_zeros(register.count + 1).index_add_(0, ids, counts) >= self.threshold

        def test(candidates: Inferences, chart: Chart) -> Tensor:
            items = candidates.consequents
            unseen = (ours.rules.fan_outs[items.label, : len(places)] == 0).all(1)
            found = register.find(keys(ours, our_links, items))
            return likely[found] | unseen | ~ours.constituents(items)

        return test


class _Boxes:
    """Sums of a [B, N, M] table over the words of items: in both components, and in each alone."""

    def __init__(self, logic: LogicCT, places: list[int], table: Tensor) -> None:
        self.logic, self.places = logic, places
        self.sums = torch.nn.functional.pad(table.long().cumsum(1).cumsum(2), (1, 0, 1, 0))

    def __call__(self, items: Items) -> tuple[Tensor, Tensor, Tensor]:
        (top, bottom, _), (left, right, _) = (self.logic.intervals(items, k) for k in self.places)
        sums, b = self.sums, items.sentence[:, None]

        def corner(rows: Tensor, columns: Tensor) -> Tensor:
            return sums[b[..., None], rows[:, :, None], columns[:, None]].sum((1, 2))

        inside = (
            corner(bottom, right) - corner(top, right) - corner(bottom, left) + corner(top, left)
        )
        in_rows = (sums[b, bottom, -1] - sums[b, top, -1]).sum(1)
        return inside, in_rows, (sums[b, -1, right] - sums[b, -1, left]).sum(1)


def _places(
    condition: SideCondition, logic: Logic, components: Sequence[int]
) -> tuple[LogicCT, list[int]]:
    name, inputs = type(condition).__name__, logic.inputs.components
    if not isinstance(logic, LogicCT):
        raise InputError(f"{name} reads d-spans, which the items of {type(logic).__name__} lack")
    if not components or any(component not in inputs for component in components):
        raise InputError(
            f"{name} concerns components {list(components)}; the inputs are {list(inputs)}"
        )
    return logic, [inputs.index(component) for component in components]


def _longest(logic: Logic, place: int) -> int:
    return max(logic.inputs.lengths[:, place].tolist(), default=0)


def _checked_mask(condition: SideCondition, logic: Logic, mask: Tensor, *sizes: int) -> Tensor:
    least = [len(logic.inputs), *sizes]
    fits = mask.dim() == 3 and len(mask) == least[0] and all(map(int.__ge__, mask.shape, least))
    if mask.dtype != torch.bool or not fits:
        raise InputError(
            f"the mask of {type(condition).__name__} must be bool and of shape {least} or wider, "
            f"not {mask.dtype} {list(mask.shape)}"
        )
    return mask.to(logic.inputs.device)


def _number_links(
    logic: LogicCT, numbers: dict[Link | None, int], name: Callable[[Link], Link | None]
) -> Tensor:
    """For each label of the chart, the number of its link's name; 0 for terminals and the like."""
    labels, symbols = logic.inputs.grammar.table.labels, logic.rules.symbols[: logic.written_labels]
    written = [numbers.setdefault(name(labels[s].link), len(numbers)) for s in symbols.tolist()]
    return symbols.new_tensor(written + [0] * (logic.rules.labels - len(written)))
