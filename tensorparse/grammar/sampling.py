"""Drawing multitrees from a grammar, top down."""

import random
import warnings
from bisect import bisect
from dataclasses import replace
from functools import cache

import torch
from jaxtyping import Float
from torch import Tensor

from tensorparse.errors import InputError, TensorParseWarning
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Link, Terminal, format_link
from tensorparse.structures.table import ProductionTable
from tensorparse.tensors.ragged import Groups

# How many times `max_nodes` may be spent on failed draws before one succeeds.
_MOST_WASTED = 100


def sample_multitrees(
    table: ProductionTable,
    probabilities: Float[Tensor, " P"],
    start: Link,
    n: int,
    generator: torch.Generator | None,
    max_nodes: int,
) -> list[Multitree]:
    """Draw `n` derivations. One that dead-ends or outgrows `max_nodes` is drawn again."""
    device = torch.device("cpu") if generator is None else generator.device
    draws = random.Random(int(torch.randint(2**62, (), generator=generator, device=device)))
    sampler = _TopDownSampler(table.to("cpu"), probabilities.detach().cpu().double(), draws)
    root = sampler.root(start)
    trees: list[Multitree] = []
    wasted = 0  # nodes since the last whole tree
    oversized = 0
    while len(trees) < n:
        rules, complete = sampler.derivation(root, max_nodes)
        if complete:
            trees.append(sampler.multitree(rules))
            wasted = 0
        else:
            wasted += len(rules) + 1
            oversized += len(rules) == max_nodes
        if wasted > _MOST_WASTED * max_nodes:
            raise InputError(
                f"the grammar hardly ever finishes a derivation within {max_nodes:,} nodes: "
                "it recurses without end, or needs a nonterminal that has no production"
            )
    if oversized:
        message = f"{oversized:,} derivations outgrew max_nodes={max_nodes:,} and were drawn again"
        warnings.warn(message, TensorParseWarning, stacklevel=3)
    return trees


class _TopDownSampler:
    """Looks only at the labels and productions that the draws reach."""

    def __init__(
        self, table: ProductionTable, probabilities: Float[Tensor, " P"], draws: random.Random
    ) -> None:
        self.table, self.probabilities, self.draws = table, probabilities, draws
        self.by_label = Groups.by(table.lhs, len(table.labels))
        # Each of these is worked out once for a label or a production.
        self.choices = cache(self._choices)
        self.child_labels = cache(self._child_labels)
        self.production = cache(table.__getitem__)
        self.log_probability = cache(lambda rule: float(probabilities[rule].log()))

    def root(self, start: Link) -> int:
        """The number of the start link's label that has no gap."""
        for number, label in enumerate(self.table.labels):
            if label.link == start and max(label.fan_outs) == 1:
                productions, _ = self.choices(number)
                if productions:
                    return number
        raise InputError(
            f"no production rewrites the start link {format_link(start)} without a gap"
        )

    def derivation(self, root: int, max_nodes: int) -> tuple[list[int], bool]:
        """The productions of one draw in preorder, and whether they make a whole tree."""
        rules: list[int] = []
        pending = [root]
        while pending and len(rules) < max_nodes:
            candidates, totals = self.choices(pending.pop())
            if not candidates:
                return rules, False
            drawn = bisect(totals, self.draws.random() * totals[-1], hi=len(totals) - 1)
            rules.append(candidates[drawn])
            pending += self.child_labels(rules[-1])
        return rules, not pending

    def multitree(self, rules: list[int]) -> Multitree:
        """The tree of these productions in preorder."""
        # In reversed preorder, a node finds its subtrees on top of the stack.
        built: list[Multitree] = []
        for rule in reversed(rules):
            production = self.production(rule)
            children = tuple(
                child if isinstance(child, Terminal) else built.pop()
                for child in production.children
            )
            built.append(Multitree(production.lhs, production.arrays, children, rule=rule))
        return replace(built[0], score=sum(map(self.log_probability, rules)))

    def _choices(self, label: int) -> tuple[list[int], list[float]]:
        """The productions that can rewrite a label, and their cumulative probabilities."""
        start, end = self.by_label.offsets[label : label + 2].tolist()
        rules = self.by_label.members[start:end]
        rules = rules[self.probabilities[rules] > 0]
        return rules.tolist(), self.probabilities[rules].cumsum(0).tolist()

    def _child_labels(self, rule: int) -> list[int]:
        """The labels of a production's children, the last one first."""
        start, end = self.table.offsets[rule : rule + 2].tolist()
        terminals = self.table.patterns[int(self.table.pattern[rule])].terminals
        symbols = zip(self.table.symbols[start:end].tolist(), terminals, strict=True)
        return [symbol for symbol, terminal in symbols if not terminal][::-1]
