"""Cuts a ragged batch into parts of pairs of like lengths, each of which gets its own chart."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import torch
from jaxtyping import Int
from torch import Tensor

from tensorparse.dense.itg.factors import Factors


class _Machine(NamedTuple):
    entries: int  # in each table of one part's chart, unless one pair needs more
    step: int  # what launching one width costs, in the units of `_work`


# A CPU is quickest while the chart stays near its cache. A GPU wants few, large steps.
_CPU = _Machine(entries=3_200_000, step=400_000)
_ACCELERATOR = _Machine(entries=2**27, step=40_000_000)


class Part(NamedTuple):
    """Some rows of a batch, of at most n source words and m target words."""

    rows: Int[Tensor, " rows"]
    n: int
    m: int

    @property
    def sides(self) -> tuple[int, int]:
        """The lengths as `factors` gives them: the chart steps over the shorter side."""
        return min(self.n, self.m), max(self.n, self.m)

    @property
    def swapped(self) -> bool:
        return self.n > self.m

    def factors(self, batch: Factors) -> Factors:
        own = batch.crop(self.rows, self.n, self.m)
        return own.transposed() if self.swapped else own

    @property
    def entries(self) -> int:
        return len(self.rows) * _entries(self.n, self.m)


def parts(lengths: Int[Tensor, "B 2"]) -> list[Part]:
    """Pad pairs together wherever that costs less than a chart of their own. Asks the host once."""
    machine = _CPU if lengths.device.type == "cpu" else _ACCELERATOR
    shapes = defaultdict(list)
    for row, (n, m) in enumerate(lengths.clamp(min=1).tolist()):
        shapes[n, m].append(row)
    found = []
    for rows, n, m in _groups(shapes, machine):
        count = -(-len(rows) // max(1, machine.entries // _entries(n, m)))
        indexes = torch.tensor(rows, device=lengths.device)
        found += [Part(own, n, m) for own in indexes.tensor_split(count)]
    return found


def _groups(
    shapes: dict[tuple[int, int], list[int]], machine: _Machine
) -> Iterator[tuple[list[int], int, int]]:
    pending = sorted(shapes, key=lambda shape: -_work(*shape))
    while pending:
        (n, m), *others = pending
        rows, pending = shapes[n, m], []
        for shape in others:
            joint, more = (max(n, shape[0]), max(m, shape[1])), shapes[shape]
            apart = len(rows) * _work(n, m) + len(more) * _work(*shape)
            waste = (len(rows) + len(more)) * _work(*joint) - apart
            # Left apart, these pairs would likely share their steps with another shape's.
            if waste < machine.step * min(shape) / 2:
                rows, (n, m) = rows + more, joint
            else:
                pending.append(shape)
        yield rows, n, m


def _entries(n: int, m: int) -> int:
    n, m = min(n, m), max(n, m)
    return (n + 1) * n * (m + 1) ** 2


def _work(n: int, m: int) -> int:
    return _entries(n, m) * (min(n, m) + 10)
