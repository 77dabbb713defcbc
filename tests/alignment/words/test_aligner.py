import copy
import itertools
import math
import random
import statistics

import pytest
import safetensors
import safetensors.torch
import torch

from tensorparse.alignment.words import bitext, lexicon_counts, storage, training
from tensorparse.alignment.words.aligner import Aligner
from tensorparse.alignment.words.bitext import Bitext
from tensorparse.alignment.words.lexicon import TextLexicon
from tensorparse.dense import kernels as dense_kernels
from tensorparse.dense.fused.choice import kernels
from tensorparse.errors import FormatError, InputError, TensorParseWarning
from tensorparse.formats import disk_columns
from tensorparse.formats.multitrees import parse_multitree
from tensorparse.tensors import keyed_sums
from tests.alignment.words.synthetic import agreement, corpus, vocabulary

PAIRS, LINKS = corpus(200)
CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def aligner():
    return Aligner.train(PAIRS)


def joined(count, seed):
    """One long pair made of short ones, with its links."""
    source, target, links = [], [], []
    for (e, f), (line,) in zip(*corpus(count, seed), strict=True):
        links += [(i + len(source), j + len(target)) for i, j in line]
        source, target = source + e, target + f
    return (source, target), links


def test_it_finds_the_true_links_of_new_text(aligner):
    pairs, links = corpus(50, seed=1)
    assert agreement(aligner.align(pairs), [line for (line,) in links]) > 0.96
    assert aligner.lexicon.translations(vocabulary(0, 1)[0])[0][0] == vocabulary(1, 1)[0]


def test_a_step_of_the_itg_equals_enumeration(aligner):
    """Of four links or fewer, an ITG lacks just the two inside-out orders."""
    model, text = aligner.model, Bitext.of([("a b c d", "w x y z")], CPU)
    ratios = TextLexicon(model.lexicon, text).ratios(batch := text.padded())
    scores = model.markov(ratios, batch).log_odds[0].tolist()
    orientations = (2 * model.orientations).tolist()
    counts, nodes, total = torch.zeros(4, 4), torch.zeros(2), 0
    for k in range(5):
        for sources in itertools.combinations(range(4), k):
            for targets in itertools.permutations(range(4), k):
                if targets not in [(1, 3, 0, 2), (2, 0, 3, 1)]:
                    links = list(zip(sources, targets, strict=True))
                    inverted = [a > b for a, b in itertools.pairwise(targets)]
                    weight = math.exp(sum(scores[i][j] for i, j in links))
                    weight *= math.prod(orientations[flag] for flag in inverted)
                    total += weight
                    nodes += weight * torch.tensor([inverted.count(False), inverted.count(True)])
                    counts[list(sources), list(targets)] += weight
    stepped = training.reestimate(model, training.TrainingText(text), "ITG", 100)
    torch.testing.assert_close(stepped.lexicon.counts, (counts / total)[counts / total >= 1e-3])
    smoothed = nodes / total + 1
    torch.testing.assert_close(stepped.orientations, smoothed / smoothed.sum())
    torch.testing.assert_close(aligner.posteriors([("a b c d", "w x y z")])[0], counts / total)


def test_ruling_hopeless_links_out_hardly_moves_a_posterior(aligner, monkeypatch):
    pairs = [*PAIRS[:30], joined(5, 3)[0]]
    pruned = torch.cat([table.flatten() for table in aligner.posteriors(pairs)])
    monkeypatch.setattr("tensorparse.alignment.words.directional.LEAST_SCORE", -20.0)
    whole = torch.cat([table.flatten() for table in aligner.posteriors(pairs)])
    assert (pruned > 0).sum() < (whole > 0).sum()
    torch.testing.assert_close(pruned, whole, atol=2e-3, rtol=0)


@pytest.mark.filterwarnings("error")
def test_pieces_are_parsed_again_in_float64_with_no_warning(aligner, monkeypatch):
    expected, in_parts, types = aligner.align(PAIRS[:5]), dense_kernels.in_parts, set()

    def inexact_in_float32(attempt, request):
        inexact, *results = in_parts(attempt, request)
        types.add(dtype := request.scores[0].dtype)
        return [inexact | (dtype == torch.float32), *results]

    monkeypatch.setattr(dense_kernels, "in_parts", inexact_in_float32)
    monkeypatch.setattr(dense_kernels, "_has_warned", False)
    assert aligner.align(PAIRS[:5]) == expected and torch.float64 in types


