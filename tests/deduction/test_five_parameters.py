"""Every logic, semiring and search strategy together, against the scalar algorithm."""

import random

import pytest
import torch

import tensorparse as tp
from tensorparse.structures.production import Label
from tests.deduction import scalar_parser as scalar
from tests.deduction.generation import by_input, random_grammar


class Narrow(tp.search.UniformCost):
    band = 1  # so that even these small parses take many bands


class NarrowAStar(tp.search.AStar):
    band = 1


SEARCHES = [tp.search.CKY(), Narrow(), NarrowAStar()]
LOGICS = {
    "D1C": (tp.logics.LogicD1C, scalar.logic_ct, 1, (0,)),
    "C": (tp.logics.LogicC, scalar.logic_ct, 2, (0, 1)),
    "CT": (tp.logics.LogicCT, scalar.logic_ct, 3, (0, 2)),
    "CR": (tp.logics.LogicCR, scalar.logic_cr, 2, (1,)),
    "A": (tp.logics.LogicA, scalar.logic_a, 2, (0, 1)),
}


def problem(name, seed):
    if name == "A":
        rng = random.Random(seed)
        entries = [(["a"], ["x"]), (["a"], ["y"]), (["b"], ["x"]), (["a", "b"], ["y"])]
        entries += [(["b"], []), ([], ["y"])]
        productions = [
            tp.Production.coindexed(["S" if side else None for side in entry], *entry)
            for entry in entries
        ]
        weights = [rng.uniform(0.1, 1.0 if seed % 2 else 2.0) for _ in entries]
        texts = [("a b", "x y y"), ("b", "y"), ("a", ""), ("", "")]
        return tp.Grammar.from_productions(productions, weights), texts
    _, _, components, inputs = LOGICS[name]
    grammar, trees = random_grammar(seed, components, most=60, nodes=11)
    texts = list(by_input(trees, inputs))[:3]
    return grammar, [*texts, tuple(side and "b b a b" for side in texts[0])]


def close(found, expected):
    torch.testing.assert_close(found.detach(), torch.tensor(expected, dtype=found.dtype))


@pytest.mark.parametrize("seed", range(2))  # only odd seeds keep the weights under 1
@pytest.mark.parametrize("name", LOGICS)
def test_every_combination(name, seed):
    logic, reference, _, _ = LOGICS[name]
    grammar, texts = problem(name, seed)
    charts = [reference(grammar, text) for text in texts]
    assert any(goal in sets for sets, goal in charts)
    for semiring, scalars in scalar.SEMIRINGS:
        expected = [scalar.value(sets, goal, scalars, {}) for sets, goal in charts]
        for search in SEARCHES:
            parses = tp.Parser(grammar, logic=logic, semiring=semiring, search=search)(texts)
            close(parses.value(), expected)
            assert not parses.cut_short.any() and not parses.pruned.any()


@pytest.mark.parametrize("inputs", [(0, 1), (0,)])
@pytest.mark.parametrize("search", SEARCHES, ids=repr)
def test_reverse_items_under_every_semiring(inputs, search):
    grammar, trees = random_grammar(5, 2, most=60, nodes=11)
    text = next(iter(by_input(trees, inputs)))
    sets, _ = scalar.logic_cr(grammar, text)
    parses = tp.Parser(grammar, logic=tp.logics.LogicCR, search=search)([text])
    names = {label.link: label for label in grammar.table.labels}
    for semiring, scalars in scalar.SEMIRINGS:
        (items,), known = parses.items(semiring), {}
        for item, found in items.items():
            term = names.get(item.label, item.label), item.spans
            close(
                found,
                scalar.value(sets, scalar.Reverse(term) if item.reverse else term, scalars, known),
            )
    counting = scalar.SEMIRINGS[1][1]
    reached = [
        t for t in sets if isinstance(t, scalar.Reverse) and scalar.value(sets, t, counting, {})
    ]
    assert sum(item.reverse for item in items) == len(reached)
    assert {type(term.item[0]) for term in reached} == {Label, tp.Terminal}


