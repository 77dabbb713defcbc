"""The anchored grammar against the plain one, and the loss against an enumeration."""

import math

import pytest
import torch

import tensorparse as tp
from tensorparse.structures.production import COPY
from tensorparse.translation.neural import production_training
from tensorparse.translation.neural.anchoring import Anchoring
from tensorparse.translation.neural.output_model import LinkedPair
from tensorparse.translation.neural.production_training import (
    COST,
    ConditionalLikelihood,
    TrainingGrammar,
    word_errors,
)

PAIRS = 2 * [
    ("a b", "x y"),
    ("a c b", "y z x"),
    ("a c c b", "y z z x"),
    ("c", "z"),
    ("b", "w y"),
    ("a", "x"),
]


@pytest.fixture(scope="module")
def translator():
    return tp.Translator.train(PAIRS, order=0)


def spelled(productions):
    """Each production's sentence, the positions that it reads, and the words that it writes."""
    rows = zip(
        productions.sentence.tolist(),
        productions.reads.tolist(),
        productions.writes.tolist(),
        strict=True,
    )
    return [
        (sentence, [i for i in reads if i >= 0], [productions.words[w] for w in writes if w >= 0])
        for sentence, reads, writes in rows
    ]


@pytest.mark.parametrize("component", [0, 1])
def test_anchoring_keeps_every_derivation_and_its_weight(translator, component):
    texts = [["a c b a c c b", "b new a", "c"], ["y z x y z z x", "w y new", "z"]][component]
    rows = [(text, None) if component == 0 else (None, text) for text in texts]
    grammar = translator.grammar(rows)
    anchored = Anchoring(grammar, component).anchor([text.split() for text in texts])
    plain, own = tp.parse(grammar, rows), tp.parse(anchored.grammar, anchored.inputs)
    torch.testing.assert_close(own.log_partition(), plain.log_partition())
    assert own.count().tolist() == plain.count().tolist()
    assert {anchored.restore(tree) for tree in own.enumerate(1)} == set(plain.enumerate(1))


def test_a_network_is_told_what_each_production_reads_and_writes(translator):
    sentences = [["c", "new"], ["a", "c", "b"]]
    anchored = Anchoring(translator.grammar(sentences), 0).anchor(sentences)
    told = spelled(anchored.productions)
    assert (0, [1], ["new"]) in told and COPY not in anchored.productions.words
    assert any(reads == [0, 2] for _, reads, _ in told)
    for (sentence, reads, writes), production in zip(told, anchored.grammar.table, strict=False):
        children = production.children
        read, written = (
            [children[n - 1].word for n in piece if hasattr(children[n - 1], "word")]
            for (piece,) in production.arrays
        )
        assert read == [anchored.inputs[sentence][0][i] for i in reads] and written == writes


def test_errors_count_wrong_and_missing_words(translator):
    pair = LinkedPair(["a", "b"], ["q", "w", "y"], [(0, 0), (1, 2)])
    anchored = Anchoring(translator.grammar([pair.input]), 0).anchor([pair.input])
    errors = word_errors(anchored.productions, [pair]).tolist()
    found = {
        (tuple(reads), " ".join(writes)): error
        for (_, reads, writes), error in zip(spelled(anchored.productions), errors, strict=True)
    }
    assert found[(1,), "w y"] == 0 and found[(1,), "y"] == 1 and found[(1,), "b"] == 3
    assert found[(0,), "x"] == 2 and found[(0, 1), "x y"] == 3


class ByPosition(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.table = torch.nn.Parameter(torch.linspace(-1, 1, 12).view(3, 4).square())

    def forward(self, productions):
        return self.table[productions.reads[:, 0], (productions.writes >= 0).sum(1).clamp(max=3)]


def test_the_loss_and_its_gradient_are_those_of_all_derivations_listed(translator, monkeypatch):
    monkeypatch.setattr(production_training, "_DRAWN_SHARE", 1.0)
    pair = LinkedPair(["a", "c", "b"], ["y", "z", "x"], [(0, 2), (1, 1), (2, 0)])
    grammar = TrainingGrammar(Anchoring(translator.grammar([pair.input]), 0))
    likelihood = ConditionalLikelihood(ByPosition(), grammar.weights)
    anchored = grammar.draw([pair])
    scores, errors = (
        likelihood.scorer(anchored.productions),
        word_errors(anchored.productions, [pair]),
    )
    totals, costs = [], []
    for tree in tp.parse(anchored.grammar, anchored.inputs).enumerate(0):
        rules = [node.rule for node in tree.nodes() if node.rule < len(scores)]
        totals.append(tree.score + scores[rules].sum())
        costs.append(COST * errors[rules].sum())
    assert len(totals) > 10
    probabilities = torch.stack(totals).softmax(0)
    expected = -(probabilities * torch.stack(costs).neg().exp()).sum().log()
    (loss,) = likelihood(anchored, [pair])
    assert math.isclose(loss.item(), expected.item(), abs_tol=1e-4)
    gradients = [torch.autograd.grad(x, likelihood.scorer.table)[0] for x in (loss, expected)]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=0)
    assert gradients[0].abs().max() > 0.01
