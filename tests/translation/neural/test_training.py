"""Training with networks, on a text where the first word tells how to translate a later one."""

import json
import os
import shutil
import socket
import subprocess
import sys
from unittest.mock import Mock

import pytest
import torch

import tensorparse as tp
from tensorparse.cli.main import main
from tensorparse.errors import FormatError, InputError
from tensorparse.runtime.numbered_text import NumberedText
from tensorparse.translation.neural import gradient_descent, output_training, production_training
from tensorparse.translation.neural.output_model import LinkedPair
from tensorparse.translation.neural.training import linked_pairs

SENSES = {"river": ("Fluss", "Ufer"), "money": ("Geld", "Kasse")}


def pairs_with(between, after):
    """Training has "bank" right after its cue, so no fragment can join the two across a word."""
    return [
        ([cue, *between, "bank", word], [first, *between.upper(), sense, word.upper()])
        for word in after
        for cue, (first, sense) in SENSES.items()
    ]


TRAIN = 2 * pairs_with("", "abcdefgh") + [([word], [word.upper()]) for word in "abcdefgh"]
DEV, TEST = pairs_with("a", "b"), pairs_with("c", "de")
INPUTS, REFERENCES = [words for words, _ in TEST], [" ".join(words) for _, words in TEST]


class FirstWord(torch.nn.Module):
    """Scores the sense that a production writes, given the first word of the sentence."""

    def __init__(self, size=1):
        super().__init__()
        self.table = torch.nn.Parameter(torch.zeros(2, 3, size))

    def forward(self, productions):
        tensor = productions.sentence.new_tensor
        cues = tensor([words[0] == "river" for words in productions.sentences])
        senses = tensor([{"Ufer": 1, "Kasse": 2}.get(word, 0) for word in productions.words] + [0])
        sense = senses[productions.writes].amax(1)
        return 100 * self.table[cues[productions.sentence], sense, 0]


@pytest.fixture(scope="module", autouse=True)
def small_networks():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(output_training, "_WIDTH", 32)
        patch.setattr(production_training, "_BATCH_WORDS", 20)
        patch.setattr(gradient_descent, "_WARM_UP", 1)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("neural")


def train(checkpoints, **settings):
    settings = {"neural": True, "epochs": 4, "passes": 1, "order": 2} | settings
    return tp.Translator.train(TRAIN, DEV, checkpoints=checkpoints, **settings)


@pytest.fixture(scope="module")
def trained(folder):
    translator = train(folder / "steps")
    translator.save(folder / "model")
    return translator


def right(translator):
    return sum(map(str.__eq__, translator.translate(INPUTS), REFERENCES))


def test_the_networks_see_what_the_grammar_cannot(trained, folder):
    assert right(train(folder / "steps", neural=False, epochs=None)) <= 2 and right(trained) == 4


def test_a_saved_model_gives_the_same_scores_and_trees(trained, folder):
    state = torch.get_rng_state()
    loaded = tp.Translator.load(folder / "model")
    assert torch.get_rng_state().equal(state)
    assert json.loads((folder / "model/model.json").read_text())["version"] == 3
    lines = (folder / "model/weights.0.final.txt").read_text().splitlines()
    weights = {name: float(value) for name, value in map(str.split, lines)}
    text = "river a new bank"
    (found,), (_, among_others) = loaded.kbest([text], 3, trees=True), trained.kbest(["a", text], 3)
    assert [one.text for one in found] == [one.text for one in among_others]
    for one, other in zip(found, among_others, strict=True):
        assert one.features == pytest.approx(other.features, abs=1e-3)
        assert one.features["NeuralOutput"] < 0 != one.features["NeuralProduction"]
        assert one.score == pytest.approx(sum(weights[x] * one.features[x] for x in one.features))
        assert (one.tree.text(0), one.tree.text(1)) == (text, one.text)


def test_other_inputs_are_translated_without_the_networks(trained):
    lattice = tp.Lattice([(0, 1, "river")], torch.zeros(1))
    lists = trained.kbest([lattice, (None, "Geld"), "", "money"])
    assert [best[0].text if best else "" for best in lists] == ["Fluss", "money", "", "Geld"]
    used = [any("NeuralOutput" in one.features for one in best) for best in lists]
    assert used == [False, False, False, True]


def test_a_changed_file_of_networks_is_named(trained, folder, tmp_path):
    file = shutil.copytree(folder / "model", tmp_path / "copy") / "networks.0.safetensors"
    file.write_bytes(file.read_bytes()[:-1])
    with pytest.raises(FormatError, match=r"networks\.0\.safetensors"):
        tp.Translator.load(file.parent)


