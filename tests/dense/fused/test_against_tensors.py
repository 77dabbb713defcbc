"""The fused loops against the tensors, on random grammars, batches and numbers of labels."""

import random

import pytest
import torch
from torch.testing import assert_close

import tensorparse as tp
from tensorparse.dense.fused import general, layout
from tensorparse.dense.fused.choice import kernels
from tests.distributions.enumeration import forbid, grad, leaves, seeded

BATCHES = [1, 2, 3, 7, 8, 9, 16, 17, 31, 33]
# For each number of components: keys that every grammar has, and others to draw from.
KEYS = {
    1: (["1,2", "1;2"], ["1,2,1", "1,2,1,2", "1,2;1", "2;1,2", "1;2,1", "1,2;2,1"]),
    2: (["1/2", "1,2/2,1", "1,2/1;2"], ["1,2/1,2", "1,2/1", "1/2,1", "1,2/_", "1,2/1,2,1"]),
    3: (["1/2/_", "1/1/2", "1,2/1,2/2,1"], ["1,2/2,1/1,2", "1,2/1/1", "1,2/1,2/1", "_/_/1,2"]),
}


def multitext(draw, batch):
    components = draw.choice(list(KEYS))
    needed, others = KEYS[components]
    keys, sizes = needed + draw.sample(others, 3), [{1: 6, 2: 4, 3: 2}[components]] * components
    labels = {}

    def labels_of(*fan_outs):
        return labels.setdefault(fan_outs, draw.choice([1, 2, 3, 5, 9]))

    shapes = []
    for d, size in enumerate(sizes):
        shapes.append((batch, size, labels_of(*(int(c == d) for c in range(components)))))
    for key in keys:
        texts = key.split("/")
        parent = labels_of(*(0 if text == "_" else 1 + text.count(";") for text in texts))
        children = [labels_of(*(text.count(child) for text in texts)) for child in "12"]
        shapes.append((*draw.choice([(), (batch,)]), parent, *children))
    whole = (1,) * components
    boundaries = [size + 1 for size in sizes for _ in range(2)]
    shapes += [(labels[whole],), (batch, *boundaries, draw.choice([1, labels[whole]]))]

    def build(*scores, lengths):
        terms, (*rules, roots, spans) = scores[:components], scores[components:]
        rules = dict(zip(keys, rules, strict=True))
        return tp.DenseGMTG(terms, rules, roots, lengths, spans={whole: spans})

    return build, shapes, sizes


def pcfg(draw, batch):
    labels, preterminals = draw.choice([3, 15, 17]), draw.choice([1, 7, 19])
    rules = *draw.choice([(), (batch,)]), labels, labels + preterminals, labels + preterminals
    return tp.PCFG, [(batch, 6, preterminals), rules, (labels,)], [6]


def low_rank(draw, batch):
    labels, preterminals, rank = (draw.choice([2, 5, 17]) for _ in range(3))
    side = labels + preterminals, rank
    shapes = [(batch, 6, preterminals), (labels, rank), side, (batch, *side), (labels,)]
    return tp.LowRankPCFG, shapes, [6]


def span_crf(draw, batch):
    words = draw.choice([1, 8, 17, 19])
    return tp.SpanCRF, [(batch, words + 1, words + 1, draw.choice([1, 7, 17, 33]))], [words]


def itg(draw, batch):
    n, m = draw.choice([(1, 5), (5, 3), (3, 17), (7, 8)])
    return tp.ITG, [(batch, n, m), (batch, n), (batch, m)], [n, m]


def answers(dist, scores):
    totals = dist.log_partition(), dist.entropy(), dist.max()
    loss = sum(own.square().sum() for own in dist.marginals())
    trees = [[tree.score for tree in own] for own in dist.topk(3)]
    gradients = [grad(total, scores) for total in (*totals[:2], loss)]
    return totals, gradients, dist.max_marginals(), trees


@pytest.mark.parametrize(
    ("structure", "seed"),
    [(multitext, seed) for seed in range(10)]
    + [(own, seed) for own in (pcfg, low_rank, span_crf, itg) for seed in (0, 4, 5, 9)],
)
def test_both_implementations_agree(structure, seed):
    draw, batch = random.Random(seed), BATCHES[seed % len(BATCHES)]
    build, shapes, sizes = structure(draw, batch)
    scores = [torch.randn(shape, generator=seeded(seed + n)) for n, shape in enumerate(shapes)]
    scores = leaves(forbid(scores, draw.choice([0, 0.1]), seed), torch.float32)
    shorter = [[draw.randint(0, size) for size in sizes] for _ in range(batch - 1)]
    lengths = torch.tensor([sizes, *shorter]).squeeze(1)
    results = []
    for choice in "fused", "tensors":
        with kernels(choice):
            results.append(answers(build(*scores, lengths=lengths), scores))
    assert results[0][0][0].isfinite().any()
    assert_close(*results, rtol=1e-3, atol=1e-4 * batch)


def test_splits_that_there_is_no_room_to_remember_are_listed_again(monkeypatch):
    monkeypatch.setattr(layout, "_SPLITS_REMEMBERED", 50)
    monkeypatch.setattr(general, "arena_layout", layout.ArenaLayout)
    test_both_implementations_agree(multitext, seed=2)
