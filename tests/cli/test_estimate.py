import math

import pytest

import tensorparse as tp
from tensorparse.runtime.checkpoints import Checkpoint
from tests.estimation.cases import AMBIGUOUS, BITEXT, PAIRS, SENTENCES, em_step

HIERO = "[X] ||| a ||| x ||| Short=1\n[X] ||| a ||| y y ||| Long=1\n"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    contents = {"cfg": AMBIGUOUS, "text": "\n".join(SENTENCES), "gmtg": BITEXT, "hiero": HIERO}
    for name, text in contents.items():
        (tmp_path / name).write_text(text)
    return lambda: sorted({path.name for path in tmp_path.iterdir()} - set(contents))


def test_the_new_grammar_may_replace_the_old_one_but_not_the_text(cli, tmp_path):
    result = cli("estimate", "cfg", "text", "--output", "text")
    assert result.status == 1 and "text is an input" in result.stderr
    assert (tmp_path / "text").read_text() == "\n".join(SENTENCES)
    assert cli("estimate", "cfg", "text", "--output", "cfg", "--iterations", 0).status == 0


def test_the_grammar_and_the_text_cannot_both_be_standard_input(cli):
    result = cli("estimate", "-", "-", "--output", "new", stdin=AMBIGUOUS)
    assert result.status == 1 and "only one of the files" in result.stderr


def learned(path="new"):
    return tp.Grammar.load(path).log_weights.exp().tolist()


@pytest.mark.parametrize(
    ("options", "best", "smoothing"),
    [
        ([], None, 0),
        (["--smoothing", "0.5"], None, 0.5),
        (["--method", "viterbi"], 1, 0),
        (["--method", "kbest", "--kbest", "2"], 2, 0),
    ],
)
def test_an_iteration_is_written_and_reported(cli, files, options, best, smoothing):
    expected, figure, unparsed = em_step(tp.Grammar.load("cfg"), SENTENCES, 4, best, smoothing)
    result = cli("estimate", "cfg", "text", "--output", "new", "--iterations", 1, *options)
    report = f"iteration 1: log likelihood {figure:.6f}; {unparsed} of 9 inputs had no parse\n"
    assert result == (0, "", report)
    assert learned() == pytest.approx(expected) and files() == ["new"]


def test_standard_input_serves_every_iteration(cli, files):
    text = "".join(f"{' ||| '.join(filter(None, pair))}\n" for pair in PAIRS)
    result = cli("estimate", "gmtg", "-", "--output", "-", "--iterations", 2, stdin=text)
    grammar = tp.Grammar.load("gmtg")
    for _ in range(2):
        grammar = tp.Grammar.from_productions(grammar.table, em_step(grammar, PAIRS, 8)[0])
    found = tp.Grammar.from_string(result.stdout).log_weights.exp().tolist()
    assert found == pytest.approx(grammar.log_weights.exp().tolist()) and not files()


def test_gradient_training_writes_probabilities(cli, tmp_path):
    (tmp_path / "cfg").write_text("S -> 'a' S | 'b'")
    options = ["--method", "gradient", "--iterations", 30, "--max-length", 4]
    result = cli("estimate", "cfg", "-", "--output", "new", *options, stdin="a a a b\nb b b b b")
    assert learned() == pytest.approx([0.75, 0.25], abs=0.02)
    assert result.stderr.endswith("1 inputs of more than 4 words were left out\n")


def test_feature_weights_are_learned_for_a_conditional_likelihood(cli):
    options = ["--method=gradient", "--given=1", "--log-linear", "--optimizer=lbfgs", "--glue"]
    text = "a a ||| x x\na a ||| x y y\n"
    assert (
        cli("estimate", "hiero", "-", "--output=new", "--iterations=1", *options, stdin=text)[0]
        == 0
    )
    weights = tp.Grammar.load("new").feature_weights
    odds = weights["Short"] - weights["Long"] + weights["WordPenalty"] / math.log(10)
    assert math.exp(odds) == pytest.approx(3, abs=0.01)


def test_em_on_a_hiero_grammar_keeps_its_features_and_glue(cli):
    cli("estimate", "hiero", "-", "--output=new", "--glue", stdin="a ||| x\na a ||| x y y\n")
    grammar = tp.Grammar.load("new")
    assert "Long" in grammar.features.names and grammar.glue.sum() == 2
    assert learned()[:2] == pytest.approx([2 / 3, 1 / 3])


@pytest.mark.parametrize("method", ["em", "gradient"])
def test_the_same_command_resumes_an_interrupted_run(cli, files, monkeypatch, method):
    command = ["estimate", "cfg", "text", "--iterations=2", f"--method={method}", "--output=new"]
    whole, expected, save = cli(*command), learned(), Checkpoint.save

    def save_and_stop(checkpoint, state):
        save(checkpoint, state)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", save_and_stop)
        assert cli(*command).status == 130
    assert learned() == expected and files() == ["new", "new.checkpoint"]
    assert cli(*command).stderr == f"found the checkpoint new.checkpoint\n{whole.stderr}"
    assert learned() == expected and files() == ["new"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("cfg missing --output new", "missing: No such file"),
        ("cfg text --output nowhere/new", "nowhere/new: No such file"),
        ("cfg text text --output new", "takes at most 1"),
        ("gmtg - --output new", "standard input, line 2: the line has 3 components"),
        ("cfg text --output new --checkpoint text", "not a checkpoint"),
        ("cfg text --output new --checkpoint new", "different files"),
        ("cfg text --output new --given 1", "--given does not apply to --method em"),
        ("cfg text --output new --method gradient --smoothing 1", "--smoothing does not apply"),
        ("cfg text --output new --method gradient --given 1", "--given must name"),
        ("cfg text --output new --method gradient --log-linear", "no features"),
        ("cfg text --output new --method gradient --optimizer best", "Adam"),
    ],
)
def test_faults_are_found_before_any_work(cli, files, arguments, message):
    result = cli("estimate", *arguments.split(), stdin="a ||| x\na ||| b ||| c\n")
    assert result.status == 1 and message in result.stderr and "iteration" not in result.stderr
    assert not files()
