import gzip
import random

import pytest

from tensorparse.errors import FormatError, TensorParseError, TensorParseWarning
from tensorparse.formats.links import format_links, parse_links, read_gold, read_links


@pytest.fixture
def gold(tmp_path):
    def write(content):
        path = tmp_path / "gold"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def test_what_is_written_reads_back():
    links = [(0, 3), (2, 0), (11, 12)]
    assert parse_links(format_links(reversed(links))) == links
    assert parse_links(format_links([])) == []


@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: gzip.compress(text.replace(" ", " \t ").encode("utf-8-sig")),
    ],
)
def test_sure_and_possible_links(gold, save):
    first, empty, last = read_gold(gold(save("0-0 1?2 2p1\n\n3-4 3p4 \n")))
    assert (first.sure, first.possible) == ({(0, 0)}, {(0, 0), (1, 2), (2, 1)})
    assert not empty.possible
    assert last.sure == last.possible == {(3, 4)}


def test_indexes_show_that_words_count_from_one(gold):
    with pytest.warns(TensorParseWarning, match="counted from 1"):
        (line,) = read_gold(gold("1-1 2-3\n"), lengths=[(2, 3), (4, 4)])
    assert line.sure == {(0, 0), (1, 2)}
    with pytest.warns(TensorParseWarning, match="counted from 1"):
        assert read_gold(gold("1-1\n" * 10))[0].sure == {(0, 0)}


@pytest.mark.filterwarnings("error")
def test_an_unlinked_first_word_does_not(gold):
    assert read_gold(gold("1-1\n"), lengths=[(3, 3)])[0].sure == {(1, 1)}
    assert read_links(gold("1-1\n"), base=1) == [[(0, 0)]]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("0-0\n0:1\n", {}, "line 2: '0:1' is not a link"),
        ("0-0 0-2\n", {"lengths": [(2, 2)]}, "line 1: the link 0-2 lies outside"),
        ("1-1\n0-1\n", {"base": 1}, "line 2: the link 0-1 cannot be"),
        ("0-0\n0-0\n\n", {"lengths": [(1, 1)]}, "2 lines of links for 1 pairs"),
    ],
)
def test_faults_name_their_place(gold, text, options, message):
    with pytest.raises(FormatError, match=message):
        read_gold(gold(text), **options)


@pytest.mark.filterwarnings("ignore::tensorparse.errors.TensorParseWarning")
def test_damaged_files_give_links_or_a_clear_error(gold):
    draw, refused = random.Random(0), 0
    for _ in range(200):
        content = bytearray(b"0-0 1?2 2p1\n\n3-4 10-2\n")
        content[draw.randrange(len(content))] = draw.choice(b"0123456789-?p \n\0\xff\xb2x")
        try:
            lines = read_gold(gold(bytes(content)), lengths=[(12, 12)] * 4)
        except TensorParseError:
            refused += 1
        else:
            assert all(0 <= k < 12 for line in lines for link in line.possible for k in link)
    assert 0 < refused < 200


def test_hansards_has_its_published_number_of_links(data):
    with pytest.warns(TensorParseWarning, match="counted from 1"):
        lines = read_gold(data / "hansards" / "enfr.gold")
    assert (len(lines), sum(len(line.sure) for line in lines)) == (447, 4038)


def test_naacl_links_count_from_one_and_have_a_line_each(tmp_path):
    text = "0001 1 1 S\n0003 2 1 P 0.5\n\n0001 2 3 P\n0001 0 2 S\n3\t1\t1\n0004 1 0 S\n"
    (tmp_path / "gold").write_text(text)
    assert read_gold(tmp_path / "gold", lengths=[(2, 3)] * 5) == [
        ({(0, 0)}, {(0, 0), (1, 2)}),
        (set(), set()),
        ({(0, 0)}, {(0, 0), (1, 0)}),
        (set(), set()),
    ]
    assert read_links(tmp_path / "gold") == [[(0, 0)], [], [(0, 0)], []]
    with pytest.raises(FormatError, match="line 4: the link 2-3 lies outside"):
        read_gold(tmp_path / "gold", lengths=[(2, 2)] * 5)
    with pytest.raises(FormatError, match="line 2: the pair 3 is not among the pairs 1 to 2"):
        read_gold(tmp_path / "gold", lengths=[(2, 3)] * 2)
