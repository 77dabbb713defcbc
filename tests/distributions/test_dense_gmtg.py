import functools
import itertools
import math

import pytest
import torch
from torch.testing import assert_close

from tensorparse.distributions.dense_gmtg import DenseGMTG
from tensorparse.errors import ChartTooLarge, InputError
from tensorparse.grammar.grammar import Grammar
from tensorparse.parser.parser import parse
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Production, Terminal
from tests.distributions.binary_trees import normal
from tests.distributions.enumeration import AgainstEnumeration, grad, leaves, seeded
from tests.distributions.invariants import Invariants


def arrangement(parts):
    """The precedence array of children that cover these sets of positions."""
    pieces = []
    owners = {position: child for child, part in enumerate(parts, 1) for position in part}
    for position, child in sorted(owners.items()):
        if position - 1 not in owners:
            pieces.append([child])
        elif pieces[-1][-1] != child:
            pieces[-1].append(child)
    return tuple(map(tuple, pieces))


def key_of(arrays):
    return "/".join(";".join(",".join(map(str, p)) for p in array) or "_" for array in arrays)


class AnyGMTG(AgainstEnumeration):
    """The enumeration cuts a set of words in two in every way, and looks up the arrangement."""

    keys = ()
    labels = {}

    def lengths(self, size):
        raise NotImplementedError

    def scores(self, size, generator):
        def normal(*shape):
            return torch.randn(shape, generator=generator, dtype=torch.float64)

        lengths = torch.tensor(self.lengths(size))
        batch, components = lengths.shape
        terms = [
            normal(
                batch, longest, self.labels.get(tuple(int(c == d) for c in range(components)), 1)
            )
            for d, longest in enumerate(lengths.amax(0).tolist())
        ]
        rules = []
        for number, key in enumerate(self.keys):
            texts = key.split("/")
            kinds = [tuple(0 if text == "_" else 1 + text.count(";") for text in texts)]
            kinds += [tuple(text.count(child) for text in texts) for child in "12"]
            shared = [] if number % 2 else [batch]
            rules.append(normal(*shared, *(self.labels.get(kind, 1) for kind in kinds)))
        return (*terms, *rules, normal(self.labels.get((1,) * components, 1))), lengths

    def build(self, scores, lengths):
        terms, rules = scores[: -len(self.keys) - 1], scores[-len(self.keys) - 1 : -1]
        return DenseGMTG(terms, dict(zip(self.keys, rules, strict=True)), scores[-1], lengths)

    def derivations(self, scores, lengths, b):
        components = range(lengths.shape[1])
        rules = {
            key: own[b] if own.dim() == 4 else own
            for key, own in zip(self.keys, scores[len(components) : -1], strict=True)
        }

        def arrays_of(*children):
            return tuple(
                arrangement([[i for c, i in child if c == d] for child in children])
                for d in components
            )

        def node(label, arrays, *children):
            return Multitree(tuple(label if array else None for array in arrays), arrays, children)

        @functools.cache
        def over(words):
            if len(words) == 1:
                (d, i), *_ = words
                own = enumerate(scores[d][b, i])
                return [(x, node(x, arrays_of(words), Terminal(d, i)), s) for x, s in own]
            found = []
            for size in range(len(words) - 1):
                for rest in itertools.combinations(words[1:], size):
                    first = (words[0], *rest)
                    second = tuple(word for word in words if word not in first)
                    arrays, swapped = arrays_of(first, second), key_of(arrays_of(second, first))
                    rule = rules[swapped].mT if swapped in rules else rules.get(key_of(arrays))
                    if rule is None:
                        continue
                    for (y, left, s), (z, right, t) in itertools.product(over(first), over(second)):
                        own = enumerate(rule[:, y, z] + s + t)
                        found += [(x, node(x, arrays, left, right), total) for x, total in own]
            return found

        if lengths[b].all():
            words = tuple((d, i) for d in components for i in range(lengths[b, d]))
            yield from ((tree, score + scores[-1][x]) for x, tree, score in over(words))

    def test_the_sparse_chart_agrees_on_inputs_too_long_to_list(self):
        scores, lengths = self.scores(self.size + 2, seeded(3))
        scores, sizes = leaves(scores), lengths[0].tolist()
        productions, weights = zip(*self.productions(scores, sizes), strict=True)
        grammar = Grammar.from_productions(productions, start="start")
        words = tuple([str(i) for i in range(size)] for size in sizes)
        sparse = parse(grammar, [words], log_weights=torch.stack(weights))
        dense = self.build(scores, lengths)
        assert sparse.count() == dense.count()[:1] > 1000
        assert_close(sparse.max(), dense.max()[:1])
        assert_close(sparse.entropy(), dense.entropy()[:1])
        totals = sparse.log_partition(), dense.log_partition()[:1]
        assert_close(*totals)
        assert_close(*(grad(total, scores) for total in totals))
        assert_close(*([tree.score for tree in own.topk(20)[0]] for own in (sparse, dense)))

    def productions(self, scores, sizes):
        """The grammar of the first input as a list. A word is its position."""
        components = range(len(sizes))

        def link(label, fan_outs):
            return tuple(f"L{label}" if fan_out else None for fan_out in fan_outs)

        for x, score in enumerate(scores[-1]):
            yield Production(["start"] * len(sizes), [[[1]]] * len(sizes), [link(x, sizes)]), score
        for d in components:
            arrays = [[[1]] if c == d else [] for c in components]
            for i, x in itertools.product(range(sizes[d]), range(scores[d].shape[2])):
                yield Production(link(x, arrays), arrays, [Terminal(d, str(i))]), scores[d][0, i, x]
        for key, rule in zip(self.keys, scores[len(sizes) : -1], strict=True):
            texts, rule = key.split("/"), rule[0] if rule.dim() == 4 else rule
            arrays = [
                [] if text == "_" else [list(map(int, p.split(","))) for p in text.split(";")]
                for text in texts
            ]
            first, second = ([child in text for text in texts] for child in "12")
            for x, y, z in itertools.product(*map(range, rule.shape)):
                children = link(y, first), link(z, second)
                yield Production(link(x, arrays), arrays, children), rule[x, y, z]


