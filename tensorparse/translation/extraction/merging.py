"""From the rows that each run of the corpus wrote to the one table of `Fragments`."""

from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path

import torch
from torch import Tensor

from tensorparse.formats.disk_columns import TensorInParts, open_columns, write_columns
from tensorparse.runtime.processes import is_first_process, shard, wait_for_all
from tensorparse.tensors.ordering import sort_keys
from tensorparse.tensors.ragged import sum_by
from tensorparse.translation.extraction.occurrences import number_hashes
from tensorparse.translation.extraction.sorted_runs import NamedColumns, SortedRuns, join_column

_SUM = "sum of "


def merge_fragments(rows: SortedRuns, components: int, folder: Path, path: Path) -> None:
    """Write the table to `path`. Every process must call this, and the first writes the file."""
    rows.merge(lambda partition, runs: write_columns(folder / f"table.{partition}", _merged(runs)))
    parts = [folder / f"table.{partition}" for partition in range(rows.partitions)]
    columns = _joined(parts)
    for component in range(1, components):
        columns |= _joined(_index(parts, component, folder))
    if is_first_process():
        write_columns(path, columns)
    wait_for_all()


def _merged(runs: list[NamedColumns]) -> NamedColumns:
    """One row for each fragment, sorted by its first side and then as the corpus has them."""
    fragment, firsts = number_hashes(join_column(runs, "identity"))
    _, order = sort_keys(join_column(runs, "key_0").index_select(0, firsts))
    examples = firsts.index_select(0, order)
    counts = join_column(runs, "count").index_select(0, examples)
    table = {}
    for name in runs[0].keys() - {"identity"}:
        column = join_column(runs, name)
        if name.startswith(_SUM):
            sums = sum_by(fragment, column, len(firsts)).index_select(0, order)
            table[name.removeprefix(_SUM)] = (sums / counts).half()
        else:
            table[name] = column.index_select(0, examples)
    return table


def _index(parts: list[Path], component: int, folder: Path) -> list[Path]:
    """Files that hold, end to end, a component's keys in order and the row of each."""
    keys_name, rows_name = f"index_keys_{component}", f"index_rows_{component}"
    sizes = [len(open_columns(part)["count"]) for part in parts]
    starts = list(accumulate(sizes, initial=0))
    row_type = torch.int32 if starts[-1] < 2**31 else torch.int64
    runs = SortedRuns(folder, f"unmerged-index-{component}", keys_name, len(parts))
    for run in shard(range(len(parts))):
        rows = torch.arange(starts[run], starts[run + 1], dtype=row_type, device="cpu")
        keys = open_columns(parts[run])[f"key_{component}"][:]
        runs.write(run, {keys_name: keys, rows_name: rows})

    def write_index(partition: int, found: list[NamedColumns]) -> None:
        keys, order = sort_keys(join_column(found, keys_name))
        index = {keys_name: keys, rows_name: join_column(found, rows_name).index_select(0, order)}
        write_columns(folder / f"index-{component}.{partition}", index)

    runs.merge(write_index)
    return [folder / f"index-{component}.{partition}" for partition in range(runs.partitions)]


def _joined(parts: list[Path]) -> dict[str, TensorInParts]:
    """The columns of several files, end to end. One file is open at a time."""

    def values(name: str) -> Iterator[Tensor]:
        return (open_columns(part)[name][:] for part in parts)

    first = open_columns(parts[0])
    length = sum(len(open_columns(part)[min(first)]) for part in parts)
    return {name: TensorInParts(first[name].dtype, (length,), values(name)) for name in first}