def test_batches_side_by_side_give_the_model_of_one_thread(monkeypatch, threads):
    monkeypatch.setattr(bitext, "BATCH_CELLS", 1000)
    found = []
    for count in 1, 3:
        threads(count)
        trained = Aligner.train(PAIRS[:80])
        found.append((trained.lexicon.counts, trained.align(PAIRS[:80])))
    torch.testing.assert_close(found[0], found[1])


def test_spelling_links_words_that_were_never_seen():
    draw = random.Random(0)
    names = ["".join(draw.choices("abdegiklmnoprstu", k=7)) for _ in range(400)]
    cyrillic = str.maketrans("abdegiklmnoprstu", "абдегиклмнопрсту")
    pairs, truth = [], []
    for start in range(0, 400, 4):
        order = draw.choice([(0, 1, 2, 3), (2, 3, 0, 1), (1, 0, 3, 2), (3, 0, 1, 2)])
        source = names[start : start + 4]
        pairs.append((source, [source[i].translate(cyrillic) + "а" for i in order]))
        truth.append([(i, j) for j, i in enumerate(order)])
    assert agreement(Aligner.train(pairs[:80]).align(pairs[80:]), truth[80:]) > 0.95


def test_a_word_that_moves_far_keeps_its_link():
    pairs, truth = [], []
    for number, (source, _) in enumerate(PAIRS):
        order = list(range(len(source)))
        if number % 10 == 0:
            order.append(order.pop(1))
        pairs.append(
            (source, [source[i].translate(str.maketrans("bdfgkai", "lmnpreo")) for i in order])
        )
        truth.append([(i, j) for j, i in enumerate(order)])
    assert agreement(Aligner.train(pairs).align(pairs[::10]), truth[::10]) > 0.98


def test_a_compound_gets_a_link_to_each_of_its_parts():
    draw, pairs = random.Random(0), list(PAIRS)
    for source, target in corpus(30, seed=2)[0]:
        at = draw.choice([0, 99])
        pairs.append(
            (source[:at] + ["ice", "cream"] + source[at:], target[:at] + ["glace"] + target[at:])
        )
    links = Aligner.train(pairs).align([(["ice", "cream", *PAIRS[0][0]], ["glace", *PAIRS[0][1]])])
    assert links[0][:2] == [(0, 0), (1, 0)]


def test_generous_links_only_add_and_give_unlinked_words_a_partner(aligner):
    (source, target), _ = joined(1, 6)
    pairs = [*PAIRS[:20], ([*source[:2], "new", *source[2:]], [*target, "neu", "auch"])]
    pairs += [(source, [target[0], *target]) for source, target in PAIRS[:20]]
    added = 0
    for plain, more in zip(aligner.align(pairs), aligner.align(pairs, generous=True), strict=True):
        assert set(plain) <= set(more)
        for i, j in set(more) - set(plain):
            assert i not in dict(plain) or j not in dict(plain).values()
            added += 1
    assert added


def test_a_pair_does_not_depend_on_its_batch(aligner):
    pairs = [PAIRS[0], ("", ""), joined(4, 3)[0], ("a", []), ("unseen words", "[x] <s>"), PAIRS[1]]
    together = aligner.posteriors(pairs)
    for pair, table in zip(pairs, together, strict=True):
        torch.testing.assert_close(table, aligner.posteriors([pair])[0], atol=1e-4, rtol=0)
    assert [bool(line) for line in aligner.align(pairs)][:4] == [True, False, True, False]
    assert aligner.align([]) == []


@pytest.mark.filterwarnings("error")
def test_a_pair_of_nearly_100_words_is_parsed(aligner):
    pair, links = joined(16, 4)
    assert 85 < len(pair[1]) <= 100
    assert agreement(aligner.align([pair]), [links]) > 0.95


@pytest.mark.parametrize("segment", [1000, 90])
def test_a_pair_over_the_limit_gets_links_and_a_warning(aligner, segment, monkeypatch):
    monkeypatch.setattr(bitext, "LONGEST_SEGMENT", segment)
    pair, links = joined(30, 5)
    with pytest.warns(TensorParseWarning, match="1 pair has more than 100 words"):
        found, short = aligner.align([pair, PAIRS[0]])
    assert agreement([found], [links]) > 0.9
    assert short == aligner.align(PAIRS[:1])[0]
    (tree,) = aligner.multitrees([pair])
    assert (tree.words(0), tree.words(1)) == pair
    assert agreement([tree.links()], [links]) > 0.9


def test_a_long_pair_that_repeats_itself_is_linked_along_the_diagonal(aligner):
    source, target = (vocabulary(language, 6) * 40 for language in (0, 1))
    with pytest.warns(TensorParseWarning, match="up to 240"):
        assert aligner.align([(source, target)]) == [[(i, i) for i in range(240)]]