def test_reverse_values_equal_autograds_even_through_cycles():
    grammar = tp.Grammar.from_string("S -> S S [.3] | A [.2] | 'a' [.4]\nA -> S [.5] | 'b' A | 'b'")
    arcs = torch.randn(4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    lattice = tp.Lattice([(i, i + 1, w) for i, w in enumerate("abba")], arcs.requires_grad_())
    parses = tp.Parser(grammar, logic=tp.logics.LogicCR, semiring=tp.semirings.Real())([lattice])
    (gradient,) = torch.autograd.grad(parses.value(), arcs)
    (items,) = parses.items()
    terminals = {
        i.spans[0].boundaries[0]: v
        for i, v in items.items()
        if i.reverse and isinstance(i.label, tp.Terminal)
    }
    close(torch.stack([terminals[i] for i in range(4)]), (gradient / arcs.exp()).tolist())

    counts = tp.parse(grammar, [lattice]).item_counts()
    pairs = [
        v * items[i._replace(reverse=False)] / parses.value()[0]
        for i, v in items.items()
        if i.reverse
    ]
    close(torch.stack(pairs).sort().values, counts.sort().values.tolist())


def test_viterbi_reverse_values_give_max_marginals():
    grammar = tp.Grammar.from_string(
        "S -> S S [.3] | A S [.6] | 'a' [.4]\nA -> S S [.5] | 'a' [.1]"
    )
    parses = tp.Parser(grammar, logic=tp.logics.LogicCR, semiring=tp.semirings.Viterbi())(
        ["a a a a"]
    )
    best = {}
    for tree in reversed(parses.topk(10_000)[0]):
        best |= {(getattr(node, "label", node), spans): tree.score for node, spans in tree.spans()}
    (items,) = parses.items()
    found = {
        i[:2]: (v + items[i._replace(reverse=False)]).item() for i, v in items.items() if i.reverse
    }
    assert found == pytest.approx(best)


@pytest.mark.parametrize(
    ("logic", "grammar", "text", "reason"),
    [
        (tp.logics.LogicD1C, 'S / S -> "a" / "b"', ("a", "b"), "one component"),
        (tp.logics.LogicC, 'S / S -> "a" / "b"', ("a", None), "LogicCT translates"),
        (tp.logics.LogicA, "S -> S S | 'a'", "a", "needs a lexicon"),
        (tp.logics.LogicA, "S -> 'a'", tp.Lattice([(0, 1, "a")]), "no meaning for a lattice"),
    ],
)
def test_a_combination_without_meaning_is_refused(logic, grammar, text, reason):
    with pytest.raises(tp.TensorParseError, match=reason):
        tp.Parser(tp.Grammar.from_string(grammar), logic=logic)([text])


def test_logic_a_gives_a_flat_multitree_of_links():
    lexicon = tp.Grammar.from_string("""
        S / S -> "dishes" / "pasudu" [0.8]
        S / S -> "wash" / "moy" [0.7]
        S / S -> "the" / "moy" [0.1]
        S / S -> "the" / [0.5]
        S / S -> "wash" / [0.1]
    """)
    parses = tp.Parser(lexicon, logic=tp.logics.LogicA)([("wash the dishes", "pasudu moy")])
    best, other = parses.topk(5)[0]
    assert (best.links(), other.links()) == ([(0, 1), (2, 0)], [(1, 1), (2, 0)])
    assert (best.text(0), best.text(1)) == ("wash the dishes", "pasudu moy")
    assert parses.log_prob([best]).exp().item() == pytest.approx(0.35 / 0.36)


def test_logic_a_aligns_long_inputs_by_a_star_or_a_beam():
    words, order = [f"w{i}" for i in range(40)], random.Random(0).sample(range(40), 40)
    entries = [tp.Production.coindexed("SS", [a], [b]) for a in words for b in words]
    lexicon = tp.Grammar.from_productions(
        entries, [0.9 if a == b else 0.01 for a in words for b in words]
    )
    text = words, [words[i] for i in order]
    for settings in {"search": tp.search.AStar()}, {"pruning": tp.pruning.Beam(5)}:
        parser = tp.Parser(
            lexicon, logic=tp.logics.LogicA, semiring=tp.semirings.Viterbi(), **settings
        )
        assert parser([text]).argmax()[0].links() == sorted((i, j) for j, i in enumerate(order))
