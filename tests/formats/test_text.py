import bz2
import gzip
import io
import lzma
import os
import sys

import pytest

from tensorparse.errors import FormatError, InputError, TensorParseWarning
from tensorparse.formats.text import (
    read_lines,
    split_lines,
    tokenize,
    write_atomically,
    write_directory_atomically,
)

LINES = ["café 日本語", "", "a\u2028b\x85c\x0cd\x1ce", " last "]


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "codec", [None, "utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
)
def test_every_way_of_saving_gives_the_same_lines(tmp_path, codec, end, packed):
    text = end.join(LINES) + end
    content = ("\ufeff" + text).encode(codec) if codec else text.encode()
    (tmp_path / "f").write_bytes(gzip.compress(content) if packed else content)
    assert list(read_lines(tmp_path / "f")) == LINES == split_lines(text)


@pytest.mark.parametrize(
    ("content", "lines"), [(b"", []), (b"\xef\xbb\xbf", []), (b"\n", [""]), (b"a", ["a"])]
)
def test_short_standard_input(monkeypatch, content, lines):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert list(read_lines("-")) == lines


def test_a_line_is_given_before_the_pipe_closes(monkeypatch):
    reader, writer = os.pipe()
    with open(reader) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        os.write(writer, b"a\n")
        assert next(read_lines("-")) == "a"
    os.close(writer)


def test_stray_bytes_are_windows_1252_with_one_warning(tmp_path):
    (tmp_path / "f").write_bytes(b"plain\n\x93caf\xe9\x94 \xc3\xa9\n\xe9\x81\n")
    with pytest.warns(TensorParseWarning, match=r"f, line 2: .*--encoding") as caught:
        assert list(read_lines(tmp_path / "f")) == ["plain", "“café” é", "é\x81"]
    assert len(caught) == 1


def test_a_named_encoding_is_strict(tmp_path):
    (tmp_path / "f").write_bytes("a\nпосуду\n".encode("koi8-r"))
    assert list(read_lines(tmp_path / "f", "koi8-r")) == ["a", "посуду"]
    with pytest.raises(FormatError, match="line 2: this is not utf-8"):
        list(read_lines(tmp_path / "f", "utf-8"))
    with pytest.raises(InputError, match="no text encoding named 'klingon'"):
        list(read_lines(tmp_path / "f", "klingon"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (gzip.compress(b"some words\n" * 99, mtime=0)[:-12], "gzip data is damaged"),
        ("some words".encode("utf-16-le"), "NUL bytes"),
        ("some words".encode("utf-16")[:-1], "cannot be decoded"),
        (b"PK\x03\x04 and so on", "zip file"),
    ],
)
def test_what_is_not_text_is_named(tmp_path, content, cause):
    (tmp_path / "f").write_bytes(content)
    with pytest.raises(FormatError, match=cause):
        list(read_lines(tmp_path / "f"))


def test_only_ascii_spaces_separate_words():
    assert tokenize(" a\u3000b \t c\x0cd  e\u0301 ") == ["a\u3000b", "c\x0cd", "é"]


@pytest.mark.parametrize("name", ["out", "out.gz"])
def test_a_failed_write_leaves_the_old_file(tmp_path, name):
    with write_atomically(tmp_path / name) as file:
        file.write("old é\n")
    with pytest.raises(KeyboardInterrupt), write_atomically(tmp_path / name) as file:
        file.write("new\n")
        raise KeyboardInterrupt
    assert list(read_lines(tmp_path / name)) == ["old é"]
    assert os.listdir(tmp_path) == [name]
    assert (tmp_path / name).read_bytes().startswith(b"\x1f\x8b") == name.endswith(".gz")


def test_writing_keeps_links_and_permissions(tmp_path):
    (tmp_path / "real").touch(0o600)
    (tmp_path / "link").symlink_to("real")
    with write_atomically(tmp_path / "link") as file:
        file.write("new")
    assert (tmp_path / "real").read_text() == "new"
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600


def test_a_missing_folder_is_reported_under_the_given_name(tmp_path):
    with pytest.raises(FileNotFoundError) as caught, write_atomically(tmp_path / "no" / "out"):
        pass
    assert caught.value.filename == str(tmp_path / "no" / "out")


def test_a_directory_appears_whole_and_is_not_overwritten_unasked(tmp_path):
    model = tmp_path / "model"
    with write_directory_atomically(model) as draft:
        (draft / "a").touch()
        assert not model.exists()
    with pytest.raises(InputError, match="not empty"), write_directory_atomically(model):
        pass
    with pytest.raises(RuntimeError), write_directory_atomically(model, overwrite=True):
        raise RuntimeError
    assert os.listdir(model) == ["a"]
    with write_directory_atomically(model, overwrite=True) as draft:
        (draft / "b").touch()
    assert os.listdir(model) == ["b"] and os.listdir(tmp_path) == ["model"]


def test_long_text_is_normalized_even_with_endless_combining_marks():
    assert tokenize("e\u0301 " * 1000 + "a" + "\u0301\u0323" * 50_000)[:1000] == ["é"] * 1000


@pytest.mark.parametrize(
    ("text", "lines"),
    [
        ("one\rx\ntwo\n", ["one\rx", "two"]),
        ("one\ntwo\rx", ["one", "two\rx"]),
        ("one\r\r\ntwo\r", ["one", "two"]),
        ("one\r\rtwo", ["one", "", "two"]),
    ],
)
@pytest.mark.parametrize("block", [1, 2**16])
def test_a_carriage_return_ends_a_line_only_where_nothing_else_does(
    tmp_path, monkeypatch, block, text, lines
):
    monkeypatch.setattr("tensorparse.formats.text._BLOCK", block)
    (tmp_path / "f").write_bytes(text.encode())
    assert list(read_lines(tmp_path / "f")) == lines == split_lines(text)


def test_a_file_of_carriage_returns_may_be_longer_than_any_line(tmp_path, monkeypatch):
    monkeypatch.setattr("tensorparse.formats.text.MAX_LINE", 100_000)
    (tmp_path / "f").write_bytes(b"a b c\r" * 60_000)
    assert list(read_lines(tmp_path / "f")) == ["a b c"] * 60_000
    (tmp_path / "f").write_bytes(b"a b c\r" * 60_000 + b"\n")
    with pytest.raises(FormatError, match="comes one that ends in"):
        list(read_lines(tmp_path / "f"))
    (tmp_path / "f").write_bytes(b"a\r" * 9 + b"\n")
    with pytest.warns(TensorParseWarning, match="line 1: it holds carriage returns"):
        assert len(list(read_lines(tmp_path / "f"))) == 1


@pytest.mark.parametrize(("module", "suffix"), [(bz2, ".bz2"), (lzma, ".xz")])
def test_bzip2_and_xz(tmp_path, module, suffix):
    (tmp_path / "f").write_bytes(module.compress("é\n".encode()) + module.compress(b"b\n"))
    assert list(read_lines(tmp_path / "f")) == ["é", "b"]
    (tmp_path / "f").write_bytes(module.compress(b""))
    assert list(read_lines(tmp_path / "f")) == []
    with write_atomically(tmp_path / f"f{suffix}") as file:
        file.write("a\n" * 99)
    assert module.decompress(packed := (tmp_path / f"f{suffix}").read_bytes()) == b"a\n" * 99
    for damaged in packed[:-5], packed[:14] + b"\xff" * 9 + packed[23:]:
        (tmp_path / "f").write_bytes(damaged)
        with pytest.raises(FormatError, match="f, line .* data is damaged"):
            list(read_lines(tmp_path / "f"))
