"""The terms of Logic CT and their weights: bundles of productions, and input arcs."""

import math
from collections.abc import Sequence

import torch
from jaxtyping import Float, Float64, Int64
from torch import Tensor

from tensorparse.deduction.inputs import Inputs
from tensorparse.errors import InputError
from tensorparse.grammar.bilexical import BilexicalGrammar, Candidates
from tensorparse.grammar.binarization import input_side
from tensorparse.grammar.index import RuleIndex
from tensorparse.semirings.inside import segment_max
from tensorparse.tensors.ragged import where_true


class Terms:
    """Numbers a batch's terms and axioms.

    The first `arcs` terms and axioms are the input's arcs. Term `arcs + t * variants + v` is the
    normal form's term t, and axiom `arcs + p * variants + v` is production p. A *variant* holds the
    head positions of a binary bilexical production; every other production has only variant 0.
    """

    def __init__(
        self, index: RuleIndex, bundles: Tensor, inputs: Inputs, lexical: BilexicalGrammar | None
    ) -> None:
        self.index, self.bundles, self.inputs, self.lexical = index, bundles, inputs, lexical
        self.arcs = len(inputs.words)
        #: A head is its word's number plus one, and 0 in an inactive component.
        self.head_bound = int(inputs.number.max()) + 2 if self.arcs else 1
        positions = 2 * len(inputs.components) if lexical else 0
        self.head_strides = [self.head_bound**k for k in range(positions)]
        self.variants = self.head_bound**positions
        if self.variants * len(index.bundle_of) >= 2**62:
            raise InputError(
                f"{len(index.bundle_of):,} bilexical productions over {len(inputs.components)} "
                f"components of {self.head_bound - 1} words have more variants than fit in 62 bits"
            )
        self._score = lexical.scorer(inputs.tokens()) if lexical else None

    def of_rules(self, terms: Tensor) -> Tensor:
        """The terms for the normal form's."""
        return torch.where(terms < 0, terms, terms * self.variants + self.arcs)

    def source(self, numbers: Tensor) -> Tensor:
        """The normal form's term for each term, or the production for each axiom; < 0 for arcs."""
        return (numbers - self.arcs) // self.variants

    def alternatives(self, terms: Tensor) -> tuple[Tensor, Tensor]:
        arcs, rules = where_true(terms < self.arcs), where_true(terms >= self.arcs)
        owners, productions = self.index.productions.expand(self.bundles[self.source(terms[rules])])
        variants = (terms[rules] - self.arcs) % self.variants
        axioms = productions * self.variants + (variants + self.arcs)[owners]
        return torch.cat([arcs, rules[owners]]), torch.cat([terms[arcs], axioms])

    def log_weights(
        self, sentences: Tensor, axioms: Tensor, scores: Sequence[Tensor]
    ) -> Float[Tensor, " axioms"]:
        productions, given = self.source(axioms).clamp_(min=0), scores[0]
        weights = given[productions] if given.dim() == 1 else given[sentences, productions]
        if self._score is not None:
            variants = (axioms - self.arcs).clamp_(min=0) % self.variants
            binary = where_true(variants)
            strides = axioms.new_tensor(self.head_strides)
            heads, dependents = (variants[binary, None] // strides % self.head_bound - 1).chunk(
                2, 1
            )
            lexical = self._score(
                Candidates(sentences[binary], productions[binary], heads, dependents)
            )
            if lexical.shape != binary.shape or not bool((lexical < math.inf).all()):
                raise InputError(
                    "the scorer must give one log weight, not NaN or +inf, a candidate"
                )
            weights = weights.index_add(0, binary, lexical.to(weights))
        if not self.inputs.lattices:
            return weights.masked_fill(axioms < self.arcs, 0)
        arcs = where_true(axioms < self.arcs)
        return weights.index_put((arcs,), self.inputs.arc_weights(scores)[axioms[arcs]])

    def ceilings(self) -> Float64[Tensor, "sentences_or_1 bundles"]:
        """The most that each of the normal form's terms can weigh."""
        owners, productions = self.index.productions.expand(self.bundles)
        weights = torch.atleast_2d(self.inputs.scores[0].detach())[:, productions].double()
        best = segment_max(weights.T, owners, len(self.bundles)).T
        if self.lexical is None:
            return best
        binary = self.index.slots.extents(self.bundles)[1] == 2
        return torch.where(binary & (best > -math.inf), best + self.lexical.ceiling, best)

    def axiom(self, production: int, positions: Sequence[int]) -> int:
        """A production's axiom, given the heads and then the dependents if it is bilexical."""
        variant = sum(k * stride for k, stride in zip(positions, self.head_strides, strict=False))
        return self.arcs + production * self.variants + variant

    def production(self, axiom: int) -> int:
        return (axiom - self.arcs) // self.variants


def marks(glue: Tensor, lexical: BilexicalGrammar | None, inputs: Inputs) -> Int64[Tensor, " P"]:
    """What must be equal within a bundle: bit 0 is glue, and bit 1 + place the head's slot."""
    if lexical is None:
        return glue
    table = lexical.grammar.table
    first = [next(iter(input_side(p, inputs.components)[1]), 0) for p in table.patterns]
    slots = lexical.heads[:, inputs.components] != table.lhs.new_tensor(first)[table.pattern, None]
    bits = torch.arange(1, slots.shape[1] + 1, device=slots.device)
    return glue + (slots.long() << bits).sum(1)