class TestOneComponentOfFanOutTwo(AnyGMTG, Invariants):
    keys = ("1,2", "1;2", "1,2,1", "1,2,1,2", "1,2;1", "2;1,2")
    labels = {(2,): 3}
    larger_size = 5

    def lengths(self, size):
        return [[size], [size - 1], [1], [0]]


class TestTwoComponentsWithLabelsInactiveComponentsAndAGap(AnyGMTG):
    keys = ("1/2", "1,2/2,1", "1,2/_", "2,1/1", "1;2/1", "1,2,1/1,2", "1/1,2")
    labels = {(1, 1): 3, (0, 1): 2}
    size = 3

    def lengths(self, size):
        return [[size, size - 2], [size - 2, size - 1], [size - 1, size - 1], [2, 0]]


class TestThreeComponents(AnyGMTG):
    keys = ("1/2/_", "1/1/2", "1,2/2,1/1,2", "1,2/1,2/2,1", "1,2/1/1")
    labels = {(1, 1, 1): 2}
    size = 2

    def lengths(self, size):
        return [[size, size, size], [size, 1, 1], [1, size, 1]]


class TestLinksAndSpans(Invariants):
    """Linked pairs under two orientations, with unlinked target words and scores for items."""

    keys = "1,2/1,2", "1,2/2,1", "1/2,1"
    size, larger_size = 2, 4

    def scores(self, size, generator):
        n, m = size, size + 1
        rules = (2, 2, 2), (3, 2, 2, 2), (2, 2, 1)
        spans = (3, n + 1, n + 1, m + 1, m + 1, 2), (3, m + 1, m + 1, 1)
        shapes = (3, m, 1), *rules, (2,), (3, n, m, 2), *spans
        return normal(generator, *shapes), torch.tensor([[n, m], [n - 1, m - 1], [n, n - 1]])

    def build(self, scores, lengths):
        targets, *rules, roots, links, of_pairs, of_targets = scores
        rules = dict(zip(self.keys, rules, strict=True))
        spans = {(1, 1): of_pairs, (0, 1): of_targets}
        return DenseGMTG([None, targets], rules, roots, lengths, links=links, spans=spans)

    def without_a_parse(self, scores):
        return [*scores[:5], scores[5].index_fill(0, torch.tensor(0), -math.inf), *scores[6:]]

    def derivations(self, scores, lengths, b):
        targets, straight, inverted, unlinked, roots, links, of_pairs, of_targets = scores
        in_order, swapped = ((1, 2),), ((2, 1),)

        def ways(i, j, k, m):
            """The arrays, the children, and the score under each label, over words i:j and k:m."""
            if j - i == m - k == 1:
                yield (((1,),), ((2,),)), (Terminal(0, i), Terminal(1, k)), links[b, i, k]
            word = Multitree((None, 0), ((), ((1,),)), (Terminal(1, k),))
            for y, rest, score in over(i, j, k + 1, m):
                score = score + targets[b, k, 0] + of_targets[b, k, k + 1, 0]
                yield (((1,),), swapped), (rest, word), unlinked[:, y, 0] + score
            for s, t in itertools.product(range(i + 1, j), range(k + 1, m)):
                for rule, order, first, second in (
                    (straight, in_order, (k, t), (t, m)),
                    (inverted[b], swapped, (t, m), (k, t)),
                ):
                    pairs = itertools.product(over(i, s, *first), over(s, j, *second))
                    for (y, left, ours), (z, right, theirs) in pairs:
                        yield (in_order, order), (left, right), rule[:, y, z] + ours + theirs

        def over(i, j, k, m):
            for arrays, children, totals in ways(i, j, k, m) if k < m else ():
                for x, total in enumerate(totals + of_pairs[b, i, j, k, m]):
                    yield x, Multitree((x, x), arrays, children), total

        n, m = lengths[b].tolist()
        return ((tree, score + roots[x]) for x, tree, score in over(0, n, 0, m))


