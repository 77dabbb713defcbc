import re

import pytest

from tensorparse.translation.translator import Translator

RAW = "A house. ||| Ein Haus.\nA book. ||| Ein Buch.\n\nThe book! ||| Das Buch!\n"


@pytest.fixture
def text(tmp_path):
    (tmp_path / "text").write_text(RAW)
    return tmp_path / "text"


def test_the_model_remembers_how_to_treat_raw_text(cli, text, tmp_path):
    model = tmp_path / "new" / "model"
    flags = "--tokenize", "--lowercase", "--dev", text, "--passes", 1
    trained = cli("train", text, "--output", model, *flags)
    assert (trained.status, trained.stdout) == (0, "")
    assert "BLEU" in trained.stderr
    assert [file.name for file in model.parent.iterdir()] == ["model"]
    assert {file.suffix for file in model.iterdir()} == {".json", ".txt", ".safetensors"}
    assert cli("translate", model, stdin="THE House.\n\n").lines == ["das haus .", ""]


def test_three_files_give_one_model(cli, tmp_path):
    texts = ["a b\na c\nd c\n", "i j\ni k\nl k\n", "w x\nw y\nz y\n"]
    files = [tmp_path / name for name in "123"]
    for file, lines in zip(files, texts, strict=True):
        file.write_text(lines)
    dev = [argument for file in files for argument in ("--dev", file)]
    model = tmp_path / "model"
    assert cli("train", *files, *dev, "--inputs", "3,2", "--passes", 1, "--output", model)[0] == 0
    assert [file.name for file in model.glob("weights*")] == ["weights.1+2.txt"]
    assert cli("translate", model, stdin="d b\n").lines == ["l j ||| z x"]
    assert cli("translate", model, "--inputs", "2,3", stdin="l j ||| z x\n").lines == ["d b"]


def test_a_treebank_adds_its_feature(cli, text, tmp_path):
    (tmp_path / "trees").write_text("(S (NP (D a) (N house)) (P .))\n" * 3)
    flags = "--tokenize", "--lowercase", "--treebank", tmp_path / "trees"
    result = cli("train", text, "--output", tmp_path / "model", *flags)
    assert "multitrees for 3 of 3 lines" in result.stderr
    features = Translator.load(tmp_path / "model").grammar(["a house ."]).features
    assert {row.get("Bracketed", 0) for row in features if "Rule" in row} == {0, 1}


def test_nothing_is_overwritten_unasked(cli, text, tmp_path):
    model = tmp_path / "model"
    assert cli("train", text, "--output", model).status == 0
    before = (model / "model.json").read_text()
    again = "train", text, "--lowercase", "--output"
    assert "give --overwrite" in cli(*again, model).stderr
    assert "neither empty nor a model" in cli(*again, tmp_path, "--overwrite").stderr
    assert "not a directory" in cli(*again, text, "--overwrite").stderr
    (model / "notes").write_text("mine")
    assert "holds notes" in cli(*again, model, "--overwrite").stderr
    assert (model / "model.json").read_text() == before and text.read_text() == RAW
    (model / "notes").unlink()
    assert cli(*again, model, "--overwrite").status == 0
    assert (model / "model.json").read_text() != before


@pytest.mark.parametrize(
    "flags, message",
    [
        (["--inputs", "1"], "takes --dev"),
        (["--dev", "text", "--inputs", "x"], "numbers such as 1,2"),
        (["--dev", "text", "--inputs", "3"], "some, but not all"),
        (["--dev", "absent"], "absent: No such file"),
        (["--checkpoints", "model/steps"], "outside the model directory"),
        (["--output", "text/model"], "not a writable directory"),
    ],
)
def test_faults_are_found_before_training(cli, text, monkeypatch, flags, message):
    monkeypatch.chdir(text.parent)
    result = cli("train", "text", "--output", "model", *flags)
    assert result.status == 1 and message in result.stderr
    assert [file.name for file in text.parent.iterdir()] == ["text"]


def test_the_demo_learns_its_corpus(cli):
    result = cli("demo")
    assert result.status == 0 and "synthetic" in result.stdout and "X/X/X" in result.stdout
    counts = re.findall(r"(\d+) of (\d+) unseen lines exactly right", result.stdout)
    assert len(counts) == 2 and all(int(right) > 0.7 * int(lines) for right, lines in counts)
