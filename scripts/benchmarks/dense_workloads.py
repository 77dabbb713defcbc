"""The dense distributions that the benchmarks time, on random scores, and what is asked of them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch

import tensorparse as tp


class Workload(NamedTuple):
    title: str
    batch: int
    shapes: Sequence[tuple[int, ...]]
    """Of the scores, for one input."""
    distribution: Callable[..., tp.Derivations]
    multiplications: Callable[[], int]
    """The multiply-adds that the inside pass over one input needs."""
    shared: int = 0
    """How many of the last scores the batch shares."""
    too_slow: tuple[str, ...] = ()
    """The queries that are not timed."""

    def scores(self, device: torch.device, batch: int | None = None) -> list[torch.Tensor]:
        generator, own = torch.Generator().manual_seed(0), len(self.shapes) - self.shared
        shapes = [(batch or self.batch, *shape) for shape in self.shapes[:own]]
        drawn = [torch.randn(shape, generator=generator) for shape in (*shapes, *self.shapes[own:])]
        return [values.to(device).requires_grad_() for values in drawn]


def multitext(name: str, keys: list[str], batch: int, sizes: list[int], labels: int) -> Workload:
    terms = [(size, labels) for size in sizes]
    shapes = [*terms, *[(labels, labels, labels)] * len(keys), (labels,)]

    def distribution(*scores: torch.Tensor) -> tp.DenseGMTG:
        rules = dict(zip(keys, scores[len(terms) : -1], strict=True))
        return tp.DenseGMTG(scores[: len(terms)], rules, scores[-1])

    def multiplications() -> int:
        """The plan counts only the cells and splits that some derivation can have."""
        from tensorparse.dense.general.plan import plan_of
        from tensorparse.dense.grammars import grammar_of

        structure = distribution(*workload.scores(torch.device("cpu")))._structure
        return plan_of(grammar_of(structure, tuple(shapes))).multiplications

    title = f"DenseGMTG, {name}, B={batch} {'x'.join(map(str, sizes))}, {labels} labels"
    workload = Workload(title, batch, shapes, distribution, multiplications, len(keys) + 1)
    return workload


def itg(batch: int, words: int) -> Workload:
    shapes = [(words, words), (words,), (words,)]
    both_orientations = 2 * math.comb(words + 1, 3) ** 2
    title = f"ITG B={batch} {words}x{words}"
    return Workload(title, batch, shapes, tp.ITG, lambda: both_orientations)


def pcfg(batch: int, words: int, labels: int, preterminals: int) -> Workload:
    symbols = labels + preterminals
    shapes = [(words, preterminals), (labels, symbols, symbols), (labels,)]
    (phrases, _), (spans, splits) = _spans_and_splits(words, 1), _spans_and_splits(words, 2)
    per_word = labels * preterminals * (2 * labels + preterminals + 1)
    beside_words = 2 * (phrases - words + 1) * labels**2
    total = splits * labels**2 + spans * labels**3 + (words - 1) * per_word + beside_words
    title = f"PCFG B={batch} N={words} NT={labels} T={preterminals}"
    return Workload(title, batch, shapes, tp.PCFG, lambda: total)


def low_rank(batch: int, words: int, labels: int, preterminals: int, rank: int) -> Workload:
    factor = labels + preterminals, rank
    shapes = [(words, preterminals), (labels, rank), factor, factor, (labels,)]
    spans, splits = _spans_and_splits(words, 1)
    total = rank * (splits + 3 * spans * labels + 2 * words * preterminals)
    title = f"LowRankPCFG B={batch} N={words} NT={labels} T={preterminals} R={rank}"
    return Workload(title, batch, shapes, tp.LowRankPCFG, lambda: total)


def span_crf(batch: int, words: int, labels: int) -> Workload:
    spans, splits = _spans_and_splits(words, 1)
    total = splits + (spans + words) * labels
    title = f"SpanCRF B={batch} N={words} L={labels}"
    return Workload(title, batch, [(words + 1, words + 1, labels)], tp.SpanCRF, lambda: total)


def _spans_and_splits(words: int, narrowest: int) -> tuple[int, int]:
    """How many spans can be split into two parts of `narrowest` words or more, and in what ways."""
    counts = [words - width + 1 for width in range(2 * narrowest, words + 1)]
    return sum(counts), sum(count * ways for ways, count in enumerate(counts, 1))


_FAN_OUT_2 = ["1,2", "1;2", "1,2,1", "1,2;1", "1;2,1"]
_LABELLED = ["1/2", "1,2/1,2", "1,2/2,1", "1,2/1", "1/1,2"]
_THREE = ["1/2/_", "1/1/2", "1,2/1,2/1,2", "1,2/2,1/1,2", "1,2/1,2/2,1"]
_ON_LISTED_RULES = "gradient of the entropy", "best trees", "5 best trees"

WORKLOADS = {
    "fan-out-2": multitext("fan-out 2", _FAN_OUT_2, 4, [30], 16),
    "gap": multitext("a gap", [*_LABELLED, "1,2/1;2", "1,2/1,2,1"], 4, [8, 8], 4),
    "three": multitext("three components", _THREE, 4, [6, 6, 6], 4),
    "labelled": multitext("two components", _LABELLED, 8, [16, 16], 8),
    "itg-16": itg(16, 16),
    "itg-20": itg(32, 20),
    "itg-40": itg(4, 40),
    "pcfg": pcfg(16, 30, 30, 60),
    "low-rank": low_rank(8, 30, 250, 500, 500)._replace(too_slow=_ON_LISTED_RULES),
    "low-rank-small": low_rank(16, 30, 30, 60, 32),
    "span-crf": span_crf(32, 50, 32),
}


def _gradient(loss: Callable[[tp.Derivations], torch.Tensor]) -> Callable[..., object]:
    return lambda derivations, scores: torch.autograd.grad(loss(derivations).sum(), scores)


#: Each is called with a new distribution and its scores.
QUERIES: dict[str, Callable[..., object]] = {
    "training pass": _gradient(lambda own: own.log_partition()),
    "gradient of the entropy": _gradient(lambda own: own.entropy()),
    "gradient of a loss on marginals": _gradient(lambda own: own.marginals()[0].square()),
    "best trees": lambda own, _: own.argmax(),
    "5 best trees": lambda own, _: own.topk(5),
    "4 samples": lambda own, _: own.sample(4),
    "minimum-risk trees": lambda own, _: own.mbr(),
}


def work_of(name: str, query: str, device: torch.device, batch: int | None = None):
    workload = WORKLOADS[name]
    scores = workload.scores(device, batch)
    return lambda: QUERIES[query](workload.distribution(*scores), scores)
