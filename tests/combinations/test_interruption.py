"""A limit may end a parse in any of its phases."""

import math
from functools import partial
from itertools import count

import pytest
import torch

import tensorparse as tp
from tensorparse.logics import LogicA, LogicCR, LogicCTM
from tensorparse.pruning import AllowedLinks, Beam, CoarseToFine
from tensorparse.search import AStar
from tensorparse.semirings import Viterbi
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


@pytest.mark.parametrize(
    "options",
    [{"logic": CTM}, BEST_FIRST, {"pruning": Beam(1, outside=True)}],
    ids=["first pass", "A*", "estimate"],
)
def test_a_time_limit_ends_what_would_take_minutes(options):
    parser = tp.Parser(tp.Grammar.from_string(ITG), termination=Goal() | TimeLimit(0.1), **options)
    parses = parser([(["a"] * 3000, None)])
    assert parses.cut_short.item() and parses.why_not(0) == "a limit ended the search"


def test_a_limit_reaches_the_preparation_of_a_side_condition():
    class Endless(tp.pruning.SideCondition):
        def on_inferences(self, logic):
            for _ in range(10):
                logic.checkpoint()
            pytest.fail("the limit was not checked")

    parser = tp.Parser(tp.Grammar.from_string(ITG), termination=AtCheck(3), pruning=Endless())
    assert parser([("a", None)]).cut_short.item()
