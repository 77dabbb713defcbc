"""What one run of the algorithm found."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from jaxtyping import Bool
from torch import Tensor

from tensorparse.deduction.logic_checks import check_arc_weights
from tensorparse.deduction.logics.base import Logic
from tensorparse.errors import ChartTooLarge
from tensorparse.sparse.chart import SparseChart
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.packing import pack_forest
from tensorparse.tensors.memory import is_out_of_memory


@dataclass(eq=False)
class Outcome:
    """A chart, and then its forest. The masks have an entry for each input."""

    logic: Logic
    #: Freed once the forest is packed, unless some input was cut short.
    chart: SparseChart | None
    inferences: int
    pruned: Bool[Tensor, " sentences"]
    #: A limit ended the search.
    cut_short: Bool[Tensor, " sentences"]
    #: The search stopped at the best derivation, before its side conditions had seen the others.
    may_prune_more: Bool[Tensor, " sentences"]
    #: If the forest may lack all but the best derivations, a function that parses for all of them.
    #: It takes this outcome, whose derivations it keeps whatever limit ends it.
    parse_again: Callable[["Outcome"], "Outcome"] | None = None
    _forest: Forest | None = None

    @property
    def was_cut(self) -> bool:
        """Whether a limit ended the search of any input."""
        return bool(self.cut_short.any())

    @property
    def forest(self) -> Forest:
        """The derivations of the goals. If a limit interrupted the packing, it is done now."""
        return self._forest or self.pack()

    def pack(self) -> Forest:
        """Make the forest. An interruption leaves the chart as it was."""
        logic, chart = self.logic, self.chart
        assert chart is not None
        # The forest's tensors are saved for backward passes, which inference mode would forbid.
        with torch.inference_mode(False), torch.no_grad():
            try:
                items = chart.all_items()
                goals = kept = items.ids[logic.are_goals(items)]
                if logic.has_reverse_items:
                    kept = items.ids[logic.reverse(items)]
                del items
                forest = pack_forest(chart, goals, kept, logic.alternatives)
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error):
                    raise
                size = f"{len(chart):,} items and {self.inferences:,} inferences"
                raise ChartTooLarge(f"memory ran out with {size} so far") from None
            check_arc_weights(logic, forest)
        self._forest = forest
        if not self.was_cut:
            self.chart = None
        return forest

    def forest_of_all_items(self) -> Forest:
        """`forest`; or if a limit ended the search, a forest of all that had been inferred."""
        if not self.was_cut:
            return self.forest
        assert self.chart is not None
        with torch.inference_mode(False):
            everything = self.chart.all_items().ids
            return pack_forest(self.chart, everything[:0], everything, self.logic.alternatives)
