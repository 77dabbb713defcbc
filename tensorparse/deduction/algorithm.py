"""The abstract parsing algorithm, over batches.

It builds the SetAntSets of the paper, and leaves the values to `sparse.evaluation`. Only best
scores are kept on the way, and only if the search strategy or the pruning reads them.
"""

import math
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool
from torch import Tensor

from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.pruning import SideCondition
from tensorparse.deduction.search import CKY, Search
from tensorparse.deduction.termination import Goal, Progress, Termination
from tensorparse.errors import ChartTooLarge, InputError
from tensorparse.semirings import Log, Semiring
from tensorparse.semirings.inside import segment_max
from tensorparse.sparse.chart import Chart
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.items import Inferences, Items
from tensorparse.sparse.join import CHUNK
from tensorparse.tensors.memory import format_bytes, require_memory
from tensorparse.tensors.ordering import sort_keys

# Making a forest of a chart takes up to this many times the chart's own memory.
_PEAK = 5


class Outcome(NamedTuple):
    """What a parse found. The masks have an entry for each input."""

    forest: Forest
    goals: tuple[Goal, ...]
    inferences: int
    pruned: Bool[Tensor, " sentences"]
    cut_short: Bool[Tensor, " sentences"]  # a limit ended it
    best_only: bool  # the forest may lack all but the best derivations
    chart: Chart | None  # kept if a limit ended the parse, for the items that lead to no goal


def deduce(
    logic: Logic,
    semiring: Semiring = Log(),  # noqa: B008 (all three are immutable)
    search: Search = CKY(),  # noqa: B008
    termination: Termination = Goal(),  # noqa: B008
    pruning: Sequence[SideCondition] = (),
    started: float | None = None,
) -> Outcome:
    """Run the parser. `started` is when its clock began, by `time.monotonic`."""
    # The forest's tensors are saved for backward passes, which inference mode would forbid.
    with torch.inference_mode(False), torch.no_grad():
        run = _Run(logic, semiring, search, termination, pruning, started or time.monotonic())
        try:
            for _ in run.steps():
                if run.should_stop():
                    break
            return run.outcome()
        except (MemoryError, RuntimeError) as error:
            if isinstance(error, ChartTooLarge) or not _is_out_of_memory(error):
                raise
            raise ChartTooLarge(f"memory ran out with {run.describe()}") from None


def _is_out_of_memory(error: Exception) -> bool:
    known = isinstance(error, MemoryError | torch.OutOfMemoryError)
    return known or "allocate memory" in str(error) or "bad_alloc" in str(error)


