"""Extraction against a reading of the definitions that loops over spans."""

import math
import random
import re
from collections import Counter
from functools import cache
from itertools import combinations, groupby, product

import pytest
import torch

from tensorparse.dense.fused.choice import kernels
from tensorparse.formats import disk_columns
from tensorparse.runtime.numbered_text import NumberedText
from tensorparse.structures.lattice import Lattice
from tensorparse.structures.production import COPY, Production, Terminal
from tensorparse.structures.table import ProductionTable
from tensorparse.translation.extraction import counting, distant_links, reestimation, sorted_runs
from tensorparse.translation.extraction import fragments as fragments_module
from tensorparse.translation.extraction.distant_links import DistantLinks
from tensorparse.translation.extraction.fragments import Fragments
from tensorparse.translation.extraction.lexical_weights import LexicalWeights
from tensorparse.translation.extraction.linked_text import LinkColumns, LinkedText
from tensorparse.translation.extraction.multiforest import Limits
from tensorparse.translation.extraction.rules import grammar_for
from tensorparse.translation.extraction.sides import GAP, PADDING

CPU = torch.device("cpu")
LIMITS = Limits(span=5, symbols=4, other_symbols=5, slack=2)
WIDER = Limits(span=6, symbols=5, other_symbols=6, slack=1)


def linked(rows, links):
    return LinkedText(NumberedText(rows, len(rows[0])), list(map(LinkColumns.of, links)), CPU)


@pytest.fixture
def count(tmp_path, monkeypatch):
    """Counts by the given links alone, in many blocks, runs and partitions, all on disk."""
    monkeypatch.setattr(distant_links, "LEAST_LINES", math.inf)
    monkeypatch.setattr(counting, "BLOCK_WORDS", 48)
    monkeypatch.setattr(counting, "RUN_BLOCKS", 2)
    monkeypatch.setattr(sorted_runs, "PARTITION_BYTES", 2**14)
    monkeypatch.setattr(fragments_module, "_HELD", 0)
    monkeypatch.setattr(disk_columns, "WINDOW", 100)

    def run(rows, links, limits, iterations=0, brackets=None, fan_out=1):
        corpus = linked(rows, links)
        counter = counting.FragmentCounter(corpus, limits, tmp_path, brackets, fan_out=fan_out)
        counter.count(iterations, tmp_path / "table")
        return Fragments.open(counter.corpus.vocabulary, tmp_path / "table")

    return run


def random_corpus(seed, components, lines=25, disorder=1.2):
    rng = random.Random(seed)
    rows, links = [], [[] for _ in range(components - 1)]
    for _ in range(lines):
        size = rng.randint(0, 7)
        rows.append([rng.choices("ab", k=size)])
        for column in links:
            order = sorted(range(size), key=lambda i: i + rng.uniform(-disorder, disorder))
            rows[-1].append(rng.choices("xy", k=size + rng.randint(0, 1)))
            column.append([(i, j) for j, i in enumerate(order) if rng.random() < 0.85])
            if size and rng.random() < 0.3:
                column[-1].append((rng.randrange(size), rng.randrange(size)))
    return rows, links


def crossed(seed, components):
    """Lines with far moves. Half of them occur twice, so that all their fragments are kept."""
    rows, links = random_corpus(seed, components, 12, disorder=2.5)
    return rows + rows[::2], [column + column[::2] for column in links]


def constituents(row, links, limits):
    """Maps each tuple of spans to its number of unlinked words at the edges."""
    linked = [{i for pairs in links for i, _ in pairs}, *({j for _, j in pairs} for pairs in links)]
    found = {}
    for first in combinations(range(len(row[0]) + 1), 2):
        choices = [
            [
                span
                for span in combinations(range(len(words) + 1), 2)
                if all((i in range(*first)) == (j in range(*span)) for i, j in pairs)
                and any(j in range(*span) for _, j in pairs)
            ]
            for words, pairs in zip(row[1:], links, strict=True)
        ]
        for spans in product([first], *choices):
            inside = [sorted(linked[d] & set(range(*span))) for d, span in enumerate(spans)]
            hulls = [words[-1] + 1 - words[0] for words in inside]
            slack = sum(end - start for start, end in spans) - sum(hulls)
            fits = first[1] - first[0] <= limits.span and max(hulls) <= limits.span * 3 // 2
            if slack <= limits.slack and fits:
                found[spans] = slack
    return found


