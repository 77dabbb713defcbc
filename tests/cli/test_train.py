import errno
import os
import re
import socket
import subprocess
import sys

import pytest
import safetensors.torch
import torch

from tensorparse.formats import disk_columns
from tensorparse.formats.numbers import read_weights
from tensorparse.translation.extraction import counting
from tensorparse.translation.synthetic import synthetic_corpus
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


def test_gold_links_decide_what_is_extracted(cli, tmp_path):
    """The gold links cross, against all evidence. The second run finds the first's checkpoints."""
    lines = ["a b ||| x y", "", "a c ||| x z", "d b ||| w y", "d c ||| w z"]
    (tmp_path / "text").write_text("".join(f"{line}\n" for line in lines))
    (tmp_path / "gold").write_text("1-2 2-1\n\n" + 3 * "1-2 2-1\n")
    model, steps = tmp_path / "model", tmp_path / "steps"
    train = "train", tmp_path / "text", "--output", model, "--checkpoints", steps, "--overwrite"
    assert cli(*train).status == 0
    assert cli("translate", model, stdin="a\n").lines == ["x"]
    assert cli(*train, "--supervise", tmp_path / "gold", "--gold-base", 1).status == 0
    assert cli("translate", model, stdin="a\n").lines in (["y"], ["z"])
    assert Translator.load(model).aligner.align([("a b", "x y")]) == [{(0, 1): [(0, 1), (1, 0)]}]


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


@pytest.fixture
def synthetic(tmp_path, monkeypatch):
    """The arguments that train on a small text in the current folder, but for `--output`."""
    monkeypatch.chdir(tmp_path)
    lines = [f"{english} ||| {german}\n" for english, _, german in synthetic_corpus(44)]
    (tmp_path / "train").write_text("".join(lines[:41]), "utf-8")
    (tmp_path / "dev").write_text("".join(lines[41:]), "utf-8")
    return "train", "train", "--dev", "dev", "--passes", "1", "--iterations", "2"


def assert_same_model(first, second):
    tables = [safetensors.torch.load_file(f"{x}/fragments.safetensors") for x in (first, second)]
    torch.testing.assert_close(*tables)
    weights = [read_weights(f"{x}/weights.0.txt") for x in (first, second)]
    assert weights[0] == pytest.approx(weights[1], abs=1e-4)


def test_two_processes_give_the_model_of_one(cli, synthetic, tmp_path, monkeypatch):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    program = (
        "from tensorparse.alignment.words import bitext; bitext.BATCH_CELLS = 600;"
        "from tensorparse.translation.extraction import counting; counting.BLOCK_WORDS = 150;"
        "from tensorparse.cli.main import main; raise SystemExit(main())"
    )
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", program, *synthetic, "--output", "two"],
            env=os.environ | group | {"RANK": str(rank), "OMP_NUM_THREADS": "1"},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in (0, 1)
    ]
    monkeypatch.setattr(counting, "BLOCK_WORDS", 150)
    try:
        assert cli(*synthetic, "--output", "one").status == 0
        remarks = [process.communicate(timeout=600)[1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert ["wrote two" in text for text in remarks] == [True, False], remarks
    assert "T1" not in remarks[1] and processes[1].returncode == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["dev", "one", "train", "two"]
    assert_same_model("one", "two")


@pytest.mark.parametrize(
    "failure, message",
    [
        (OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), r"error: \S*model.*: No space left"),
        (RuntimeError("std::bad_alloc"), "error: out of memory"),
    ],
)
def test_a_run_that_fails_at_any_write_says_so_and_resumes(
    cli, synthetic, tmp_path, monkeypatch, failure, message
):
    write, allowed, failed = disk_columns._write_all, 0, 0

    def failing(stream, values):
        nonlocal allowed
        if (allowed := allowed - 1) < 0:
            raise failure
        write(stream, values)

    assert cli(*synthetic, "--output", "whole").status == 0
    monkeypatch.setattr(disk_columns, "_write_all", failing)
    # Ever more writes are allowed, so the runs fail in the links, the counting and the model.
    while (result := cli(*synthetic, "--output", "model")).status:
        *steps, last = result.stderr.splitlines()
        assert re.match(message, last) and all(step.endswith(")") for step in steps)
        assert list(tmp_path.glob("model.checkpoints/aligner-*")) and not os.path.exists("model")
        failed += 1
        allowed = 30 * failed
    assert failed > 3 and "fragments (from a checkpoint)" in result.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["dev", "model", "train", "whole"]
    assert_same_model("whole", "model")


def test_what_a_killed_run_left_is_cleared_and_damage_is_named(cli, synthetic, tmp_path):
    train = *synthetic, "--checkpoints", "steps", "--overwrite", "--output", "model"
    assert cli(*train).status == 0
    (table,) = tmp_path.glob("steps/fragment-columns-*.columns")
    table.write_bytes(table.read_bytes()[:-1] + b"\xff")
    assert f"{table.name}: the checkpoint is damaged" in cli(*train).stderr
    for path in tmp_path.glob(f"steps/{table.stem}.*"):
        path.unlink()
    stale = tmp_path / "steps" / f"scratch-{table.stem[-16:]}.killed"
    stale.mkdir()
    assert cli(*train).status == 0 and not stale.exists()


def test_the_demo_learns_its_corpus(cli, no_compiler):
    result = cli("demo")
    assert result.status == 0 and "synthetic" in result.stdout and "X/X/X" in result.stdout
    counts = re.findall(r"(\d+) of (\d+) unseen lines exactly right", result.stdout)
    assert len(counts) == 2 and all(int(right) > 0.7 * int(lines) for right, lines in counts)
    without, with_gaps = map(int, re.findall(r"--fan-out \d: (\d+) of", result.stdout))
    assert with_gaps > 2 * without and re.search(r"X / X -> .* ; ", result.stdout)
    assert re.findall(r"\((right|wrong)\)", result.stdout) == ["wrong", "right"]
    assert "None of them spells out more than 1 of" in result.stdout
