"""Training with a fan-out of 2, and translating with the result."""

import json
import math
from itertools import chain

import pytest

import tensorparse as tp
from tensorparse.dense.fused.choice import kernels
from tensorparse.errors import InputError
from tensorparse.translation.inside_out import inside_out_corpus, most_spelled_out

PAIRS = inside_out_corpus(complete=75, partial=200, seed=1)
TRAINING, UNSEEN = PAIRS[:-15], PAIRS[-15:]


@pytest.fixture(scope="module", autouse=True)
def without_compiling():
    with kernels("tensors"):
        yield


@pytest.fixture(scope="module")
def checkpoints(tmp_path_factory):
    return tmp_path_factory.mktemp("checkpoints")


@pytest.fixture(scope="module")
def gapless(checkpoints):
    return tp.Translator.train(TRAINING, checkpoints=checkpoints)


@pytest.fixture(scope="module")
def gapped(gapless, checkpoints):
    steps = []
    translator = tp.Translator.train(
        TRAINING, fan_out=2, checkpoints=checkpoints, report=steps.append
    )
    # It takes up the other's links, and not its fragments.
    reused = {step[:2] for step in steps if "from a checkpoint" in step}
    assert "T3" in reused and "T4" not in reused
    return translator


def gaps_in(tree, component):
    return sum(len(node.arrays[component]) - 1 for node in tree.nodes())


def test_a_gap_does_what_no_gapless_fragment_of_its_size_does(gapless, gapped):
    def keep_words_with_their_translations(trees):
        return [x for x in trees if {(2, 3), (3, 5), (4, 2), (5, 4)} <= set(x.links())]

    english = [source for source, _ in UNSEEN]
    parses = tp.parse(gapless.grammar(english), UNSEEN)
    every_tree = chain(*parses.topk(int(parses.count().max())))
    assert min(map(most_spelled_out, keep_words_with_their_translations(every_tree))) == 2
    best_trees = [best.tree for best, *_ in gapped.kbest(english, trees=True)]
    assert min(map(most_spelled_out, keep_words_with_their_translations(best_trees))) == 1


@pytest.mark.parametrize("source", [0, 1])
def test_translations_with_gaps_are_scored_as_their_strings_are(gapped, source):
    target = 1 - source
    model = tp.LanguageModel.train([pair[target] for pair in TRAINING], order=4)
    inputs = [tuple(x if d == source else None for d, x in enumerate(pair)) for pair in UNSEEN]
    lists, weights = gapped.kbest(inputs, k=5, trees=True), gapped.grammar(inputs).feature_weights
    assert sum(own[0].text == pair[target] for own, pair in zip(lists, UNSEEN, strict=True)) > 7

    found = [translation for own in lists for translation in own]
    fluencies = model.log10_prob([translation.text for translation in found]).tolist()
    for translation, fluency in zip(found, fluencies, strict=True):
        features = translation.features | {"LanguageModel" + "_0" * source: fluency}
        total = math.fsum(weights[name] * value for name, value in features.items())
        assert translation.score == pytest.approx(total, abs=1e-3)
        assert features.get("InputGap", 0) == gaps_in(translation.tree, source)
        assert features.get("OutputGap", 0) == gaps_in(translation.tree, target)
    assert all(any(gaps_in(translation.tree, d) for translation in found) for d in (0, 1))


def test_a_lattice_of_one_path_is_translated_as_its_sentence(gapped):
    sentences = [english for english, _ in UNSEEN[:4]]
    arcs = [[(i, i + 1, word) for i, word in enumerate(text.split())] for text in sentences]
    assert gapped.translate(list(map(tp.Lattice, arcs))) == gapped.translate(sentences)


def test_only_a_model_with_gaps_takes_the_new_format(gapless, gapped, checkpoints, tmp_path):
    steps = []
    resumed = tp.Translator.train(TRAINING, fan_out=2, checkpoints=checkpoints, report=steps.append)
    assert any("fragments (from a checkpoint)" in step for step in steps)
    versions = []
    for name, translator in ("gapless", gapless), ("gapped", gapped), ("resumed", resumed):
        translator.save(tmp_path / name)
        versions.append(json.loads((tmp_path / name / "model.json").read_text())["version"])
    assert versions[0] < versions[1] == versions[2]
    english = [source for source, _ in UNSEEN[:5]]
    assert tp.Translator.load(tmp_path / "resumed").kbest(english) == gapped.kbest(english)


def test_three_components_may_have_gaps_in_any_direction():
    *training, (english, french, german) = tp.synthetic_corpus(100)
    translator = tp.Translator.train(training, fan_out=2)
    inputs = [(english, None, None), (None, french, german)]
    for given, translations in zip(inputs, translator.kbest(inputs, 20, trees=True), strict=True):
        weights = translator.grammar([given]).feature_weights
        assert any(gaps_in(x.tree, d) for x in translations for d in range(3))
        for translation in translations:
            total = sum(weights[name] * value for name, value in translation.features.items())
            assert translation.score == pytest.approx(total, abs=1e-3)
    assert translator.translate(inputs) == [f"{french} ||| {german}", english]


@pytest.mark.parametrize("fan_out", [0, 3, "2"])
def test_other_fan_outs_are_refused(fan_out):
    with pytest.raises(InputError, match="fan_out must be 1 or 2"):
        tp.Translator.train(TRAINING, fan_out=fan_out)
