import itertools
import math
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from tensorparse.alignment.words import supervision
from tensorparse.alignment.words.aligner import Aligner
from tensorparse.alignment.words.annotated_text import AnnotatedText
from tensorparse.alignment.words.bitext import Bitext
from tensorparse.alignment.words.model import TextModel
from tensorparse.alignment.words.pivot import PivotAligner
from tensorparse.errors import InputError, TensorParseWarning
from tensorparse.formats.links import GoldLinks
from tensorparse.runtime.numbered_text import NumberedText
from tests.alignment.words.synthetic import agreement, corpus, with_particles_linked

PAIRS, LINKS = corpus(150, lengths=(3, 5), size=20)
GOLD = with_particles_linked(PAIRS, LINKS)


def train(aligner, gold, *, pairs=PAIRS, epochs=1, seed=0):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(supervision, "EPOCHS", epochs)
        patch.setattr(supervision, "UNLABELLED_PAIRS", 8)
        return aligner.supervised(pairs, gold, seed=seed)


def weights(aligner):
    return torch.cat(list(aligner.model.network.weights().values()))


@pytest.fixture(scope="module")
def plain():
    return Aligner.train(PAIRS)


@pytest.fixture(scope="module")
def taught(plain):
    return train(plain, GOLD[:64], epochs=6)


def test_it_learns_the_annotators_habit_and_keeps_it_on_new_text(plain, taught):
    pairs, links = corpus(60, seed=1, lengths=(3, 5), size=20)
    gold = with_particles_linked(pairs, links)
    further = [set(own) - set(line) for own, (line,) in zip(gold, links, strict=True)]

    def further_links_found(aligner):
        found = (
            len(own & set(line)) for own, line in zip(further, aligner.align(pairs), strict=True)
        )
        return sum(found) / sum(map(len, further))

    assert further_links_found(plain) < 0.5 and further_links_found(taught) > 0.8
    assert agreement(taught.align(pairs), gold) > 0.97
    assert plain.model.network is None


def test_the_itg_parses_the_networks_scores_and_gives_them_a_gradient(taught):
    """Every one-to-one alignment of three words a side is one of the ITG's."""
    pair = PAIRS[0][0][:3], ["qq", "new", PAIRS[0][1][0]]
    text = Bitext.of([pair], torch.device("cpu"))
    model = TextModel(taught.model, text)
    reading = model.read(text.padded())
    scores = reading.scores.clone().requires_grad_()
    orientations = 2 * taught.model.orientations
    counts, total = torch.zeros(3, 3), 0
    for k in range(4):
        for sources in itertools.combinations(range(3), k):
            for targets in itertools.permutations(range(3), k):
                used = torch.zeros(3, 3)
                used[list(sources), list(targets)] = 1
                weight = scores[0][used > 0].sum().exp()
                weight = weight * math.prod(
                    orientations[int(a > b)] for a, b in itertools.pairwise(targets)
                )
                counts, total = counts + weight * used, total + weight
    assert_close(taught.posteriors([pair])[0], counts / total)

    def gradient(marginals):
        logits = taught.model.network.decide(reading.states, marginals, reading.batch.mask, None)
        return torch.autograd.grad(logits.sum(), scores)[0]

    expected = gradient((counts / total)[None])
    parsed, _ = model.decide(reading._replace(scores=scores), 100)
    assert_close(gradient(parsed), expected, atol=1e-4, rtol=1e-3)
    assert expected.abs().max() > 0.01
    # These weights start at 0, and nothing but the ITG lies between them and the loss.
    assert taught.model.network.score.weight.abs().min() > 0


def test_one_seed_gives_one_network_whatever_the_callers_state(plain, threads):
    state = torch.get_rng_state()
    first = weights(train(plain, GOLD[:8]))
    assert torch.get_rng_state().equal(state)
    assert not weights(train(plain, GOLD[:8], seed=1)).equal(first)
    threads(2)
    torch.manual_seed(5)
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16), torch.device("meta"):
            again = train(Aligner.train(PAIRS, device="cpu"), GOLD[:8])
            assert all(again.align(PAIRS[:2]))
    finally:
        torch.set_default_dtype(torch.float32)
    assert_close(weights(again), first, atol=1e-3, rtol=0)
    assert weights(train(plain, GOLD[:8])).equal(first) and torch.get_num_threads() == 2


def test_a_possible_link_is_neither_right_nor_wrong(plain):
    def loss(sure, possible):
        gold = [GoldLinks(frozenset(sure), frozenset(possible))]
        text = Bitext.of(PAIRS[:1], torch.device("cpu")).text
        trainer = supervision._Trainer(plain.model, text, gold, 100, seed=0)
        return trainer._loss(trainer._with_gold_links(range(1))).item()

    right, wrong = GOLD[0][0], (0, len(PAIRS[0][1]) - 1)
    others = GOLD[0][1:]
    assert wrong not in GOLD[0]
    for link in right, wrong:
        ignored = loss(others, [*others, link])
        assert ignored < loss(others, others)
        assert ignored < loss([*others, link], [*others, link])


def test_a_line_without_links_is_not_taken_for_a_pair_without_any(plain):
    gold = [GOLD[0], [], GOLD[2]]
    reordered = [PAIRS[0], PAIRS[2], PAIRS[1], *PAIRS[3:]]
    assert weights(train(plain, gold)).equal(weights(train(plain, GOLD[:3:2], pairs=reordered)))


