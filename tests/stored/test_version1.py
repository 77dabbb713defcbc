"""Files as format version 1 wrote them. They must open in every release: never write them again."""

import shutil
from pathlib import Path

from pytest import approx

import tensorparse as tp

FOLDER = Path(__file__).parent / "version1"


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
