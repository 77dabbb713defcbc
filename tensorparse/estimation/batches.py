"""Parsing many inputs in batches of bounded memory, when their cost is known only afterwards."""

import math
from collections.abc import Callable
from itertools import groupby
from typing import NoReturn

from tensorparse.errors import ChartTooLarge
from tensorparse.grammar.grammar import Grammar
from tensorparse.parser.parses import Parses
from tensorparse.runtime.batching import for_each_measured_batch
from tensorparse.runtime.processes import shard
from tensorparse.structures.lattice import Lattice

#: A multitext whose components are tokens, a lattice or None.
Entry = tuple[list[str] | Lattice | None, ...]

# A batch aims at this many inferences, which take under 200 MB on their way to a gradient.
BATCH_INFERENCES = 1_500_000
# A table that a dense first pass leaves behind takes one inference's memory for so many entries.
_ENTRIES_PER_INFERENCE = 40


def for_each_batch(
    window: list[Entry], grammar: Grammar, work: Callable[[list[Entry]], float]
) -> None:
    """Call `work` on this process's share of `window`, in batches of inputs of like length.

    `work` returns its `memory_cost`, which sets the size of the next batch. If memory runs out, in
    a backward pass too, it gets a smaller batch, so it must leave nothing half done.
    """

    def refuse(entry: Entry, error: ChartTooLarge) -> NoReturn:
        raise ChartTooLarge(f"{_describe(entry)}: {error}")

    ordered = sorted(window, key=lambda entry: (_outputs(entry), _splits(entry)))
    for outputs, group in groupby(shard(ordered), key=_outputs):
        # Until a batch has been seen, suppose that every production applies everywhere.
        rate = len(grammar.table.symbols) / 6 ** outputs.count(False)
        for_each_measured_batch(
            work, list(group), _splits, budget=BATCH_INFERENCES, rate=rate, too_large=refuse
        )


def memory_cost(parses: Parses, first_pass: bool = False) -> float:
    """The memory that a parse and its queries so far have taken, in inferences of a forest.

    `first_pass` says that a pass on the dense chart pruned it or gave its estimate.
    """
    cost = parses._outcomes.latest.inferences if has_forest(parses) else 0.0
    if first_pass or parses.chart == "dense":
        # The dense chart bounds its own memory. This bounds the next batch, which may be sparse.
        cells = sum(math.prod(n * n / 2 for n in row) for row in parses.logic.inputs.listed_lengths)
        cost += cells * len(parses.logic.inputs.grammar.table.labels) / _ENTRIES_PER_INFERENCE
    return cost


def has_forest(parses: Parses) -> bool:
    """A parse on the dense chart has none, unless a query has needed it."""
    return parses._outcomes._first is not None


def lengths(entry: Entry) -> list[int]:
    """The words of each input component; for a lattice, its last node."""
    return [p.final if isinstance(p, Lattice) else len(p) for p in entry if p is not None]


def _outputs(entry: Entry) -> tuple[bool, ...]:
    return tuple(part is None for part in entry)


def _splits(entry: Entry) -> int:
    """About how many ways there are to choose two adjacent d-spans, up to a constant."""
    return math.prod((length + 1) ** 3 for length in lengths(entry))


def _describe(entry: Entry) -> str:
    description = f"the input of {' and '.join(map(str, lengths(entry)))} words"
    for part in entry:
        if isinstance(part, list):
            return f'{description} that starts "{" ".join(part[:6])}"'
    return description
