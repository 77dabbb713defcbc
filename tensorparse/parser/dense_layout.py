"""A logic's normal form and inputs, as the rule list and the seeds of a dense chart.

The chart holds only labels that cover some word. A *null* label covers none: it is an empty string,
or a link that is active only in the outputs. `dense.rule_lists.empty_strings` folds those into the
rules that use them. A rule from a word to a label is applied here, once for each arc, and gives a
seed. So a word needs a slot in a cell only if it is the child of a binary rule.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int64

from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.dense.rule_lists.cells import NO_GOAL, SeededInputs
from tensorparse.dense.rule_lists.empty_strings import without_empty_pieces
from tensorparse.dense.rule_lists.host_lists import (
    distinct_rows,
    download,
    list_members,
    run_offsets,
)
from tensorparse.dense.rule_lists.rules import NO_CHILD, RuleList, RuleTables
from tensorparse.grammar.normal_form import NO_TERM

#: In place of a label of the logic: there is none.
NO_LABEL = -1
_NO_RULE = -1


class InferenceOrigins(NamedTuple):
    """What each of the chart's rules, and then each of its seeds, stands for in the logic."""

    term: Int64[np.ndarray, " inferences"]  # of the normal form, or NO_TERM
    null_child: Int64[np.ndarray, " inferences"]  # a child that covers no word, or NO_CHILD
    children: Int64[np.ndarray, " inferences"]  # how many are items of the chart


class DenseLayout(NamedTuple):
    """What the chart is made from, and the way back to the logic."""

    rules: RuleList
    tables: RuleTables
    inputs: SeededInputs
    origins: InferenceOrigins
    seed_arc: Int64[np.ndarray, " seeds"]
    label_origin: Int64[np.ndarray, " labels"]  # the logic's label
    start: int  # the logic's label
    has_nulls: bool  # whether some label may cover no word
    seed_repeats: Bool[np.ndarray, " seeds"]  # its arc has the word and the nodes of an earlier one
    other_scans: int  # the sparse chart's inferences of words that no seed here stands for

    @classmethod
    def of(cls, logic: LogicCT) -> "DenseLayout":
        """Lay out one batch."""
        normal, terms, nulls, symbols = _normal_form(logic)
        inputs = logic.inputs
        arc_label, sentence, begin, end, lengths = download(
            [logic.arc_labels, inputs.sentence, inputs.start, inputs.end, inputs.lengths]
        )
        if not inputs.components:
            lengths = np.zeros((len(inputs), 1), np.int64)
        arcs = np.flatnonzero(arc_label >= 0)
        nonempty = without_empty_pieces(normal, np.unique(arc_label[arcs]), nulls)
        rules, origin, rule_terms = nonempty.rules, nonempty.origin, terms[nonempty.source]

        is_word = (origin >= logic.written_labels) & (origin < len(symbols))
        makes_seeds = is_word[rules.left] & (rules.right == NO_CHILD)
        kept = np.flatnonzero(~makes_seeds)
        # The sparse chart breaks ties by the left child, the right child and the term.
        kept = kept[np.lexsort((rule_terms[kept], rules.right[kept], rules.left[kept]))]
        # The last entry takes `NO_CHILD`.
        has_slot = np.zeros(len(origin) + 1, dtype=bool)
        has_slot[rules.parent] = has_slot[rules.left[kept]] = has_slot[rules.right[kept]] = True
        words = np.searchsorted(origin, arc_label[arcs])  # a word has just one variant
        seeds = _seeds(rules, makes_seeds, has_slot, arcs, words, sentence[arcs])

        # Index `_NO_RULE` reads the entries that are appended here.
        chosen = np.concatenate([kept, seeds.rule])
        rule_children = np.where(rules.right[kept] == NO_CHILD, 1, 2)
        origins = InferenceOrigins(
            term=np.append(rule_terms, NO_TERM)[chosen],
            null_child=np.append(nonempty.null_child, NO_CHILD)[chosen],
            children=np.concatenate([rule_children, np.zeros_like(seeds.rule)]),
        )
        arc_repeats = np.ones(len(arc_label), dtype=bool)
        _, distinct_arcs = distinct_rows(sentence, arc_label + 1, begin, end)
        arc_repeats[distinct_arcs] = False
        scanned_as_seeds = seeds.arc[seeds.rule == _NO_RULE]

        labels = np.flatnonzero(has_slot[:-1])
        renumbered = np.append(has_slot[:-1].cumsum() - 1, NO_CHILD)
        listed = _over_labels(rules, kept, labels, renumbered)
        start_labels = np.flatnonzero(symbols == logic.index.label_ids.get(logic.start, -1))
        start = int(start_labels[0]) if len(start_labels) else NO_LABEL
        # An input's goal is the variant of the start that is empty just where the input is.
        goals = np.full(len(lengths), NO_GOAL)
        for label in np.flatnonzero(origin[labels] == start):
            goals[(listed.fan_outs[label] == (lengths > 0)).all(1)] = label
        spans = np.stack([begin, end], 1)[seeds.arc]
        seeded = SeededInputs(lengths, goals, sentence[seeds.arc], renumbered[seeds.label], spans)
        return cls(
            rules=listed,
            tables=RuleTables.of(listed, seeded.wide_seed_labels),
            inputs=seeded,
            origins=origins,
            seed_arc=seeds.arc,
            label_origin=origin[labels] if len(labels) else np.array([NO_LABEL]),
            start=start,
            has_nulls=len(nulls) > 0,
            seed_repeats=arc_repeats[seeds.arc],
            other_scans=len(arcs) - int((~arc_repeats[scanned_as_seeds]).sum()),
        )


