"""A logic's normal form and inputs, as the rule list and the seeds of a dense chart."""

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


class InferenceOrigins(NamedTuple):
    """What each of the chart's rules, and then each of its seeds, stands for in the logic."""

    term: Int64[np.ndarray, " inferences"]  # of the normal form, or NO_TERM
    null_child: Int64[np.ndarray, " inferences"]  # a child that covers no word, or NO_CHILD
    null_is_left: Bool[np.ndarray, " inferences"]
    children: Int64[np.ndarray, " inferences"]  # how many are items of the chart


class DenseLayout(NamedTuple):
    """A rule from a word to a label is a seed here, so that most words need no slot in a cell."""

    rules: RuleList
    tables: RuleTables
    inputs: SeededInputs
    origins: InferenceOrigins
    seed_arc: Int64[np.ndarray, " seeds"]
    label_origin: Int64[np.ndarray, " labels"]  # the logic's label
    start: int  # the logic's label
    has_nulls: bool  # whether some label may cover no word
    seed_repeats: Bool[np.ndarray, " seeds"]  # its arc has the word and the nodes of an earlier one
    other_scans: int  # the arcs that are not among the seeds which do not repeat

    @classmethod
    def of(cls, logic: LogicCT) -> "DenseLayout":
        normal, terms, nulls, symbols = _normal_form(logic)
        inputs = logic.inputs
        arc_label, sentence, begin, end, lengths = download(
            [logic.arc_labels, inputs.sentence, inputs.start, inputs.end, inputs.lengths]
        )
        lengths = lengths if inputs.components else np.zeros((len(inputs), 1), np.int64)
        arcs = np.flatnonzero(arc_label >= 0)
        nonempty = without_empty_pieces(normal, np.unique(arc_label[arcs]), nulls)
        rules, origin = nonempty.rules, nonempty.origin

        # A word has just one variant.
        is_word = (origin >= logic.written_labels) & (origin < len(symbols))
        words = np.searchsorted(origin, arc_label[arcs])
        lexical = is_word[rules.left] & (rules.right == NO_CHILD)
        kept, by_word = np.flatnonzero(~lexical), np.flatnonzero(lexical)
        # The sparse chart breaks ties by the left child, the right child and the term.
        kept = kept[np.lexsort((terms[nonempty.source[kept]], rules.right[kept], rules.left[kept]))]
        by_word = by_word[np.argsort(rules.left[by_word], kind="stable")]
        owners, members = list_members(run_offsets(rules.left[by_word], len(origin)), words)
        used = np.zeros(len(origin) + 1, dtype=bool)
        used[rules.parent] = used[rules.left[kept]] = used[rules.right[kept]] = True
        slotted = np.flatnonzero(used[words])
        seed_arc = arcs[np.concatenate([owners, slotted])]
        order = np.argsort(seed_arc, kind="stable")
        seed_arc = seed_arc[order]
        seed_label = np.concatenate([rules.parent[by_word[members]], words[slotted]])[order]
        # A word that is a seed itself takes the last of these rules, which does nothing.
        seed_rule = np.concatenate([by_word[members], np.full(len(slotted), len(lexical))])[order]
        chosen = np.concatenate([kept, seed_rule])
        origins = InferenceOrigins(
            term=np.append(terms[nonempty.source], NO_TERM)[chosen],
            null_child=np.append(nonempty.null_child, NO_CHILD)[chosen],
            null_is_left=np.append(nonempty.null_is_left, False)[chosen],
            children=np.concatenate([1 + (rules.right[kept] != NO_CHILD), seed_rule * 0]),
        )

        repeats = np.ones(len(arc_label), dtype=bool)
        repeats[distinct_rows(sentence, arc_label + 1, begin, end)[1]] = False

        labels = np.flatnonzero(used[:-1])
        renumbered = np.append(used[:-1].cumsum() - 1, NO_CHILD)
        listed = _over_labels(rules, kept, labels, renumbered)
        label_origin = origin[labels] if len(labels) else np.array([NO_LABEL])
        start_symbol = logic.index.label_ids.get(logic.start, -1)
        start = int(np.append(np.flatnonzero(symbols == start_symbol), NO_LABEL)[0])
        goals = np.full(len(lengths), NO_GOAL)
        for label in np.flatnonzero(origin[labels] == start):
            goals[(listed.fan_outs[label] == (lengths > 0)).all(1)] = label
        seed_label, spans = renumbered[seed_label], np.stack([begin, end], 1)[seed_arc]
        seeded = SeededInputs(lengths, goals, sentence[seed_arc], seed_label, spans)
        return cls(
            rules=listed,
            tables=RuleTables.of(listed, seeded.wide_seed_labels),
            inputs=seeded,
            origins=origins,
            seed_arc=seed_arc,
            label_origin=label_origin,
            start=start,
            has_nulls=len(nulls) > 0,
            seed_repeats=repeats[seed_arc],
            other_scans=len(arcs) - int((~repeats[arcs[slotted]]).sum()),
        )


def _normal_form(logic: LogicCT) -> tuple[RuleList, np.ndarray, np.ndarray, np.ndarray]:
    """On the host: the rules with children, their terms, the null axioms' labels, the symbols."""
    form = logic.rules
    *columns, fan_outs, loaded, empty, symbols = download(
        [
            *form.binary,
            *form.unary,
            form.fan_outs,
            form.nullary.parent,
            logic.empty_labels,
            form.symbols,
        ]
    )
    binary, unary = np.stack(columns[:5]), np.stack(columns[5:])
    parent, left, right, shape, term = np.concatenate([binary, unary], 1)
    right[binary.shape[1] :] = NO_CHILD
    shapes = form.shapes
    if not logic.inputs.components:  # as if there were one, in which no label is active
        fan_outs, shapes = np.zeros((form.labels, 1), np.int64), [((),)] * len(shapes)
    constituent = np.arange(form.labels) < logic.written_labels
    rules = RuleList(parent, left, right, shape, shapes, fan_outs, constituent)
    return rules, term, np.union1d(loaded, empty[empty >= 0]), symbols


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
