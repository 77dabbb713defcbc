"""An admissible outside estimate for any grammar.

The parse is relaxed by forgetting where items lie and keeping only their label and size. The best
outside score of a (label, size) pair in that relaxed problem bounds that of every such item. Word
weights would make this loose, since the relaxed parse may use the cheapest word over and over. So
each word gets a *charge*, a bound on the log weight that it brings. The estimate adds up the
charges of the words outside an item, and the relaxed problem sees only what is left over.

The estimate is an exact outside score of a relaxation, so it never rises along an inference. Each
sentence has its own relaxed problem, of its own words, rules and weights.

On a treebank grammar the estimate is loose: it overrates each word outside by more than a nat.
Fitting the word bounds, or a finite-state relaxation that sees word order, tightens it very little.
"""

import math

import torch
from einops import rearrange
from jaxtyping import Bool, Float64, Int64
from torch import Tensor

from tensorparse.deduction.logics.base import Estimate
from tensorparse.deduction.logics.spans.relaxation import UNBOUNDED, WeightedRules, relaxed_outside
from tensorparse.deduction.logics.spans.span_logic import SpanLogic
from tensorparse.grammar.normal_form import NO_TERM, RuleColumns
from tensorparse.semirings.inside import segment_max
from tensorparse.sparse.items import Items, take
from tensorparse.tensors.ragged import where_true

#: Bounds are multiples of this, so that their sums are exact in any order.
GRID = 2.0**-24
# Any charge gives a valid estimate, and sums of charges up to this one stay exact.
_LARGEST_CHARGE = 2.0**12


def word_bounds(logic: SpanLogic) -> Float64[Tensor, " arcs"]:
    """For each arc, its word's best equal share of the weight of a production that holds it."""
    index, rules, inputs = logic.index, logic.rules, logic.inputs
    used = logic.sentence_rules
    # The terms that each sentence uses; the last column takes the rules that have none.
    uses_term = used.labels.new_zeros(len(inputs), len(rules.bundles) + 1)
    uses_term.index_add_(1, rules.unary.term, used.unary)
    uses_term.index_add_(1, rules.binary.term % uses_term.shape[1], used.binary)  # NO_TERM is -1
    sentences, terms = uses_term[:, :-1].nonzero().unbind(1)

    owners, slots = index.slots.expand(rules.bundles[terms])
    first_empty = index.symbol(index.empty_word, 0)
    is_word = (slots >= index.labels) & (slots < first_empty)
    owners, slots = take((owners, slots), where_true(is_word))
    words_per_term = torch.bincount(owners, minlength=len(terms))
    shares = (_ceilings(logic, sentences, terms) / words_per_term)[owners]

    # The last column is for the productions that copy, and so can hold any word.
    columns = rules.labels + 1
    labels = rules.label_of(slots).masked_fill_(index.copies(slots), rules.labels)
    bounds = segment_max(shares, sentences[owners] * columns + labels, len(inputs) * columns)
    bounds = rearrange(bounds, "(sentence label) -> sentence label", label=columns)
    return torch.maximum(bounds[inputs.sentence, logic.arc_labels], bounds[inputs.sentence, -1])


def size_estimate(logic: SpanLogic) -> Estimate:
    """The relaxed outside score of an item's label and size, plus the other words' charges."""
    inputs, used = logic.inputs, logic.sentence_rules
    weights = inputs.arc_weights(inputs.scores).detach().double()
    arc_weights, bypass_weights = weights[: len(inputs.words)], weights[len(inputs.words) :]
    # In some sentences, a derivation of a goal need not read all the words outside an item.
    anywhere = any(goal.anywhere for goal in inputs.goals)
    may_leave_words = torch.full((len(inputs),), anywhere, device=inputs.device)
    if logic.has_bypasses:
        may_leave_words[inputs.bypass_sentence] = True
    best_bypass = segment_max(bypass_weights, inputs.bypass_sentence, len(inputs)).clamp_(min=0)

    charges_so_far = _charges_so_far(logic, arc_weights, may_leave_words)
    at_end = charges_so_far[inputs.sentence, inputs.place, inputs.end]
    at_start = charges_so_far[inputs.sentence, inputs.place, inputs.start]

    # Each label of each sentence is a label of the relaxed problem. One more takes the unused.
    sentence_of, label_of = used.labels.nonzero().unbind(1)
    numbers = sentence_of.new_full((len(inputs), logic.rules.labels + 1), len(label_of))
    numbers[sentence_of, label_of] = torch.arange(len(label_of), device=inputs.device)
    outside = relaxed_outside(
        _leaf_scores(logic, numbers, len(label_of) + 1, arc_weights - (at_end - at_start)),
        torch.nn.functional.pad(logic.is_goal_label[label_of], (0, 1)),
        _sentence_copies(logic, numbers, logic.rules.unary, used.unary),
        _sentence_copies(logic, numbers, logic.rules.binary, used.binary),
    )
    if anywhere or logic.has_bypasses:  # any smaller number of words outside will do as well
        up_to_this_size = outside.cummax(0).values
        partial = torch.nn.functional.pad(may_leave_words[sentence_of], (0, 1))
        outside = up_to_this_size.where(partial, outside)
    outside.masked_fill_(outside > UNBOUNDED / 2, math.inf)
    all_words = charges_so_far[..., -1].sum(1)
    if logic.has_bypasses:
        all_words += best_bypass

    def estimate(items: Items) -> Float64[Tensor, " items"]:
        words = all_words[items.sentence]
        for place in range(len(inputs.components)):
            begins, ends = logic.boundaries(items, place)
            own, sentences = charges_so_far[:, place], items.sentence[:, None]
            words -= (own[sentences, ends] - own[sentences, begins]).sum(1)
        words_outside = (logic.sizes[items.sentence] - items.size).clamp_(min=0)
        estimates = outside[words_outside, numbers[items.sentence, items.label]] + words
        return estimates.masked_fill_(items.bypassed == 1, 0) if logic.has_bypasses else estimates

    return estimate


