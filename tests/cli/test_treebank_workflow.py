"""`grammar`, `parse --penn` and `evaluate`, one after another."""

import json
from pathlib import Path

import pytest
import torch

import tensorparse as tp
from tensorparse.errors import FormatError

TREES = [
    "(ROOT (S (NP (NNS dogs)) (VP (VBP eat) (NP (NN rice)))))",
    "(ROOT (S (NP (DT the) (JJ old) (NNS cats)) (VP (VBP sleep))))",
    "(ROOT (S (NP (NNS birds) (PRN (-LRB- -LRB-) (NN café) (-RRB- -RRB-))) (VP (VBP sing))))",
    "(ROOT (S (VP (VB 0=wake) (RP 2=up)) (NP (PRP 1=me))))",
]


@pytest.fixture(autouse=True)
def treebank(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("bank.ptb").write_text("\n".join(TREES * 3))


@pytest.mark.parametrize(
    "kind", [[], ["--lexicalized"], ["--unsmoothed"], ["--no-parents", "--no-siblings"]]
)
def test_a_grammar_gives_back_the_trees_that_it_was_made_from(cli, kind):
    made = cli("grammar", "bank.ptb", "--output", "made", *kind)
    assert made.status == 0 and "from 12 trees" in made.stderr
    parsed = cli("parse", "made", "bank.ptb", "--trees", "--penn")
    assert (parsed.lines, parsed.stderr) == (TREES * 3, "")
    assert "F1         100.00" in cli("evaluate", "-", "bank.ptb", stdin=parsed.stdout).lines
    for search in "astar", "uniform-cost":
        found = cli("parse", "made", "-", "--penn", "--search", search, stdin="wake me up\n")
        assert found.lines == TREES[3:]


def test_each_chart_can_be_forced_and_is_reported(cli):
    cli("grammar", "bank.ptb", "--output", "made")
    records = {}
    for chart in "dense", "sparse":
        options = "--json", "--penn", "--kbest", 2, "--chart", chart
        records[chart] = json.loads(cli("parse", "made", "-", *options, stdin="dogs sing\n").stdout)
        assert records[chart]["chart"] == chart
    dense, sparse = ([tree["tree"] for tree in record["trees"]] for record in records.values())
    assert dense == sparse and dense[0] == "(ROOT (S (NP (NNS dogs)) (VP (VBP sing))))"


def test_an_empty_line_is_a_sentence_with_no_parse(cli):
    Path("gold.ptb").write_text("\n".join(TREES[:2]))
    found = json.loads(cli("evaluate", "-", "gold.ptb", "--json", stdin=f"{TREES[0]}\n\n").stdout)
    assert (found["precision"], found["recall"], found["unparsed"]) == (1, 4 / 7, 1)
    assert json.loads(cli("evaluate", "-", "gold.ptb", "--json", stdin="\n\n").stdout)["f1"] == 0
    padded = cli("evaluate", "-", "gold.ptb", "--json", stdin=f"{TREES[0]}\n\n \n\n")
    assert json.loads(padded.stdout) == found
    shifted = cli("evaluate", "-", "gold.ptb", stdin=f"\n\n{TREES[0]}\n")
    assert shifted.status == 1 and "2 empty lines for 2 gold trees" in shifted.stderr


def test_a_lexicalized_grammar_is_read_back_whole():
    model = tp.LexicalizedPCFG.from_trees(tp.read_treebank("bank.ptb"), siblings=True)
    model.save("model")
    loaded = tp.LexicalizedPCFG.load("model")
    torch.testing.assert_close(loaded.state_dict(), model.state_dict(), rtol=0, atol=0)
    assert list(loaded.grammar.table) == list(model.grammar.table)
    texts = ["the wombats eat ( café )", "wake dogs up"]
    assert loaded.parse(texts).log_partition().equal(model.parse(texts).log_partition())
    content = Path("model").read_bytes()
    for damaged in content[:-9], content[:-9] + b"damaged!!":
        Path("model").write_bytes(damaged)
        with pytest.raises(FormatError, match="damaged"):
            tp.LexicalizedPCFG.load("model")


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("grammar bank.ptb --output bank.ptb", "is an input"),
        ("grammar bank.ptb --output - --lexicalized", "must be a file"),
        ("grammar bank.ptb --output x --lexicalized --unsmoothed", "--unsmoothed"),
        ("parse lexical - --chart dense", "cannot run"),
        ("parse lexical - --glue", "takes no --start"),
        ("parse lexical - --threshold 2", "from 0 to 1"),
        ("parse lexical - --penn --semiring inside", "--penn prints trees"),
        ("parse pairs - --penn", "one component"),
        ("estimate lexical - --output x", "is lexicalized"),
        ("evaluate - bank.ptb", "1 parses for 12 gold trees"),
    ],
)
def test_a_mistake_is_one_line(cli, command, message):
    cli("grammar", "bank.ptb", "--output", "lexical", "--lexicalized")
    Path("pairs").write_text('S / S -> "a" / "b"')
    result = cli(*command.split(), stdin=TREES[0])
    assert (result.status, result.stdout) == (1, "")
    assert message in result.stderr and result.stderr.count("\n") == 1
