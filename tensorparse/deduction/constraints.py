"""Side conditions on where constituents may lie: given spans, given links, a cheaper parse."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import torch
from einops import rearrange
from jaxtyping import Bool, Int64
from torch import Tensor

from tensorparse.deduction.linked_words import ForbiddenLinks, LinkCounts
from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.deduction.logics.unprepared import UnpreparedLogic
from tensorparse.deduction.pruning import InferenceTest, SideCondition
from tensorparse.errors import InputError
from tensorparse.sparse.chart import SparseChart
from tensorparse.sparse.items import Inferences, Items, Keys, Layout
from tensorparse.sparse.join import Register
from tensorparse.structures.production import Link
from tensorparse.tensors.arguments import real_number, whole_number
from tensorparse.tensors.ragged import sum_by


@dataclass(frozen=True, eq=False)
class AllowedSpans(SideCondition):
    """A constituent may cover words i to j-1 of `component` only where `mask[sentence, i, j]`.

    Each interval of a discontinuous constituent is tested on its own. In a lattice, i and j are
    nodes.
    """

    mask: Bool[Tensor, "B N+1 N+1"]
    component: int = 0

    def on_inferences(self, logic: Logic) -> InferenceTest:
        place, mask = self._place_and_mask(logic)
        parser = cast(LogicCT, logic)

        def test(candidates: Inferences, chart: SparseChart) -> Bool[Tensor, " inferences"]:
            items = candidates.consequents
            begins, ends = parser.boundaries(items, place)
            # A piece that is empty, or that the item lacks, is always allowed.
            allowed = mask[items.sentence[:, None], begins, ends] | (begins == ends)
            return allowed.all(1) | ~parser.constituents(items)

        return test

    def _place_and_mask(self, logic: Logic) -> tuple[int, Bool[Tensor, "B N+1 N+1"]]:
        _, (place,) = _places(self, logic, [self.component])
        nodes = _longest(logic, place) + 1
        return place, _checked_mask(self, logic, self.mask, nodes, nodes)


@dataclass(frozen=True, eq=False)
class AllowedLinks(SideCondition):
    """Words i and j of the two `components` may be linked only where `mask[sentence, i, j]`.

    The links are those of `Multitree.links`: a node that is active in both components links all the
    words that lie under it and under no lower such node.
    """

    mask: Bool[Tensor, "B N M"]
    components: tuple[int, int] = (0, 1)

    def on_inferences(self, logic: Logic) -> InferenceTest:
        parser, places = _two_places(self, logic, self.components)
        rows, columns = (_longest(parser, place) for place in places)
        forbidden = ~_checked_mask(self, parser, self.mask, rows, columns)[:, :rows, :columns]
        # The test adds a column to the items, so a second parse must use the same one.
        if self not in parser.annotations:
            parser.annotations[self] = ForbiddenLinks(parser, places, forbidden)
        return parser.annotations[self].test


@dataclass(frozen=True, eq=False)
class RequiredLinks(SideCondition):
    """A constituent that is active in the two `components` holds both ends of a link, or neither.

    `links[sentence]` lists pairs of word positions.
    """

    links: Sequence[Iterable[tuple[int, int]]]
    components: tuple[int, int] = (0, 1)

    def __post_init__(self) -> None:
        # An iterator would be empty when the result parses again.
        try:
            pairs = [[(i, j) for i, j in own] for own in self.links]
        except (TypeError, ValueError):
            raise InputError("RequiredLinks needs a list of pairs for each input") from None
        object.__setattr__(self, "links", pairs)

    def on_inferences(self, logic: Logic) -> InferenceTest:
        parser, places = _two_places(self, logic, self.components)
        linked = LinkCounts(parser, places, self._mask(parser, places))
        in_both = (parser.rules.fan_outs[:, places] > 0).all(1)

        def test(candidates: Inferences, chart: SparseChart) -> Bool[Tensor, " inferences"]:
            is_constituent = parser.constituents(candidates.consequents)
            items = candidates.consequents[is_constituent]
            inside = linked.with_both_ends(items)
            from_rows, from_columns = linked.with_each_end(items)
            whole = (inside == from_rows) & (inside == from_columns)
            return _passing(is_constituent, whole | ~in_both[items.label])

        return test

    def _mask(self, parser: LogicCT, places: list[int]) -> Bool[Tensor, "B N M"]:
        lengths, (first, second) = parser.inputs.listed_lengths, places
        entries = [
            (b, whole_number("a link's end", i), whole_number("a link's end", j))
            for b, own in enumerate(self.links)
            for i, j in own
        ]
        if len(self.links) != len(lengths) or any(
            i >= lengths[b][first] or j >= lengths[b][second] for b, i, j in entries
        ):
            raise InputError(
                "RequiredLinks needs a list of links for each input, between its words"
            )
        shape = len(lengths), _longest(parser, first), _longest(parser, second)
        mask = torch.zeros(shape, dtype=torch.bool, device=parser.inputs.device)
        sentences, rows, columns = parser.sizes.new_tensor(entries).view(-1, 3).unbind(1)
        mask[sentences, rows, columns] = True
        return mask


@dataclass(frozen=True, eq=False)
class Posterior(SideCondition):
    """Constituents to which `coarse`, a cheaper parse of the inputs, gives at least `threshold`.

    `project` maps a link of this grammar to the coarse grammar's. Without it, labels are ignored
    and the posterior is that of the d-spans. The coarse parse may have fewer input components, and
    then has the first ones.
    """

    coarse: Any
    threshold: float
    project: Callable[[Link], Link] | None = None

    def __post_init__(self) -> None:
        threshold = real_number("the threshold of Posterior", self.threshold)
        object.__setattr__(self, "threshold", threshold)
        if not (self.project is None or callable(self.project)):
            raise InputError(f"project must be a function of links, not {self.project!r:.60}")

    def on_inferences(self, logic: Logic) -> InferenceTest:
        theirs = getattr(self.coarse, "logic", None)
        if isinstance(theirs, UnpreparedLogic):  # a limit ended it before it found anything
            return lambda candidates, chart: ~logic.constituents(candidates.consequents)
        if not isinstance(theirs, LogicCT):
            raise InputError(
                "Posterior needs the result of a parse over d-spans as its coarse pass"
            )
        places = len(theirs.inputs.components)
        ours, _ = _places(self, logic, logic.inputs.components[:places])
        if [own[:places] for own in ours.inputs.listed_lengths] != theirs.inputs.listed_lengths:
            raise InputError("the coarse pass of Posterior must be over the same inputs")
        keys = _CommonKeys(ours, theirs, self.project)

        items, counts = self.coarse._constituent_counts(keys.their_links, self.threshold)
        device, register = ours.inputs.device, Register()
        ids, _ = register.add(tuple(key.to(device) for key in keys.of_theirs(items)))
        # The last entry is for the constituents that the coarse parse lacks.
        likely = sum_by(ids, counts.to(device), register.count + 1) >= self.threshold
        is_in_coarse_inputs = (ours.rules.fan_outs[:, :places] > 0).any(1)

        def test(candidates: Inferences, chart: SparseChart) -> Bool[Tensor, " inferences"]:
            is_constituent = ours.constituents(candidates.consequents)
            items = candidates.consequents[is_constituent]
            allowed = likely[register.find(keys.of_ours(items))] | ~is_in_coarse_inputs[items.label]
            return _passing(is_constituent, allowed)

        return test


class _CommonKeys:
    """Keys that are equal for a constituent of a fine parse and its projection in a coarse one."""

    def __init__(
        self, ours: LogicCT, theirs: LogicCT, project: Callable[[Link], Link] | None
    ) -> None:
        self.ours, self.theirs = ours, theirs
        # Without a projection every link is named None, so only the d-spans tell items apart.
        self._numbers: dict[Link | None, int] = {}
        self.their_links = self._number_links(theirs, lambda link: link if project else None)
        self.our_links = self._number_links(ours, project or (lambda link: None))
        self.pieces = [
            max(logic.first_piece[place + 1] - logic.first_piece[place] for logic in (ours, theirs))
            for place in range(len(theirs.inputs.components))
        ]
        self.layout = Layout(
            sentence=len(ours.inputs),
            link=len(self._numbers),
            spans=(theirs.nodes, 2 * sum(self.pieces)),
        )
        self.layout.checked = False

    def of_ours(self, constituents: Items) -> Keys:
        return self._keys(self.ours, self.our_links, constituents)

    def of_theirs(self, constituents: Items) -> Keys:
        return self._keys(self.theirs, self.their_links, constituents)

    def _keys(self, logic: LogicCT, links: Int64[Tensor, " labels"], items: Items) -> Keys:
        spans = []
        for place, pieces in enumerate(self.pieces):
            own = rearrange(
                list(logic.boundaries(items, place)), "end item piece -> item (piece end)"
            )
            spans.append(torch.nn.functional.pad(own, (0, 2 * pieces - own.shape[1])))
        columns = {"link": links[items.label], "spans": torch.cat(spans, 1)}
        return self.layout.items(sentence=items.sentence, **columns).keys

    def _number_links(
        self, logic: LogicCT, name: Callable[[Link], Link | None]
    ) -> Int64[Tensor, " labels"]:
        """For each label of the chart, the number of its link's name; 0 for words and the like."""
        labels, symbols = logic.inputs.grammar.table.labels, logic.rules.symbols
        names = [name(labels[symbol].link) for symbol in symbols[: logic.written_labels].tolist()]
        numbers = [self._numbers.setdefault(name, len(self._numbers)) for name in names]
        return symbols.new_tensor(numbers + [0] * (logic.rules.labels - len(numbers)))