def _charges_so_far(
    logic: SpanLogic, arc_weights: Float64[Tensor, " arcs"], exempt: Bool[Tensor, " sentences"]
) -> Float64[Tensor, "sentences places nodes"]:
    """The sum of the charges up to each node. The `exempt` sentences have no charges.

    Any charges give a valid estimate. That of the step into a node is the best bound, for each
    step that it spans, of an arc that ends there.
    """
    inputs = logic.inputs
    per_step = (arc_weights + word_bounds(logic)) / (inputs.end - inputs.start)
    steps = (inputs.sentence * len(inputs.components) + inputs.place) * logic.nodes + inputs.end
    charges = segment_max(per_step, steps, inputs.lengths.numel() * logic.nodes)
    charges = charges.nan_to_num_(nan=0, posinf=0, neginf=0).clamp_(
        -_LARGEST_CHARGE, _LARGEST_CHARGE
    )
    multiples = (charges / GRID).long().view(*inputs.lengths.shape, logic.nodes)
    return multiples.masked_fill_(exempt[:, None, None], 0).cumsum(2).double() * GRID


def _leaf_scores(
    logic: SpanLogic,
    numbers: Int64[Tensor, "sentences labels+1"],
    labels: int,
    arc_scores: Float64[Tensor, " arcs"],
) -> Float64[Tensor, "sizes relaxed_labels"]:
    """The relaxed inside scores of the words, the empty strings and the rules with no children."""
    inputs, sizes = logic.inputs, logic.longest + 1
    cells = (inputs.end - inputs.start) * labels + numbers[inputs.sentence, logic.arc_labels]
    scores = segment_max(arc_scores, cells, sizes * labels)
    scores = rearrange(scores, "(size label) -> size label", label=labels)
    scores[0].index_fill_(0, numbers[:, logic.empty_labels].flatten(), 0)
    loads = _sentence_copies(logic, numbers, logic.rules.nullary, logic.sentence_rules.nullary)
    scores[0].scatter_reduce_(0, loads.parent, loads.log_weight, "amax")
    scores[:, -1] = -math.inf  # the label that takes all the unused ones
    return scores


def _sentence_copies(
    logic: SpanLogic,
    numbers: Int64[Tensor, "sentences labels+1"],
    rules: RuleColumns,
    used: Bool[Tensor, "sentences rules"],
) -> WeightedRules:
    """Each sentence's own copies of its rules."""
    sentences, rows = used.nonzero().unbind(1)
    own = RuleColumns(*take(rules, rows))
    weights = _ceilings(logic, sentences, own.term).masked_fill_(own.term == NO_TERM, 0)
    parent, left, right = (
        numbers[sentences, labels] for labels in (own.parent, own.left, own.right)
    )
    return WeightedRules(parent, left, right, weights.clamp_(max=UNBOUNDED))


def _ceilings(
    logic: SpanLogic, sentences: Int64[Tensor, " terms"], terms: Int64[Tensor, " terms"]
) -> Float64[Tensor, " terms"]:
    """The most that each term can weigh in its sentence."""
    return logic.terms.ceilings.expand(len(logic.inputs), -1)[sentences, terms]
