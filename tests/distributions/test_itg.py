import itertools
import math

import pytest
import torch
from torch.testing import assert_close

from tensorparse.dense.itg import parts
from tensorparse.dense.itg.trees import alignment_tree, bracket
from tensorparse.distributions.itg import ITG
from tensorparse.errors import ChartTooLarge
from tensorparse.semirings import Log, Viterbi
from tests.distributions.alignments import alignments, inversions
from tests.distributions.enumeration import Enumerated
from tests.distributions.invariants import Invariants, grad, leaves, seeded

INF = math.inf
SCHROEDER = [1, 1, 2, 6, 22, 90, 394, 1806, 8558, 41586]


def random_scores(batch, n, m, generator):
    shapes = (batch, n, m), (batch, n), (batch, m), (batch,), (batch,)
    return tuple(torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes)


def itg(scores, lengths=None, **options):
    return ITG(*scores[:3], lengths, straight=scores[3], inverted=scores[4], **options)


class TestITG(Invariants):
    size, larger_size = 3, 5

    def scores(self, size, generator):
        lengths = [[size, size], [size, 2], [1, size - 1], [0, 2], [0, 0]]
        return random_scores(5, size, size, generator), torch.tensor(lengths)

    def build(self, scores, lengths):
        return itg(scores, lengths)

    def derivations(self, scores, lengths, b):
        links, source_nulls, target_nulls, straight, inverted = scores
        n, m = lengths[b].tolist()
        for sources, targets in alignments(n, m):
            pairs = list(zip(sources, targets, strict=True))
            parts = [links[b, i, j] for i, j in pairs]
            parts += [source_nulls[b, i] for i in range(n) if i not in sources]
            parts += [target_nulls[b, j] for j in range(m) if j not in targets]
            parts += [inverted[b]] * inversions(targets)
            parts += [straight[b]] * (len(pairs) - 1 - inversions(targets))
            tree = alignment_tree(bracket(pairs), range(n), range(m))
            yield tree, sum(parts, links.new_zeros(()))

    def parts(self, tree):
        sources, targets = dict(tree.links()), dict(tree.links(1, 0))
        return [(0, i, sources.get(i)) for i in tree.words(0)] + [
            (1, j, targets.get(j)) for j in tree.words(1)
        ]

    def without_a_parse(self, scores):
        first = torch.tensor(0)
        return [*(score.index_fill(0, first, -INF) for score in scores[:2]), *scores[2:]]


def test_a_pair_long_enough_for_orderings_that_no_itg_allows():
    listed = Enumerated(TestITG(), random_scores(1, 5, 4, seeded()), torch.tensor([[5, 4]]))
    dist = itg(listed.scores)
    assert_close(dist.log_partition(), listed.log_partition)
    assert_close(dist.marginals(), grad(listed.log_partition, listed.scores))
    assert_close(dist.max(), listed.max)


def test_each_alignment_is_counted_once():
    lengths = torch.tensor([[9, 9], [9, 4], [3, 8], [1, 1], [0, 5], [7, 0], [0, 0]])
    dist = ITG(torch.zeros(7, 9, 9), torch.zeros(7, 9), torch.zeros(7, 9), lengths)
    wanted = [
        sum(math.comb(n, k) * math.comb(m, k) * ways for k, ways in enumerate(SCHROEDER))
        for n, m in lengths.tolist()
    ]
    assert dist.count().tolist() == wanted
    assert_close(dist.log_partition(), torch.tensor(wanted).log())


def test_a_tree_has_the_links_and_the_words_of_its_alignment():
    for sources, targets in alignments(4, 5):
        links = list(zip(sources, targets, strict=True))
        tree = alignment_tree(bracket(links), "abcd", "vwxyz")
        assert (tree.links(), tree.text(0), tree.text(1)) == (links, "a b c d", "v w x y z")


def test_two_of_the_orderings_of_four_words_have_no_parse():
    orders = list(itertools.permutations(range(4)))
    links, nulls = torch.eye(4)[torch.tensor(orders)].log(), torch.full((24, 4), -INF)
    dist = ITG(links.requires_grad_(), nulls, nulls)
    missing = [order for order, tree in zip(orders, dist.argmax(), strict=True) if tree is None]
    assert missing == [(1, 3, 0, 2), (2, 0, 3, 1)]
    parses = torch.tensor([order not in missing for order in orders])
    assert_close(dist.log_partition(), parses.float().log())
    assert_close(dist.marginals()[0], links.exp() * parses[:, None, None])


def test_a_link_that_no_derivation_can_use_gets_no_gradient():
    links, nulls = torch.ones(1, 3, 3).triu().log(), torch.full((1, 3), -INF)
    assert ITG(links, nulls, nulls).marginals()[0].nonzero()[:, 1:].tolist() == [
        [i, i] for i in range(3)
    ]