def constituents_with_a_gap(row, links, limits):
    """Tuples of d-spans, each as its boundaries, from every set of the pivot's linked words."""
    linked = [{i for pairs in links for i, _ in pairs}, *({j for _, j in pairs} for pairs in links)]
    for size in range(1, len(linked[0]) + 1):
        for chosen in combinations(sorted(linked[0]), size):
            images = [{j for i, j in pairs if i in chosen} for pairs in links]
            both = zip(links, images, strict=True)
            if not all(images) or any(
                j in own and i not in chosen for x, own in both for i, j in x
            ):
                continue
            dspans = []
            for words, own in zip(linked, [chosen, *images], strict=True):
                runs = [
                    list(run) for is_own, run in groupby(sorted(words), own.__contains__) if is_own
                ]
                dspans.append(tuple(bound for run in runs for bound in (run[0], run[-1] + 1)))
            widths = [dspan[-1] - dspan[0] for dspan in dspans]
            fits = widths[0] <= limits.span and max(widths) <= limits.span * 3 // 2
            if fits and set(map(len, dspans)) == {2, 4}:
                yield tuple(dspans)


def pieces(dspan):
    return list(zip(dspan[::2], dspan[1::2], strict=True))


@cache
def covered(dspan):
    return {position for piece in pieces(dspan) for position in range(*piece)}


def has_gap(node):
    return any(len(dspan) > 2 for dspan in node)


def is_input(side):
    """At most two stretches without words, where only a child in another's gap touches anything."""
    text = "".join(str(x) if x in (1, 2, ";") else "w" for x in side)
    apart = re.sub(r"(?<=1)(w*)2(?=w*1)|(?<=2)(w*)1(?=w*2)", "w", text)
    return len(re.findall("[^w]+", text)) <= 2 and not re.search("[^w][^w]", apart)


def edges(row, links, limits, fan_out=1):
    """Yields (fragment, the positions of its words in the first component, root, children)."""
    nodes = constituents(row, links, limits)
    if fan_out == 2:
        nodes |= dict.fromkeys(constituents_with_a_gap(row, links, limits), 0)
    tight = sorted(node for node, slack in nodes.items() if not slack)
    for root in nodes:
        within = [child for child in tight if covered(child[0]) <= covered(root[0])]
        apart = (x for x in combinations(within, 2) if not covered(x[0][0]) & covered(x[1][0]))
        for children in [(), *zip(within), *apart]:
            # Only a tight root has a child with a gap, and only one.
            if sum(map(has_gap, children)) > (not nodes[root]):
                continue
            sides = []
            for d, words in enumerate(row):
                side = {p: words[p] for p in covered(root[d])} | dict.fromkeys(root[d][1:-1:2], ";")
                for number, child in enumerate(children, 1):
                    side = {p: x for p, x in side.items() if p not in covered(child[d])}
                    side |= dict.fromkeys(child[d][::2], number)
                sides.append(dict(sorted(side.items())))
            own = tuple(p for p, symbol in sides[0].items() if symbol == row[0][p])
            small = len(sides[0]) <= limits.symbols and max(map(len, sides)) <= limits.other_symbols
            anchored = all(any(i in own for i, _ in pairs) for pairs in links)
            if small and anchored and is_input(sides[0].values()):
                yield tuple(tuple(side.values()) for side in sides), own, root, children


def lines_of(rows, links):
    return zip(rows, zip(*links, strict=True), strict=True)