class _Run:
    def __init__(
        self,
        logic: Logic,
        semiring: Semiring,
        search: Search,
        termination: Termination,
        pruning: Sequence[SideCondition],
        started: float,
    ) -> None:
        self.logic, self.search, self.termination, self.started = (
            logic,
            search,
            termination,
            started,
        )
        if logic.needs_cky_order and not isinstance(search, CKY):
            raise InputError(f"{type(logic).__name__} needs CKY order: {logic.needs_cky_order}")
        self.goals = tuple(dict.fromkeys(termination.goals())) or (Goal(),)
        self.priority = search.priority(logic)
        self.inference_tests = list(filter(None, (c.on_inferences(logic) for c in pruning)))
        self.item_tests = list(filter(None, (c.on_items(logic) for c in pruning)))
        best_suffices = semiring.best_suffices and not logic.has_reverse_items
        self.may_stop_early = (
            best_suffices and self.goals == (Goal(),) and search.bounds_the_goal(logic)
        )
        # In either order, an item has its final score before a larger one is recorded.
        best_only = self.may_stop_early or (best_suffices and self.priority is None)
        self.chart = Chart(logic.layout, len(logic.inputs), logic.inputs.device, best_only)
        self.scored = bool(best_only or self.priority or self.item_tests)
        # The agenda, by size: inferences that are not in the chart yet, and items not yet expanded.
        self.pending: dict[int, list[Inferences]] = defaultdict(list)
        self.waiting: dict[int, list[Items]] = defaultdict(list)
        self.in_hand: list[Items] = []
        self.survivors: dict[int, list[Items]] = defaultdict(list)
        self.fired = self.guarded = 0
        self.expanded = torch.zeros(len(logic.inputs), dtype=torch.int64, device=self.chart.device)
        self.pruned, self.settled = (
            torch.zeros_like(self.expanded, dtype=torch.bool) for _ in "ab"
        )
        self.floors = torch.full_like(self.expanded, math.inf, dtype=torch.float64)
        self.began = False

    def steps(self) -> Iterator[None]:
        """The main loop. It yields wherever the parse may be ended."""
        yield from self._fire(self.logic.axioms(self.chart))
        self.began = True
        while True:
            size = -1
            while larger := [s for s in (*self.pending, *self.waiting) if s > size]:
                yield from self._expand(size := min(larger))
            if not self._open_band():
                return
            yield

    def _expand(self, size: int) -> Iterator[None]:
        """Expand all the items of one size that lie above the floor."""
        while True:
            while True:
                yield from self._record(size)
                if not (new := self._take_ready(size)):
                    break
                self.in_hand.append(new)
                yield from self._fire(self.logic.unary(new, self.chart))
            if not self.in_hand:
                return
            if items := self._prune(size, Items.cat(self.in_hand)):
                yield from self._fire(self.logic.compose(items, self.chart))
            self.in_hand = []

    def _fire(self, batches: Iterable[Inferences]) -> Iterator[None]:
        """Put the inferences that pass the side conditions on the agenda."""
        held: list[Inferences] = []
        for batch in batches:
            held += [batch] if batch else []
            if sum(map(len, held)) >= CHUNK // 4:
                self._schedule(Inferences.cat(held))
                held = []
            yield
        if held:
            self._schedule(Inferences.cat(held))

    def _schedule(self, inferences: Inferences) -> None:
        for test in self.inference_tests:
            passed = test(inferences, self.chart)
            if passed.dtype != torch.bool or passed.shape != (len(inferences),):
                raise InputError("a side condition must give one bool for each candidate")
            if (reverse := self.logic.reverse(inferences.consequents)) is not None:
                passed = passed | reverse
            self.pruned[inferences.consequents.sentence[~passed]] = True
            if not (inferences := inferences[passed]):
                return
        self.fired += len(inferences)
        sizes = inferences.consequents.size
        smallest, largest = map(int, sizes.aminmax())
        if smallest == largest:
            self.pending[smallest].append(inferences[:])
            return
        (_, order), start = sort_keys(sizes), 0
        for size, count in enumerate(torch.bincount(sizes - smallest).tolist(), smallest):
            if count:  # a copy, not a view, so that each size's memory is freed on its own
                self.pending[size].append(inferences[order[start : (start := start + count)]])

    def _record(self, size: int) -> Iterator[None]:
        if size not in self.pending:
            return
        while batches := self.pending.get(size):
            taken = [batches.pop()]
            while batches and sum(map(len, taken)) < 4 * CHUNK:
                taken.append(batches.pop())
            inferences = Inferences.cat(taken[::-1])
            weights = self.logic.best_weights(inferences) if self.scored else None
            if new := self.chart.record(size, inferences, weights):
                self.waiting[size].append(new)
            if batches:
                yield
        del self.pending[size]
        self.chart.relax(size)

    def _take_ready(self, size: int) -> Items | None:
        if size not in self.waiting:
            return None
        items = Items.cat(self.waiting.pop(size))
        if self.priority is None:
            return items
        ready = self._priorities(items) >= self.floors[items.sentence]
        if later := items[~ready]:
            self.waiting[size].append(later)
        self.expanded += torch.bincount(items.sentence[ready], minlength=len(self.expanded))
        return items[ready]

    def _priorities(self, items: Items) -> Tensor:
        assert self.priority is not None
        priorities = self.priority(items, self.chart.scores(items.ids))
        # An infinite floor holds everything back, and reverse items need all the forward ones.
        priorities = priorities.clamp(max=torch.finfo(priorities.dtype).max)
        reverse = self.logic.reverse(items)
        return priorities if reverse is None else priorities.masked_fill(reverse, -math.inf)

    def _prune(self, size: int, new: Items) -> Items:
        """The new items that may compose. They compete with those that did so in earlier bands."""
        for test in self.item_tests:
            rivals = Items.cat([*self.survivors[size], new])
            passed = test(rivals, self.chart.scores(rivals.ids))[len(rivals) - len(new) :]
            self.pruned[new.sentence[~passed]] = True
            new = new[passed]
        if self.item_tests:
            self.survivors[size].append(new)
        return new

    def _open_band(self) -> bool:
        """Set the floors for the inputs that are not finished; False if all are."""
        if not self.waiting:
            return False
        items = Items.cat([batch for batches in self.waiting.values() for batch in batches])
        priorities, count = self._priorities(items), len(self.expanded)
        self.floors = self.search.floors(items.sentence, priorities, self.expanded)
        finished = torch.bincount(items.sentence, minlength=count) == 0
        if self.may_stop_early:
            goals = self._goal_items()
            best = segment_max(self.chart.scores(goals.ids), goals.sentence, count)
            self.settled = best >= segment_max(priorities, items.sentence, count)
            # Nothing below a known goal can beat it.
            self.floors = torch.where(self.settled, self.floors, self.floors.clamp(min=best))
        finished |= self.termination.met(self._progress())
        self.floors.masked_fill_(finished, math.inf)
        return not bool(finished.all())

    def should_stop(self) -> bool:
        progress = self._progress()
        if progress.memory > 1.1 * self.guarded:
            self.guarded = progress.memory
            more = progress.memory * (_PEAK - 1) / _PEAK + 256 * min(CHUNK, self.fired)
            require_memory(more, self.chart.device, f"finishing a parse with {self.describe()}")
        met = self.termination.met(progress)
        return met if isinstance(met, bool) else bool(met.all())

    def _progress(self) -> Progress:
        pending = (self.fired - self.chart.inferences) * 8 * (3 + self.chart.layout.words)
        settled = {self.goals[0]: self.settled} if self.may_stop_early else {}
        seconds = time.monotonic() - self.started
        return Progress(seconds, _PEAK * (self.chart.nbytes + pending), self.fired, settled)

    def describe(self) -> str:
        size = format_bytes(self._progress().memory / _PEAK)
        return f"{len(self.chart):,} items and {self.fired:,} inferences so far ({size})"

    def _all_items(self) -> Items:
        return self.chart[torch.arange(1, len(self.chart), device=self.chart.device)]

    def _goal_items(self) -> Items:
        items = self._all_items()
        if not any(goal.anywhere for goal in self.goals):
            items = items[self.logic.covers_input(items)]
        return items[torch.stack([goal.matches(self.logic, items) for goal in self.goals]).any(0)]

    def outcome(self) -> Outcome:
        unfinished = torch.full_like(self.settled, not self.began)
        agenda = [batch.consequents for batches in self.pending.values() for batch in batches]
        for items in (*agenda, *self.in_hand, *(b for bs in self.waiting.values() for b in bs)):
            unfinished[items.sentence] = True
        self.pending.clear()
        self.chart.forget_joins()
        goals = kept = self._goal_items().ids
        if self.logic.has_reverse_items:
            kept = (items := self._all_items()).ids[self.logic.reverse(items)]
        forest = Forest.of(self.chart, goals, kept, self.logic.alternatives)
        cut_short = unfinished & ~self.settled
        best_only = self.chart.best_only
        chart = self.chart if bool(cut_short.any()) else None
        if self.logic.pruned is not None:
            self.pruned |= self.logic.pruned
        return Outcome(forest, self.goals, self.fired, self.pruned, cut_short, best_only, chart)
