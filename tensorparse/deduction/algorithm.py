"""The abstract parsing algorithm, over batches.

It builds the SetAntSets of the paper, and leaves the values to `sparse.evaluation`. Only best
scores are kept on the way, and only if the search strategy or the pruning reads them.

A parse has three phases, and the termination condition can end each of them: `prepare_logic`, the
search, and packing the forest. Whatever runs in them calls `check_limits` between its steps.
"""

import math
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tensorparse.deduction.agenda import Agenda
from tensorparse.deduction.bands import Bands
from tensorparse.deduction.filters import Filters
from tensorparse.deduction.inputs import Inputs
from tensorparse.deduction.logic_checks import check_inferences
from tensorparse.deduction.logics.base import Logic, make_logic
from tensorparse.deduction.logics.unprepared import UnpreparedLogic
from tensorparse.deduction.outcome import Outcome
from tensorparse.deduction.pruning import SideCondition
from tensorparse.deduction.search import CKY, Search
from tensorparse.deduction.termination import Goal, ParseProgress, Termination
from tensorparse.errors import ChartTooLarge, InputError
from tensorparse.runtime.interruption import check_limits, interruptible
from tensorparse.semirings import Log, Semiring
from tensorparse.semirings.inside import segment_max
from tensorparse.semirings.ties import lowest_tie
from tensorparse.sparse.chart import SparseChart
from tensorparse.sparse.items import Inferences, Items
from tensorparse.sparse.join import CHUNK
from tensorparse.sparse.packing import unpack_forest
from tensorparse.tensors.memory import format_bytes, is_out_of_memory, require_memory

# Making a forest of a chart takes up to this many times the chart's own memory.
_PEAK_MEMORY = 5
# What one step of a join holds for each of its rows.
_BYTES_PER_ROW = 256


@dataclass(frozen=True)
class _RunSettings:
    #: Whether the run may keep the best derivations alone.
    best_suffices: bool
    search: Search
    termination: Termination
    #: The side conditions whose tests of inferences apply, and those whose tests of items do.
    on_inferences: Sequence[SideCondition]
    on_items: Sequence[SideCondition]
    #: What an earlier parse of the same logic found. A limit never takes that away.
    earlier: Outcome | None = None


class _InferredSmallerItem(Exception):
    """The logic has inferred an item of a size that is past, as Earley's prediction does.

    A score may then improve after it was used, so no inference can be dropped as beaten.
    """


def prepare_logic(
    logic: Callable[[Any, Inputs], Logic],
    grammar: Any,
    inputs: Inputs,
    termination: Termination,
    started: float,
) -> Logic:
    """The logic for one batch; or an `UnpreparedLogic`, if the condition is met on the way."""

    def is_met() -> bool:
        return _met_for_all(termination, ParseProgress(time.monotonic() - started, 0, 0, {}))

    with interruptible(is_met):
        return make_logic(logic, grammar, inputs)
    return UnpreparedLogic(inputs)


def deduce(
    logic: Logic,
    semiring: Semiring = Log(),  # noqa: B008 (all three are immutable)
    search: Search = CKY(),  # noqa: B008
    termination: Termination = Goal(),  # noqa: B008
    pruning: Sequence[SideCondition] = (),
    started: float | None = None,
) -> Outcome:
    """Parse for `logic.inputs.goals`. `started` is when the clock began, by `time.monotonic`."""
    if isinstance(logic, UnpreparedLogic):
        return _Deduction(logic, _RunSettings(False, search, termination, (), ()), 0).outcome()
    if logic.needs_cky_order and not isinstance(search, CKY):
        raise InputError(f"{type(logic).__name__} needs CKY order: {logic.needs_cky_order}")
    best_suffices = semiring.best_suffices and not logic.has_reverse_items
    settings = _RunSettings(best_suffices, search, termination, pruning, pruning)
    with suppress(_InferredSmallerItem):
        return _deduce(logic, settings, started)
    return _deduce(logic, replace(settings, best_suffices=False), started)


def _deduce(logic: Logic, settings: _RunSettings, started: float | None = None) -> Outcome:
    # The forest's tensors are saved for backward passes, which inference mode would forbid.
    with torch.inference_mode(False), torch.no_grad():
        deduction = _Deduction(logic, settings, time.monotonic() if started is None else started)
        try:
            with interruptible(deduction.should_stop):
                deduction.run()
            outcome = deduction.outcome()
        except (MemoryError, RuntimeError) as error:
            if isinstance(error, ChartTooLarge) or not is_out_of_memory(error):
                raise
            raise ChartTooLarge(f"memory ran out with {deduction.describe()}") from None
    # If a limit interrupts this, the first query that needs the forest packs it.
    with interruptible(deduction.limit_is_reached):
        outcome.pack()
    return outcome


def _deduce_again(logic: Logic, settings: _RunSettings, earlier: Outcome) -> Outcome:
    return _deduce(logic, replace(settings, earlier=earlier))


