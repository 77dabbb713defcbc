import os
import re
import select
import socket
import subprocess
import sys

import pytest
import torch

from tensorparse.alignment.words import supervision
from tensorparse.alignment.words.aligner import Aligner
from tensorparse.formats.links import format_links, parse_links
from tensorparse.formats.multitrees import read_multitrees
from tests.alignment.words.synthetic import agreement, corpus

TUPLES, LINKS = corpus(60, languages=3, lengths=(3, 5), size=12)
TRUTH = [line[0] for line in LINKS]


def text(components=2, count=None):
    return "".join(" ||| ".join(map(" ".join, row[:components])) + "\n" for row in TUPLES[:count])


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "text").write_text(text())
    (tmp_path / "gold").write_text("".join(f"{format_links(line)}\n" for line in TRUTH[:20]))
    trees = [" ".join(f"(N {word})" for word in row[0]) for row in TUPLES]
    (tmp_path / "bank").write_text("".join(f"(S {tree})\n" for tree in trees))
    return tmp_path


def test_links_and_their_accuracy(cli):
    result = cli("align", "text", "--gold", "gold")
    links = list(map(parse_links, result.lines))
    assert agreement(links, TRUTH) > 0.9
    (error_rate,) = re.findall(r"precision .*, recall .*, AER (.*) on 20 pairs", result.stderr)
    assert float(error_rate) == pytest.approx(
        100 - 100 * agreement(links[:20], TRUTH[:20]), abs=0.06
    )


def test_supervised_lines_are_not_scored_and_the_network_is_saved(cli, files, monkeypatch):
    monkeypatch.setattr(supervision, "EPOCHS", 2)
    monkeypatch.setattr(supervision, "UNLABELLED_PAIRS", 8)
    shown = [[] if number % 4 == 0 else line for number, line in enumerate(TRUTH[:10])]
    (files / "shown").write_text("".join(f"{format_links(line)}\n" for line in shown))
    options = "--supervise", "shown", "--seed", 3, "--probabilities"
    result = cli("align", "text", *options, "--gold", "gold", "--save", "saved")
    aligner = Aligner.load(files / "saved")
    scored = [0, 4, 8, *range(10, 20)]
    links = aligner.align([TUPLES[line][:2] for line in scored])
    error_rate = 100 - 100 * agreement(links, [TRUTH[line] for line in scored])
    assert f"AER {error_rate:.1f} on 13 pairs that were not trained on" in result.stderr
    assert (
        cli("align", "-", "--load", "saved", "--probabilities", stdin=text()).lines == result.lines
    )

    # A loaded aligner's network is replaced, so only the seed tells these from the first run.
    again = "align", "-", "--load", "saved", *options
    assert cli(*again, stdin=text()).lines == result.lines
    assert cli(*again, "--seed", 4, stdin=text()).lines != result.lines


def test_every_line_keeps_its_place(cli, files):
    assert cli("align", "text", "--save", "saved").status == 0
    lines = f"\nno separator\n||| alone\n{text(count=1)}{'x y ' * 51}||| {'x y ' * 51}\n"
    result = cli("align", "-", "--load", "saved", "--trees", "trees", stdin=lines)
    assert result.status == 0
    assert [bool(line) for line in result.lines] == [False, False, False, True, True]
    assert "line 2: expected 2 components" in result.stderr
    assert "1 pair has more than 100 words" in result.stderr
    trees = list(read_multitrees(files / "trees"))
    assert [tree and len(tree.words(1)) for tree in trees] == [None] * 3 + [len(TUPLES[0][1]), 102]
    assert cli("align", "-").stdout == ""
    assert cli("align", "-", stdin="\n\n").stdout == "\n\n"


def test_scores_and_probabilities(cli, files):
    assert cli("align", "text", "--save", "saved").status == 0
    aligner, pairs = Aligner.load(files / "saved"), [row[:2] for row in TUPLES[:3]]
    options = "--load", "saved", "--scores", "--probabilities"
    *lines, blank = cli("align", "-", *options, stdin=text(count=3) + "\n").lines
    assert blank == " ||| -inf"
    expected = zip(aligner.link_probabilities(pairs), aligner.scores(pairs), strict=True)
    for line, (links, score) in zip(lines, expected, strict=True):
        printed, printed_score = line.split(" ||| ")
        found = {
            (int(i), int(j)): float(p) for i, j, p in re.findall(r"(\d+)-(\d+):(\S+)", printed)
        }
        assert found == pytest.approx(links, abs=1e-3)
        assert float(printed_score) == pytest.approx(score, abs=1e-3)


def test_a_link_names_the_earlier_component_first_whatever_the_pivot(cli):
    lines = cli("align", "-", "--pivot", 1, stdin=text(3)).lines
    assert agreement([parse_links(line.split("|||")[0]) for line in lines], TRUTH) > 0.9


