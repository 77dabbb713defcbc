"""Each of the steps T2 to T5, against enumeration on a few lines."""

import itertools
import math
from collections import Counter

import pytest
import torch

from tensorparse.alignment.hierarchical.aligner import HierarchicalAligner
from tensorparse.alignment.words.aligner import Aligner
from tensorparse.errors import InputError
from tensorparse.formats.multitrees import parse_multitree
from tensorparse.runtime.checkpoints import Checkpoint
from tensorparse.runtime.numbered_text import NumberedText
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Production, Terminal
from tensorparse.translation.extraction.linked_text import LinkColumns, LinkedText
from tensorparse.translation.steps import StepFiles
from tensorparse.translation.syntactic import multitreebank, reestimation
from tensorparse.translation.syntactic.counting import count_productions
from tensorparse.translation.syntactic.multitreebank import align_hierarchically, labelled_spans
from tensorparse.translation.syntactic.source_parser import parse_along_links, source_grammar

TREEBANK = [
    parse_multitree(tree)
    for tree in 3
    * [
        "(S (NP (DT The) (NN dog)) (VP (VB sees) (NP (DT the) (JJ red) (NN cat))))",
        "(S (NP (NN Pat)) (VP (VB sees) (NP (DT the) (NN dog) (NN house))))",
    ]
]
# A swap, unlinked words on either side, a word with two links, and a line that is repeated.
LINES = [
    ("the dog sees the red cat", "le chien voit le chat rouge", "00 11 22 33 45 54"),
    ("the cat sees the dog", "chat y voit le chien là", "10 22 33 44"),
    ("pat sees the dog house", "pat la niche voit", "00 13 21 32 42"),
    ("the red dog sees pat", "le chien rouge voit pat", "00 12 21 33 44"),
    ("the red dog sees pat", "le chien rouge voit pat", "00 12 21 33 44"),
    ("pat sees the red cat", "pat voit le rouge chat", "00 11 22 33 44"),
]
ROWS = [(source.split(), target.split()) for source, target, _ in LINES]
LINKS = [[(int(i), int(j)) for i, j in links.split()] for _, _, links in LINES]


@pytest.fixture(scope="module")
def grammar():
    return source_grammar(TREEBANK, lowercase=True)[0]


@pytest.fixture(scope="module")
def aligner():
    return HierarchicalAligner(Aligner.train(ROWS, passes=(2, 0, 0)))


@pytest.fixture(scope="module")
def multitrees(grammar, aligner):
    return aligner.multitrees(ROWS, trees=parse_along_links(grammar, ROWS, LINKS), links=[LINKS])


