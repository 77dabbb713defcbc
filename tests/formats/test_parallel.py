import io
import sys

import pytest

from tensorparse.errors import FormatError, TensorParseWarning
from tensorparse.formats.parallel import keep_place, read_parallel

PAIRS = [([], []), (["a", "b"], ["x"]), (["c"], []), ([], ["y"]), (["d"], ["z"])]


def files(folder, *texts):
    for index, text in enumerate(texts):
        (folder / f"f{index}").write_text(text)
    return [folder / f"f{index}" for index in range(len(texts))]


@pytest.mark.parametrize(
    "texts",
    [
        ["\na b\nc\n\nd\n", "\nx\n\ny\nz"],
        ["\na b ||| x\nc |||\n||| y\nd|||z\n"],
        ["\na\tb ||| x\nc |||\n||| y\nd\t|||\tz\t\n"],
        [" \na b\tx\t\nc\t\n\ty\nd \t z\n"],
    ],
)
def test_each_layout_gives_the_same_pairs(tmp_path, texts):
    assert list(read_parallel(files(tmp_path, *texts))) == PAIRS


def test_unequal_files_name_both_counts_before_the_first_line(tmp_path):
    with pytest.raises(FormatError, match=r"f0 has 3, .*f1 has 1"):
        next(read_parallel(files(tmp_path, "a\nb\nc\n", "x\n")))


def test_unequal_streams_name_both_counts(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"a\nb\nc\n")))
    with pytest.raises(FormatError, match=r"standard input has 3, .*f0 has 1"):
        list(read_parallel(["-", *files(tmp_path, "x\n")]))


def test_a_line_without_its_separator(tmp_path):
    paths = files(tmp_path, "a x\nb ||| y\nc ||| z\n")
    with pytest.raises(FormatError, match="line 1: expected 2 components"):
        list(read_parallel(paths))
    with pytest.warns(TensorParseWarning, match="line 1"):
        pairs = list(read_parallel(paths, on_fault=keep_place))
    assert pairs == [([], []), (["b"], ["y"]), (["c"], ["z"])]
