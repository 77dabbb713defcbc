"""The general dense chart: Logic C in CKY order, for any precedence arrays and any semiring.

An item is read only by items that cover it, so nothing past a sentence's length reaches its goal,
and ragged batches need no masks.
"""

import functools
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Int, Shaped
from torch import Tensor

from tensorparse.dense.contraction import Contraction, fastest_contraction
from tensorparse.dense.grammar import DenseGrammar
from tensorparse.dense.kernel import gradients, select_sentences
from tensorparse.dense.layout import Layout, Step
from tensorparse.memory import require_memory
from tensorparse.semirings import Semiring

# The bytes of one step's largest intermediate result: within a CPU's cache, or enough for a GPU.
_STEP_BYTES = {"cpu": 2**22}
_ACCELERATOR_STEP_BYTES = 2**28
# How many results of that size a step holds at once, and how many autograd keeps of them.
_LIVE_RESULTS = 6

Items = dict[str, Shaped[Tensor, "*rows B labels"]]
Weights = Mapping[Hashable, Tensor]


@dataclass(frozen=True)
class Chart:
    """The inside value of every item."""

    layout: Layout
    semiring: Semiring
    items: Items

    def flat(self, name: str) -> Shaped[Tensor, "rows B labels ..."]:
        return self.items[name].flatten(0, len(self.layout.grammar.sizes) - 1)

    def goals(self, lengths: Int[Tensor, "B D"]) -> Shaped[Tensor, "B goals ..."]:
        """The value of each label of each root kind in turn, and last of the empty derivation."""
        grammar, semiring = self.layout.grammar, self.semiring
        sentences = torch.arange(len(lengths), device=lengths.device)
        goals = []
        for name, roots in grammar.roots.items():
            rows, found = self.layout.goals(name, lengths)
            roots = torch.where(found[:, None], roots, -math.inf)
            goals.append(semiring.times(self.flat(name)[rows, sentences], semiring.lift(roots)))
        is_empty = (lengths == 0).all(1, keepdim=True) & grammar.empty
        goals.append(semiring.lift(roots.new_zeros(()).where(is_empty, -math.inf)))
        return torch.cat(goals, 1)

    def value(self, lengths: Int[Tensor, "B D"]) -> Shaped[Tensor, "B ..."]:
        return self.semiring.sum(self.goals(lengths), 1)


def fill(
    grammar: DenseGrammar, semiring: Semiring, batch: int, bonuses: Items | None = None
) -> Chart:
    """Fill the chart. `bonuses` adds log weights to the items of some kinds, row by row."""
    bonuses = bonuses or {}
    fast = _Filler(grammar, semiring, batch, bonuses, fastest_contraction)
    items = fast.run()
    flags = [rule.inexact for rule in fast.contractions if rule.inexact is not None]
    if flags and len(hard := torch.stack(flags).any(0).nonzero().squeeze(1)):
        axis = len(grammar.sizes)
        grammar = grammar.map(lambda scores: select_sentences((scores,), hard)[0])
        bonuses = {name: own.index_select(axis, hard) for name, own in bonuses.items()}
        redone = _Filler(grammar, semiring, len(hard), bonuses, Contraction).run()
        items = {name: own.index_copy(axis, hard, redone[name]) for name, own in items.items()}
    return Chart(fast.layout, semiring, items)


