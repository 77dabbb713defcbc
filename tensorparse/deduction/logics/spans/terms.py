"""The terms of Logic CT and their weights: bundles of productions, and input arcs."""

import math
from collections.abc import Sequence
from functools import cached_property

import torch
from einops import rearrange
from jaxtyping import Bool, Float, Float64, Int64, Shaped
from torch import Tensor

from tensorparse.deduction.inputs import Inputs
from tensorparse.errors import InputError
from tensorparse.grammar.bilexical import BilexicalGrammar, Candidates
from tensorparse.grammar.binarization import EMPTY, input_side
from tensorparse.grammar.index import RuleIndex
from tensorparse.semirings.inside import segment_max
from tensorparse.tensors.ragged import where_true

# The bits of a production's mark. `RuleIndex` bundles only productions with equal marks. The last
# two bits serve bilexical grammars.
#: The productions are glue.
GLUE = 1
#: The chart supplies both of their children.
TWO_CHILDREN = 2
#: Shifted left by a place: there, the head-child is the one in the later slot.
SECOND_IS_HEAD = 4


class Terms:
    """Numbers a batch's terms and axioms.

    The first `arcs` terms and axioms are the input's arcs and bypasses. Term
    `arcs + t * variants + v` is the normal form's term t, and axiom `arcs + p * variants + v` is
    production p.

    A *variant* holds the head positions of a bilexical production, as digits in the base
    `head_bound`: the parent's head in each place, and then the dependent's. Any other grammar has
    only variant 0.
    """

    def __init__(
        self,
        index: RuleIndex,
        bundles: Int64[Tensor, " terms"],
        inputs: Inputs,
        lexical: BilexicalGrammar | None,
    ) -> None:
        self.index, self.bundles, self.inputs, self.lexical = index, bundles, inputs, lexical
        self.arcs = inputs.arcs_and_bypasses
        #: A head is its word's number plus one, and 0 where there is no word.
        self.head_bound = int(inputs.number.max()) + 2 if lexical and inputs.words else 1
        positions = 2 * len(inputs.components) if lexical else 0
        self.head_strides = [self.head_bound**k for k in range(positions)]
        self.variants = self.head_bound**positions
        if self.variants * len(index.bundle_of) >= 2**62:
            raise InputError(
                f"{len(index.bundle_of):,} bilexical productions over {len(inputs.components)} "
                f"components of {self.head_bound - 1} words have more variants than fit in 62 bits"
            )
        self._score = lexical.scorer(inputs.tokens()) if lexical else None
        if lexical and not callable(self._score):
            raise InputError("the scorer must return a function of candidates")

    def of_rules(self, terms: Int64[Tensor, " rules"]) -> Int64[Tensor, " rules"]:
        """The number here of each of the normal form's terms, at variant 0. `NO_TERM` stays."""
        return torch.where(terms < 0, terms, terms * self.variants + self.arcs)

    def source(self, numbers: Int64[Tensor, " numbers"]) -> Int64[Tensor, " numbers"]:
        """The normal form's term for each term, or the production for each axiom; < 0 for arcs."""
        return (numbers - self.arcs) // self.variants

    def production(self, axiom: int) -> int:
        """`source` for one axiom on the host."""
        return (axiom - self.arcs) // self.variants

    def alternatives(
        self, terms: Int64[Tensor, " terms"]
    ) -> tuple[Int64[Tensor, " axioms"], Int64[Tensor, " axioms"]]:
        """The axioms that the terms sum: the position of each one's term, and the axiom."""
        arcs, rules = where_true(terms < self.arcs), where_true(terms >= self.arcs)
        owners, productions = self.index.productions.expand(self.bundles[self.source(terms[rules])])
        variants = (terms[rules] - self.arcs) % self.variants
        axioms = productions * self.variants + (variants + self.arcs)[owners]
        return torch.cat([arcs, rules[owners]]), torch.cat([terms[arcs], axioms])

    def log_weights(
        self,
        sentences: Int64[Tensor, " axioms"],
        axioms: Int64[Tensor, " axioms"],
        scores: Sequence[Tensor],
    ) -> Float[Tensor, " axioms"]:
        """The log weights of axioms, as a differentiable function of `inputs.scores`."""
        productions, given = self.source(axioms).clamp_(min=0), scores[0]
        weights = given[productions] if given.dim() == 1 else given[sentences, productions]
        is_arc = axioms < self.arcs
        if self.lexical:
            rows = where_true(self.is_scored[productions] & ~is_arc)
            lexical = self._lexical_scores(sentences[rows], productions[rows], axioms[rows])
            weights = weights.index_add(0, rows, lexical.to(weights))
        if not self.inputs.lattices:
            return weights.masked_fill(is_arc, 0)
        arcs = where_true(is_arc)
        return weights.index_put((arcs,), self.inputs.arc_weights(scores)[axioms[arcs]])

    def are_plain_words(self, axioms: Int64[Tensor, " axioms"]) -> Bool[Tensor, " axioms"]:
        """Which axioms are words of a string, and not of a lattice."""
        inputs = self.inputs
        if not inputs.lattices:
            return axioms < self.arcs
        plain = torch.ones(self.arcs + 1, dtype=torch.bool, device=axioms.device)
        plain[inputs.path_owner] = False
        plain[self.arcs] = False  # for all the productions
        return plain[axioms.clamp(max=self.arcs)]

    @cached_property
    def is_scored(self) -> Bool[Tensor, " productions"]:
        """The productions that a bilexical scorer sees: those of two children."""
        return self.inputs.grammar.table.offsets.diff() == 2

    @cached_property
    def ceilings(self) -> Float64[Tensor, "sentences_or_1 bundles"]:
        """The most that each of the normal form's terms can weigh."""
        owners, productions = self.index.productions.expand(self.bundles)
        weights = torch.atleast_2d(self.inputs.scores[0].detach())[:, productions].double()
        if self.lexical:
            may_gain = self.is_scored[productions] & (weights > -math.inf)
            weights = torch.where(may_gain, weights + self.lexical.ceiling, weights)
        weights = rearrange(weights, "sentence production -> production sentence")
        best = segment_max(weights, owners, len(self.bundles))
        return rearrange(best, "bundle sentence -> sentence bundle")

    def _lexical_scores(
        self,
        sentences: Int64[Tensor, " axioms"],
        productions: Int64[Tensor, " axioms"],
        axioms: Int64[Tensor, " axioms"],
    ) -> Float[Tensor, " axioms"]:
        assert self._score is not None
        variants = (axioms - self.arcs) % self.variants
        digits = (variants[:, None] // axioms.new_tensor(self.head_strides)) % self.head_bound
        positions = digits - 1
        places = len(self.inputs.components)
        candidates = Candidates(
            sentences, productions, positions[:, :places], positions[:, places:]
        )
        try:
            scores = self._score(candidates)
        except RuntimeError as error:
            if "same device" not in str(error):
                raise
            raise InputError(
                f"the scorer's tensors must be on the grammar's device, {axioms.device}"
            ) from error
        fits = isinstance(scores, Tensor) and scores.shape == axioms.shape
        if not fits or not bool((scores < math.inf).all()):
            raise InputError("the scorer must give one log weight, not NaN or +inf, a candidate")
        return scores


def marks(
    glue: Bool[Tensor, " P"], lexical: BilexicalGrammar | None, inputs: Inputs
) -> Shaped[Tensor, " P"]:
    """Each production's mark: its bits `GLUE`, `TWO_CHILDREN` and `SECOND_IS_HEAD`."""
    if lexical is None:
        return glue
    table = lexical.grammar.table
    first_child, has_two = [], []
    for pattern in table.patterns:
        side, sources = input_side(pattern, inputs.components)
        first_child.append(next((child for child in sources if child != EMPTY), 0))
        has_two.append(side.children == 2)
    tensor = table.lhs.new_tensor
    head_children = lexical.heads.to(inputs.device)[:, list(inputs.components)]
    second_is_head = head_children != tensor(first_child)[table.pattern, None]
    bits = SECOND_IS_HEAD << torch.arange(len(inputs.components), device=inputs.device)
    has_two_children = tensor(has_two)[table.pattern]
    return glue * GLUE + has_two_children * TWO_CHILDREN + (second_is_head * bits).sum(1)
