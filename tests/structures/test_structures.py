import copy
import pickle
import random

import pytest
import torch

import tensorparse as tp
from tensorparse import DSpan, Multitree, Production, Terminal
from tensorparse.structures.precedence import join
from tensorparse.structures.table import ProductionTable
from tensorparse.tensors.ragged import number_rows, ranges, ranges_in_chunks


def span_of(positions):
    span = DSpan()
    for position in positions:
        span += DSpan((position, position + 1))
    return span


def test_the_papers_dspan_examples():
    assert DSpan((1, 3), (8, 9)) + DSpan((7, 8)) == DSpan((1, 3), (7, 9))
    assert DSpan((1, 3), (8, 9)).relativize(DSpan((7, 8))) == ((1,), (2, 1))
    assert DSpan((1, 3), (7, 9)) - DSpan((7, 8)) == DSpan((1, 3), (8, 9))
    assert DSpan((1, 3), (7, 9)).reverse_relativize(DSpan((7, 8))) == ((1,), (2, 1))
    assert DSpan((1, 3), (7, 9)).proper and not DSpan((1, 3), (3, 9)).proper


def test_dspan_operators_agree_with_sets_of_words():
    rng = random.Random(0)
    for _ in range(200):
        owners = [rng.choice(" 12") for _ in range(9)]
        first, second = (span_of(i for i, o in enumerate(owners) if o == who) for who in "12")
        assert first + second == span_of(i for i, o in enumerate(owners) if o != " ")
        assert first + second - second == first
        runs = "".join(o for i, o in enumerate(owners) if i == 0 or o != owners[i - 1]).split()
        assert first.relativize(second) == tuple(tuple(map(int, run)) for run in runs)


def test_undefined_dspan_operations_are_errors():
    with pytest.raises(tp.TensorParseError, match="overlap"):
        DSpan((0, 2)) + DSpan((1, 3))
    with pytest.raises(ValueError, match="does not cover"):
        DSpan((0, 2)) - DSpan((1, 3))


def test_the_papers_join_example_and_its_normal_form():
    arrays = ((1, 2, 3),), ((4, 2, 1, 5),), ((3, 2, 4),)
    links = [("A", "Y", None), ("B", "X", "U"), ("C", None, "V"), (None, "W", "T")]
    links.append((None, "Z", None))
    joined = join(arrays, links)
    assert ["".join(link[d] for link in joined[d][0]) for d in range(3)] == ["ABC", "WXYZ", "VUT"]
    swapped = ((1, 2, 3),), ((5, 2, 1, 4),), ((3, 2, 5),)
    production = Production("SSS", swapped, [*links[:3], links[4], links[3]])
    assert (production.arrays, production.children) == (arrays, tuple(links))
    assert production.joined() == joined


def test_the_papers_discontinuous_production_in_both_notations():
    first = Production.coindexed(
        "XY", [("A", 1), "e", None, ("C", 3)], [("D", 1), ("A", 4), ("D", 1)]
    )
    children = ["AD", Terminal(0, "e"), ("C", None), (None, "A")]
    assert first == Production("XY", [[[1, 2], [3]], [[1, 4, 1]]], children)
    assert first.fan_out == 3
    assert list(ProductionTable.from_productions([first, first])) == [first, first]


@pytest.mark.parametrize(
    ("lhs", "arrays", "children", "cause"),
    [
        ("X", [[[1, 1]]], ["A"], "next to itself"),
        ("X", [[[1, 2]]], ["A"], "names no child"),
        ("XY", [[[1]], []], [("A", None)], "inactive on one side"),
        ("XY", [[[1]], [[1]]], [("A", None)], "active components"),
        ("XY", [[[1]], [[]]], [Terminal(1, "a")], "its own component"),
    ],
)
def test_faulty_productions_are_refused(lhs, arrays, children, cause):
    with pytest.raises(tp.TensorParseError, match=cause):
        Production(lhs, arrays, children)


def test_a_multitree_with_a_gap():
    words = Terminal(0, "not"), Terminal(1, "ne"), Terminal(1, "pas")
    negation = Multitree(("N", "N"), (((1,),), ((2,), (3,))), words)
    verb = Multitree(("V", "V"), (((1,),), ((2,),)), (Terminal(0, "go"), Terminal(1, "va")))
    tree = Multitree(("S", "S"), (((1, 2),), ((1, 2, 1),)), (negation, verb))
    assert (tree.text(0), tree.text(1)) == ("not go", "ne va pas")
    assert negation.linearize(1) == [["ne"], ["pas"]]
    assert tree.spans()[1] == (negation, (DSpan((0, 1)), DSpan((0, 1), (2, 3))))
    assert tree.links() == [(0, 0), (0, 2), (1, 1)]
    assert str(tree) == "(S/S [1,2/1,2,1] (N/N [1/2;3] not ne pas) (V/V [1/2] go va))"


def test_a_deep_multitree_prints_linearizes_compares_and_pickles():
    tree = Multitree(("S",), (((),),), ())
    for _ in range(3000):
        tree = Multitree(("S",), (((1, 2),),), (Terminal(0, "a"), tree))
    assert str(tree) == "(S a " * 3000 + "(S)" + ")" * 3000
    assert tree.words() == ["a"] * 3000
    assert {pickle.loads(pickle.dumps(tree)), copy.deepcopy(tree)} == {tree}
    assert tree != tree.children[1]


def test_lattices_refuse_backward_arcs_and_nan():
    with pytest.raises(ValueError, match="arc 0"):
        tp.Lattice([(1, 1, "a")])
    with pytest.raises(ValueError, match="NaN"):
        tp.Lattice([(0, 1, "a")], [float("nan")])


def test_rows_are_numbered_exactly_when_their_keys_overflow():
    rows = torch.randint(0, 2, (200, 5), generator=torch.Generator().manual_seed(0)) * 2**40
    numbers, first = number_rows(*rows.T)
    distinct, expected = rows.unique(dim=0, return_inverse=True)
    assert torch.equal(numbers, expected) and torch.equal(rows[first], distinct)


def test_chunked_ranges_add_up_to_the_whole():
    starts, sizes = torch.tensor([3, 0, 9, 1, 4]), torch.tensor([2, 0, 7, 1, 3])
    chunks = list(ranges_in_chunks(starts, sizes, 3))
    assert len(chunks) > 1
    for part, whole in zip(zip(*chunks, strict=True), ranges(starts, sizes), strict=True):
        assert torch.equal(torch.cat(part), whole)
