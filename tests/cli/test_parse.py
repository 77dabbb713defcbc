import gzip
import json
import math

import pytest

from tensorparse.cli import line_loop
from tensorparse.formats.kbest import parse_entry
from tensorparse.formats.multitrees import parse_multitree
from tensorparse.tensors import memory

PAPER = """
S / S    -> NP^1 V^2 / V^2 NP^1
NP / NP  -> N^1 / D^2 N^1
V / V    -> MIT^1 / WASH^2
N / N    -> PAS^1 / DISH^2
_ / WASH -> _ / "Wash"  [0.7]
_ / WASH -> _ / "clean" [0.3]
_ / D    -> _ / "the"
_ / DISH -> _ / "dishes"
PAS / _  -> "Pasudu" / _
MIT / _  -> "moy" / _
"""
MULTITREE = (
    "(S/S [1,2/2,1] (NP/NP [1/2,1] (N/N (PAS/_ Pasudu) (_/DISH dishes)) (_/D the))"
    " (V/V (MIT/_ moy) (_/WASH Wash)))"
)
BINARY = "S -> S S [0.5] | 'a' [0.25]"


@pytest.fixture
def run(cli, tmp_path):
    def run(grammar, text, *options):
        (tmp_path / "grammar").write_text(grammar, "utf-8")
        result = cli("parse", tmp_path / "grammar", "-", *options, stdin=text)
        assert result.status == 0, result.stderr
        return result

    return run


def catalan(words):
    return math.comb(2 * words - 2, words - 1) // words


def test_every_line_keeps_its_place_and_failures_say_why(run, monkeypatch):
    monkeypatch.setattr(line_loop, "_WINDOW", 4)
    lines = [
        "Pasudu moy ||| Wash the dishes",
        "Pasudu [x]",
        "",
        "((('Pasudu',0,7),),)",
        "moy Pasudu",
        "a ||| b ||| c",
        "((('Pasudu',0,1),),(('moy',0,1),('my',0,1),),)",
        "Pasudu moy\t",
    ]
    result = run(PAPER, "\n".join(lines))
    assert result.lines == [MULTITREE, "", "", "", "", "", MULTITREE, MULTITREE]
    remarks = result.stderr.splitlines()
    assert [remark.split(":")[0] for remark in remarks[:5]] == [f"line {n}" for n in range(2, 7)]
    assert "[x]" in remarks[0] and "ends at node 1" in remarks[2] and "3 components" in remarks[4]
    assert remarks[5:] == ["5 of 8 lines got no parse"]


def test_one_file_per_component(cli, tmp_path):
    for name, text in ("g", PAPER), ("ru", "Pasudu moy\n" * 2), ("en", "clean the dishes\n\n"):
        (tmp_path / name).write_text(text)
    result = cli("parse", *(tmp_path / name for name in ("g", "ru", "en")), "--semiring", "inside")
    assert list(map(float, result.lines)) == [pytest.approx(math.log(0.3)), -math.inf]


@pytest.mark.parametrize("search", ["cky", "uniform-cost", "astar"])
def test_values_equal_the_closed_forms_under_every_search(run, search):
    def values(semiring):
        text = "a a a a a a\nb\na\na ||| a\n"
        return run(BINARY, text, "--semiring", semiring, "--search", search).lines

    best = [math.log(0.5**5 * 0.25**6), -math.inf, math.log(0.25), -math.inf]
    assert values("boolean") == ["true", "false", "true", "false"]
    assert values("count") == ["42", "0", "1", "0"]
    assert list(map(float, values("viterbi"))) == pytest.approx(best)
    assert list(map(float, values("inside"))) == pytest.approx([best[0] + math.log(42), *best[1:]])


def test_counts_that_are_large_or_infinite(run):
    exact, rounded = run(BINARY, "a " * 30 + "\n" + "a " * 40, "--semiring", "count").lines
    assert exact == str(catalan(30)) and float(rounded) == pytest.approx(catalan(40))
    assert run("S -> S | 'a'", "a", "--semiring", "count").lines == ["inf"]
    many = "S -> S A | A\n" + "A -> 'a'\n" * 2000
    mantissa, exponent = run(many, "a " * 100, "--semiring", "count").stdout.split("e+")
    assert (float(mantissa), int(exponent)) == (pytest.approx(2000**100 / 10**330), 330)


