"""A* with a tight estimate: the best outside scores on the dense chart, with heads left out.

Under a plain grammar these are exact. Under a bilexical one, each rule of each input is given the
most that it scores with any two words that can head its children. No derivation then scores less
than it truly does, so the estimate never falls short. And it is the exact outside score of that
simpler grammar, so it never rises along an inference.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from tensorparse.deduction.logics.base import Estimate, Logic
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.deduction.logics.spans.terms import SECOND_IS_HEAD
from tensorparse.deduction.search import AStar, Priority, Search
from tensorparse.errors import InputError
from tensorparse.parser.coarse_to_fine import coarse_logic, slots_of_labels
from tensorparse.parser.dense_problem import DenseProblem
from tensorparse.parser.item_tables import ItemTable
from tensorparse.runtime.interruption import check_limits
from tensorparse.semirings import Viterbi
from tensorparse.semirings.inside import segment_max
from tensorparse.sparse.items import Items
from tensorparse.tensors.ragged import (
    Groups,
    number_rows,
    offsets_of,
    ranges_in_chunks,
    where_true,
)

# The scorer is asked about this many pairs of words at a time.
_CANDIDATES = 2**18
# In nats. Each band takes a sweep over all sizes, and the estimate is seldom off by more than two.
_BAND_WIDTH = 6.0


@dataclass(frozen=True)
class DenseAStar(Search):
    """A* whose estimate is the best outside scores from a first pass on the dense chart.

    >>> import tensorparse as tp
    >>> grammar = tp.Grammar.from_string("S -> S S [0.4] | 'a' [0.6]")
    >>> parser = tp.Parser(grammar, semiring=tp.semirings.Viterbi(), search=DenseAStar())
    >>> parser(["a a"]).value().exp().round(decimals=3).tolist()
    [0.144]

    The estimate is admissible for any weights and side conditions. Under a bilexical grammar it
    asks the scorer, if one component is an input and every link is active in it. Otherwise it takes
    the grammar's `ceiling`, and is admissible if that is true.
    """

    band, growth = 1, 0.5

    def priority(self, logic: Logic) -> Priority | None:
        """An item's inside score plus its outside score on the dense chart."""
        return AStar(_outside_scores).priority(logic) if len(logic.inputs) else None

    def bounds_the_goal(self, logic: Logic) -> bool:
        """Always, since the estimate is admissible."""
        return True

    def floors(
        self,
        sentences: Int64[Tensor, " items"],
        priorities: Float64[Tensor, " items"],
        expanded: Int64[Tensor, " sentences"],
    ) -> Float64[Tensor, " sentences"]:
        """A band is a few nats wide: a band of some hundred items would take in nearly all."""
        best = segment_max(priorities, sentences, len(expanded))
        return torch.minimum(super().floors(sentences, priorities, expanded), best - _BAND_WIDTH)


def has_ceilings(logic: LogicCT) -> bool:
    """Whether the scores of a bilexical grammar can be bounded. Those of a plain one are known."""
    lexical = logic.terms.lexical
    return lexical is None or lexical.ceiling < math.inf or _scorer_can_be_asked(logic)


def _scorer_can_be_asked(logic: LogicCT) -> bool:
    """Whether every child has one head word, so that all the pairs of heads can be listed."""
    return len(logic.inputs.components) == 1 and not len(logic.rules.nullary.parent)


@torch.no_grad()
def _outside_scores(logic: Logic) -> Estimate:
    parser = coarse_logic(logic, "DenseAStar")
    if not has_ceilings(parser):
        raise InputError(
            "DenseAStar needs the bilexical grammar's ceiling, unless one component is an input "
            "and every link is active in it"
        )
    problem = DenseProblem(parser)
    scores = [score.detach().double() for score in parser.inputs.scores]

    ceilings = _term_ceilings(parser) if parser.terms.lexical else None
    values = problem.values(Viterbi(), scores, ceilings).chart
    totals, parts = problem.chart.items("max", values, lambda part, outside: (part, outside))
    table = ItemTable(parts, parser.first_piece)
    labels = np.arange(len(problem.layout.label_origin))
    (slots,) = slots_of_labels(problem, problem.chart, labels[None])
    unbounded = totals == math.inf

    def estimate(items: Items) -> Float64[Tensor, " items"]:
        # Words, and links that cover none, are not in the table. They go first.
        found = table.find(items.sentence, items.spans, slots[items.label], absent=math.inf)
        return found.masked_fill_(unbounded[items.sentence], math.inf)

    return estimate


