"""What stands in for a logic whose preparation a limit ended, so that the result still answers."""

from collections.abc import Iterable

import torch
from jaxtyping import Bool
from torch import Tensor

from tensorparse.deduction.inputs import Inputs
from tensorparse.deduction.logics.base import Logic
from tensorparse.sparse.chart import SparseChart
from tensorparse.sparse.items import Inferences, Items, Layout
from tensorparse.sparse.matching import DerivationPatterns
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Link


class UnpreparedLogic(Logic):
    """It infers nothing."""

    def __init__(self, inputs: Inputs) -> None:
        super().__init__(inputs.grammar, inputs)
        self.layout = Layout(sentence=len(inputs), size=1)

    def axioms(self, chart: SparseChart) -> Iterable[Inferences]:
        return ()

    def covers_input(self, items: Items) -> Bool[Tensor, " items"]:
        return torch.zeros_like(items.size, dtype=torch.bool)

    def has_label(self, items: Items, label: Link | None) -> Bool[Tensor, " items"]:
        return torch.zeros_like(items.size, dtype=torch.bool)

    def add_tree(self, sentence: int, tree: Multitree, patterns: DerivationPatterns) -> None:
        return None

    def shares_axioms(self, other: Logic) -> bool:
        """It uses no axiom, so any parse of the same inputs can weigh its forest."""
        return self.inputs.has_same_arcs(other.inputs)
