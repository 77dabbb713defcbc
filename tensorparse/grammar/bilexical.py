"""Bilexical grammars, whose heads are positions in the items rather than parts of the labels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float, Int64
from torch import Tensor, nn

from tensorparse.errors import InputError
from tensorparse.grammar.grammar import Grammar


class Candidates(NamedTuple):
    """A batch of binary productions with their words, which are positions in each input component.

    `heads` are the parent's, and `dependents` the heads of the child that is not the head-child.
    A position is -1 where that constituent is inactive. In a lattice it is the number of an arc.
    """

    sentences: Int64[Tensor, " candidates"]
    productions: Int64[Tensor, " candidates"]
    heads: Int64[Tensor, "candidates inputs"]
    dependents: Int64[Tensor, "candidates inputs"]


Words = Sequence[Sequence[Sequence[str]]]
Scorer = Callable[[Words], Callable[[Candidates], Float[Tensor, " candidates"]]]


class BilexicalGrammar(nn.Module):
    """Delexicalized productions of one or two children, and a function that scores their words.

    `heads[p, d]` is the child (0 or 1) from which production p takes its head in component d; one
    column will do for all components. `scorer(words)` is called with `words[sentence][input]`, the
    tokens of a batch. It returns a function of `Candidates`, whose log weights are added to those
    of the binary productions. The lexicalized productions are never listed, and gradients reach
    whatever the function computes from.

    Best-first search takes the function's scores to be at most `ceiling`. Without one, it cannot
    stop early.
    """

    heads: Tensor

    def __init__(
        self, grammar: Grammar, heads: Tensor, scorer: Scorer, *, ceiling: float = float("inf")
    ) -> None:
        super().__init__()
        table = grammar.table
        shape = len(table), table.components
        if heads.shape not in (shape, shape[:1]):
            raise InputError(f"heads must have shape {list(shape)}, not {list(heads.shape)}")
        heads = heads.to(table.lhs).view(len(table), -1).expand(shape).clone()
        present = []  # for each pattern and component, whether each child can be the head
        for number, (arrays, terminals) in enumerate(table.patterns):
            if len(terminals) > 2 or any(() in array for array in arrays):
                for production in table.productions((table.pattern == number).nonzero()[:1, 0]):
                    raise InputError(
                        f"{production}: a bilexical production has one or two children "
                        "and no empty piece"
                    )
            present.append([[any(i in piece for piece in a) for i in (1, 2)] for a in arrays])
        first, second = torch.tensor(present, device=heads.device)[table.pattern].unbind(-1)
        if bool((first & second & (heads != 0) & (heads != 1)).any()):
            raise InputError("heads must hold 0 or 1")
        self.grammar, self.scorer, self.ceiling = grammar, scorer, ceiling
        # Where only one child is active, it is the head.
        self.register_buffer("heads", torch.where(first & second, heads, second), persistent=False)

    @property
    def log_weights(self) -> Float[Tensor, " productions"]:
        """Those of the delexicalized productions."""
        return self.grammar.log_weights
