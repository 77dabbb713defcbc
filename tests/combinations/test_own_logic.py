"""The manual's logic and semiring on awkward inputs, and the faults of a user's own logic."""

import math

import pytest
import torch
from pytest import approx
from torch.testing import assert_close

import tensorparse as tp
from tensorparse.logics import Inferences, Layout, Logic
from tensorparse.semirings import Expectation, Viterbi
from tests.manual.pages import ROOT, blocks

TAGGER = tp.Grammar.from_string("""
    N -> 'a' N [0.2] | 'a' V [0.5] | 'b' [0.3]
    V -> 'b' N [0.4] | 'a' [0.6]
""")
HEARD = tp.Lattice(
    [(0, 1, "a"), (0, 2, "a"), (1, 2, None), (1, 2, "b"), (2, 3, "b"), (2, 3, "a"), (0, 3, None)],
    [-0.1, -0.9, -0.3, -0.4, 0.5, -0.6, -0.7],
)


@pytest.fixture(scope="module")
def manual():
    namespace = {"__name__": "manual"}
    for block in blocks(ROOT / "docs/extending.md"):
        if block.language == "python":
            exec(block.code, namespace)
    return namespace


@pytest.mark.parametrize("texts", [[], [""], ["z"], ["", "a b b"], [HEARD, "a a", ""]])
def test_left_to_right_equals_logic_ct(manual, texts):
    ours = tp.Parser(TAGGER, logic=manual["LeftToRightWithTrees"])(texts)
    theirs = tp.parse(TAGGER, texts)
    assert_close(ours.log_partition(), theirs.log_partition())
    assert_close(ours.marginals(), theirs.marginals())
    assert_close(*(p.value(Expectation(torch.ones_like)) for p in (ours, theirs)))
    assert ours.topk(9) == theirs.topk(9)


@pytest.mark.parametrize("pruning", [(), tp.pruning.Beam(1)], ids=["exhaustive", "beam"])
def test_left_to_right_scores_given_trees(manual, pruning):
    texts = [HEARD, "a a b b", "a a"]
    ours = tp.Parser(TAGGER, logic=manual["LeftToRightWithLogProb"], pruning=pruning)(texts)
    theirs = tp.parse(TAGGER, texts)
    for b, trees in enumerate(theirs.topk(99)):
        given = [[tree if k == b else None for k in range(3)] for tree in dict.fromkeys(trees)]
        log_probs = torch.stack([ours.log_prob(own)[b] for own in given])
        assert log_probs.exp().sum().item() == approx(float(ours.exists()[b]))
        if not pruning:
            assert_close(log_probs, torch.stack([theirs.log_prob(own)[b] for own in given]))
    assert ours.log_prob([theirs.argmax()[1]] * 3)[2] == -math.inf


def test_a_logic_may_score_trees_itself_as_in_the_release(manual):
    class Scoring(manual["LeftToRightWithTrees"]):
        def tree_score(self, sentence, tree, items, scores):
            return sum(scores[0][node.rule] for node in tree.nodes())

    theirs = tp.parse(TAGGER, ["a a b b", "a a"])
    trees = [theirs.argmax()[0], None]
    ours = tp.Parser(TAGGER, logic=Scoring)(["a a b b", "a a"])
    assert_close(ours.log_prob(trees), theirs.log_prob(trees))


@pytest.mark.parametrize(
    ("add_tree", "cause"),
    [
        (lambda self, b, tree, patterns: tree, "what add_tree returns"),
        (lambda self, b, tree, patterns: patterns.inference(b, 7), "pattern of an antecedent"),
    ],
)
def test_a_wrong_pattern_is_an_error(add_tree, cause):
    parses = tp.Parser(TAGGER, logic=type("Faulty", (Counter,), {"add_tree": add_tree}))(["b"])
    with pytest.raises(tp.TensorParseError, match=cause):
        parses.log_prob(tp.parse(TAGGER, ["b"]).argmax())


@pytest.mark.parametrize(
    ("rules", "best", "ties"),
    [
        ("S -> S [0.5] | 'a'", 0, 1),
        ("S -> S | 'a'", 0, math.inf),
        ("S -> A | 'a'\nA -> B | S [0.5]\nB -> A", 0, 1),
        ("S -> S [2] | 'a'", math.inf, None),
        ("S -> A [2] | 'a'\nA -> B\nB -> S | 'a'", math.inf, None),
        ("S -> 'a' E\nE -> E E [2] |", math.inf, None),
    ],
)
def test_best_and_ties_on_cycles(manual, rules, best, ties):
    values = tp.parse(tp.Grammar.from_string(rules), ["a", "b"]).value(manual["BestAndTies"]())
    assert not values.isnan().any() and values[0, 0] == best
    assert ties is None or values[0, 1] == ties
    assert values[1].tolist() == [-math.inf, 0]


