import itertools
import math
import random
from collections import defaultdict
from functools import cache, partial

import pytest
import torch

import tensorparse as tp
from tensorparse.decoding import unfolding
from tensorparse.decoding.decoder import Decoder
from tensorparse.decoding.logic_ctm import LogicCTM
from tensorparse.decoding.weighted_models import feature_name
from tensorparse.errors import InputError
from tests.ngrams.plain_language_model import PlainModel

LONGEST = 4


def random_grammar(rng, components, inputs):
    """Links with gaps in the outputs or with inactive components, and up to three in a production.

    Every production reads a word or branches, so an input has finitely many derivations.
    """
    outputs = [d for d in range(components) if d not in inputs]
    fan_outs = {
        "S": [1] * components,
        "G": [1 if d in inputs else rng.randint(1, 2) for d in range(components)],
        "I": [
            int(d in inputs or (d != outputs[0] and rng.random() < 0.5)) for d in range(components)
        ],
        "O": [int(d == outputs[-1]) for d in range(components)],
    }
    productions = []
    for name, arity in [
        *itertools.product("SG", [0, 0, 0, 1, 2]),
        ("S", 3),
        ("I", 0),
        *[("O", 0)] * 2,
    ]:
        children = rng.choices("SSGGI", k=arity) + ["O"] * (name in "SG" and rng.random() < 0.3)
        sides = []
        for d, pieces in enumerate(fan_outs[name]):
            side = [(c, i) for i, c in enumerate(children) for _ in range(fan_outs[c][d])]
            if pieces and d in inputs:
                side += rng.choices("ab", k=int(arity < 2))
            elif pieces:
                side += rng.choices("xyzxyzq", k=rng.choice([0, 1, 1, 2, 3]))
            rng.shuffle(side)
            for i in range(len(side) - 1, 0, -1):
                if side[i] == side[i - 1] and isinstance(side[i], tuple):
                    side.insert(i, "x")
            if pieces == 2:
                side.insert(rng.randint(0, len(side)), None)
            sides.append(side)
        productions.append(
            tp.Production.coindexed([name if n else None for n in fan_outs[name]], *sides)
        )
    return tp.Grammar.from_productions(productions, [rng.uniform(0.1, 2) for _ in productions])


def generate(grammar):
    """Every multitree with few input words, top-down from the productions and with no parser."""
    productions = list(zip(grammar.table, grammar.log_weights.tolist(), strict=True))

    def trees_of(component):
        @cache
        def trees(link, words):
            found = []
            for production, weight in productions:
                links = [c for c in production.children if isinstance(c, tuple)]
                read = sum(getattr(c, "component", -1) == component for c in production.children)
                if production.lhs != link:
                    continue
                ranges = [[0] if c[component] is None else range(1, words) for c in links]
                for sizes in itertools.product(*ranges):
                    if sum(sizes) + read != words:
                        continue
                    for below in itertools.product(*map(trees, links, sizes)):
                        rest = iter(below)
                        children = [next(rest) if c in links else c for c in production.children]
                        score = weight + sum(tree.score for tree in below)
                        found.append(tp.Multitree(link, production.arrays, tuple(children), score))
            return found

        return trees

    return trees_of


CASES = [(2, (0,)), (2, (1,)), (3, (0,)), (3, (0, 2))]