def _passing(
    is_tested: Bool[Tensor, " inferences"], passed: Bool[Tensor, " tested"]
) -> Bool[Tensor, " inferences"]:
    """The inferences that passed a test, and all those that were not put to it."""
    return (~is_tested).masked_scatter_(is_tested, passed)


def _places(
    condition: SideCondition, logic: Logic, components: Sequence[int]
) -> tuple[LogicCT, list[int]]:
    """The logic, if it has d-spans, and the places of some components among its inputs."""
    name, inputs = type(condition).__name__, logic.inputs.components
    if not isinstance(logic, LogicCT):
        raise InputError(f"{name} reads d-spans, which the items of {type(logic).__name__} lack")
    components = [whole_number(f"a component of {name}", component) for component in components]
    if not components or any(component not in inputs for component in components):
        raise InputError(
            f"{name} concerns components {list(components)}; the inputs are {list(inputs)}"
        )
    return logic, [inputs.index(component) for component in components]


def _two_places(
    condition: SideCondition, logic: Logic, components: Sequence[int]
) -> tuple[LogicCT, list[int]]:
    if not isinstance(components, Sequence) or len(components) != 2 or len(set(components)) != 2:
        name = type(condition).__name__
        raise InputError(f"{name} concerns two different components, not {components!r:.60}")
    return _places(condition, logic, components)


def _longest(logic: Logic, place: int) -> int:
    return max((lengths[place] for lengths in logic.inputs.listed_lengths), default=0)


def _checked_mask(
    condition: SideCondition, logic: Logic, mask: Tensor, *sizes: int
) -> Bool[Tensor, "B rows columns"]:
    name, least = type(condition).__name__, [len(logic.inputs), *sizes]
    if not isinstance(mask, Tensor):
        raise InputError(f"the mask of {name} must be a tensor, not a {type(mask).__name__}")
    fits = mask.dim() == 3 and len(mask) == len(logic.inputs)
    fits = fits and all(size >= needed for size, needed in zip(mask.shape, least, strict=True))
    if mask.dtype != torch.bool or not fits:
        raise InputError(
            f"the mask of {name} must be bool and of shape {least} or wider, "
            f"not {mask.dtype} {list(mask.shape)}"
        )
    return mask.to(logic.inputs.device)