def test_multitrees_hold_the_words_and_the_links(aligner):
    pairs = [*PAIRS[:20], (["Unseen", "("], ["qq"]), ([], ["x"])]
    *trees, none = aligner.multitrees(pairs)
    assert none is None
    assert [(tree.words(0), tree.words(1)) for tree in trees] == pairs[:-1]
    assert agreement([t.links() for t in trees[:20]], [line for (line,) in LINKS[:20]]) > 0.96
    assert [parse_multitree(str(tree)) for tree in trees] == trees


def test_batches_are_bounded_and_change_nothing(aligner, monkeypatch):
    monkeypatch.setattr(bitext, "BATCH_CELLS", 2000)
    monkeypatch.setattr(bitext, "WINDOW_WORDS", 900)
    monkeypatch.setattr(keyed_sums, "_KEYS_PER_PART", 200)
    monkeypatch.setattr(disk_columns, "_HELD_BYTES", 100)
    text = Bitext.of(PAIRS, CPU)
    batches = [batch for lines in text.windows for batch in text.batches(lines)]
    assert len(text.windows) > 2
    assert max(batch.mask.numel() for batch in batches) <= 2000
    assert sorted(n for batch in batches for n in batch.pairs.tolist()) == list(range(200))
    torch.testing.assert_close(
        Aligner.train(PAIRS).lexicon.counts, aligner.lexicon.counts, atol=1e-3, rtol=1e-4
    )


