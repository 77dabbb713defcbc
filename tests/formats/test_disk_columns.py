import pickle

import pytest
import safetensors.torch
import torch

from tensorparse.errors import FormatError
from tensorparse.formats import disk_columns
from tensorparse.formats.disk_columns import (
    ColumnWriter,
    DiskColumn,
    open_columns,
    search_column,
    write_columns,
)

GENERATOR = torch.Generator().manual_seed(0)
KEYS = torch.randint(-20, 20, (300,), generator=GENERATOR).sort().values
COLUMNS = {"keys": KEYS, "odd": KEYS[:7] % 2 > 0, "half": KEYS.half(), "none": KEYS[:0].int()}


@pytest.fixture(autouse=True)
def small_windows(monkeypatch):
    monkeypatch.setattr(disk_columns, "WINDOW", 16)
    monkeypatch.setattr(disk_columns, "_HELD_BYTES", 1000)


def test_a_column_on_disk_reads_as_its_tensor_does(tmp_path):
    writer = ColumnWriter(tmp_path)
    for part in KEYS.split(70):
        writer.append(part)
    column = writer.finish()
    assert isinstance(column, DiskColumn) and not list(tmp_path.iterdir())
    for index in (
        slice(None),
        slice(17, 99),
        slice(5, 5),
        torch.randint(300, (50,), generator=GENERATOR),
        KEYS[:0],
    ):
        assert column[index].equal(KEYS[index])
    wanted = torch.arange(-22, 23)
    for right in False, True:
        expected = torch.searchsorted(KEYS, wanted, right=right)
        assert search_column(column, wanted, right=right).equal(expected)
    assert pickle.loads(pickle.dumps(column)).equal(KEYS)


def test_the_library_reads_what_we_write_and_we_read_what_it_writes(tmp_path):
    write_columns(tmp_path / "ours", COLUMNS)
    safetensors.torch.save_file({k: v.clone() for k, v in COLUMNS.items()}, tmp_path / "theirs")
    torch.testing.assert_close(safetensors.torch.load_file(tmp_path / "ours"), COLUMNS)
    opened = open_columns(tmp_path / "theirs")
    torch.testing.assert_close({name: column[:] for name, column in opened.items()}, COLUMNS)


def test_a_file_that_is_cut_short_is_refused(tmp_path):
    write_columns(path := tmp_path / "columns", COLUMNS)
    whole, opened = path.read_bytes(), open_columns(path)
    for size in 0, 5, 30, len(whole) - 1:
        path.write_bytes(whole[:size])
        with pytest.raises(FormatError, match="columns: not a file of columns"):
            open_columns(path)
        with pytest.raises(FormatError, match="cut short while in use"):
            opened["odd"][:]
