"""A limit may end a parse in any of its phases."""

import math
import pickle
from functools import partial
from itertools import count
from types import SimpleNamespace

import pytest
import torch
from pytest import approx

import tensorparse as tp
from tensorparse.decoding.cube import Cube
from tensorparse.deduction import algorithm
from tensorparse.deduction.logics.spans import relaxation
from tensorparse.dense.rule_lists.tensor_inside import TensorChart
from tensorparse.grammar import index
from tensorparse.logics import LogicA, LogicCR, LogicCTM
from tensorparse.pruning import AllowedLinks, Beam, CoarseToFine, Posterior
from tensorparse.search import AStar, DenseAStar
from tensorparse.semirings import Real, Viterbi
from tensorparse.sparse import packing
from tensorparse.sparse.chart import SparseChart
from tensorparse.termination import Goal, Termination, TimeLimit

LEXICON = 'S / S -> "a" / "x" [0.5]\nS / S -> "a" / "y" [0.3]\n'
ITG = LEXICON + "S / S -> S^1 S^2 / S^1 S^2 [0.2]\nS / S -> S^1 S^2 / S^2 S^1 [0.1]"
MODEL = tp.LanguageModel.train(["x y", "y x x"], order=2)
CTM = partial(LogicCTM, language_models={1: MODEL})
BEST_FIRST = {"search": AStar(), "semiring": Viterbi()}


class AtCheck(Termination):
    """Met from the nth time that it is asked, as a time limit would be."""

    def __init__(self, n):
        self.left = n

    def met(self, progress):
        self.left -= 1
        return self.left < 0


@pytest.mark.parametrize(
    ("rules", "target", "options"),
    [
        (ITG, None, BEST_FIRST),
        (ITG, None, {"logic": LogicCR}),
        (ITG, None, {"logic": CTM, **BEST_FIRST}),
        (ITG, None, {"logic": partial(CTM, keep=2), "pruning": CoarseToFine()}),
        (ITG, "x y", {"pruning": [AllowedLinks(torch.ones(1, 2, 2) > 0), Beam(2, outside=True)]}),
        (LEXICON, "x y", {"logic": LogicA}),
    ],
)
def test_ending_at_any_check_gives_a_lower_bound_and_says_so(rules, target, options):
    grammar, texts = tp.Grammar.from_string(rules), [("a a", target)]
    everything = tp.Parser(grammar, **options)(texts).max().item()
    for checks in count():
        limit = AtCheck(checks)
        parses = tp.Parser(grammar, termination=Goal() | limit, **options)(texts)
        if limit.left >= 0:
            break
        best = parses.max().item()
        assert best == everything or (best < everything and parses.cut_short.item())
        assert (parses.argmax()[0] is None) == (best == -math.inf)
        assert len(parses.items()) == 1
    assert checks >= 5


class MockClock:
    """The parser's clock. It stands still, but for the calls that are made slow."""

    def __init__(self, monkeypatch):
        self.now, self.monkeypatch = 0.0, monkeypatch
        monkeypatch.setattr(algorithm, "time", SimpleNamespace(monotonic=lambda: self.now))
        monkeypatch.setattr("tensorparse.parser.parser.time", algorithm.time)

    def slow(self, owner, name):
        """Make each call of a function take a second."""
        function = getattr(owner, name)

        def slowed(*arguments, **options):
            self.now += 1
            return function(*arguments, **options)

        self.monkeypatch.setattr(owner, name, slowed)


@pytest.fixture
def clock(monkeypatch):
    return MockClock(monkeypatch)


def limited(rules, seconds, **options):
    grammar = tp.Grammar.from_string(rules)
    return tp.Parser(grammar, termination=Goal() | TimeLimit(seconds), **options)


@pytest.mark.parametrize(
    ("options", "owner", "step"),
    [
        ({"logic": CTM}, SparseChart, "record"),
        ({"logic": CTM}, Cube, "_fill"),
        (BEST_FIRST, relaxation, "_close"),
        ({"pruning": Beam(1, outside=True)}, relaxation, "_close"),
        ({"pruning": CoarseToFine()}, TensorChart, "_fill"),
        ({"search": DenseAStar()}, TensorChart, "_fill"),
    ],
    ids=["first pass", "cube pruning", "A*", "estimate", "CoarseToFine", "DenseAStar"],
)
def test_a_time_limit_ends_a_phase_at_the_step_that_passes_it(clock, options, owner, step):
    clock.slow(owner, step)
    with tp.kernels("tensors"):
        parses = limited(ITG, 2.5, **options)([("a " * 12, None)])
    assert clock.now == 3
    assert parses.cut_short.item() and parses.why_not(0) == "a limit ended the search"


def test_indexing_is_interrupted_and_the_next_parse_goes_on_with_it(clock):
    rules = "S -> 'a' 'b' 'c' 'd' 'e' 'f' | 'a' 'b' 'c' 'd' 'e' 'g' [0.5]"
    clock.slow(index, "number_rows")  # once for each of six positions, before them and after
    parser, results = limited(rules, 2.5), []
    for _ in range(3):
        parses = parser(["a b c d e g"])
        results.append((clock.now, parses.cut_short.item(), parses.value(Real()).item()))
    assert results == [(3, True, 0), (6, True, 0), (8, False, 0.5)]