def test_fused_loops_and_tensors_agree():
    pairs = [*PAIRS[:60], joined(12, 7)[0], ("Ünïcode " + "long" * 9, "unicode " + "longer" * 9)]
    found = []
    for choice in "tensors", "fused":
        with kernels(choice):
            trained = Aligner.train(pairs)
            found.append((trained.lexicon, trained.align([*pairs, ("new", "words")])))
    (plain, plain_links), (fused, fused_links) = found
    assert plain_links == fused_links and plain.word_pairs.equal(fused.word_pairs)
    torch.testing.assert_close(plain.counts, fused.counts, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(plain.likeness, fused.likeness, atol=1e-4, rtol=1e-4)


def test_scores_put_translations_above_other_sentences(aligner):
    pairs, _ = corpus(50, seed=1)
    mismatched = [(source, target) for (source, _), (_, target) in itertools.pairwise(pairs)]
    assert min(aligner.scores(pairs)) > 0 > statistics.median(aligner.scores(mismatched))
    assert min(aligner.scores(pairs)) > max(aligner.scores(mismatched))
    together = aligner.scores([("a", ""), pairs[0], joined(4, 3)[0]])
    assert together[:2] == [-math.inf, pytest.approx(aligner.scores(pairs[:1])[0], abs=1e-4)]


def test_links_come_with_their_probabilities(aligner):
    pairs = [*PAIRS[:20], ("", "x"), *[(s, [t[0], *t]) for s, t in PAIRS[:10]]]
    found, grown = aligner.link_probabilities(pairs), 0
    assert list(map(list, found)) == aligner.align(pairs)
    for links, table in zip(found, aligner.posteriors(pairs), strict=True):
        for link, probability in links.items():
            assert 0.5 < probability <= 1
            if table[link] > 0.5:
                assert probability == pytest.approx(table[link].item(), abs=1e-5)
            grown += bool(table[link] <= 0.5)
    assert grown


def test_deterministic_algorithms_change_nothing(aligner):
    torch.use_deterministic_algorithms(True)
    try:
        other = Aligner.train(PAIRS)
        links, trees = other.align(PAIRS[:5]), other.multitrees(PAIRS[:5])
    finally:
        torch.use_deterministic_algorithms(False)
    torch.testing.assert_close(other.lexicon.counts, aligner.lexicon.counts)
    assert (links, trees) == (aligner.align(PAIRS[:5]), aligner.multitrees(PAIRS[:5]))


@pytest.mark.parametrize("pairs", [[], [("", "")], [("a", "")], [("a", "b")]])
def test_next_to_no_text_trains_and_saves(pairs, tmp_path):
    Aligner.train(pairs).save(tmp_path / "aligner")
    links = Aligner.load(tmp_path / "aligner").align([("Berlin 1989", "Berlin 1989")])
    assert links == [[(0, 0), (1, 1)]]


@pytest.mark.parametrize("stop", [1, 6])
def test_a_resumed_run_ends_as_an_uninterrupted_one(aligner, stop, tmp_path, monkeypatch):
    step, stages = training.reestimate, []

    def interrupted(model, text, stage, *rest):
        stages.append(stage)
        if len(stages) == stop + 1:
            raise KeyboardInterrupt
        return step(model, text, stage, *rest)

    monkeypatch.setattr(training, "reestimate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        Aligner.train(PAIRS, checkpoint=tmp_path / "state")
    resumed = Aligner.train(PAIRS, checkpoint=tmp_path / "state")
    assert len(stages) == 7 + 1
    assert torch.equal(resumed.lexicon.counts, aligner.lexicon.counts)
    assert torch.equal(resumed.model.orientations, aligner.model.orientations)
    with pytest.raises(InputError, match="another run: the text was"):
        Aligner.train(PAIRS[1:], checkpoint=tmp_path / "state")


def test_the_stored_form(aligner, tmp_path):
    path = tmp_path / "aligner"
    aligner.save(path)
    assert torch.equal(
        Aligner.load(path).posteriors(PAIRS[:1])[0], aligner.posteriors(PAIRS[:1])[0]
    )

    whole, tensors = path.read_bytes(), safetensors.torch.load(path.read_bytes())
    with safetensors.safe_open(path, "pt") as file:
        header = file.metadata()
    faults = {
        "damaged one": whole[:-9],
        "checksum": whole[:-9] + bytes([whole[-9] ^ 1]) + whole[-8:],
        "format version 3": safetensors.torch.save(tensors, header | {"version": "3"}),
        "but not a saved aligner": safetensors.torch.save(tensors),
    }
    for message, content in faults.items():
        path.write_bytes(content)
        with pytest.raises(FormatError, match=message):
            Aligner.load(path)


def test_a_large_aligner_stays_on_disk_and_a_text_reads_its_own_rows(
    aligner, tmp_path, monkeypatch
):
    monkeypatch.setattr(storage, "_HELD_ENTRIES", 0)
    monkeypatch.setattr(disk_columns, "WINDOW", 64)
    monkeypatch.setattr(lexicon_counts, "_ENTRIES_AT_ONCE", 16)
    aligner.save(path := tmp_path / "aligner")
    loaded, pairs = Aligner.load(path), [PAIRS[0], ("new " + PAIRS[1][0][0], "neu"), ("", "")]
    columns = loaded.lexicon.links.columns().values()
    assert all(isinstance(column, disk_columns.DiskColumn) for column in columns)
    (source, target), words = PAIRS[0], TextLexicon(loaded.lexicon, Bitext.of(PAIRS[:1], CPU))
    assert 0 < len(words.tables[-1].keys) <= len(source) * len(target) < len(aligner.lexicon.counts)

    loaded.save(path)
    for other in loaded, Aligner.load(path), copy.deepcopy(loaded):
        torch.testing.assert_close(other.posteriors(pairs), aligner.posteriors(pairs))
        assert other.lexicon.translations(source[0]) == aligner.lexicon.translations(source[0])
        assert other.lexicon.word_pairs.equal(aligner.lexicon.word_pairs)
        assert other.lexicon.counts.equal(aligner.lexicon.counts)
        assert other.align([]) == []


def test_the_callers_modes_change_nothing(aligner):
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
            other = Aligner.train(PAIRS)
            trees = other.multitrees(PAIRS[:2])
    finally:
        torch.set_default_dtype(torch.float32)
    torch.testing.assert_close(other.lexicon.counts, aligner.lexicon.counts, atol=1e-3, rtol=1e-4)
    assert trees == aligner.multitrees(PAIRS[:2])


def test_no_tensor_is_made_on_the_default_device(aligner):
    with torch.device("meta"):
        other = Aligner.train(PAIRS[:20], device="cpu")
        links, trees = other.align(PAIRS[:2]), other.multitrees(PAIRS[:2])
    assert links == other.align(PAIRS[:2])
    assert trees == other.multitrees(PAIRS[:2])


@pytest.mark.parametrize(
    ("pairs", "settings", "message"),
    [
        (["a b", "c d"], {}, "input 1 must be 2 sentences"),
        ([("a", "b"), ("a", "b", "c")], {}, "input 2 must be 2 sentences"),
        ([("a", None)], {}, "input 1: a sentence must be"),
        ([("a", [1])], {}, "input 1: a sentence must be"),
        ([], {"passes": (1, 2)}, "passes must be three counts"),
    ],
)
def test_faulty_arguments_are_named(pairs, settings, message):
    with pytest.raises(InputError, match=message):
        Aligner.train(pairs, **settings)