def _term_ceilings(logic: LogicCT) -> Float64[Tensor, "#batch terms"]:
    """The most that each term of a bilexical grammar weighs in each input."""
    inputs, terms, rules = logic.inputs, logic.terms, logic.rules.binary
    if not _scorer_can_be_asked(logic):
        return terms.ceilings
    right_heads = (logic.index.mark[logic.rules.bundles[rules.term]] & SECOND_IS_HEAD) > 0
    head_child = torch.where(right_heads, rules.right, rules.left)
    dependent_child = torch.where(right_heads, rules.left, rules.right)
    label, arc = _possible_heads(logic, head_child).nonzero(as_tuple=True)
    # The arcs that can head a label in an input are a run of `arc`.
    batch, count = len(inputs), len(logic.rules.bundles)
    runs = offsets_of(label * batch + inputs.sentence[arc], logic.rules.labels * batch)
    sizes = runs.diff()
    sentences = torch.arange(batch, device=inputs.device)
    # A *use* is a rule in an input. These are the runs of its two children.
    head_runs = (head_child[:, None] * batch + sentences).flatten()
    dependent_runs = (dependent_child[:, None] * batch + sentences).flatten()
    # In a string, under a rule that does not invert, the left child's head is the earlier word.
    in_order = inputs.place.new_tensor([shape == (((1, 2),),) for shape in logic.rules.shapes])
    ordered = in_order.bool()[rules.shape] & (not inputs.lattices)

    ceilings = terms.ceilings.expand(batch, -1).clone(memory_format=torch.contiguous_format)
    ceilings[:, rules.term] = -math.inf
    # Each use is scored with every pair of an arc from the one run and an arc from the other.
    pairs = sizes[head_runs] * sizes[dependent_runs]
    for uses, pair in ranges_in_chunks(torch.zeros_like(pairs), pairs, _CANDIDATES):
        check_limits()
        rule, dependents = uses // batch, sizes[dependent_runs[uses]]
        head_arc = arc[runs[head_runs[uses]] + pair // dependents]
        dependent_arc = arc[runs[dependent_runs[uses]] + pair % dependents]
        head, dependent = inputs.number[head_arc], inputs.number[dependent_arc]
        misplaced = ordered[rule] & ((dependent < head) != right_heads[rule])
        kept = where_true((head != dependent) & ~misplaced)
        sentence, term = uses[kept] % batch, rules.term[rule[kept]]
        head_stride, dependent_stride = terms.head_strides
        variant = (head[kept] + 1) * head_stride + (dependent[kept] + 1) * dependent_stride
        owners, axioms = logic.alternatives(terms.of_rules(term) + variant)
        weights = logic.log_weights(sentence[owners], axioms, inputs.scores).double()
        ceilings.view(-1).scatter_reduce_(0, (sentence * count + term)[owners], weights, "amax")
    return ceilings


def _possible_heads(
    logic: LogicCT, head_child: Int64[Tensor, " binary"]
) -> Bool[Tensor, "labels arcs"]:
    """Which words can head which labels, by a chain of head children."""
    rules, labels, arcs = logic.rules, logic.rules.labels, len(logic.arc_labels)
    children = torch.cat([head_child, rules.unary.left])
    parents = torch.cat([rules.binary.parent, rules.unary.parent])
    _, distinct = number_rows(children, parents)
    by_child, parents = Groups.by(children[distinct], labels), parents[distinct]
    possible = torch.zeros(labels, arcs, dtype=torch.bool, device=parents.device)
    # The pairs of a label and an arc that have just been found possible.
    arc = where_true(logic.arc_labels >= 0)
    label = logic.arc_labels[arc]
    while len(arc):
        check_limits()
        possible[label, arc] = True
        owners, steps_up = by_child.expand(label)
        reached = (parents[steps_up] * arcs + arc[owners]).unique()
        reached = reached[~possible.view(-1)[reached]]
        label, arc = reached // arcs, reached % arcs
    return possible