def _met_for_all(termination: Termination, progress: ParseProgress) -> bool:
    met = termination.met(progress)
    return bool(met.all()) if isinstance(met, Tensor) else met


class _Deduction:
    """One run of the algorithm. A logic with a first pass makes another run inside this one."""

    def __init__(self, logic: Logic, settings: _RunSettings, started: float) -> None:
        self.logic, self.settings, self.started = logic, settings, started
        self.filters, self.agenda = Filters(logic), Agenda()
        self.chart = SparseChart(logic.layout, len(logic.inputs), logic.inputs.device)
        self.bands: Bands | None = None
        self.first_pass: _Deduction | None = None
        #: The inputs whose best goal nothing on the agenda can beat.
        self.settled = torch.zeros_like(self.filters.pruned)
        self.may_stop_early = False
        self.has_fired_axioms = False
        #: The inferences that have passed the side conditions, recorded or still on the agenda.
        self.fired = 0
        #: The memory of the parse when the machine was last asked whether there is room for more.
        self.guarded_memory = 0
        self.precision = torch.promote_types(logic.inputs.scores[0].dtype, torch.float32)

    def run(self) -> None:
        """The main loop."""
        self._prepare()
        self._fire(self.logic.axioms(self.chart))
        self.has_fired_axioms = True
        while True:
            size = self.agenda.next_size(after=-1)
            while size is not None:
                self._expand(size)
                size = self.agenda.next_size(after=size)
            if not self.agenda.pending and not self._open_band():
                return
            check_limits()

    def _prepare(self) -> None:
        """Set up the side conditions and the search, and run the first pass if there is one."""
        logic, settings = self.logic, self.settings
        if logic.first_pass is None:
            self.filters.add_inference_tests(settings.on_inferences)
        if logic.layout is not self.chart.layout:  # a test has added a column
            self.chart = SparseChart(logic.layout, len(logic.inputs), logic.inputs.device)
        if logic.first_pass is None or logic.rescores:
            self.filters.add_item_tests(settings.on_items)
        if priority := settings.search.priority(logic):
            self.bands = Bands(settings.search, priority, logic, self.chart)
            self.may_stop_early = (
                settings.best_suffices
                and logic.inputs.goals == (Goal(),)
                and settings.search.bounds_the_goal(logic)
            )
        if logic.first_pass is not None:
            self._run_first_pass(logic.first_pass)
        # Under CKY, and under a search that may stop early, an item has its final score before any
        # larger one is inferred from it. Only then can a beaten inference be dropped.
        self.chart.best_only = self.may_stop_early or (settings.best_suffices and not self.bands)

    def _run_first_pass(self, logic: Logic) -> None:
        settings = self.settings
        if settings.earlier is not None:  # the logic still has the result
            self.filters.pruned |= settings.earlier.pruned
            return
        on_items = () if self.logic.rescores else settings.on_items
        exhaustive = replace(settings, best_suffices=False, search=CKY(), on_items=on_items)
        self.first_pass = _Deduction(logic, exhaustive, self.started)
        self.first_pass.run()
        outcome = self.first_pass.outcome()
        forest = outcome.forest
        self.first_pass = None
        self.fired = self.chart.inferences = outcome.inferences
        self.filters.pruned |= outcome.pruned
        self.logic.continue_from(forest)

    def _expand(self, size: int) -> None:
        """Expand all the items of one size that lie in the band.

        The unary rules go first, until they give no more. Only then are the items pruned, and the
        survivors composed.
        """
        agenda = self.agenda
        while True:
            self._record(size)
            if new := self._take_ready(size):
                agenda.in_hand.append(new)
                self._fire(self.logic.unary(new, self.chart), size)
            elif agenda.in_hand:
                if survivors := self.filters.items(size, Items.cat(agenda.in_hand), self.chart):
                    self._fire(self.logic.compose(survivors, self.chart), size)
                agenda.in_hand = []
            else:
                return

    def _fire(self, batches: Iterable[Inferences], size: int = 0) -> None:
        """Put on the agenda what items of one size gave, if it passes the side conditions."""
        held: list[Inferences] = []  # small batches are joined, to spread the cost of a step
        for batch in batches:
            if self.logic.layout.checked:
                check_inferences(self.logic, batch, self.chart)
                if self.chart.best_only and bool((batch.consequents.size < size).any()):
                    raise _InferredSmallerItem
            if batch:
                held.append(batch)
            if sum(map(len, held)) >= CHUNK // 4:
                self._schedule(held)
                held = []
            check_limits()
        if held:
            self._schedule(held)

    def _schedule(self, batches: list[Inferences]) -> None:
        if inferences := self.filters.inferences(Inferences.cat(batches), self.chart):
            self.fired += len(inferences)
            self.agenda.add(inferences)

    def _record(self, size: int) -> None:
        """Move the pending inferences of one size into the chart."""
        keeps_scores = self.chart.best_only or self.bands or self.filters.item_tests
        while size in self.agenda.pending:
            inferences = self.agenda.take_pending(size)
            self.agenda.recording = inferences.consequents
            weights = self.logic.best_weights(inferences) if keeps_scores else None
            new = self.chart.record(size, inferences, weights)
            if new and (new := self.filters.worth_expanding(new)):
                self.agenda.waiting[size].append(new)
            self.agenda.recording = None
            if size in self.agenda.pending:
                check_limits()
            else:
                self.chart.relax(size, self.precision)

    def _take_ready(self, size: int) -> Items | None:
        """Remove the waiting items of one size that lie in the band."""
        if size not in self.agenda.waiting:
            return None
        if self.bands is None:
            return Items.cat(self.agenda.waiting.pop(size))
        # They stay on the agenda meanwhile, since a limit may interrupt an estimate.
        items = Items.cat(self.agenda.waiting[size])
        ready = self.bands.ready(items)
        del self.agenda.waiting[size]
        if later := items[~ready]:
            self.agenda.waiting[size].append(later)
        return items[ready]

    def _open_band(self) -> bool:
        """Lower the floors of the inputs that are not finished; False if all are."""
        if self.bands is None or not self.agenda.waiting:
            return False
        waiting, count = self.agenda.all_waiting(), self.chart.sentences
        priorities = self.bands.priorities(waiting)
        lowest = torch.full_like(self.bands.floors, -math.inf)
        if self.may_stop_early:
            goals = self._goal_items()
            best = segment_max(self.chart.scores(goals.ids), goals.sentence, count)
            # Whatever might tie with the best goal is expanded too, so that ties fall as under CKY.
            cutoff, highest = lowest_tie(best), segment_max(priorities, waiting.sentence, count)
            self.settled = (highest < cutoff) | (highest == -math.inf)
            # A band need not reach below the cutoff. But what a beam keeps depends on the bands,
            # so there they must be those of a search that does not stop early.
            if not self.filters.item_tests:
                lowest = torch.where(self.settled, lowest, cutoff)
        finished = torch.bincount(waiting.sentence, minlength=count) == 0
        finished |= self.settings.termination.met(self._progress())
        self.bands.open(waiting, priorities, lowest, finished)
        return not bool(finished.all())

    def should_stop(self) -> bool:
        """Whether the search is to end. A chart that could not be finished is an error."""
        progress = self._progress()
        if progress.memory > 1.1 * self.guarded_memory:
            self.guarded_memory = progress.memory
            for_the_forest = progress.memory * (_PEAK_MEMORY - 1) / _PEAK_MEMORY
            for_a_step = _BYTES_PER_ROW * min(CHUNK, progress.inferences)
            work = f"finishing a parse with {self.describe()}"
            require_memory(for_the_forest + for_a_step, self.chart.device, work)
        return _met_for_all(self.settings.termination, progress)

    def limit_is_reached(self) -> bool:
        """Whether the condition is met by its limits alone, whatever goals are settled."""
        return _met_for_all(self.settings.termination, self._progress()._replace(settled={}))

    def _progress(self) -> ParseProgress:
        if self.first_pass is not None:
            return self.first_pass._progress()
        # A pending inference is an int64 for each antecedent, its term and each word of its key.
        pending_bytes = (self.fired - self.chart.inferences) * 8 * (3 + self.chart.layout.words)
        return ParseProgress(
            seconds=time.monotonic() - self.started,
            memory=_PEAK_MEMORY * (self.chart.nbytes + pending_bytes),
            inferences=self.fired,
            settled={Goal(): self.settled} if self.may_stop_early else {},
        )

    def describe(self) -> str:
        """The size of the chart, in words."""
        progress, chart = self._progress(), (self.first_pass or self).chart
        size = format_bytes(progress.memory / _PEAK_MEMORY)
        return f"{len(chart):,} items and {progress.inferences:,} inferences so far ({size})"

    def _goal_items(self) -> Items:
        items = self.chart.all_items()
        return items[self.logic.are_goals(items)]

    def outcome(self) -> Outcome:
        """What has been found, however far the run got."""
        logic, chart, settings = self.logic, self.chart, self.settings
        unfinished = torch.full_like(self.settled, not self.has_fired_axioms)
        for items in self.agenda.unfinished():
            unfinished.index_fill_(0, items.sentence, True)
        self.agenda = Agenda()
        chart.forget_joins()

        pruned = self.filters.pruned
        outcome = Outcome(
            logic=logic,
            chart=chart,
            inferences=self._progress().inferences,
            pruned=pruned if logic.pruned is None else pruned | logic.pruned,
            cut_short=unfinished & ~self.settled,
            may_prune_more=unfinished & self.settled & bool(settings.on_inferences),
        )
        if settings.earlier is not None and outcome.was_cut:
            unpack_forest(settings.earlier.forest, chart)
        if chart.best_only:
            # CKY is the fastest way to everything, unless the order decides what is found.
            search = settings.search if self.filters.item_tests or outcome.was_cut else CKY()
            again = replace(settings, best_suffices=False, search=search)
            outcome.parse_again = partial(_deduce_again, logic, again)
        return outcome