class Counter(Logic):
    """Steps from size 0 to the length of the input, by production 0. Subclasses go wrong."""

    bound = 4

    def __init__(self, grammar, inputs):
        super().__init__(grammar, inputs)
        self.layout = Layout(sentence=len(inputs), size=self.bound)

    def axioms(self, chart):
        yield Inferences(self.layout.items(sentence=torch.arange(len(self.inputs))))

    def unary(self, new, chart):
        new = new[~self.covers_input(new)]
        yield self.step(new)

    def step(self, new):
        return Inferences(new.replace(size=new.size + 1), new.ids, terms=new.size * 0)

    def covers_input(self, items):
        return items.size == self.inputs.lengths[items.sentence, 0]


def stepping(step):
    return {"step": lambda self, new: step(new)}


def test_the_counter_is_right_as_it_stands():
    assert tp.Parser(TAGGER, logic=Counter)(["a a a"]).max().exp().item() == approx(0.2**3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"bound": 3}, "'size' got the value 3, but the layout's bound allows only 0 to 2"),
        (stepping(lambda new: Inferences(new.replace(size=new.size - 1))), "got the value -1"),
        (stepping(lambda new: Inferences(new.replace(size=2 - new.size // 2), new.ids)), "smaller"),
        (stepping(lambda new: Inferences(new.replace(sentence=0), new.ids)), "another sentence"),
        (stepping(lambda new: Inferences(new, new.ids + 99)), "no id of an item"),
        (stepping(lambda new: Inferences(new, new.ids[:1])), "one for each"),
        (stepping(lambda new: Inferences(new.replace(size=3), terms=new.ids + 9)), "every term"),
        (stepping(lambda new: Inferences(new.replace(width=1))), "no column 'width'"),
        (stepping(lambda new: new), "must yield Inferences"),
    ],
)
def test_a_fault_is_an_error(change, cause):
    with pytest.raises(tp.TensorParseError, match=cause):
        tp.Parser(TAGGER, logic=type("Faulty", (Counter,), change))(["a a a", "b b b"]).max()


def test_weights_that_a_logic_would_ignore_are_an_error():
    with pytest.raises(tp.TensorParseError, match="ignore the weights of a lattice"):
        tp.Parser(TAGGER, logic=Counter)([HEARD])
    assert tp.Parser(TAGGER, logic=Counter)([tp.Lattice(HEARD.arcs)]).exists()
    bilexical = tp.BilexicalGrammar(TAGGER, torch.zeros(5, dtype=torch.long), lambda words: len)
    with pytest.raises(tp.TensorParseError, match="ignore the scorer"):
        tp.Parser(bilexical, logic=Counter)(["a"]).max()


@pytest.mark.parametrize(
    ("options", "query", "method"),
    [
        ({}, tp.Parses.argmax, "build"),
        ({}, lambda parses: parses.log_prob(tp.parse(TAGGER, ["b"]).argmax()), "add_tree"),
        ({"search": tp.search.AStar()}, len, "outside_estimate"),
        ({"termination": tp.termination.Goal("V")}, len, "has_label"),
    ],
)
def test_a_missing_method_is_named(options, query, method):
    with pytest.raises(tp.TensorParseError, match=f"Counter does not define {method}"):
        query(tp.Parser(TAGGER, logic=Counter, **options)(["b"]))


def test_an_item_that_is_predicted_late_still_improves_the_best_score():
    sizes = torch.tensor([0, 1, 2, 0])
    # Seen item, consequent, antecedent, production. Item 2 predicts item 3, a better way to item 1.
    rules = [(0, 1, 0, 0), (0, 2, 0, 1), (1, 2, 1, 2), (2, 3, None, 2), (3, 1, 3, 2)]

    class Predicting(Counter):
        def __init__(self, grammar, inputs):
            super().__init__(grammar, inputs)
            self.layout = Layout(name=4, sentence=1, size=3)

        def unary(self, new, chart):
            for seen, name, antecedent, production in rules:
                items = new[new.name == seen]
                yield Inferences(
                    items.replace(name=name, size=sizes[name]),
                    None if antecedent is None else items.ids,
                    terms=torch.full_like(items.ids, production),
                )

    grammar = tp.Grammar.from_string("S -> 'a' [0.1] | 'b' [0.5] | 'c' [0.9]")
    parses = tp.Parser(grammar, logic=Predicting, semiring=Viterbi())(["a a"])
    assert parses.max().exp().item() == approx(0.9**3)
