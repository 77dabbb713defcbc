import pytest

from tensorparse.formats.multitrees import read_multitrees
from tensorparse.scoring.score import score
from tests.scoring.test_paraphrases import SEGMENTS
from tests.scoring.test_score import ALTERNATIONS, REFERENCE, T1, T2


@pytest.fixture
def write(tmp_path):
    def write(name, *lines):
        (tmp_path / name).write_text("".join(f"{line}\n" for line in lines))
        return tmp_path / name

    return write


def test_a_score_for_each_line_and_the_trees_behind_them(cli, write, tmp_path):
    texts, firsts, seconds = [T1, "", "a ||| b\t(c)"], [REFERENCE] * 3, [T2, "", "a (c)"]
    references = "--reference", write("first", *firsts), "--reference", write("second", *seconds)
    result = cli("score", "-", *references, "--trees", tmp_path / "trees", stdin="\n".join(texts))
    wanted = score(texts, zip(firsts, seconds, strict=True))
    assert list(map(float, result.lines)) == pytest.approx(wanted.lines)
    assert f"corpus score {wanted.corpus:.6g}" in result.stderr and result.status == 0
    assert list(read_multitrees(tmp_path / "trees")) == wanted.multitrees()


def test_the_trees_never_take_the_place_of_an_input(cli, write):
    texts, reference = write("texts", T1), write("reference", REFERENCE)
    result = cli("score", texts, "--reference", reference, "--trees", reference)
    assert result.status == 1 and "is an input" in result.stderr
    assert reference.read_text() == f"{REFERENCE}\n"


def test_the_other_measures(cli, write):
    files = write("texts", T1, T2, REFERENCE), "--reference", write("reference", *[REFERENCE] * 3)
    assert cli("score", *files, "--measure", "edit-distance").lines == ["-2", "-1", "0"]
    model = "--model", write("alternations.gmtg", ALTERNATIONS)
    assert cli("score", *files, *model, "--measure", "boolean").lines == ["true", "false", "true"]
    first, second, own = map(float, cli("score", *files, *model).lines)
    assert own > first > second == 0


def test_training_a_paraphrase_grammar_and_scoring_with_it(cli, write, tmp_path):
    text, model = write("text", *map(" ||| ".join, SEGMENTS)), tmp_path / "model"
    result = cli("train", text, "--paraphrases", "--output", model)
    assert "from 33 segments" in result.stderr and "per word on 6 pairs" in result.stderr
    files = write("texts", "A large cat.", "A small cat."), write("reference", *["A big cat."] * 2)
    synonym, other = map(
        float, cli("score", files[0], "--reference", files[1], "--model", model).lines
    )
    assert synonym > other + 0.1
    assert "--overwrite" in cli("train", text, "--paraphrases", "--output", model).stderr
    alone = cli("train", files[0], "--paraphrases", "--output", tmp_path / "other")
    assert alone.status == 1 and "two or more translations" in alone.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--reference", "short"], "short has 1"),
        (["--model", "absent"], "absent: No such file"),
        (["--model", "."], "not a model"),
        (["--model", "texts"], "texts, line 1"),
        (["--measure", "boolean"], "needs a grammar file"),
        (["--trees", "-"], "needs a file"),
    ],
)
def test_faults_are_named(cli, write, tmp_path, monkeypatch, options, message):
    monkeypatch.chdir(tmp_path)
    write("texts", "a", "b"), write("short", "a")
    result = cli("score", "texts", "--reference", "texts", *options)
    assert (result.status, result.stdout) == (1, "") and message in result.stderr
