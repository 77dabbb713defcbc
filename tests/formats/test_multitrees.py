import random

import pytest

from tensorparse.errors import FormatError
from tensorparse.formats.multitrees import parse_multitree, read_multitrees, write_multitrees
from tests.formats import awkward


def test_what_is_written_reads_back_whatever_the_names(tmp_path):
    draws = random.Random(0)
    trees = [None, *(awkward.some_multitree(draws) for _ in range(300)), None]
    write_multitrees(trees, tmp_path / "trees")
    assert list(read_multitrees(tmp_path / "trees")) == trees


def test_depth_has_no_limit():
    text = "(S a " * 4999 + "(S a" + ")" * 5000
    tree = parse_multitree(text)
    assert str(tree) == text and tree.words() == ["a"] * 5000


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("(S (A a)", "lacks 1 closing"),
        ("(S a) (S b)", "text follows"),
        ("S a", "from column 1"),
        ('(S "a)', "from column 4"),
        ("(S/S a b)", "needs precedence arrays"),
        ("(S/S [1/1] a)", "do not fit"),
        ("(S [1,3] a b)", "do not fit"),
        ("(S (A [1;2] a b))", "do not fit"),
        ("(S/_ (A/A [1/2] a b))", "do not fit"),
        ("(S [x] a)", "expected precedence arrays"),
        ("(S/S (A a))", "another number of components"),
        ("(_ a)", "inactive in every"),
    ],
)
def test_a_faulty_tree_is_reported_with_its_line_and_cause(tmp_path, text, cause):
    (tmp_path / "trees").write_text(f"(S a)\n{text}\n")
    with pytest.raises(FormatError, match=f"trees, line 2: .*{cause}"):
        list(read_multitrees(tmp_path / "trees"))