def unweighted(keys, *sizes):
    terms = [torch.zeros(1, size, 1) for size in sizes]
    return DenseGMTG(terms, dict.fromkeys(keys, torch.zeros(1, 1, 1)), torch.zeros(1))


def test_binary_trees_are_counted_by_the_catalan_numbers():
    assert unweighted(["1,2"], 25).count().item() == math.comb(48, 24) // 25


def test_all_orderings_of_four_links_parse_with_a_gap_and_22_without():
    orders = torch.tensor(list(itertools.permutations(range(4))))
    source = torch.eye(4).log().expand(24, 4, 4)
    target = torch.eye(4).log()[orders]
    zero = torch.zeros(1, 1, 1)
    rules = {"1/2": torch.eye(4).log()[None], "1,2/1,2": zero, "1,2/2,1": zero}
    assert DenseGMTG([source, target], rules, torch.zeros(1)).exists().sum() == 22
    rules |= dict.fromkeys(["1,2/1;2", "1,2/2;1", "1,2/1,2,1,2", "1,2/2,1,2,1"], zero)
    assert DenseGMTG([source, target], rules, torch.zeros(1)).exists().all()


def test_one_tensor_may_score_several_rules():
    rule = torch.randn(2, 2, 2, dtype=torch.float64, requires_grad=True)
    words = torch.zeros(1, 3, 2, dtype=torch.float64)

    def entropy(rule):
        rules = dict.fromkeys(["1/2", "1,2/1,2", "1,2/2,1"], rule)
        return DenseGMTG([words, words], rules, rule[0, 0]).entropy()

    assert torch.autograd.gradcheck(entropy, rule, fast_mode=True)


def test_inputs_without_words_have_no_parse():
    dist = unweighted(["1/2", "1,2/1"], 3, 0)
    assert dist.log_partition().item() == -math.inf and dist.argmax() == dist.mbr() == [None]


@pytest.mark.parametrize(
    "keys, cause",
    [
        (["1,2/1,2"], "has 2 components, but terms has 1"),
        (["1,3"], "children 1 and 2"),
        (["1"], "must name both"),
        (["1,2;"], "each piece"),
        (["1,1,2"], "next to itself"),
        (["1,2", "2,1"], "the same productions"),
        (["1,2,1"], r"fan-outs \[2\], which no rule builds"),
        ([(1, 2)], "a key is a string"),
    ],
)
def test_a_faulty_key_is_named(keys, cause):
    with pytest.raises(InputError, match=r"^rules\[.*" + cause):
        unweighted(keys, 3)


def test_a_chart_that_cannot_fit_is_refused_with_its_size():
    dist = unweighted(["1/2", "1,2/1;2", "1;2/1;2", "1,2,1/1,2,1"], 200, 200)
    for query in dist.log_partition, dist.count, dist.argmax, dist.mbr:
        with pytest.raises(ChartTooLarge, match=r"200 × 200 words needs [\d.e+]+ PB"):
            query()