def test_a_pair_does_not_depend_on_its_batch(taught):
    longer = PAIRS[1][0] + PAIRS[2][0] + ["new"], PAIRS[1][1] + PAIRS[2][1]
    pairs = [PAIRS[0], ("", "x"), longer, (["a", ""], ["b"])]
    together = taught.link_probabilities(pairs, generous=True)
    for pair, links in zip(pairs, together, strict=True):
        assert links == pytest.approx(taught.link_probabilities([pair], generous=True)[0], abs=1e-4)
    assert [bool(links) for links in together] == [True, False, True, True]
    assert taught.align([]) == []


def test_probabilities_scores_and_multitrees(plain, taught):
    pairs = [*PAIRS[100:120], ("p q r", "x y z")]
    generous = taught.link_probabilities(pairs, generous=True)
    for links, own in zip(taught.align(pairs[:-1]), generous, strict=False):
        assert links == [link for link, probability in own.items() if probability > 0.5]
        assert min(own.values()) > 0.2
    assert taught.scores(pairs) == plain.scores(pairs)
    trees = taught.multitrees(pairs[:-1])
    assert agreement([tree.links() for tree in trees], [line for (line,) in LINKS[100:120]]) > 0.9
    evidence = taught.model.link_evidence(pairs[:1])
    assert [tuple(link) for link in (evidence.plausible[0] > 0.5).nonzero().tolist()] == GOLD[100]


def test_a_long_pair_gets_links_but_is_not_learned_from(plain, taught):
    source, target, links = [], [], []
    for (e, f), line in zip(PAIRS[100:130], GOLD[100:130], strict=True):
        links += [(i + len(source), j + len(target)) for i, j in line]
        source, target = source + e, target + f
    with pytest.warns(TensorParseWarning, match="1 pair has more than 100 words"):
        assert agreement(taught.align([(source, target)]), [links]) > 0.9
    pairs = [(source, target), *PAIRS]
    with pytest.warns(TensorParseWarning, match="links of 1 pair with more than 100 words"):
        assert weights(train(plain, [links, GOLD[0]], pairs=pairs)).equal(
            weights(train(plain, GOLD[:1]))
        )
    with pytest.raises(InputError, match="too long to learn from"):
        train(plain, [links], pairs=pairs)


def test_the_network_is_saved(taught, tmp_path):
    taught.save(tmp_path / "aligner")
    loaded = Aligner.load(tmp_path / "aligner")
    assert loaded.link_probabilities(PAIRS[:9]) == taught.link_probabilities(PAIRS[:9])
    assert "link network" in repr(loaded)


def test_links_name_the_first_component_first_whatever_the_pivot(plain, monkeypatch):
    monkeypatch.setattr(supervision, "EPOCHS", 1)
    swapped = [(target, source) for source, target in PAIRS[:8]]
    gold = [[(j, i) for i, j in line] for line in GOLD[:8]]
    pivoted = PivotAligner.train(swapped, 1, supervise=gold).aligners[0]
    unsupervised = Aligner(replace(pivoted.model, network=None))
    assert weights(pivoted).equal(weights(unsupervised.supervised(PAIRS[:8], GOLD[:8])))
    with pytest.raises(InputError, match="for two components, but there are 3"):
        PivotAligner.train([("a", "b", "c")], supervise=[[(0, 0)]])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"supervise": [[]]}, "holds no sure links"),
        ({"supervise": [GoldLinks(frozenset(), frozenset([(0, 0)]))]}, "holds no sure links"),
        ({"supervise": [[(0, 0)], [(1, 0)]]}, "1-0 lies outside pair 2, which has 1 and 1 words"),
        ({"supervise": [[(0, -1)]]}, "0--1 lies outside pair 1"),
        ({"supervise": [[(0, 0)]] * 3}, "more than the 2 pairs"),
        ({"supervise": ["0-0"]}, "links of pair 1 must be pairs of positions"),
        ({"supervise": [(0, 0)]}, "links of pair 1 must be pairs of positions"),
        ({"supervise": True}, "must be a file or a list"),
        ({"supervise": [[(0, 0)]], "seed": -1}, "the seed must be"),
    ],
)
def test_faults_are_named_before_any_training(settings, message, tmp_path):
    with pytest.raises(InputError, match=message):
        Aligner.train([("a b", "x y"), ("a", "x")], checkpoint=tmp_path / "state", **settings)
    assert not (tmp_path / "state").exists()


def test_gold_links_follow_their_lines_through_preprocessing():
    def gold_links(lines, gold, split):
        annotated = AnnotatedText(lines, gold)
        rows = [tuple(map(split, line)) for line in annotated]
        links = annotated.gold_links(NumberedText(filter(all, rows), 2))
        return [sorted(line.sure) for line in links]

    def split_off_stops(sentence):
        return sentence.replace(".", " .").split()

    lines = [("a b", "x"), ("", "y"), ("c.", "z"), ("d", "v w")]
    assert gold_links(lines, [[(1, 0)], [], [], [(0, 1)]], split_off_stops) == [
        [(1, 0)],
        [],
        [(0, 1)],
    ]
    with pytest.raises(InputError, match="tokenizing changes the words of line 3"):
        gold_links(lines, [[], [], [(0, 0)]], split_off_stops)
    with pytest.raises(InputError, match="for two components, but there are 3"):
        gold_links([("a", "b", "c")], [[(0, 0)]], str.split)