class _ArcSeeds(NamedTuple):
    arc: Int64[np.ndarray, " seeds"]
    label: Int64[np.ndarray, " seeds"]
    rule: Int64[np.ndarray, " seeds"]  # `_NO_RULE` if the label is the word itself


def _seeds(
    rules: RuleList,
    makes_seeds: Bool[np.ndarray, " rules"],
    has_slot: Bool[np.ndarray, " labels+1"],
    arcs: Int64[np.ndarray, " arcs"],
    words: Int64[np.ndarray, " arcs"],
    sentences: Int64[np.ndarray, " arcs"],
) -> _ArcSeeds:
    """For each arc, a seed for each rule from its word, and one for the word if it has a slot."""
    by_word = np.flatnonzero(makes_seeds)
    by_word = by_word[np.argsort(rules.left[by_word], kind="stable")]
    owners, members = list_members(run_offsets(rules.left[by_word], len(rules.fan_outs)), words)
    with_slot = np.flatnonzero(has_slot[words])
    rows = np.concatenate([owners, with_slot])
    label = np.concatenate([rules.parent[by_word[members]], words[with_slot]])
    rule = np.concatenate([by_word[members], np.full(len(with_slot), _NO_RULE)])
    # Of tied seeds the chart takes the first, and the sparse chart that of the lowest word.
    order = np.lexsort((rows, words[rows], sentences[rows]))
    return _ArcSeeds(arcs[rows[order]], label[order], rule[order])


class _HostNormalForm(NamedTuple):
    """The part of a logic's normal form that the layout reads, on the host."""

    rules: RuleList  # those with children
    terms: Int64[np.ndarray, " rules"]
    nulls: Int64[np.ndarray, " nulls"]  # the empty strings, and the parents of childless rules
    symbols: Int64[np.ndarray, " written"]


def _normal_form(logic: LogicCT) -> _HostNormalForm:
    form = logic.rules
    others = [form.fan_outs, form.nullary.parent, logic.empty_labels, form.symbols]
    *columns, fan_outs, loaded, empty, symbols = download([*form.binary, *form.unary, *others])
    binary, unary = np.stack(columns[: len(form.binary)]), np.stack(columns[len(form.binary) :])
    parent, left, right, shape, term = np.concatenate([binary, unary], 1)
    right[len(form.binary.parent) :] = NO_CHILD
    shapes = form.shapes
    if not logic.inputs.components:  # as if there were one, in which no label is active
        fan_outs, shapes = np.zeros((form.labels, 1), np.int64), [((),)] * len(shapes)
    constituent = np.arange(form.labels) < logic.written_labels
    rules = RuleList(parent, left, right, shape, shapes, fan_outs, constituent)
    return _HostNormalForm(rules, term, np.union1d(loaded, empty[empty >= 0]), symbols)


def _over_labels(
    rules: RuleList,
    kept: Int64[np.ndarray, " rules"],
    labels: Int64[np.ndarray, " labels"],
    renumbered: Int64[np.ndarray, " all_labels+1"],
) -> RuleList:
    """Some of the rules, over just `labels`. A chart needs a label even if nothing matched."""
    fan_outs, constituent = rules.fan_outs[labels], rules.constituent[labels]
    if not len(labels):
        fan_outs, constituent = np.eye(1, fan_outs.shape[1], dtype=np.int64), np.zeros(1, bool)
    parent, left, right = (renumbered[c[kept]] for c in (rules.parent, rules.left, rules.right))
    return RuleList(parent, left, right, rules.shape[kept], rules.shapes, fan_outs, constituent)
