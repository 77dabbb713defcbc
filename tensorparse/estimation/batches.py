"""Parsing many inputs in batches of bounded memory, when their cost is known only afterwards."""

import math
from collections.abc import Callable
from itertools import groupby
from typing import NoReturn

from tensorparse.deduction.inputs import TokenizedMultitext
from tensorparse.errors import ChartTooLarge
from tensorparse.grammar.grammar import Grammar
from tensorparse.parser.parses import Parses
from tensorparse.runtime.batching import for_each_measured_batch
from tensorparse.runtime.processes import shard
from tensorparse.structures.lattice import Lattice

# A batch aims at this many inferences, which take under 200 MB on their way to a gradient.
BATCH_INFERENCES = 1_500_000
# So many values of a dense chart take as much memory as one inference of a forest.
_DENSE_VALUES_PER_INFERENCE = 40


def for_each_batch(
    window: list[TokenizedMultitext],
    grammar: Grammar,
    work: Callable[[list[TokenizedMultitext]], float],
) -> None:
    """Call `work` on this process's share of `window`, in batches of inputs of like length.

    `work` returns its `memory_cost`, which sets the size of the next batch. If memory runs out, in
    a backward pass too, it gets a smaller batch, so it must leave nothing half done.
    """

    def refuse(multitext: TokenizedMultitext, error: ChartTooLarge) -> NoReturn:
        raise ChartTooLarge(f"{_describe(multitext)}: {error}")

    ordered = sorted(window, key=lambda multitext: (_is_output(multitext), _split_count(multitext)))
    for is_output, group in groupby(shard(ordered), key=_is_output):
        # Until a batch has been seen, suppose that every production applies at every split. A
        # component of n words has about n³/6 splits, and `_split_count` leaves the 6 out.
        input_components = is_output.count(False)
        rate = len(grammar.table.symbols) / 6**input_components
        for_each_measured_batch(
            work, list(group), _split_count, budget=BATCH_INFERENCES, rate=rate, too_large=refuse
        )


def memory_cost(parses: Parses, first_pass: bool = False) -> float:
    """The memory that a parse and its queries so far have taken, in inferences of a forest.

    `first_pass` says that a pass on the dense chart pruned it or gave its estimate.
    """
    cost = parses._outcomes.latest.inferences if has_forest(parses) else 0.0
    if first_pass or parses.chart == "dense":
        # The dense chart bounds its own memory. This bounds the next batch, which may be sparse.
        inputs = parses.logic.inputs
        cells = sum(math.prod(n * n / 2 for n in row) for row in inputs.listed_lengths)
        cost += cells * len(inputs.grammar.table.labels) / _DENSE_VALUES_PER_INFERENCE
    return cost


def has_forest(parses: Parses) -> bool:
    """A parse on the dense chart has none, unless a query has needed it."""
    return parses._outcomes._first is not None


def lengths(multitext: TokenizedMultitext) -> list[int]:
    """The words of each input component; for a lattice, its last node."""
    inputs = [part for part in multitext if part is not None]
    return [part.final if isinstance(part, Lattice) else len(part) for part in inputs]


def _is_output(multitext: TokenizedMultitext) -> tuple[bool, ...]:
    return tuple(part is None for part in multitext)


def _split_count(multitext: TokenizedMultitext) -> int:
    """About how many ways there are to choose two adjacent d-spans, up to a constant."""
    return math.prod((length + 1) ** 3 for length in lengths(multitext))


def _describe(multitext: TokenizedMultitext) -> str:
    sizes = " and ".join(map(str, lengths(multitext)))
    for part in multitext:
        if isinstance(part, list):
            first_words = " ".join(part[:6])
            return f'the input of {sizes} words that starts "{first_words}"'
    return f"the input of {sizes} words"
