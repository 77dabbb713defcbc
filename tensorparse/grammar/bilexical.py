"""Bilexical grammars, whose heads are positions in the items rather than parts of the labels."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor, nn

from tensorparse.errors import InputError
from tensorparse.grammar.grammar import Grammar
from tensorparse.structures.table import ProductionTable
from tensorparse.tensors.arguments import real_number
from tensorparse.tensors.ragged import where_true


class Candidates(NamedTuple):
    """A batch of binary productions with their words, which are positions in each input component.

    `heads` are the parent's, and `dependents` the heads of the child that is not the head-child.
    A position is -1 where that constituent is inactive, or its head is an empty string. In a
    lattice it is the number of an arc.
    """

    sentences: Int64[Tensor, " candidates"]
    productions: Int64[Tensor, " candidates"]
    heads: Int64[Tensor, "candidates inputs"]
    dependents: Int64[Tensor, "candidates inputs"]


#: The tokens of a batch, by sentence and input component.
BatchTokens = Sequence[Sequence[Sequence[str]]]
#: From the tokens of a batch to a function that gives candidates their log weights.
Scorer = Callable[[BatchTokens], Callable[[Candidates], Float[Tensor, " candidates"]]]


class BilexicalGrammar(nn.Module):
    """Delexicalized productions of at most two children, and a function that scores their words.

    `heads[p, d]` is the child (0 or 1) from which production p takes its head in component d; one
    column will do for all components. `scorer(words)` is called with `words[sentence][input]`, the
    tokens of a batch. It returns a function of `Candidates`, whose log weights are added to those
    of the productions of two children, also where these are words or lie in an output. The
    lexicalized productions are never listed, and gradients reach whatever the function computes
    from.

    Best-first search takes the function's scores to be at most `ceiling`. Without one, it cannot
    stop early.
    """

    #: The head-child of each production in each component.
    heads: Int64[Tensor, "productions components"]

    def __init__(
        self, grammar: Grammar, heads: Tensor, scorer: Scorer, *, ceiling: float = float("inf")
    ) -> None:
        super().__init__()
        if not isinstance(grammar, Grammar):
            raise InputError(f"grammar must be a Grammar, not a {type(grammar).__name__}")
        table = grammar.table
        shape = len(table), table.components
        if not isinstance(heads, Tensor) or heads.shape not in (shape, shape[:1]):
            found = list(heads.shape) if isinstance(heads, Tensor) else f"a {type(heads).__name__}"
            raise InputError(f"heads must be a tensor of shape {list(shape)}, not {found}")
        heads = heads.to(table.lhs).reshape(len(table), -1).expand(shape)
        first_active, second_active = _active_children(table)
        both_active = first_active & second_active
        if bool((both_active & (heads != 0) & (heads != 1)).any()):
            raise InputError("heads must hold 0 or 1")
        if not callable(scorer):
            raise InputError(f"scorer must be a function of a batch's words, not {scorer!r:.60}")
        #: The delexicalized productions.
        self.grammar = grammar
        #: The function of a batch's words that gives the function of candidates.
        self.scorer = scorer
        #: The most that a candidate can score.
        self.ceiling = real_number("ceiling", ceiling)
        # Where only one child is active, it is the head.
        heads = torch.where(both_active, heads, second_active)
        self.register_buffer("heads", heads, persistent=False)

    @property
    def log_weights(self) -> Float[Tensor, " productions"]:
        """Those of the delexicalized productions."""
        return self.grammar.log_weights


def _active_children(table: ProductionTable) -> tuple[Bool[Tensor, "productions components"], ...]:
    """Where the first child of each production is active, and where its second is."""
    active = []
    for number, (arrays, terminals) in enumerate(table.patterns):
        if len(terminals) > 2:
            # A table may list a pattern that no production has.
            for production in table.productions(where_true(table.pattern == number)[:1]):
                raise InputError(
                    f"{production}: a bilexical production has one or two children, or none"
                )
        in_each_component = []
        for array in arrays:
            children = {child for piece in array for child in piece}
            in_each_component.append([1 in children, 2 in children])
        active.append(in_each_component)
    return torch.tensor(active, device=table.lhs.device)[table.pattern].unbind(-1)