@pytest.mark.parametrize("seed", range(24))
def test_with_no_pruning_it_equals_rescoring_every_derivation(seed, tmp_path):
    rng = random.Random(seed)
    components, inputs = CASES[seed % len(CASES)]
    grammar = random_grammar(rng, components, inputs)
    outputs = [d for d in range(components) if d not in inputs]
    plain = {d: PlainModel.random(rng, "xyz", rng.randint(2, 4)) for d in outputs[seed % 8 == 6 :]}
    models = {d: model.in_tensors(tmp_path) for d, model in plain.items()}
    weights = {
        feature_name(f, d): rng.uniform(-0.5, 2)
        for d in plain
        for f in ("LanguageModel", "LanguageModel_OOV")
    }

    rescored = defaultdict(list)
    trees = generate(grammar)(inputs[0])
    for tree in (tree for size in range(1, LONGEST) for tree in trees(grammar.start, size)):
        score = tree.score
        for d, model in plain.items():
            score += weights[feature_name("LanguageModel", d)] * model.score(tree.words(d))
            score += weights[feature_name("LanguageModel_OOV", d)] * tree.words(d).count("q")
        text = tuple(tree.text(d) if d in inputs else None for d in range(components))
        rescored[text].append((score, tree))
    texts = sorted(rescored, key=lambda text: -len(rescored[text]))[:6]
    assert len(rescored[texts[0]]) > 1

    logic = partial(LogicCTM, language_models=models, weights=weights, beam=None)
    parses = tp.Parser(grammar, logic=logic)(texts)
    expected = [sorted(rescored[text], key=lambda pair: -pair[0]) for text in texts]
    assert not parses.pruned.any()
    assert parses.count().tolist() == [len(found) for found in expected]
    totals = [torch.tensor([s for s, _ in found]).logsumexp(0).item() for found in expected]
    assert parses.log_partition().tolist() == pytest.approx(totals, abs=1e-4)
    assert parses.max().tolist() == pytest.approx([found[0][0] for found in expected], abs=1e-4)

    decoder = Decoder(grammar, models, weights, beam=None)
    for k in 1, 20:
        for translations, found in zip(
            decoder.translate(texts, k, trees=True), expected, strict=True
        ):
            best = {tuple(tuple(t.words(d)) for d in outputs): s for s, t in reversed(found)}
            scores = [t.score for t in translations]
            assert scores == pytest.approx(sorted(best.values(), reverse=True)[:k], abs=1e-4)
            assert scores == pytest.approx([best[t.outputs] for t in translations], abs=1e-4)
            for t in translations:
                assert any(tree == t.tree and abs(s - t.score) < 1e-4 for s, tree in found)
                total = sum(x * {"Grammar": 1, **weights}.get(f, 0) for f, x in t.features.items())
                assert total == pytest.approx(t.score, abs=1e-4)

    # A narrow beam may miss the best, but what it finds is scored exactly.
    narrow = Decoder(grammar, models, weights, beam=2).translate(texts, 3, trees=True)
    for translations, found in zip(narrow, expected, strict=True):
        assert translations
        for t in translations:
            assert any(tree == t.tree and abs(s - t.score) < 1e-4 for s, tree in found)


CHOICES = tp.Grammar.from_string("""
    S / S -> S^1 S^2 / S^1 S^2   [0.5]
    S / S -> S^1 S^2 / S^2 S^1   [0.25]
    S / S -> "a" / "x"           [0.75]
    S / S -> "a" / "y"           [0.5]
    S / S -> "b" / "z"
""")
MODEL = tp.LanguageModel.train(["z y", "z y x", "x x z", "y z y"], order=3)


def parser(grammar=CHOICES, beam=None, **parameters):
    logic = partial(LogicCTM, language_models={1: MODEL}, beam=beam)
    return tp.Parser(grammar, logic=logic, **parameters)


def rescore(parses, b=0):
    trees = list(parses.enumerate(b))
    scores = MODEL.log10_prob([tree.words(1) for tree in trees]) * math.log(10)
    return trees, scores + torch.tensor([tree.score for tree in trees])


def test_marginals_and_log_prob_count_the_language_model():
    texts = [("a b a", None)]
    trees, scores = rescore(tp.parse(CHOICES, texts))
    counts = torch.zeros(len(CHOICES), dtype=torch.float64)
    for tree, share in zip(trees, scores.softmax(0), strict=True):
        for node in tree.nodes():
            counts[node.rule] += share
    parses = parser()(texts)
    assert parses.marginals()[0].tolist() == pytest.approx(counts.tolist(), abs=1e-5)
    assert parses.log_prob([trees[5]]).item() == pytest.approx(
        scores.log_softmax(0)[5].item(), abs=1e-5
    )