def listed(fragments):
    rows = torch.arange(len(fragments))
    names = dict(enumerate(fragments.vocabulary)) | {GAP: ";"}
    columns = [
        [
            tuple(names.get(x, -x) for x in side if x != PADDING)
            for side in fragments.side(rows, d).tolist()
        ]
        for d in range(fragments.components)
    ]
    return list(zip(*columns, strict=True))


def unnumbered(side):
    """Each child as its number of pieces."""
    return tuple(symbol if isinstance(symbol, str) else side.count(symbol) for symbol in side)


def uses_a_gap(fragment):
    return any(";" in side or 2 in unnumbered(side) for side in fragment)


@pytest.mark.parametrize("choice", ["tensors", "fused"])
@pytest.mark.parametrize(
    "seed, components, fan_out", [(0, 2, 1), (1, 2, 1), (2, 3, 1), (3, 2, 2), (4, 3, 2)]
)
def test_counts_equal_enumeration(seed, components, fan_out, choice, count):
    rows, links = random_corpus(seed, components, 40) if fan_out == 1 else crossed(seed, components)
    limits = LIMITS if fan_out == 1 else WIDER
    expected, tight = Counter(), set()
    for row, pairs in lines_of(rows, links):
        slack, all_edges = (
            constituents(row, pairs, limits),
            list(edges(row, pairs, limits, fan_out)),
        )
        tight |= {fragment for fragment, _, root, _ in all_edges if not slack.get(root)}
        places = {(fragment, own[0]) for fragment, own, *_ in all_edges}
        expected.update(fragment for fragment, _ in places)
    with kernels(choice):
        fragments = count(rows, links, limits, fan_out=fan_out)

    found = listed(fragments)
    plain = {f for f in expected if 1 not in f[0] or (2 not in f[0] and f in tight)}
    kept = {f: n for f, n in expected.items() if n > 1 or (f in plain and not uses_a_gap(f))}
    for d in range(components if fan_out == 2 else 0):
        assert any(";" in f[d] for f in kept) and any(f[d].count(1) == 2 for f in kept)
    assert any(2 in fragment[0] for fragment in kept) and len(kept) < len(expected)
    assert sorted(
        zip(found, fragments.columns["count"][:].tolist(), strict=True), key=repr
    ) == sorted(kept.items(), key=repr)
    for d in range(components):
        totals = Counter(unnumbered(fragment[d]) for fragment in expected.elements())
        wanted = [totals[unnumbered(fragment[d])] for fragment in found]
        assert fragments.columns[f"side_count_{d}"][:].tolist() == wanted


def test_lexical_weights_by_hand(count):
    rows = [[["a", "b"], ["x", "y", "z"]], [["a"], ["y"]], [["c", "a"], ["x"]]]
    links = [[[(0, 0), (1, 0), (1, 1)], [(0, 0)], [(1, 0)]]]
    block = (corpus := linked(rows, links)).block(range(3))
    # a has the links x, y, x; b has x, y; the one unlinked word of the second side is z.
    weights = LexicalWeights(corpus, [block]).of_words(block, 1, given=0).exp().tolist()
    assert weights == pytest.approx([(2 / 3 + 1 / 2) / 2, 1 / 2, 1, 1 / 3, 2 / 3])
    fragments = count(rows, links, Limits())
    row = listed(fragments).index((("a", "b"), ("x", "y")))
    assert fragments.columns["lexical_1_0"][:][row].exp().item() == pytest.approx(7 / 24, rel=1e-2)


def test_bracketed_fragments_are_those_of_the_given_multitree(count):
    rows, links = [[["a", "b", "c"], ["x", "y", "z"]]], [[[(0, 0), (1, 1), (2, 2)]]]
    brackets = [[(0, 1), (1, 2), (2, 3), (1, 3), (0, 3)]]
    fragments = count(rows, links, Limits(), brackets=brackets)
    sides = (sides[0] for sides in listed(fragments))
    shares = dict(zip(sides, fragments.columns["bracketed"][:].tolist(), strict=True))
    assert {side for side, share in shares.items() if not share} == {("a", "b"), (1, "b")}


