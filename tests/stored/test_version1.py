"""Files as format version 1 wrote them. They must open in every release: never write them again."""

import json
import shutil
from pathlib import Path
from unittest.mock import Mock

import torch
from pytest import approx
from torch.optim.optimizer import register_optimizer_step_pre_hook
from torch.testing import assert_close

import tensorparse as tp
from tensorparse.alignment.words import training
from tests.stored import runs

FOLDER = Path(__file__).parent / "version1"
RESULTS = json.loads((FOLDER / "results.json").read_text())


def test_a_grammar():
    grammar = tp.Grammar.load(FOLDER / "grammar.gmtg")
    (tree,) = tp.parse(grammar, [("ne moy moy", None)]).argmax()
    assert (tree.text(1), tree.score) == ("do not wash wash", approx(-5.5))
    assert grammar.max_span == 3 and grammar.feature_weights["p"] == -1


def test_a_model_directory_with_its_aligner_and_language_models():
    assert tp.Translator.load(FOLDER / "model").translate(["a dog sleeps"]) == ["un chien dort"]
    aligner = tp.Aligner.load(FOLDER / "model/aligner.safetensors")
    assert aligner.align([("the dog", "le chien")]) == [[(0, 0), (1, 1)]]
    french = tp.LanguageModel.load(FOLDER / "model/language-model.1.safetensors")
    fluent, jumbled = french.log10_prob(["le chat dort", "dort chat le"])
    assert fluent > jumbled


def test_a_checkpoint(tmp_path):
    checkpoint = Path(shutil.copy(FOLDER / "estimate.checkpoint", tmp_path))
    grammar = tp.Grammar.from_string("S -> 'a' [0.5] | 'b' [0.5]")
    history = tp.estimate(grammar, ["a", "a", "a", "b"], iterations=2, checkpoint=checkpoint)
    assert len(history) == 2 and grammar.log_weights.exp().tolist() == approx([0.75, 0.25])


def assert_same_translations(found, recorded):
    assert [text for text, _ in found] == [text for text, _ in recorded]
    for (_, features), (_, recorded_features) in zip(found, recorded, strict=True):
        for name in features.keys() | recorded_features.keys():
            assert features.get(name, 0) == approx(recorded_features.get(name, 0), abs=1e-3)


def test_an_aligner_of_two_languages():
    aligner = tp.Aligner.load(FOLDER / "two.aligner")
    (posteriors,) = aligner.posteriors([("a green house", "una casa verde")])
    assert_close(posteriors, torch.tensor(RESULTS["posteriors"]), atol=1e-4, rtol=0)
    forward, _ = aligner.lexicon.log_probabilities([("a green hut", "una casa verde")])
    assert_close(forward[0], torch.tensor(RESULTS["log probabilities"]))
    assert aligner.max_length == 50


def test_an_aligner_of_three_languages():
    aligner = tp.PivotAligner.load(FOLDER / "three.aligner")
    assert (aligner.pivot, aligner.components) == (1, 3)
    translations = dict(aligner.lexicon(0, 2).translations("table", 2))
    assert translations == approx(dict(RESULTS["through the pivot"]), abs=1e-5)


def test_a_paraphrase_grammar():
    lexicon = tp.ParaphraseGrammar.load(FOLDER / "paraphrases").aligner.lexicon
    assert dict(lexicon.translations("big", 2)) == approx(dict(RESULTS["paraphrases"]), abs=1e-5)


def test_a_model_of_three_languages_and_its_copy_in_the_current_format(tmp_path):
    tp.Translator.load(FOLDER / "three.model").save(tmp_path / "copy")
    for path in FOLDER / "three.model", tmp_path / "copy":
        found = runs.translations(tp.Translator.load(path), runs.THREE_WAYS)
        assert_same_translations(found, RESULTS["three ways"])


def test_align_resumes_after_its_third_pass(tmp_path, monkeypatch):
    checkpoint = shutil.copy(FOLDER / "align.checkpoint", tmp_path)
    monkeypatch.setattr(training, "reestimate", passes := Mock(wraps=training.reestimate))
    aligner = tp.Aligner.train(runs.PAIRS, max_length=50, checkpoint=checkpoint)
    assert passes.call_count == 4
    (posteriors,) = aligner.posteriors([("a green house", "una casa verde")])
    assert_close(posteriors, torch.tensor(RESULTS["posteriors"]), atol=1e-3, rtol=0)


def assert_is_the_releases_model(translator, folder):
    """The passes that are left run on today's tuner, so the weights are only near the release's."""
    translator.save(folder)
    paths = folder / "weights.0.txt", FOLDER / "train.weights.txt"
    ours, theirs = (dict(map(str.split, path.read_text().splitlines())) for path in paths)
    assert ours.keys() == theirs.keys()
    assert all(float(ours[name]) == approx(float(theirs[name]), abs=0.05) for name in ours)
    shutil.copy(paths[1], paths[0])
    found = runs.translations(tp.Translator.load(folder), ["a green table"])
    assert_same_translations(found, RESULTS["train"])


def test_train_resumes_after_its_first_pass_of_tuning(tmp_path, monkeypatch):
    folder, lines = shutil.copytree(FOLDER / "train.checkpoints", tmp_path / "steps"), []
    monkeypatch.setattr(training, "reestimate", passes := Mock(wraps=training.reestimate))
    translator = runs.train(tmp_path, checkpoints=folder, report=lines.append)
    resumed = [line.split(":")[0] for line in lines if "from a checkpoint" in line]
    assert resumed == ["T4, T5", "tuning from component 1, pass 1 of 2"] and not passes.called
    assert_is_the_releases_model(translator, tmp_path / "model")


def test_train_resumes_from_its_links_and_brackets(tmp_path, monkeypatch):
    later = shutil.ignore_patterns("fragments-*", "tuning-*")
    folder = shutil.copytree(FOLDER / "train.checkpoints", tmp_path / "steps", ignore=later)
    monkeypatch.setattr(tp.HierarchicalAligner, "multitrees", multitrees := Mock())
    lines = []
    translator = runs.train(tmp_path, checkpoints=folder, report=lines.append)
    assert [line.split(":")[0] for line in lines if "from a checkpoint" in line] == ["T3"]
    assert not multitrees.called
    assert_is_the_releases_model(translator, tmp_path / "model")


def test_maximize_resumes_with_its_optimizer_and_scheduler(tmp_path):
    checkpoint = shutil.copy(FOLDER / "maximize.checkpoint", tmp_path)
    steps = []
    with register_optimizer_step_pre_hook(lambda *_: steps.append(1)):
        assert runs.maximize(3, checkpoint) == approx(RESULTS["maximize"], abs=1e-5)
    assert len(steps) == 4, "two batches in each of the two iterations that were left"