def test_every_query_answers_after_a_limit_has_ended_the_preparation():
    grammar, texts = tp.Grammar.from_string(ITG), [(tp.Lattice([(0, 1, "a")]), None), ("a", None)]
    whole = tp.parse(grammar, texts)
    options = {"logic": LogicCR, "pruning": CoarseToFine(), **BEST_FIRST}
    parses = tp.Parser(grammar, termination=Goal("S") | AtCheck(0), **options)(texts)
    assert not isinstance(parses.logic, LogicCR)
    assert parses.cut_short.all() and not parses.pruned.any() and parses.inferences == 0
    assert parses.argmax() == parses.mbr() == [None, None] and parses.items() == [{}, {}]
    assert parses.topk(2) == parses.topk_distinct(2) == parses.sample(2) == [[], []]
    for values in parses.log_partition(), parses.max(), parses.log_prob(whole.argmax()):
        assert values.tolist() == [-math.inf] * 2
    for values in parses.count(), parses.entropy(), parses.kl(whole), *parses.marginals():
        assert not values.any()
    assert [len(lattice.arcs) for lattice in parses.pruned_lattices(1.0)] == [0]
    assert not tp.parse(grammar, texts, pruning=Posterior(parses, 0.1)).exists().any()
    assert pickle.loads(pickle.dumps(parses)).why_not(1) == "a limit ended the search"


def test_a_limit_ends_the_preparation_of_a_users_logic(clock):
    class Slow(tp.logics.LogicCT):
        def __init__(self, grammar, inputs):
            for _ in range(10):
                clock.now += 1
                self.checkpoint()

    assert limited(ITG, 2.5, logic=Slow)([("a", None)]).cut_short.item() and clock.now == 3


def test_packing_is_interrupted_and_the_first_query_finishes_it(clock, monkeypatch):
    monkeypatch.setattr(packing, "CHUNK", 4)  # so that each size is a step
    clock.slow(packing, "number_rows")
    parses = limited("S -> S S | 'a'", 2.5)(["a " * 9])
    assert clock.now == 3 and not parses.cut_short.item()
    with torch.inference_mode():
        assert pickle.loads(pickle.dumps(parses)).count() == parses.count() == 1430
    assert clock.now > 9
    assert torch.autograd.grad(parses.log_partition(), parses.scores)[0].tolist() == approx([8, 9])


def test_a_limit_ends_the_packing_of_a_first_pass(clock, monkeypatch):
    monkeypatch.setattr(packing, "CHUNK", 4)
    clock.slow(packing, "number_rows")
    parses = limited(ITG, 2.5, logic=CTM)([("a " * 9, None)])
    assert clock.now == 3 and parses.cut_short.item() and parses.argmax() == [None]


def test_a_limit_ends_a_parse_that_a_scorer_has_started(clock):
    """The inferences that were being weighed are neither on the agenda nor in the chart."""
    grammar = tp.Grammar.from_string("S -> 'a' 'a'")

    def score(candidates):
        if len(candidates.productions) and not clock.now:
            clock.now = 9
            tp.parse(grammar, ["a a"])
            pytest.fail("the limit was not checked")
        return torch.zeros(len(candidates.productions))

    bilexical = tp.BilexicalGrammar(grammar, torch.tensor([0]), lambda words: score)
    parser = tp.Parser(bilexical, semiring=Viterbi(), termination=Goal() | TimeLimit(1))
    assert parser(["a a"]).cut_short.item()


def test_a_second_parse_that_is_cut_short_changes_no_other_answer():
    class InTheSecondParse(Termination):
        """The first parse is the one before `armed` is set."""

        armed = False

        def met(self, progress):
            return self.armed

    limit = InTheSecondParse()
    grammar = tp.Grammar.from_string("S -> S S | 'a' 'b'")
    parses = tp.Parser(grammar, semiring=Viterbi(), termination=Goal() | limit)(["a b", "b a"])
    before = parses.why_not(1), parses.pruned.tolist()
    assert not parses.cut_short.any() and "has no derivation" in before[0]
    limit.armed = True
    assert parses.count().tolist() == [1, 0] and parses.cut_short.all()
    assert (parses.why_not(1), parses.pruned.tolist()) == before

    # A dense parse must not take a total that the second parse left unfinished for exact.
    limit.armed = False
    q = tp.Parser(grammar, semiring=Viterbi(), termination=Goal() | limit)(["a b a b a b"])
    limit.armed = True
    with pytest.raises(tp.TensorParseError, match="cut short"):
        tp.parse(grammar, ["a b a b a b"], chart="dense").cross_entropy(q)


def test_a_limit_reaches_the_preparation_of_a_side_condition(clock):
    class Slow(tp.pruning.SideCondition):
        def on_inferences(self, logic):
            for _ in range(10):
                clock.now += 1
                logic.checkpoint()

    assert limited(ITG, 2.5, pruning=Slow())([("a", None)]).cut_short.item() and clock.now == 3