class _Filler:
    """One pass over the chart, upward for values or downward for their gradients."""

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
            for part in step.parts(budget // max(self._bytes_per_parent(step), 1))
        ]
        self._require(max(map(self._bytes, self.steps), default=0))

    def run(self) -> Items:
        # A semiring with parameters of its own must be differentiated by autograd itself.
        probe = self.zero.detach()
        results = self.semiring.plus(probe, probe), self.semiring.times(probe, probe)
        if any(result.requires_grad for result in results):
            return self.recorded_inside(self.weights)
        if not any(own.requires_grad for own in self.weights.values()):
            return self.inside(self.weights)
        return dict(zip(self.shapes, _Fill.apply(self, *self.weights.values()), strict=True))

    def inside(self, weights: Weights) -> Items:
        items = {name: self.zero.expand(shape).clone() for name, shape in self.shapes.items()}
        for step in self.steps:
            children = [self._read(items, name, rows) for name, rows in self._antecedents(step)]
            items[step.kind][step.box] = self._infer(step, children, self._used(step, weights))
        return items

    def recorded_inside(self, weights: Weights) -> Items:
        """`inside` for plain autograd, which keeps every step's intermediate results."""
        self._require(2 * sum(map(self._bytes, self.steps)))
        return self.inside(weights)

    def outside(self, weights: Weights, items: Items, reverse: Items) -> list[Tensor | None]:
        """Reverse Compose. Each step is computed again, and hands its gradient to its children."""
        totals = {key: torch.zeros_like(own) for key, own in weights.items() if own.requires_grad}
        for step in reversed(self.steps):
            antecedents = self._antecedents(step)
            children = [self._read(items, *where).requires_grad_() for where in antecedents]
            used = self._used(step, weights)
            used = {key: own.detach().requires_grad_(key in totals) for key, own in used.items()}
            with torch.enable_grad():
                values = self._infer(step, children, used)
            # A copy, since autograd may hand it straight back as a child's gradient.
            seed = reverse[step.kind][step.box].clone()
            found = gradients([values], [*children, *used.values()], [seed], create_graph=False)
            for (name, rows), gradient in zip(antecedents, found, strict=False):
                if gradient is not None:
                    flat = reverse[name].flatten(0, len(step.box) - 1)
                    flat.index_add_(0, rows.flatten(), gradient.flatten(0, 1))
            shares = self._used(step, totals)
            for key, gradient in zip(used, found[len(children) :], strict=True):
                if gradient is not None:
                    shares[key] += gradient
        return [totals.get(key) for key in weights]

    def _infer(self, step: Step, children: list[Tensor], weights: Weights) -> Tensor:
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

    def _antecedents(self, step: Step) -> list[tuple[str, Int[Tensor, "parents splits"]]]:
        return [
            child
            for rule, blocks in step.blocks.items()
            for child in zip(
                self.grammar.rules[rule].children, self.layout.children(rule, blocks), strict=True
            )
        ]

    def _read(self, items: Items, name: str, rows: Tensor) -> Tensor:
        flat = items[name].flatten(0, len(self.grammar.sizes) - 1)
        return flat.index_select(0, rows.flatten()).unflatten(0, rows.shape)

    def _used(self, step: Step, weights: Weights) -> dict[Hashable, Tensor]:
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

    def _bytes_per_parent(self, step: Step) -> int:
        values = sum(self.contractions[rule].elements(step.splits(rule)) for rule in step.blocks)
        return values * self.batch * self.zero.nbytes

    def _bytes(self, step: Step) -> int:
        return _LIVE_RESULTS * math.prod(step.shape) * self._bytes_per_parent(step)

    def _require(self, working: int) -> None:
        chart = sum(map(math.prod, self.shapes.values())) * self.zero.element_size()
        rules = sum(rule.scores.numel() for rule in self.grammar.rules) * self.zero.nbytes
        # A gradient comes in and is copied, beside the values.
        size = (chart + 2 * rules) * (3 if self.records else 1) + working
        words = " × ".join(map(str, self.grammar.sizes))
        require_memory(size, self.zero.device, f"a chart for {self.batch} inputs of {words} words")


class _Fill(torch.autograd.Function):
    """Keeps only the chart, where autograd would make a chart-sized gradient for every step."""

    @staticmethod
    def forward(ctx: Any, filler: _Filler, *weights: Tensor) -> tuple[Tensor, ...]:
        items = filler.inside(dict(zip(filler.weights, weights, strict=True)))
        ctx.filler = filler
        ctx.save_for_backward(*weights, *items.values())
        return tuple(items.values())

    @staticmethod
    def backward(ctx: Any, *seeds: Tensor) -> tuple[Tensor | None, ...]:
        filler: _Filler = ctx.filler
        saved = iter(ctx.saved_tensors)
        weights = {key: next(saved) for key in filler.weights}
        with torch.autocast(filler.zero.device.type, enabled=False):
            if torch.is_grad_enabled():
                weights = {key: own.view_as(own) for key, own in weights.items()}
                values = list(filler.recorded_inside(weights).values())
                return None, *gradients(values, list(weights.values()), seeds, create_graph=True)
            items = {name: next(saved).detach() for name in filler.shapes}
            reverse = {
                name: seed.clone(memory_format=torch.contiguous_format)
                for name, seed in zip(filler.shapes, seeds, strict=True)
            }
            return None, *filler.outside(weights, items, reverse)
