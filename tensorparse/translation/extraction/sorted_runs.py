"""Tables too large for memory, as files of rows sorted by a 64-bit hash.

Each *run* of the corpus writes one file. Since hashes are spread evenly, equal ranges of keys hold
about equally many rows. So the files are merged one such *partition* at a time, in any process.
"""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path

import torch
from jaxtyping import Int, Shaped
from torch import Tensor

from tensorparse.formats.disk_columns import open_columns, search_column, write_columns
from tensorparse.runtime.processes import gather, process_count, shard, wait_for_all
from tensorparse.runtime.threads import map_in_threads
from tensorparse.tensors.ordering import sort_keys
from tensorparse.tensors.ragged import starts_run, sum_by, where_true

#: Named vectors of one length.
NamedColumns = dict[str, Tensor]

#: A partition holds about this many bytes.
PARTITION_BYTES = 2**25
_CPU = torch.device("cpu")


class SortedRuns:
    """The files `name.0`, `name.1`, ... in `folder`, each sorted by its column `key`."""

    def __init__(self, folder: Path, name: str, key: str, runs: int) -> None:
        self.paths = [folder / f"{name}.{run}" for run in range(runs)]
        self.key = key
        self.partitions = 0

    def write(self, run: int, columns: Mapping[str, Tensor], *, in_order: bool = False) -> None:
        """Keep the rows of one run. Those with equal keys stay in their order."""
        if not in_order:
            _, order = sort_keys(columns[self.key])
            reorder = partial(torch.index_select, dim=0, index=order)
            sorted_columns = map_in_threads(reorder, columns.values(), _CPU)
            columns = dict(zip(columns, sorted_columns, strict=True))
        write_columns(self.paths[run], columns)

    def merge(self, work: Callable[[int, list[NamedColumns]], object]) -> None:
        """Call `work` on each partition of this process: its number, and its rows from each run.

        Every process must call this, after it has written its runs.
        """
        wait_for_all()
        size = gather(sum(path.stat().st_size for path in self.paths))[0]
        per_process = size // (PARTITION_BYTES * process_count()) + 1
        self.partitions = per_process * process_count()

        def on_partition(partition: int) -> None:
            work(partition, [self._read(path, partition) for path in self.paths])

        list(map_in_threads(on_partition, shard(range(self.partitions)), _CPU))
        wait_for_all()
        for path in shard(self.paths):
            path.unlink()

    def _read(self, path: Path, partition: int) -> NamedColumns:
        columns = open_columns(path)

        def first_row(number: int) -> int:
            if number == self.partitions:
                return len(columns[self.key])
            least_key = torch.tensor([2**64 * number // self.partitions - 2**63], device="cpu")
            return int(search_column(columns[self.key], least_key))

        rows = slice(first_row(partition), first_row(partition + 1))
        return {name: column[rows] for name, column in columns.items()}


class CorpusTotals:
    """Sums by key over the whole corpus. Each run gives its own sums, and gets back the totals.

    Most keys occur once, so a run gets back only the totals above `least`.
    """

    def __init__(self, folder: Path, name: str, runs: int, least: float) -> None:
        self._sums = SortedRuns(folder, name, "key", runs)
        self._folder, self._name, self._least = folder, name, least

    def give(self, run: int, keys: Int[Tensor, " keys"], sums: Shaped[Tensor, " keys"]) -> None:
        """A run's sums, for keys that are sorted and distinct."""
        self._sums.write(run, {"key": keys.cpu(), "sum": sums.cpu()}, in_order=True)

    def add_up(self) -> None:
        """Every process must call this, once all of its runs have given their sums."""

        def add(partition: int, runs: list[NamedColumns]) -> None:
            keys, sums = (join_column(runs, name) for name in ("key", "sum"))
            ordered, order = sort_keys(keys)
            group = starts_run(ordered).cumsum(0).sub_(1)
            totals = sum_by(group, sums.index_select(0, order), len(keys)).index_select(0, group)
            totals = torch.empty_like(totals).scatter_(0, order, totals)
            kept = where_true(totals > self._least)
            ends = keys.new_tensor([0, *(len(run["key"]) for run in runs)]).cumsum(0)
            offsets = torch.searchsorted(kept, ends)
            columns = {"key": keys[kept], "total": totals[kept], "offsets": offsets}
            write_columns(self._path(partition), columns)

        self._sums.merge(add)

    def of(self, run: int) -> tuple[Int[Tensor, " keys"], Shaped[Tensor, " keys"]]:
        """Those of a run's keys whose totals are above `least`, in order, and the totals."""
        parts = []
        for partition in range(self._sums.partitions):
            columns = open_columns(self._path(partition))
            rows = slice(*columns["offsets"][run : run + 2].tolist())
            parts.append({name: columns[name][rows] for name in ("key", "total")})
        return join_column(parts, "key"), join_column(parts, "total")

    def _path(self, partition: int) -> Path:
        return self._folder / f"{self._name}-totals.{partition}"


def join_column(tables: list[NamedColumns], name: str) -> Shaped[Tensor, " rows"]:
    """One column of several tables, end to end."""
    return torch.cat([table[name] for table in tables])
