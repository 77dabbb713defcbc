import functools
import itertools
import math

import pytest
import torch

from tensorparse.distributions.dense_gmtg import DenseGMTG
from tensorparse.errors import ChartTooLarge, InputError
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Terminal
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


class GMTGInvariants(Invariants):
    """The enumeration tries every way to cut a set of words in two, and looks up its arrangement."""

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


class TestOneComponentOfFanOutTwo(GMTGInvariants):
    keys = ("1,2", "1;2", "1,2,1", "1,2,1,2", "1,2;1", "2;1,2")
    labels = {(2,): 3}
    larger_size = 7

    def lengths(self, size):
        return [[size], [size - 1], [1], [0]]


class TestTwoComponentsWithLabelsInactiveComponentsAndAGap(GMTGInvariants):
    keys = ("1/2", "1,2/2,1", "1,2/_", "2,1/1", "1;2/1", "1,2,1/1,2", "1/1,2")
    labels = {(1, 1): 3, (0, 1): 2}
    size, larger_size = 3, 4

    def lengths(self, size):
        return [[size, size - 2], [size - 2, size - 1], [size - 1, size - 1], [2, 0]]


class TestThreeComponents(GMTGInvariants):
    keys = ("1/2/_", "1/1/2", "1,2/2,1/1,2", "1,2/1,2/2,1", "1,2/1/1")
    labels = {(1, 1, 1): 2}
    size, larger_size = 2, 3

    def lengths(self, size):
        return [[size, size, size], [size, 1, 1], [1, size, 1]]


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