@pytest.mark.parametrize("iterations, fan_out", [(1, 1), (3, 1), (2, 2)])
def test_reestimation_equals_a_sum_over_derivations(iterations, fan_out, count):
    limits = Limits(span=4, symbols=4, other_symbols=5, slack=0)
    rows, links = random_corpus(3, 2, 12) if fan_out == 1 else crossed(3, 2)
    # An occurrence is its line, its first word and its fragment.
    lines = [
        (
            row,
            [
                ((number, own[0], f), root, children)
                for f, own, root, children in edges(row, pairs, limits, fan_out)
            ],
        )
        for number, (row, pairs) in enumerate(lines_of(rows, links))
    ]
    uses = Counter({occurrence for _, found in lines for occurrence, *_ in found})

    def by_fragment(uses):
        totals = Counter()
        for (*_, fragment), times in uses.items():
            totals[fragment] += times
        return totals

    def weight(occurrence):
        fragment = occurrence[-1]
        words = sum(symbol not in (1, 2, ";") for side in fragment for symbol in side)
        share = math.exp(reestimation._LOG_SHARE_PER_WORD * words)
        return (counts[fragment] - uses[occurrence] + share) / all_uses

    def trees(node, found):
        for occurrence, root, children in found:
            if root == node:
                for parts in product(*(list(trees(child, found)) for child in children)):
                    yield sum(parts, [occurrence])

    def covers(end, found):
        if not end:
            yield 1.0, []
            return
        for before, used in covers(end - 1, found):
            yield before * math.exp(reestimation._LOG_SKIP), used
        for node in {root for _, root, _ in found if root[0][1] == end and not has_gap(root)}:
            for (before, used), tree in product(covers(node[0][0], found), trees(node, found)):
                yield before * math.prod(map(weight, tree)), used + tree

    for _ in range(iterations):
        counts, all_uses, next_uses = by_fragment(uses), uses.total(), Counter()
        for row, found in lines:
            derivations = list(covers(len(row[0]), found))
            total = sum(value for value, _ in derivations)
            for value, used in derivations:
                for occurrence in used:
                    next_uses[occurrence] += value / total
        uses = next_uses

    fragments, expected = count(rows, links, limits, iterations, None, fan_out), by_fragment(uses)
    assert any(expected[f] > 1e-3 and uses_a_gap(f) for f in listed(fragments)) == (fan_out == 2)
    used = (fragments.columns["used"][:].float() * fragments.columns["count"][:]).tolist()
    assert used == pytest.approx([expected[f] for f in listed(fragments)], rel=2e-3, abs=1e-5)


def one_hole_a_stretch(side):
    runs = groupby(side, (1, 2, ";").__contains__)
    return [symbol for is_hole, run in runs for symbol in ([1] if is_hole else run)]


def matches(side, words):
    if not side or not words:
        return not side and not words
    if side[0] not in (1, 2, ";"):
        return side[0] == words[0] and matches(side[1:], words[1:])
    return any(matches(side[1:], words[n:]) for n in range(1, len(words) + 1))


@pytest.mark.parametrize("fan_out", [1, 2])
@pytest.mark.parametrize("component", [0, 1])
def test_exactly_the_matching_fragments_are_found(component, fan_out, count):
    corpus = random_corpus(4, 2) if fan_out == 1 else crossed(4, 2)
    fragments = count(*corpus, LIMITS, fan_out=fan_out)
    sentences = [list("abbqa" if component == 0 else "xyyqx"), []]
    spans = [words[i:j] for words in sentences for i, j in combinations(range(len(words) + 1), 2)]
    expected = [
        len(side) <= 4
        and is_input(side)
        and any(matches(one_hole_a_stretch(side), span) for span in spans)
        for side in (sides[component] for sides in listed(fragments))
    ]
    assert any(expected) and not all(expected)
    rows = [row for row, wanted in enumerate(expected) if wanted]
    assert fragments.matching(component, sentences, 10, 4).tolist() == rows

    lattice = Lattice([(0, 1, sentences[0][0]), (1, 2, "q")])
    sides = [sides[component] for sides in listed(fragments)]
    rows = [
        k
        for k, side in enumerate(sides)
        if len(side) < 4
        and set(side) <= {1, 2, ";", sentences[0][0]}
        and (fan_out == 1 or is_input(side))
    ]
    assert rows and fragments.matching(component, [lattice], 10, 3).tolist() == rows


