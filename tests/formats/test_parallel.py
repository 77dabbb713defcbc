import io
import sys
import warnings

import pytest

from tensorparse.errors import FormatError, InputError, TensorParseWarning
from tensorparse.formats.parallel import keep_place, read_parallel, read_side_by_side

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


def test_a_carriage_return_within_a_line_shifts_nothing(tmp_path):
    pairs = list(read_parallel(files(tmp_path, "one\rx\ntwo\n", "eins\nzwei\n")))
    assert pairs == [(["one", "x"], ["eins"]), (["two"], ["zwei"])]


SENTENCES = [("the house", "das Haus"), ("the book", "das Buch"), ("the car", "das Auto")]


@pytest.mark.parametrize(
    ("extra", "oddity"),
    [
        ("CC-BY 2.0", "looks like a licence"),
        ("Public domain", "hardly varies"),
        (
            "(France) Attribution: tatoeba.org #{0}1 (A{0}) & #{0}7 (B{0})",
            "hardly varies",
        ),
        ("{0}", "looks like ids"),
        ("doc1.s{0}", "looks like ids"),
        ("0.9{0}", "looks like ids or numbers"),
    ],
)
def test_a_column_that_is_no_language_is_named_and_can_be_left_out(tmp_path, extra, oddity):
    lines = [f"{en}\t{de}\t{extra.format(n)}\n" for n, (en, de) in enumerate(SENTENCES)]
    paths = files(tmp_path, "".join(lines))
    with pytest.warns(TensorParseWarning, match=f"column 3 {oddity}.*--columns 1,2 ") as caught:
        list(read_parallel(paths))
    assert len(caught) == 1
    with warnings.catch_warnings(action="error"):
        pairs = list(read_parallel(paths, columns=[1, 0]))
    assert pairs == [(de.split(), en.split()) for en, de in SENTENCES]


@pytest.mark.filterwarnings("error")
def test_real_languages_get_no_warning(tmp_path, data):
    for corpus in "multi30k", "tanaka", "europarl":
        sides = sorted((data / corpus).glob("dev.*"))
        rows = list(read_side_by_side(sides))
        for start, size in (0, 3), (10, 5), (20, 10), (50, 200):
            text = "".join("\t".join(row) + "\n" for row in rows[start : start + size])
            assert len(next(read_parallel(files(tmp_path, text)))) == len(sides) > 1


@pytest.mark.parametrize("place", range(3))
def test_bars_within_a_cell_of_a_tab_separated_file_are_text(tmp_path, place):
    rows = [*SENTENCES[:place], ("a ||| b", "c"), *SENTENCES[place:]]
    pairs = read_parallel(files(tmp_path, "".join(f"{en}\t{de}\n" for en, de in rows)))
    assert list(pairs) == [(en.split(), de.split()) for en, de in rows]


def test_faults_in_the_choice_of_columns(tmp_path):
    paths = files(tmp_path, "a\tb\tc\nd\te\tf\ng\th\n", "a\tb\nc\td\ne\tf\tg\n")
    with pytest.raises(FormatError, match="line 3: column 3 is asked for, but the line has 2"):
        list(read_parallel(paths[0], columns=[0, 2]))
    with pytest.warns(TensorParseWarning, match="line 3: it has 3 columns where most have 2"):
        list(read_parallel(paths[1], columns=[0, 1]))
    with pytest.raises(InputError, match="from a single file"):
        list(read_parallel(paths, columns=[0, 1]))
    with pytest.raises(InputError, match="numbers from 0"):
        list(read_parallel(paths[0], columns=[-1]))


@pytest.mark.parametrize("text", ['"a"\t"b"\n' * 3, 'a\tb\n"say ""a"""\tb\n'])
def test_cells_that_a_spreadsheet_quoted_get_a_warning(tmp_path, text):
    with pytest.warns(TensorParseWarning, match="quoted as in CSV"):
        list(read_parallel(files(tmp_path, text)))


@pytest.mark.filterwarnings("error")
def test_lattices_do_not_look_like_ids(tmp_path):
    text = "".join(f"((('{word}',0,1),),) ||| {word}\n" for word in "abc")
    assert len(list(read_parallel(files(tmp_path, text)))) == 3


def test_a_licence_shows_in_a_single_line(tmp_path):
    with pytest.warns(TensorParseWarning, match="column 3 looks like a licence"):
        list(read_parallel(files(tmp_path, "the house\tdas Haus\tCC-BY 2.0 (France)\n")))


@pytest.mark.parametrize("separator", ["\t", " ||| "])
def test_a_table_that_is_read_as_one_language_gets_a_warning(tmp_path, separator):
    table = "".join(f"{en}{separator}{de}\n" for en, de in SENTENCES)
    strays = f"a\t\n\tb\nc{separator}d\ne\nf\n"
    paths = files(tmp_path, table, strays)
    with pytest.warns(TensorParseWarning, match="have 2 columns.*--columns N"):
        assert len(list(read_parallel(paths[0], components=1))) == 3
    with warnings.catch_warnings(action="error"):
        assert next(read_parallel(paths[0], components=1, columns=[1])) == (["das", "Haus"],)
        assert len(list(read_parallel(paths[1], components=1))) == 5