@pytest.fixture(scope="module")
def multitreebank_of_lines(grammar, aligner, tmp_path_factory):
    corpus = LinkedText(NumberedText(ROWS, 2), [LinkColumns.of(LINKS)], torch.device("cpu"))
    files = StepFiles(tmp_path_factory.mktemp("steps"), kept=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(multitreebank, "BLOCK_WORDS", 40)
        blocks, _ = align_hierarchically(aligner, grammar, corpus, files, "", False)
    assert len(blocks) == 2
    return corpus, blocks


def brackets(tree):
    return {spans[0].intervals[0] for _, spans in tree.spans()}


def test_the_parse_follows_the_treebank_unless_the_links_cross_it(grammar):
    row = (["pat", "sees", "the", "dog"], list("abcd"))
    straight, object_apart = [(0, 0), (1, 1), (2, 2), (3, 3)], [(0, 2), (1, 1), (2, 3), (3, 0)]
    free, forced = parse_along_links(grammar, [row, row], [straight, object_apart])
    assert {(1, 4), (2, 4)} <= brackets(free)
    assert {(0, 2), (0, 3)} <= brackets(forced)


def test_trees_with_gaps_are_left_out():
    gapped = parse_multitree("(S [1,2,1] (VP [1;2] (VB saw) (RB early)) (NP (NN kim)))")
    grammar, trees = source_grammar([gapped, *TREEBANK], lowercase=False)
    assert trees == len(TREEBANK) and "Pat" in grammar.table.words
    with pytest.raises(InputError, match="trees without gaps"):
        source_grammar([gapped], lowercase=False)


def test_the_table_of_nodes_has_the_spans_of_the_multitrees(multitrees):
    for tree in multitrees:
        expected = {
            (*source.intervals[0], *target.intervals[0])
            for node, (source, target) in tree.spans()
            if isinstance(node, Multitree) and None not in node.label
        }
        assert sorted(node[1:] for node in labelled_spans(tree)) == sorted(expected)
    # The noun and its phrase cover the same words, and the phrase is the higher.
    labels = [node.label for node in labelled_spans(multitrees[3])]
    assert labels == ["S", "NP", "DT", "@NP", "JJ", "NN", "VP", "VB", "NP"]


def holds_its_links(a, b, c, d, links):
    return all((a <= i < b) == (c <= j < d) for i, j in links)


def is_below(lower, upper):
    within = all(upper[k] <= lower[k] and lower[k + 1] <= upper[k + 1] for k in (1, 3))
    return within and lower != upper


def occurrences(tree, row, links):
    """Every node with at most two lower ones cut out, and whether those are all its children."""
    nodes = [node for node in labelled_spans(tree) if holds_its_links(*node[1:], links)]
    for root in nodes:
        below = [node for node in nodes if is_below(node, root)]
        children = tuple(node for node in below if not any(is_below(node, x) for x in below))
        for cut in itertools.chain(*(itertools.combinations(below, n) for n in range(3))):
            if len(cut) == 2 and is_below(cut[1], cut[0]):
                continue
            sides = [[], []]
            for side, words, k, other in zip(sides, row, (1, 3), (None, "λ"), strict=True):
                for position in range(root[k], root[k + 1]):
                    owners = [node for node in cut if node[k] <= position < node[k + 1]]
                    if not owners:
                        side.append(words[position])
                    elif owners[0][k] == position:
                        side.append((other or owners[0].label, cut.index(owners[0])))
            if len(sides[0]) <= 5 and len(sides[1]) <= 7:
                yield Production.coindexed((root.label, "λ"), *sides), cut == children


def test_counts_and_relative_frequencies_equal_enumeration(multitrees, multitreebank_of_lines):
    found = [x for line in zip(multitrees, ROWS, LINKS, strict=True) for x in occurrences(*line)]
    counts, minimal = Counter(own for own, _ in found), {own for own, least in found if least}
    links = {own: sum(not isinstance(x, Terminal) for x in own.children) for own in counts}
    kept = {own: n for own, n in counts.items() if n > 1 or own in minimal or links[own] < 2}
    assert len(kept) < len(counts)

    productions = count_productions(*multitreebank_of_lines)
    listed = list(productions.table())
    assert dict(zip(listed, productions.counts.tolist(), strict=True)) == kept
    assert set(itertools.compress(listed, productions.minimal)) == minimal
    totals = {own.lhs: sum(n for x, n in kept.items() if x.lhs == own.lhs) for own in kept}
    expected = [kept[own] / totals[own.lhs] for own in listed]
    assert productions.log_probabilities.exp().tolist() == pytest.approx(expected)


def derivations(weighted, label, row, links, spans):
    """Each derivation of two spans from a label, as the numbers of its productions."""
    if not holds_its_links(*spans[0], *spans[1], links):
        return
    for number, production in weighted.get(label, ()):
        sides = zip(production.arrays, row, spans, strict=True)
        options = [list(matches(production, piece, words, *own)) for (piece,), words, own in sides]
        for source, target in itertools.product(*options):
            below = [
                derivations(
                    weighted, production.children[k - 1], row, links, (source[k], target[k])
                )
                for k in source
            ]
            for parts in itertools.product(*below):
                yield [number, *itertools.chain(*parts)]


def matches(production, piece, words, start, end):
    """The ways to lay one side over a span, as a span for each nonterminal."""
    if not piece or start == end:
        yield from [{}] * (not piece and start == end)
    elif isinstance(child := production.children[piece[0] - 1], Terminal):
        if words[start] == child.word:
            yield from matches(production, piece[1:], words, start + 1, end)
    else:
        for stop in range(start + 1, end + 1):
            for rest in matches(production, piece[1:], words, stop, end):
                yield {piece[0]: (start, stop)} | rest


def test_an_iteration_of_t5_equals_em_over_enumerated_derivations(multitreebank_of_lines):
    before, tallies = count_productions(*multitreebank_of_lines), []
    listed, weights = list(before.table()), before.log_probabilities.exp().tolist()
    by_label = {}
    for number, production in enumerate(listed):
        if before.minimal[number] or before.counts[number] > 1:
            by_label.setdefault(production.lhs, []).append((number, production))
    # Every line is short enough to be one piece, and its root is S.
    uses, log_likelihood = Counter(), 0.0
    for row, links in zip(ROWS, LINKS, strict=True):
        found = list(derivations(by_label, ("S", "λ"), row, links, [(0, len(x)) for x in row]))
        probabilities = [math.prod(weights[number] for number in own) for own in found]
        log_likelihood += math.log(sum(probabilities))
        for own, probability in zip(found, probabilities, strict=True):
            for number in own:
                uses[number] += probability / sum(probabilities)
    totals = {label: sum(uses[number] for number, _ in own) for label, own in by_label.items()}
    expected = [
        0.9 * uses[number] / totals[production.lhs] + 0.1 * weights[number]
        for number, production in enumerate(listed)
    ]

    def after(iterations):
        return reestimation.reestimate(
            before,
            *multitreebank_of_lines,
            iterations,
            Checkpoint(None, {}),
            lambda _, tally, resumed: tallies.append(tally),
        )

    assert after(1).log_probabilities.exp().tolist() == pytest.approx(expected, rel=1e-4)
    assert tallies.pop()[:3] == pytest.approx((log_likelihood, len(ROWS), 0), rel=1e-5)
    after(3)
    first, second, third = (tally.log_likelihood for tally in tallies)
    assert first < second < third