def test_a_lattice_is_the_sum_of_its_paths_and_gets_gradients():
    arcs = [(0, 1, "a"), (0, 1, "a"), (0, 1, "b"), (1, 2, "b"), (1, 2, None), (2, 3, "a")]
    weights = torch.tensor(
        [-0.5, -1.0, -0.25, -2.0, -0.125, 0.5], dtype=torch.float64, requires_grad=True
    )
    paths = [(first, second, 5) for first in (0, 1, 2) for second in (3, 4)]
    plain = tp.parse(CHOICES, [([arcs[a][2] for a in p if arcs[a][2]], None) for p in paths])
    totals = [
        rescore(plain, b)[1].logsumexp(0) + weights[list(p)].sum() for b, p in enumerate(paths)
    ]
    expected = torch.stack(totals).logsumexp(0)
    value = parser()([(tp.Lattice(arcs, weights), None)]).log_partition()[0]
    assert value.item() == pytest.approx(expected.item(), abs=1e-5)
    ours, theirs = (torch.autograd.grad(total, weights)[0] for total in (value, expected))
    assert ours.tolist() == pytest.approx(theirs.tolist(), abs=1e-5)


def test_each_input_may_have_its_own_weights():
    texts = [("a b", None)] * 2
    log_weights = CHOICES.log_weights.detach().repeat(2, 1)
    log_weights[0, 2] = log_weights[1, 3] = -math.inf
    plain = tp.parse(CHOICES, texts, log_weights=log_weights)
    expected = [rescore(plain, b)[1].max().item() for b in range(2)]
    assert parser()(texts, log_weights).max().tolist() == pytest.approx(expected, abs=1e-5)


def test_other_search_strategies_and_limits_apply():
    texts = [("a b a a", None), ("c", None), ("", None)]
    best_first = parser(semiring=tp.semirings.Viterbi(), search=tp.search.UniformCost())(texts)
    expected = rescore(tp.parse(CHOICES, texts))[1].max().item()
    assert best_first.value().tolist() == pytest.approx([expected, -math.inf, -math.inf], abs=1e-5)
    assert best_first.why_not(1) == "unknown word: c"
    stopped = parser(termination=tp.termination.TimeLimit(1e-9))(texts)
    assert stopped.cut_short.all() and stopped.mbr() == [None] * 3
    assert parser()([]).argmax() == []


def test_a_beam_says_where_it_pruned():
    parses = parser(beam=3)([("b", None), ("a b a a", None)])
    assert parses.pruned.tolist() == [False, True]
    assert 0 < parses.count()[1] < tp.parse(CHOICES, [("a b a a", None)]).count()


def test_a_cycle_inserts_words_where_the_model_wants_them():
    grammar = tp.Grammar.from_string("""
        S / S -> S^1 / D^2 S^1   [0.9]
        S / S -> "a" / "x"
        _ / D -> _ / "y"
        _ / D -> _ / "z"
    """)
    model = tp.LanguageModel.train(["z y x"] * 20, order=3)
    outputs = [[*words, "x"] for n in range(5) for words in itertools.product("yz", repeat=n)]
    scores = model.log10_prob(outputs) * math.log(10)
    scores += torch.tensor([len(words) - 1 for words in outputs]) * math.log(0.9)
    (found,) = Decoder(grammar, {1: model}, beam=None).translate([("a", None)], k=10)
    assert found[0].text == "z y x"
    assert [t.score for t in found] == pytest.approx(scores.topk(10).values.tolist(), abs=1e-5)


def test_a_flat_production_is_pruned_while_it_is_matched(monkeypatch):
    grammar = tp.Grammar.from_string("""
        S / S -> X^1 X^2 X^3 X^4 X^5 X^6 / X^6 X^5 X^4 X^3 X^2 X^1
        X / X -> X^1 "a" / X^1   [0.5]
        X / X -> "a" / "x"
    """)
    monkeypatch.setattr(unfolding, "_SMALL_FOREST", 0)
    parses = parser(grammar, beam=5)([("a " * 40, None)])
    expected = 34 * math.log(0.5) + MODEL.log10_prob(["x " * 6]).item() * math.log(10)
    assert parses.pruned.item() and parses.max().item() == pytest.approx(expected, abs=1e-4)


def test_a_model_of_an_input_is_refused():
    with pytest.raises(InputError, match="component 1 has a language model, but is no output"):
        parser()([(None, "x")])
    with pytest.raises(InputError, match="beam"):
        parser(beam=0)([("a", None)])
