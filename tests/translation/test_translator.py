import json
import pickle
import random
import shutil

import pytest
import torch

from tensorparse import Aligner, LanguageModel
from tensorparse.errors import FormatError, InputError
from tensorparse.formats.disk_columns import DiskColumn
from tensorparse.structures.lattice import Lattice
from tensorparse.tensors import devices
from tensorparse.translation.extraction import fragments
from tensorparse.translation.synthetic import synthetic_corpus
from tensorparse.translation.translator import Translator

TINY = [("a house", "ein Haus"), ("a book", "ein Buch"), ("the book", "das Buch")]


@pytest.fixture(scope="module")
def corpus():
    return synthetic_corpus(210)


@pytest.fixture(scope="module")
def three(corpus):
    return Translator.train(corpus[:200])


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "tiny"
    Translator.train(TINY, TINY[:1], passes=1).save(path)
    return path


@pytest.mark.parametrize("inputs", [(0,), (2,), (0, 1), (1, 2)])
def test_any_components_translate_into_the_others(three, corpus, inputs):
    unseen = corpus[200:204]
    rows = [tuple(x if d in inputs else None for d, x in enumerate(row)) for row in unseen]
    right = 0
    for row, (best,) in zip(unseen, three.kbest(rows, trees=True), strict=True):
        outputs = iter(" ".join(words) for words in best.outputs)
        written = tuple(x if d in inputs else next(outputs) for d, x in enumerate(row))
        assert tuple(best.tree.text(d) for d in range(3)) == written
        right += written == row
    assert right >= 2


def test_a_score_is_the_weighted_sum_of_the_features(three):
    line = "the sad dog sees the gnu ."
    weights, (found,) = three.grammar([line]).feature_weights, three.kbest([line], 5)
    assert len({translation.text for translation in found}) == 5
    for translation in found:
        total = sum(weights[name] * value for name, value in translation.features.items())
        assert translation.score == pytest.approx(total, abs=1e-3)
        assert all("gnu" in words for words in translation.outputs)


def test_an_input_that_disagrees_with_the_first_is_skipped(three):
    rows = [("the dog sees the king .", second, None) for second in ("qui quoi", "")]
    assert three.translate(rows) == ["der Hund sieht den König ."] * 2


def test_every_line_gets_a_line(saved):
    lines = ["", "foo bar", "[x] <s> |||", ["a", "house"], (None, "das Haus"), "a book " * 150]
    expected = ["", "foo bar", "[x] <s> |||", "ein Haus", "the house", " ".join(["ein Buch"] * 150)]
    assert Translator.load(saved).translate(lines) == expected


def test_a_lattice_is_translated_along_its_best_path(saved):
    arcs = [(0, 1, "the"), (1, 2, "house"), (1, 2, "book")]
    lattices = [Lattice(arcs, [0.0, 0.0, -20.0]), Lattice(arcs, [0.0, -20.0, 0.0])]
    assert Translator.load(saved).translate(lattices) == ["das Haus", "das Buch"]


def test_a_stopped_run_resumes_to_the_same_model(tmp_path, corpus):
    pairs = [row[::2] for row in corpus[:34]]

    def train(**settings):
        return Translator.train(pairs[:30], pairs[30:], passes=2, **settings)

    def stop(line):
        if "pass 1" in line:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(checkpoints=tmp_path / "steps", report=stop)
    lines = []
    train(checkpoints=tmp_path / "steps", report=lines.append).save(tmp_path / "resumed")
    train().save(tmp_path / "whole")
    resumed = [line.split(":")[0] for line in lines if "from a checkpoint" in line]
    models = "4-gram language models (from a checkpoint)"
    assert resumed == ["T4, T5", models, "tuning from component 1, pass 1 of 2"]
    for name in ("weights.0.txt", "fragments.safetensors"):
        assert len({(tmp_path / run / name).read_bytes() for run in ("resumed", "whole")}) == 1


def test_training_heeds_neither_the_default_device_nor_inference_mode():
    with torch.inference_mode(), torch.device("meta"):
        assert Translator.train(TINY, TINY, passes=1).translate(["the house"]) == ["das Haus"]


def test_deterministic_algorithms_change_nothing():
    torch.use_deterministic_algorithms(True)
    try:
        assert Translator.train(TINY, TINY, passes=1).translate(["the house"]) == ["das Haus"]
    finally:
        torch.use_deterministic_algorithms(False)