def test_a_waiting_pipe_is_answered_line_by_line(cli):
    expected = cli("align", "text", "--save", "saved").lines
    command = [sys.executable, "-m", "tensorparse", "align", "-", "--load", "saved"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, **pipes) as process:
        try:
            for line, links in zip(text(count=3).splitlines(), expected, strict=False):
                print(line, file=process.stdin, flush=True)
                assert select.select([process.stdout], [], [], 600)[0]
                assert process.stdout.readline() == links + "\n"
            process.stdin.close()
            assert process.wait() == 0
        finally:
            process.kill()


def test_three_components_under_a_treebank(cli, files):
    result = cli("align", "-", "--treebank", "bank", "--trees", "trees", stdin=text(3, 30))
    assert "30 of 30 lines have a multitree" in result.stderr
    trees = list(read_multitrees(files / "trees"))
    assert [tuple(map(tree.words, range(3))) for tree in trees] == TUPLES[:30]
    for d in (1, 2):
        links = [parse_links(line.split("|||")[d - 1]) for line in result.lines]
        assert links == [tree.links(0, d) for tree in trees]
        assert agreement(links, [line[d - 1] for line in LINKS[:30]]) > 0.7


def test_given_trees_and_links(cli, files):
    (files / "links").write_text("".join(f"{format_links(line)}\n" for line in TRUTH))
    options = "--given-trees", "bank", "--given-links", "links", "--fan-out", 2, "--trees", "trees"
    assert list(map(parse_links, cli("align", "text", *options).lines)) == TRUTH
    assert {tree.label for tree in read_multitrees(files / "trees")} == {("S", "λ")}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["gold"], "two or more components"),
        (["text", "--gold", "bank"], "bank, line 1: '(S' is not a link"),
        (["text", "--gold", "absent"], "absent: No such file"),
        (["text", "--supervise", "bank"], "bank, line 1: '(S' is not a link"),
        (["text", "--supervise", "gold", "--gold-base", 1], "gold, line 1: the link 0-"),
        (["text", "--supervise", "gold", "--gold", "gold"], "which are not scored"),
        (["text", "text", "text", "--supervise", "gold"], "is for two components"),
        (["text", "--seed", 1], "--seed needs --supervise"),
        (["text", "--load", "gold"], "gold: not a saved aligner"),
        (["text", "--save", "absent/saved"], "absent/saved: No such file"),
        (["text", "--treebank", "text"], "text: it holds no trees"),
        (["text", "--fan-out", 2], "need --treebank"),
        (["text", "--pivot", 2], "the pivot must be one of 0 to 1"),
        (["text", "--given-trees", "bank", "--given-links", "gold"], "20 lines for 60 pairs"),
        (["gold", "gold", "--given-trees", "bank"], "60 trees for 20 sentences"),
    ],
)
def test_faults_end_in_one_line_and_leave_no_file(cli, files, arguments, message):
    trees = [] if "--pivot" in arguments else ["--trees", "trees"]
    result = cli("align", *arguments, *trees)
    assert (result.status, result.stdout) == (1, "")
    assert message in result.stderr
    assert sorted(path.name for path in files.iterdir()) == ["bank", "gold", "text"]


def test_two_processes_give_the_result_of_one(cli, files, monkeypatch):
    """The text has an odd number of lines, so the shares are unequal."""
    (files / "text").write_text(text() + "\n")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    program = (
        "from tensorparse.alignment.words import bitext, model, supervision;"
        "bitext.BATCH_CELLS = model._NETWORK_CELLS = 600;"
        "supervision.EPOCHS = 1; supervision.UNLABELLED_PAIRS = 8;"
        "from tensorparse.cli.main import main; raise SystemExit(main())"
    )
    monkeypatch.setattr(supervision, "EPOCHS", 1)
    monkeypatch.setattr(supervision, "UNLABELLED_PAIRS", 8)
    arguments = "align", "text", "--supervise", "gold"
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": "2"}
    processes = [
        subprocess.Popen(
            [sys.executable, "-c", program, *arguments, "--save", "two", "--trees", "trees"],
            env=os.environ | group | {"RANK": str(rank), "OMP_NUM_THREADS": "1"},
            stdout=subprocess.PIPE,
            text=True,
        )
        for rank in (0, 1)
    ]
    try:
        alone = cli(*arguments, "--save", "one", "--trees", "trees of one")
        outputs = [process.communicate(timeout=300)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert outputs == [alone.stdout, ""]
    assert len(alone.lines) == 61
    assert (files / "trees").read_text() == (files / "trees of one").read_text()
    one, two = (Aligner.load(files / name).model for name in ("one", "two"))
    torch.testing.assert_close(one.lexicon.counts, two.lexicon.counts, atol=1e-4, rtol=1e-4)
    torch.testing.assert_close(one.network.weights(), two.network.weights(), atol=1e-3, rtol=0)