def test_a_stopped_run_ends_with_the_same_model(trained, folder, tmp_path, monkeypatch):
    steps = shutil.copytree(folder / "steps", tmp_path / "steps")
    for file in steps.glob("network-*"):
        file.unlink()
    save, saves = gradient_descent.Checkpoint.save, []

    def save_and_stop(checkpoint, state):
        save(checkpoint, state)
        saves.append(state[0])
        if state[0] == 10:
            raise KeyboardInterrupt

    monkeypatch.setattr(gradient_descent, "_STEPS_BETWEEN_CHECKPOINTS", 10)
    monkeypatch.setattr(gradient_descent.Checkpoint, "save", save_and_stop)
    for _ in "the output model", "the production scorer":
        with pytest.raises(KeyboardInterrupt):
            train(steps)
    train(steps).save(tmp_path / "model")
    assert saves.count(10) == 2
    for name in "weights.0.search.txt", "weights.0.final.txt":
        assert (tmp_path / "model" / name).read_text() == (folder / "model" / name).read_text()
    scorers = [tp.Translator.load(x / "model").networks[0] for x in (tmp_path, folder)]
    torch.testing.assert_close(*(x.state_dict() for x in scorers), atol=0, rtol=0)


def test_the_seed_decides_the_initial_weights():
    pairs = [LinkedPair(*TRAIN[0], [])]
    first, again, other = (output_training.new_output_model(pairs, seed) for seed in (1, 1, 2))
    assert first.mix.weight.equal(again.mix.weight) and not first.mix.weight.equal(other.mix.weight)


def test_a_network_of_ones_own_is_trained_stored_and_applied(trained, folder, tmp_path):
    own = FirstWord()
    translator = train(folder / "steps", neural=own)
    money, river = translator.networks[0].table[:, :, 0].tolist()
    assert money[2] > money[1] and river[1] > river[2] and not own.table.any()
    translator.save(tmp_path / "own")
    loaded = tp.Translator.load(tmp_path / "own", network=FirstWord())
    assert loaded.kbest(INPUTS[:2]) == translator.kbest(INPUTS[:2])
    with pytest.raises(InputError, match="of the class FirstWord"):
        tp.Translator.load(tmp_path / "own")
    with pytest.raises(InputError, match="does not fit the FirstWord: size mismatch for table"):
        tp.Translator.load(tmp_path / "own", network=FirstWord(2))
    with pytest.raises(InputError, match="holds the built-in network"):
        tp.Translator.load(folder / "model", network=own)


def test_links_to_several_outputs_follow_their_words():
    model = Mock()
    model.aligner.align.return_value = [{(0, 1): [(2, 0), (0, 1)], (1, 2): [(0, 1)], (0, 2): []}]
    text = NumberedText([[["a", "b", "c"], ["C", "A"], ["x", "cc"]]], 3)
    (found,) = linked_pairs(model, text, component=1)
    assert found.output == ["a", "b", "c", "|||", "x", "cc"]
    linked = {(found.input[i], found.output[j]) for i, j in found.links}
    assert linked == {("C", "c"), ("A", "a"), ("C", "cc")}


class OneScore(FirstWord):
    def forward(self, productions):
        return self.table.sum()


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"passes": 0}, "a pass of tuning"),
        ({"neural": "yes"}, "True, False or a torch.nn.Module"),
        ({"neural": False}, "go with neural"),
        ({"epochs": 0}, "epochs must be at least 1"),
        ({"fan_out": 2}, "fan-out must be 1"),
        ({"neural": OneScore()}, "one for each production"),
    ],
)
def test_faults_are_named(trained, folder, settings, message):
    with pytest.raises(InputError, match=message):
        train(folder / "steps", **settings)


COMMAND_THAT_SHOWS_ITS_SCORER = """
from tensorparse.cli.main import main
from tensorparse.formats.tensor_files import fingerprint
from tensorparse.translation.neural import output_training, training

def show_and_tune(recipe, networks, *rest, tune=training.NetworkRecipe._tune):
    print(fingerprint(networks.scorer.parameters()))
    return tune(recipe, networks, *rest)

output_training._WIDTH, training.NetworkRecipe._tune = 16, show_and_tune
raise SystemExit(main())
"""


def test_two_processes_train_a_model_that_the_command_applies(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, pairs in ("train", TRAIN), ("dev", DEV[:1]):
        lines = [" ||| ".join(map(" ".join, sides)) + "\n" for sides in pairs]
        (tmp_path / name).write_text("".join(lines))
    (tmp_path / "test").write_text(" ".join(INPUTS[0]))
    with socket.create_server(("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    group |= {
        "OMP_NUM_THREADS": "1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    arguments = [
        "train",
        "train",
        "--dev",
        "dev",
        "--passes",
        "1",
        "--neural",
        "--epochs",
        "1",
        "--output",
        "model",
    ]
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", COMMAND_THAT_SHOWS_ITS_SCORER, *arguments],
            env=os.environ | group | {"RANK": str(rank)},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in (0, 1)
    ]
    try:
        first, second = (process.communicate(timeout=600)[0] for process in processes)
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0] and first == second != ""
    assert sorted(path.name for path in tmp_path.iterdir()) == ["dev", "model", "test", "train"]
    assert main(["translate", "model", "test", "--kbest", "1"]) == 0
    assert "NeuralProduction=" in capsys.readouterr().out
