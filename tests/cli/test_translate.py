import math
import os
import socket
import subprocess
import sys

import pytest

import tensorparse as tp
from tensorparse.formats.kbest import parse_entry
from tensorparse.formats.multitrees import parse_multitree

DISHES = """
S / S -> N^1 "moy" / "Wash" N^1    [0.7]
S / S -> N^1 "moy" / "clean" N^1   [0.3]
N / N -> "Pasudu" / "the" "dishes"
"""
THREE = """
S / S / S -> A^1 N^2 / N^2 A^1 / A^1 N^2
A / A / A -> "red" / "rouge" / "rote"
N / N / N -> "bank" / "banque" / "Bank"  [0.6]
N / N / N -> "bank" / "rive" / "Küste"   [0.4]
"""


@pytest.fixture
def file(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.fixture
def language_model(tmp_path):
    def write(name, *sentences):
        tp.LanguageModel.train(sentences * 5, order=2).save(tmp_path / name)
        return tmp_path / name

    return write


def test_every_line_gets_a_line_and_a_failure_its_reason(cli, file):
    lines = "Pasudu moy\n\nPasudu zzz\nmoy Pasudu\n((('Pasudu', 0, 1),\nPasudu moy"
    result = cli("translate", file("g", DISHES), stdin=lines)
    assert (result.status, result.lines) == (
        0,
        ["Wash the dishes", "", "", "", "", "Wash the dishes"],
    )
    remarks = result.stderr.splitlines()
    assert "line 3: no translation: unknown word: zzz" in remarks[0]
    assert "line 4" in remarks[1] and "line 5" in remarks[2] and "3 of 6" in remarks[3]


def test_scores_kbest_and_trees(cli, file):
    grammar, text = file("g", DISHES), file("in", "zzz\nPasudu moy\n")
    failed, found = cli("translate", grammar, text, "--scores").lines
    assert failed == " ||| -inf" and found.startswith("Wash the dishes ||| ")
    assert float(found.split(" ||| ")[1]) == pytest.approx(math.log(0.7))
    entries = list(map(parse_entry, cli("translate", grammar, text, "--kbest", 5).lines))
    assert [(e.id, e.text) for e in entries] == [(1, "Wash the dishes"), (1, "clean the dishes")]
    assert [math.exp(e.score) for e in entries] == pytest.approx([0.7, 0.3])
    tree = parse_multitree(cli("translate", grammar, text, "--trees").lines[1])
    assert (tree.text(0), tree.text(1)) == ("Pasudu moy", "Wash the dishes")


@pytest.mark.parametrize("name", ["lm.arpa", "lm.safetensors"])
def test_a_language_model_is_one_factor_unless_it_is_weighted(cli, file, language_model, name):
    model = language_model(name, "clean the dishes")
    run = "translate", file("g", DISHES), file("in", "Pasudu moy"), "--lm", model, "--scores"
    fluency = tp.LanguageModel.load(model).log10_prob(["clean the dishes"]).item()
    for options, weight in ((), math.log(10)), (("--weights", file("w", "LanguageModel 3")), 3):
        text, score = cli(*run, *options).stdout.split(" ||| ")
        assert text == "clean the dishes"
        assert float(score) == pytest.approx(math.log(0.3) + weight * fluency, abs=1e-5)


def test_hiero_options_carry_any_line_through(cli, file, language_model):
    grammar = file("g", "[X] ||| a ||| b ||| F=1\n[X] ||| [X,1] c [X,2] ||| [2] [1] ||| F=1\n")
    weights = file("w", "F 1\nPassThrough -9\nLanguageModel 0.5\n")
    lines = ["[x] <s> ||| #", "", "a c d", " ".join(["a"] * 300)]
    options = "--weights", weights, "--glue", "--pass-through", "--lm", language_model("lm", "b b")
    result = cli("translate", grammar, *options, stdin="\n".join(lines))
    assert result.lines == [lines[0], "", "d b", " ".join(["b"] * 300)]
    assert "only glue covers over 50 words" in result.stderr
    assert cli("translate", grammar, *options, "--max-span", 2, stdin="a c d").lines == ["b c d"]


def test_the_inputs_of_three_components(cli, file, language_model):
    def lines(text, *options):
        return cli("translate", file("g", THREE), *options, stdin=text).lines

    both = "red bank\nred bank ||| rive rouge\n"
    assert lines(both) == ["banque rouge ||| rote Bank", "rote Küste"]
    assert lines("rote Küste\n", "--inputs", "3") == ["red bank ||| rive rouge"]
    assert lines("rote Küste\tred bank\nrote Bank\n", "--inputs", "3,1") == ["rive rouge", ""]
    assert lines("", file("en", "red bank"), file("fr", "rive rouge")) == ["rote Küste"]
    french, german = language_model("fr.lm", "rive rouge"), language_model("de.lm", "rote Küste")
    assert lines("red bank", "--lm", french, "--lm", german) == ["rive rouge ||| rote Küste"]
    assert lines("red bank", "--lm", german) == ["rive rouge ||| rote Küste"]


def test_a_model_directory(cli, tmp_path):
    pairs = [("a house", "ein Haus"), ("a book", "ein Buch"), ("the book", "das Buch")]
    tp.Translator.train(pairs).save(model := tmp_path / "model")
    result = cli("translate", model, stdin="the house\n\n[x] zzz\n")
    assert (result.status, result.lines) == (0, ["das Haus", "", "[x] zzz"])
    assert cli("translate", model, "--inputs", 2, stdin="ein Buch").lines == ["a book"]
    assert "go with a grammar file" in cli("translate", model, "--glue").stderr


@pytest.mark.parametrize(
    "grammar, options, message",
    [
        ("S -> 'a'", [], "one component"),
        (DISHES, ["--inputs", "1,2"], "some, but not all"),
        (THREE, ["--inputs", "1,1"], "each once"),
        (DISHES, ["--lm", "GRAMMAR"], "not an ARPA language model"),
        (DISHES, ["--lm", "GRAMMAR", "--lm", "GRAMMAR"], "2 language models for 1 output"),
        (DISHES, ["--lm", "missing.arpa"], "missing.arpa"),
        (DISHES, ["GRAMMAR", "GRAMMAR"], "2 input files for 1"),
    ],
)
def test_a_bad_request_is_one_clear_line(cli, file, grammar, options, message):
    path = file("g", grammar)
    result = cli("translate", path, *(path if o == "GRAMMAR" else o for o in options), stdin="a\n")
    assert result.status != 0 and result.stdout == ""
    assert message in result.stderr and len(result.stderr.splitlines()) == 1


def test_two_processes_share_the_lines_and_one_prints(cli, file):
    lines = "Pasudu moy\nzzz\n\n((('Pasudu',0,1),),(('moy',-1,1),),)\n((('a',\n"
    run = ["translate", str(file("g", DISHES)), "--kbest", "2"]
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    group = os.environ | {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    processes = []
    try:
        for rank, text in ("0", lines), ("1", ""):
            with open(file(f"input{rank}", text)) as stdin:
                command = [sys.executable, "-m", "tensorparse", *run]
                pipes = {"stdin": stdin, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
                processes.append(
                    subprocess.Popen(command, env=group | {"RANK": rank}, text=True, **pipes)
                )
        first, second = (process.communicate(timeout=300) for process in processes)
    finally:
        for process in processes:
            process.kill()
    alone = cli(*run, stdin=lines)
    assert len(alone.lines) == 4 and (first[0], second[0]) == (alone.stdout, "")
    assert alone.stderr in first[1] and "line 2" not in second[1]