@pytest.mark.parametrize(
    "orientations", [(0, -INF), (-INF, 0), (-INF, -INF), (-200, -30), (60, -60), (300, 300)]
)
def test_extreme_orientations(orientations):
    scores = (*random_scores(2, 5, 4, seeded())[:3], *torch.tensor(orientations).double())
    exact, single = leaves(scores), leaves(scores, torch.float32)
    wanted, found = itg(exact).value(Log()), itg(single).log_partition()
    assert_close(found, wanted.float())
    assert_close(grad(found, single), [own.float() for own in grad(wanted, exact)])
    assert_close(itg(exact).max(), itg(exact).value(Viterbi()))


@pytest.mark.parametrize("masked", [[3], [4], [3, 4]])
def test_an_orientation_masked_by_a_huge_score_is_as_if_forbidden(masked):
    scores = random_scores(3, 4, 4, seeded())
    huge, infinite = (
        itg([torch.full_like(s, mask) if i in masked else s for i, s in enumerate(scores)])
        for mask in (-1e30, -INF)
    )
    assert_close(huge.log_partition(), infinite.log_partition())
    assert_close(huge.entropy(), infinite.entropy())
    assert huge.argmax() == infinite.argmax()


def test_what_the_guard_passes_is_exact():
    """From well inside the range of float32 to well outside it, against float64."""
    links, *_ = random_scores(60, 6, 7, seeded())
    # A crossing that no ITG allows makes the balancing promise more than any derivation keeps.
    links[:, range(4), [1, 3, 0, 2]] += torch.linspace(20, 140, 60)[:, None]
    scores = [own.float() for own in (links, *random_scores(60, 6, 7, seeded(1))[1:])]
    single, wide = itg(scores, checked=False), itg([own.double() for own in scores], checked=False)
    assert not wide.inexact.any() and 10 < single.inexact.sum() < 50
    results = ((own.log_partition(), *own.marginals()) for own in (single, wide))
    for ours, theirs in zip(*results, strict=True):
        certain = ~single.inexact
        assert_close(ours[certain].double(), theirs[certain], rtol=1e-6, atol=2e-5)
    with torch.no_grad():
        assert_close(itg(scores).log_partition(), wide.log_partition().float())


def test_long_pairs_stay_in_float32():
    generator = seeded()
    flat = [score.float() for score in random_scores(1, 12, 70, generator)]
    peaked = -25 * torch.rand(1, 30, 30, generator=generator).sqrt()
    peaked.diagonal(0, 1, 2).uniform_(-3, 0, generator=generator)
    lexicon = peaked, torch.full((1, 30), -9.0), torch.full((1, 30), -9.0), *flat[3:]
    for scores in flat, lexicon:
        found = itg(scores, checked=False)
        links, source_nulls, target_nulls, *_ = found.marginals()
        assert not found.inexact.any()
        assert_close(links.sum(2) + source_nulls, torch.ones_like(source_nulls))
        assert_close(links.sum(1) + target_nulls, torch.ones_like(target_nulls))


def test_a_batch_in_parts_equals_its_pairs_alone(monkeypatch):
    monkeypatch.setattr(parts, "_CPU_CELLS", 9000)
    scores = random_scores(12, 8, 8, seeded())
    lengths = torch.randint(1, 9, (12, 2), generator=seeded())
    dist = itg(scores, lengths)
    totals, links, trees = dist.log_partition(), dist.marginals()[0], dist.argmax()
    for b, (n, m) in enumerate(lengths.tolist()):
        own = [score[b : b + 1] for score in scores]
        alone = itg((own[0][:, :n, :m], own[1][:, :n], own[2][:, :m], *own[3:]))
        assert_close(totals[b], alone.log_partition()[0])
        assert_close(links[b, :n, :m], alone.marginals()[0][0])
        assert trees[b] == alone.argmax()[0]


def test_a_side_without_words():
    dist = ITG(torch.zeros(2, 0, 3), torch.zeros(2, 0), torch.ones(2, 3), [[0, 3], [0, 0]])
    assert dist.log_partition().tolist() == dist.max().tolist() == [3, 0]
    assert [tree.words(1) for tree in dist.argmax()] == [[0, 1, 2], []]


def test_a_chart_that_cannot_fit_is_refused():
    dist = ITG(torch.zeros(1, 900, 900), torch.zeros(1, 900), torch.zeros(1, 900))
    for query in dist.log_partition, dist.argmax:
        with pytest.raises(ChartTooLarge, match=r"900 (by|×) 900 words needs [\d.]+ TB"):
            query()