def test_a_kbest_list_reads_back(run):
    entries = list(map(parse_entry, run(PAPER, "moy\nPasudu moy\n", "--kbest", "5").lines))
    assert [(e.id, parse_multitree(e.text).text(1), math.exp(e.score)) for e in entries] == [
        (1, "Wash the dishes", pytest.approx(0.7)),
        (1, "clean the dishes", pytest.approx(0.3)),
    ]


def test_hiero_options_and_features(run, tmp_path):
    (tmp_path / "weights").write_text("p 2\nGlue -1\nPassThrough -10\n")
    options = "--weights", tmp_path / "weights", "--glue", "--pass-through", "--max-span", "1"
    grammar = (
        "[X] ||| a ||| x ||| p=1\n[X] ||| a [x,1] ||| y [1] ||| p=9\n[X] ||| a b ||| z ||| p=9"
    )
    record = json.loads(run(grammar, "a b", *options, "--json").stdout)
    assert (record["texts"], record["score"]) == (["a b", "x b"], pytest.approx(2 - 1 - 10))
    features = {"p": 1, "Glue": 1, "PassThrough": 1, "WordPenalty": -2 / math.log(10)}
    assert record["features"] == pytest.approx(features)


def test_json_is_valid_even_for_infinities(run):
    def records(*options):
        lines = run(PAPER, "Pasudu moy\nmy\n", "--json", *options).lines
        return [json.loads(line, parse_constant=pytest.fail) for line in lines]

    assert [record["tree"] for record in records()] == [MULTITREE, None]
    assert [record["value"] for record in records("--semiring", "inside")] == [
        pytest.approx(0),
        "-inf",
    ]
    assert [record["value"] for record in records("--semiring", "count")] == [2, 0]
    assert [len(record["trees"]) for record in records("--kbest", "3")] == [2, 0]


def test_a_beam_says_that_it_pruned(run):
    grammar = "S -> A A | B B\nA -> 'a' [0.9]\nB -> 'a' [0.1]"
    assert run(grammar, "a a", "--semiring", "count").lines == ["2"]
    result = run(grammar, "a a", "--semiring", "count", "--beam", "1")
    assert result.lines == ["1"] and "the beam pruned 1 of 1" in result.stderr


def test_a_timeout_says_that_it_cut_the_parse_short(run):
    result = run(BINARY, "a a a\n" * 2, "--semiring", "count", "--timeout", "1e-9")
    assert result.lines == ["0", "0"] and result.stderr.count("--timeout cut the parse short") == 2
    assert run(BINARY, "a a a\n", "--semiring", "count", "--timeout", "600").lines == ["2"]


def test_a_line_whose_chart_does_not_fit_leaves_the_others_alone(run, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda device: 0)
    result = run(BINARY, f"a a a\n{'a ' * 300}\na\n", "--semiring", "count")
    assert result.lines == ["2", "", "1"] and "line 2: not parsed" in result.stderr


def test_lines_before_the_damage_in_a_file_get_their_results(cli, tmp_path):
    (tmp_path / "g").write_text(BINARY)
    result = cli("parse", tmp_path / "g", "-", stdin=gzip.compress(b"a\n" * 3)[:-4])
    assert (result.status, result.lines) == (1, ["(S a)"] * 3) and "gzip" in result.stderr


def test_the_published_counts_for_atis(cli, data):
    text = (data / "atis" / "atis_sentences.txt").read_text("cp1252")
    cases = [line.split(":", 1) for line in text.splitlines() if line[:1].isdigit()]
    sentences = "\n".join(sentence for _, sentence in cases)
    result = cli("parse", data / "atis" / "atis.cfg", "-", "--semiring", "count", stdin=sentences)
    assert len(cases) == 98 and result.lines == [count.strip() for count, _ in cases]


def test_the_published_count_for_a_lattice(cli, data):
    folder = data / "hiero-zh-en"
    options = "--weights", folder / "weights", "--glue", "--max-span", "10", "--semiring", "count"
    assert cli("parse", folder / "grammar.gz", folder / "lattice.txt", *options).lines == ["279358"]
