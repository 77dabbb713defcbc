"""Scan and Compose on the general chart, one box of items at a time."""

import functools
import math
from collections.abc import Callable, Hashable, Mapping

import torch
from jaxtyping import Int, Shaped
from torch import Tensor

from tensorparse.dense.contraction import Contraction
from tensorparse.dense.grammar import DenseGrammar
from tensorparse.dense.layout import Layout, Step
from tensorparse.semirings import Semiring
from tensorparse.tensors.memory import require_memory

# The bytes of one step's largest intermediate result: within a CPU's cache, or enough for a GPU.
_STEP_BYTES = {"cpu": 2**22}
_ACCELERATOR_STEP_BYTES = 2**28
# How many results of that size a step holds at once.
_LIVE_RESULTS = 6
# The values, the gradient that comes in, and the reverse values.
_CHARTS_IN_BACKWARD = 3

Items = dict[str, Shaped[Tensor, "*rows B labels"]]
Weights = Mapping[Hashable, Tensor]


class Filler:
    """A grammar lifted into a semiring, and the steps that fill its chart."""

    def __init__(
        self,
        grammar: DenseGrammar,
        semiring: Semiring,
        batch: int,
        bonuses: Items,
        contraction: Callable[[Semiring, Tensor], Contraction],
    ) -> None:
        like = next(grammar.tensors())
        self.grammar, self.semiring, self.batch = grammar, semiring, batch
        self.layout = Layout(grammar, like.device)
        self.zero = semiring.zero((), like)
        self.shapes = {
            name: (*self.layout.shapes[name], batch, kind.labels, *self.zero.shape)
            for name, kind in grammar.kinds.items()
        }
        self.records = torch.is_grad_enabled() and any(
            scores.requires_grad for scores in (*grammar.tensors(), *bonuses.values())
        )
        self._require(0)
        self.contractions = [contraction(semiring, rule.scores) for rule in grammar.rules]
        self.weights = self._lift(bonuses)
        budget = _STEP_BYTES.get(like.device.type, _ACCELERATOR_STEP_BYTES)
        self.steps = [
            part
            for step in self.layout.steps()
            for part in step.parts(self._parents_at_once(step, budget))
        ]
        self._require(max(map(self._bytes, self.steps), default=0))

    def inside(self, weights: Weights) -> Items:
        items = {name: self.zero.expand(shape).clone() for name, shape in self.shapes.items()}
        for step in self.steps:
            children = [self.read(items, name, rows) for name, rows in self.antecedents(step)]
            items[step.kind][step.box] = self.infer(step, children, self.used(step, weights))
        return items

    def recorded_inside(self, weights: Weights) -> Items:
        """`inside` for plain autograd, which keeps every step's intermediate results."""
        rules = sum(weights[rule].nbytes for step in self.steps for rule in step.blocks)
        self._require(3 * (sum(map(self._bytes, self.steps)) + rules))
        return self.inside(weights)

    def infer(self, step: Step, children: list[Tensor], weights: Weights) -> Tensor:
        """Scan and Compose for one box of items."""
        terms = [weights["words", step.kind]] if step.scans else []
        remaining = iter(children)
        for rule in step.blocks:
            own = [next(remaining) for _ in self.grammar.rules[rule].children]
            terms.append(self.contractions[rule](own, weights[rule]).unflatten(0, step.shape))
        values = functools.reduce(self.semiring.plus, terms)
        if ("spans", step.kind) in weights:
            values = self.semiring.times(values, weights["spans", step.kind])
        return values.expand(*step.shape, *self.shapes[step.kind][len(step.box) :])

    def antecedents(self, step: Step) -> list[tuple[str, Int[Tensor, "parents splits"]]]:
        return [
            child
            for rule, blocks in step.blocks.items()
            for child in zip(
                self.grammar.rules[rule].children, self.layout.children(rule, blocks), strict=True
            )
        ]

    def read(self, items: Items, name: str, rows: Tensor) -> Tensor:
        flat = items[name].flatten(0, len(self.grammar.sizes) - 1)
        return flat.index_select(0, rows.flatten()).unflatten(0, rows.shape)

    def used(self, step: Step, weights: Weights) -> dict[Hashable, Tensor]:
        """Views of the parts of `weights` that a step reads."""
        used: dict[Hashable, Tensor] = {r: weights[r] for r in step.blocks if r in weights}
        # The first rows of a component are its single words, so one box serves for both.
        for key in [("words", step.kind)] * step.scans + [("spans", step.kind)]:
            if key in weights:
                used[key] = weights[key][step.box]
        return used

    def _lift(self, bonuses: Items) -> Weights:
        weights: dict[Hashable, Tensor] = {i: c.weights for i, c in enumerate(self.contractions)}
        for name, kind in self.grammar.kinds.items():
            if kind.words is not None:
                sizes = zip(self.grammar.sizes, kind.fan_outs, strict=True)
                positions = [size if active else 1 for size, active in sizes]
                words = kind.words.movedim(0, -2).reshape(*positions, len(kind.words), kind.labels)
                weights["words", name] = self.semiring.lift(words)
            spans = [] if kind.spans is None else [self.layout.by_row(name, kind.spans)]
            spans += [bonuses[name]] if name in bonuses else []
            if spans:
                weights["spans", name] = self.semiring.lift(functools.reduce(torch.add, spans))
        return weights

    def _parents_at_once(self, step: Step, budget: int) -> int:
        fewest = (self.contractions[rule].fewest_parents for rule in step.blocks)
        return max([budget // max(self._bytes_per_parent(step), 1), *fewest])

    def _bytes_per_parent(self, step: Step) -> int:
        values = sum(self.contractions[rule].elements(step.splits(rule)) for rule in step.blocks)
        return values * self.batch * self.zero.nbytes

    def _bytes(self, step: Step) -> int:
        return _LIVE_RESULTS * math.prod(step.shape) * self._bytes_per_parent(step)

    def _require(self, working: int) -> None:
        chart = sum(map(math.prod, self.shapes.values())) * self.zero.element_size()
        rules = sum(rule.scores.numel() for rule in self.grammar.rules) * self.zero.nbytes
        size = (chart + 2 * rules) * (_CHARTS_IN_BACKWARD if self.records else 1) + working
        words = " × ".join(map(str, self.grammar.sizes))
        require_memory(size, self.zero.device, f"a chart for {words} words, {self.batch} at once,")
