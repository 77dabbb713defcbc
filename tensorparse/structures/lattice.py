"""Weighted inputs: word lattices and confusion networks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from tensorparse.errors import InputError


class Arc(NamedTuple):
    """A word between two nodes. A word of None reads nothing."""

    start: int
    end: int
    word: str | None


@dataclass(frozen=True, eq=False, init=False)
class Lattice:
    """Arcs from lower to higher nodes, whose paths from node 0 to `final` are the inputs.

    >>> lattice = Lattice([(0, 1, "wash"), (0, 1, "watch"), (1, 2, "it")], [-0.5, -1.0, 0.0])
    >>> lattice.final
    2

    An arc is `(start, end, word)`, and a word of None reads nothing.
    """

    arcs: tuple[Arc, ...]
    """The arcs in the order given, each with a `start`, an `end` and a `word`."""
    log_weights: Float[Tensor, " arcs"]
    """One for each arc, and 0 by default. If a tensor was given, gradients reach it."""
    final: int
    """The node where paths end: the highest one, unless it was given."""

    def __init__(
        self,
        arcs: Sequence[tuple[int, int, str | None]],
        log_weights: Float[Tensor, " arcs"] | Sequence[float] | None = None,
        final: int | None = None,
    ) -> None:
        checked = tuple(Arc(*arc) for arc in arcs)
        if final is None:
            final = max((arc.end for arc in checked), default=0)
        for number, arc in enumerate(checked):
            if not 0 <= arc.start < arc.end <= final:
                raise InputError(
                    f"arc {number} of the lattice goes from node {arc.start} to node {arc.end}; "
                    f"arcs must go forward, between nodes 0 and {final}"
                )
        if not isinstance(log_weights, Tensor):
            given = [0.0] * len(checked) if log_weights is None else log_weights
            log_weights = torch.tensor(given, dtype=torch.float64, device="cpu")
        if log_weights.shape != (len(checked),) or not log_weights.is_floating_point():
            raise InputError(
                f"log_weights must hold one float for each of the {len(checked)} arcs, "
                f"but has shape {list(log_weights.shape)} and type {log_weights.dtype}"
            )
        if not bool((log_weights < math.inf).all()):
            raise InputError("log_weights of the lattice holds NaN or +inf")
        object.__setattr__(self, "arcs", checked)
        object.__setattr__(self, "log_weights", log_weights)
        object.__setattr__(self, "final", final)

    @classmethod
    def confusion_network(
        cls,
        words: Sequence[Sequence[str | None]],
        log_weights: Float[Tensor, "positions choices"] | None = None,
    ) -> "Lattice":
        """A choice of words at each position, weighted by `log_weights[position, choice]`.

        >>> Lattice.confusion_network([["wash", "watch"], ["it", None]]).arcs[-1]
        Arc(start=1, end=2, word=None)
        """
        arcs = [(i, i + 1, word) for i, choices in enumerate(words) for word in choices]
        if log_weights is None:
            return cls(arcs, final=len(words))
        most_choices = max(map(len, words), default=0)
        shape = [len(words), most_choices]
        if list(log_weights.shape) != shape:
            raise InputError(f"log_weights must have shape {shape}, not {list(log_weights.shape)}")
        present = [[k < len(choices) for k in range(most_choices)] for choices in words]
        mask = torch.tensor(present, dtype=torch.bool, device=log_weights.device).view(shape)
        return cls(arcs, log_weights[mask], len(words))

    def select(self, keep: Bool[Tensor, " arcs"]) -> "Lattice":
        """The lattice of the arcs for which `keep` is true, over the same nodes."""
        arcs = [arc for arc, kept in zip(self.arcs, keep.tolist(), strict=True) if kept]
        return Lattice(arcs, self.log_weights[keep.to(self.log_weights.device)], self.final)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Lattice):
            return NotImplemented
        same_weights = self.log_weights.tolist() == other.log_weights.tolist()
        return same_weights and (self.arcs, self.final) == (other.arcs, other.final)

    def __hash__(self) -> int:
        return hash((self.arcs, self.final))
