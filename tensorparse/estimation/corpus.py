"""A corpus that is read again for each pass, and parsed in batches of bounded memory."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, islice

from tensorparse.deduction.inputs import Multitext, read_multitext
from tensorparse.errors import ChartTooLarge, InputError
from tensorparse.grammar.grammar import Grammar
from tensorparse.runtime.checkpoints import fingerprint
from tensorparse.runtime.processes import gather, shard
from tensorparse.structures.lattice import Lattice

#: A multitext whose components are tokens, a lattice or None.
Entry = tuple[list[str] | Lattice | None, ...]

# A batch aims at this many inferences, which take under 200 MB on their way to a gradient.
BATCH_INFERENCES = 1_500_000
# A batch has at most this many times the inputs of the one before, which it is judged by.
_GROWTH = 8


class Corpus:
    """Inputs that are checked and counted once, and never held in memory here.

    An iterator can be read only once, so it is the exception: it is made into a list.
    """

    def __init__(self, inputs: Iterable[Multitext], grammar: Grammar) -> None:
        if isinstance(inputs, str | Lattice) or not isinstance(inputs, Iterable):
            raise InputError("inputs must be a collection of multitexts")
        self._inputs = list(inputs) if isinstance(inputs, Iterator) else inputs
        self._grammar = grammar
        self._size = 0
        self.fingerprint = fingerprint(self._contents())
        if not self._size:
            raise InputError("there are no inputs to learn from")
        if len(set(gather(self.fingerprint))) > 1:
            raise InputError("each process must be given the whole corpus, and takes its own share")

    def __len__(self) -> int:
        return self._size

    def __iter__(self) -> Iterator[Entry]:
        count = 0
        for count, entry in enumerate(self._entries(), 1):  # noqa: B007
            yield entry
        if count != self._size:
            raise InputError(f"the corpus had {self._size} inputs, and now has {count}")

    def _entries(self) -> Iterator[Entry]:
        components = self._grammar.components
        return (
            read_multitext(text, components, number) for number, text in enumerate(self._inputs)
        )

    def _contents(self) -> Iterator[object]:
        for entry in self._entries():
            self._size += 1
            for part in entry:
                if isinstance(part, Lattice):
                    yield from (part.arcs, part.final, self._grammar.arc_weights(part))
                else:
                    yield part


def windows(entries: Iterable[Entry], size: int) -> Iterator[list[Entry]]:
    remaining = iter(entries)
    return iter(lambda: list(islice(remaining, size)), [])


def grammar_fingerprint(grammar: Grammar) -> str:
    table = grammar.table
    productions = table.labels, table.words, table.patterns, table.lhs, table.pattern, table.symbols
    limits = grammar.start, grammar.glue, grammar.max_span
    return fingerprint([*productions, *limits, grammar.log_weights])


def for_each_batch(
    window: list[Entry], grammar: Grammar, work: Callable[[list[Entry]], int]
) -> None:
    """Call `work` on this process's share of `window`, in batches of inputs of like length.

    `work` returns how many inferences it took, which sets the size of the next batch. If it
    raises `ChartTooLarge`, it gets a smaller batch.
    """
    ordered = sorted(window, key=lambda entry: (_outputs(entry), _ways(entry)))
    for outputs, group in groupby(shard(ordered), key=_outputs):
        waiting = list(group)[::-1]
        # Until a batch has been seen, suppose that every production applies everywhere.
        rate, most = len(grammar.table.symbols) / 6 ** outputs.count(False), _GROWTH**2
        while waiting:
            batch = [waiting.pop()]
            ways = _ways(batch[0])
            while waiting and len(batch) < most:
                if rate * (ways + _ways(waiting[-1])) > BATCH_INFERENCES:
                    break
                batch.append(waiting.pop())
                ways += _ways(batch[-1])
            try:
                rate, most = work(batch) / ways, _GROWTH * len(batch)
            except ChartTooLarge as error:
                if len(batch) == 1:
                    raise ChartTooLarge(f"{_describe(batch[0])}: {error}") from None
                waiting += reversed(batch)
                most = len(batch) // 2


def lengths(entry: Entry) -> list[int]:
    """The words of each input component; for a lattice, its last node."""
    return [p.final if isinstance(p, Lattice) else len(p) for p in entry if p is not None]


def _outputs(entry: Entry) -> tuple[bool, ...]:
    return tuple(part is None for part in entry)


def _ways(entry: Entry) -> int:
    """About how many ways there are to choose two adjacent d-spans, up to a constant."""
    return math.prod((length + 1) ** 3 for length in lengths(entry))


def _describe(entry: Entry) -> str:
    opening = next((f' that starts "{" ".join(p[:6])}"' for p in entry if isinstance(p, list)), "")
    return f"the input of {' and '.join(map(str, lengths(entry)))} words{opening}"