@pytest.mark.parametrize("fan_out", [1, 2])
def test_groups_of_two_components_have_the_count_of_all_their_fragments(fan_out, count):
    corpus = random_corpus(5, 3, 40) if fan_out == 1 else crossed(5, 3)
    fragments = count(*corpus, LIMITS, fan_out=fan_out)
    found, totals = listed(fragments), Counter()

    def group(sides):
        orders = [[symbol for symbol in side if isinstance(symbol, int)] for side in sides[1:]]
        return unnumbered(sides[1]), unnumbered(sides[2]), orders[0][:1] == orders[1][:1]

    for sides, times in zip(found, fragments.columns["count"][:].tolist(), strict=True):
        totals[group(sides)] += times
    rows = torch.arange(0, len(fragments), 3)
    assert fragments.group(rows, [2, 1])[1].tolist() == [totals[group(s)] for s in found[::3]]


@pytest.mark.parametrize(
    "components, inputs, fan_out",
    [(2, [0], 1), (2, [1], 1), (3, [2], 1), (3, [0, 1], 1), (2, [1], 2), (3, [0, 1], 2)],
)
def test_productions_are_the_fragments_in_normal_form(components, inputs, fan_out, count):
    rows, links = random_corpus(5, components, 40) if fan_out == 1 else crossed(4, components)
    fragments = count(rows, links, LIMITS, fan_out=fan_out)
    grammar = grammar_for(fragments, {d: [row[d] for row in rows] for d in inputs}, 4)
    link = ("X",) * components
    notation = {1: ("X", 1), 2: ("X", 2), ";": None}
    written = {
        Production.coindexed(link, *([notation.get(x, x) for x in side] for side in sides)): n
        for sides, n in zip(listed(fragments), fragments.columns["count"][:].tolist(), strict=True)
    }
    checked = 0
    for production, features in zip(grammar.table, grammar.features, strict=True):
        if production.lhs == link and Terminal(0, COPY) not in production.children:
            assert math.exp(features.get("Count", 0)) == pytest.approx(written[production], 1e-5)
            checked += 1
    assert checked > 100
    # A table from the productions works out every label's fan-outs by itself.
    table, again = grammar.table, ProductionTable.from_productions(grammar.table)
    assert labels_of(table) == labels_of(again)
    assert max(max(label.fan_outs) for label in labels_of(table)) == fan_out


def labels_of(table):
    is_word = [x for number in table.pattern.tolist() for x in table.patterns[number].terminals]
    children = table.symbols[~torch.tensor(is_word)]
    return [table.labels[number] for number in torch.cat([table.lhs, children]).tolist()]


def test_a_particle_is_linked_to_its_verb_and_a_filler_to_nothing():
    lines = [("calls", "ruft", "an"), ("sees", "sieht", "ja"), ("calls", "ruft", "an")] * 2
    rows = [[[verb, "Pat"], [stem, "Pat", last, "so"]] for verb, stem, last in lines]
    corpus = linked(rows, [[[(0, 0), (1, 1)]] * 6])
    completed = DistantLinks(corpus).added_to(corpus.block(range(6)))
    # "ja" is seen too seldom, and "so" comes with every word.
    given = [[(0, 0), (1, 1), *[(0, 2)] * (verb == "calls")] for verb, *_ in lines]
    assert completed.links[0].tolist() == linked(rows, [given]).block(range(6)).links[0].tolist()