def test_a_model_on_disk_outlives_its_directory_and_can_be_copied(saved, tmp_path, monkeypatch):
    monkeypatch.setattr(fragments, "_HELD", 0)
    translator = Translator.load(shutil.copytree(saved, tmp_path / "copy"))
    assert all(isinstance(x, DiskColumn) for x in translator._model.fragments.columns.values())
    translator.save(tmp_path / "copy", overwrite=True)
    shutil.rmtree(tmp_path / "copy")
    for own in pickle.loads(pickle.dumps(translator)), translator:
        assert own.translate(["the house", (None, "ein Buch")]) == ["das Haus", "a book"]


def test_a_device_with_no_float64_is_refused(saved, monkeypatch):
    monkeypatch.setattr(devices, "has_float64", lambda device: False)
    for start in (
        lambda: Translator.train(TINY),
        lambda: Translator.load(saved),
        lambda: Aligner.train(TINY),
        lambda: Aligner.load(saved / "aligner.safetensors"),
        lambda: LanguageModel.train(["a b"]),
    ):
        with pytest.raises(InputError, match="needs float64, which the device cpu lacks"):
            start()


def test_other_text_does_not_take_up_old_checkpoints(tmp_path):
    Translator.train(TINY, checkpoints=tmp_path)
    other = [(source, target.upper()) for source, target in TINY]
    assert Translator.train(other, checkpoints=tmp_path).translate(["a book"]) == ["EIN BUCH"]


@pytest.mark.filterwarnings("ignore:.*weights.0.txt")
def test_any_damaged_file_is_named(saved, tmp_path):
    rng = random.Random(0)
    for file in sorted(saved.iterdir()):
        whole = file.read_bytes()
        place = rng.randrange(len(whole) // 2)
        place = next(p for p in range(place, len(whole)) if whole[p : p + 1].isalpha())
        flipped = whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]
        for damaged in (None, b"", whole[: len(whole) // 2], flipped, rng.randbytes(64)):
            copy = shutil.copytree(saved, tmp_path / "copy", dirs_exist_ok=True) / file.name
            copy.unlink() if damaged is None else copy.write_bytes(damaged)
            with pytest.raises(FormatError, match=file.name):
                Translator.load(copy.parent)


def test_a_newer_model_is_refused(saved, tmp_path):
    manifest = shutil.copytree(saved, tmp_path / "copy") / "model.json"
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"version": 4}))
    with pytest.raises(FormatError, match="format version 4, which is newer"):
        Translator.load(manifest.parent)


def test_line_ends_may_change_and_weights_may_be_edited(saved, tmp_path):
    copy = shutil.copytree(saved, tmp_path / "copy")
    weights = copy / "weights.0.txt"
    kept = [line for line in weights.read_text().splitlines() if "PassThrough" not in line]
    weights.write_text("\n".join([*kept, "PassThrough 100"]))
    for file in [weights, *copy.glob("*.json")]:
        file.write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    assert Translator.load(copy).translate(["a house"]) == ["a house"]


@pytest.mark.parametrize(
    "arguments, message",
    [
        ({"corpus": []}, "no line with words in every component"),
        ({"corpus": [("a", "")]}, "no line with words in every component"),
        ({"corpus": ["a b"]}, "two or more components"),
        ({"corpus": [("a", "b"), ("a", "b", "c")]}, "line 2 of the training text has 3"),
        ({"corpus": [("a", None)]}, "a string or a list of strings"),
        ({"corpus": TINY, "dev": [("a", "b", "c")]}, "line 1 of the dev set has 3"),
        ({"corpus": TINY, "dev": TINY, "inputs": [(0, 1)]}, "some, but not all"),
        ({"corpus": TINY, "passes": -1}, "passes must not be negative"),
        ({"corpus": TINY, "treebank": []}, "no trees"),
    ],
)
def test_faulty_training_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        Translator.train(**arguments)


@pytest.mark.parametrize("inputs", ["a book", [("a", "b")], [(None, None)], [("a", None, None)]])
def test_faulty_inputs(saved, inputs):
    with pytest.raises(InputError, match="input"):
        Translator.load(saved).translate(inputs)
