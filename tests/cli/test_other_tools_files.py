"""The commands on files from cdec, Joshua, NLTK, Tatoeba and translation memories."""

import gzip
import io
import json
import sys

import pytest

from tensorparse.cli import translate_results
from tensorparse.cli.main import main
from tensorparse.formats.kbest import parse_entry
from tensorparse.formats.multitrees import read_multitrees
from tests.formats.test_joshua import JOSHUA_GLUE
from tests.formats.test_tmx import memory, unit
from tests.formats.test_treebank import row

HOUSE = "[X] ||| ein ||| a ||| 1\n[X] ||| haus ||| house ||| 1\n"
PAIR = 'S / S -> "the" "house" / "das" "Haus"'


@pytest.fixture
def file(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


def test_seg_tags_are_markup_under_a_hiero_grammar_only(cli, file):
    lines = "<seg id=\"7\">ein haus</seg>\n<SEG  id='a' > haus </SEG>\nhaus </seg>\n"
    run = "translate", file("g", HOUSE), "--glue", "--pass-through"
    assert cli(*run, stdin=lines).lines == ["a house", "house", "house </seg>"]
    assert [parse_entry(e).id for e in cli(*run, "--kbest", 1, stdin=lines).lines] == [7, 1, 2]
    words = file("words", 'S / S -> "<seg>" "a" / "b"')
    assert cli("translate", words, stdin="<seg> a\n").lines == ["b"]


@pytest.mark.parametrize("line", ["<seg>ein</seg> ||| a", "<seg id='0'> ein ||| a </seg>"])
def test_seg_tags_around_one_component_or_both(cli, file, line):
    result = cli("parse", file("g", HOUSE), "-", "--glue", "--semiring", "count", stdin=line)
    assert result.lines == ["1"]


def test_a_line_adds_its_own_rules_and_no_other_line_sees_them(cli, file, tmp_path):
    (own := tmp_path / "a & b.gz").write_bytes(gzip.compress(b"[X] ||| haus ||| home ||| 5\n"))
    more, bad = file("more", "[X] ||| ein ||| one ||| 5\n"), file("bad", "\n[X] ||| a\n")
    tags = [
        f'grammar="{str(own).replace("&", "&amp;")}"',
        "",
        f'grammar="{own}" grammar1="{more}"',
        'grammar="missing"',
        f'grammar="{bad}"',
        'id="1',
    ]
    lines = "".join(f"<seg {tag}> ein haus </seg>\n" for tag in tags)
    options = "--glue", "--weights", file("w", "PhraseModel_0 1")
    result = cli("translate", file("g", HOUSE), *options, stdin=lines)
    assert result.lines == ["a home", "a house", "one home", "", "", ""]
    for remark in "line 4: not translated: missing", "bad, line 2: expected", "closing quote":
        assert remark in result.stderr
    counts = cli("parse", file("g", HOUSE), "-", *options, "--semiring", "count", stdin=lines)
    assert counts.lines == ["2", "1", "4", "", "", ""]


def test_every_rule_may_come_from_the_lines(cli, file):
    own = file("own", "[DT] ||| ein ||| a ||| p=1\n[NN] ||| haus ||| house ||| p=1\n")
    options = "--glue", "--weights", file("w", "p 2\nq 1"), "--scores"
    result = cli("translate", file("g", ""), *options, stdin=f'<seg grammar="{own}">ein haus</seg>')
    assert result.lines == ["a house ||| 4"] and result.stderr.endswith("do nothing: q\n")


def test_glue_for_labels_other_than_x(cli, file):
    tags = "[DT] ||| ein ||| a\n[NN] ||| haus ||| house\n"
    options = "--pass-through", "--weights", file("w", "PassThrough -1")

    def run(rules, glue):
        return cli("translate", file("g", rules), glue, *options, stdin="ein haus zzz")

    assert run(tags, "--glue")[1:] == ("a house zzz\n", "")
    only_x = run(tags + "[X] ||| zzz ||| z", "--glue")
    assert only_x.lines == ["ein haus z"] and "(DT, NN); --glue-all" in only_x.stderr
    assert run(tags + "[X] ||| zzz ||| z", "--glue-all")[1:] == ("a house z\n", "")


def test_joshuas_files_give_cdecs_translations(cli, file, data):
    folder = data / "hiero-bn-en"
    cdec = dict(line.split() for line in (folder / "weights").read_text().splitlines())
    joshua = {f"tm_pt_{n}": -float(cdec[f"PhraseModel_{n}"]) for n in range(17)}
    joshua |= {"tm_glue_0": cdec["Glue"], "lm_0": cdec["LanguageModel"], "OOVPenalty": 1}
    joshua |= {"WordPenalty": cdec["WordPenalty"]}
    result = cli(
        *("translate", folder / "grammar.gz", "--lm", folder / "lm.arpa.gz", "--scores"),
        *("--weights", file("w", "".join(f"{name} {x}\n" for name, x in joshua.items()))),
        *("--glue-grammar", file("glue", JOSHUA_GLUE), "--max-span", 10, "--pass-through"),
        stdin="\n".join((folder / "source.txt").read_text("utf-8").splitlines()[:5]),
    )
    best = (folder / "best.txt").read_text("utf-8").splitlines()[:5]
    # Joshua's glue also counts the first phrase.
    expected = [float(line.split("|||")[-1]) + float(cdec["Glue"]) for line in best]
    scores = [float(line.split("|||")[-1]) for line in result.lines]
    assert scores == pytest.approx(expected, abs=2e-3) and result.stderr == ""


def test_a_language_models_weight_with_no_model_is_named(cli, file):
    result = cli("translate", file("g", HOUSE), "--glue", "--weights", file("w", "lm_0 1"))
    assert "LanguageModel does nothing" in result.stderr


def test_a_weight_of_minus_infinity_forbids(cli, file):
    options = "--glue", "--pass-through", "--weights", file("w", "PassThrough -inf\nGlue 1")
    result = cli("translate", file("g", HOUSE), *options, "--kbest", 9, stdin="ein haus\nzzz\n")
    assert [(e.text, e.score) for e in map(parse_entry, result.lines)] == [("a house", 1)]


def test_columns_and_tmx_as_input(cli, file):
    table = "7\tdas Haus\tthe house\tCC-BY 2.0\n\n8\tdas Haus\n"
    run = "parse", file("g", PAIR), "-", "--semiring", "count"
    result = cli(*run, "--columns", "3,2", stdin=table)
    assert result.lines == ["1", "0", ""] and "column 3 is asked for" in result.stderr
    assert cli("translate", file("g", PAIR), "--columns", 3, stdin=table).lines[0] == "das Haus"
    tmx = memory(unit(en="the house", de="das Haus"), unit(de="das Haus", en="the house"))
    assert cli(*run, stdin=tmx).lines == ["1", "1"]
    assert cli("translate", file("g", PAIR), "--columns", "en", stdin=tmx).lines == ["das Haus"] * 2
    assert "--columns picks" in cli("translate", file("g", PAIR), stdin=tmx).stderr


@pytest.mark.parametrize("columns", ["0,1", "1,,2", "1,1", "-1", "1 2"])
def test_columns_count_from_one(cli, file, columns):
    result = cli("parse", file("g", PAIR), "-", "--columns", columns)
    assert result.status == 1 and result.stderr.startswith("error: --columns")


def test_the_start_symbol_can_be_set(cli, file):
    grammar = file("g", "D -> '4' | '5'\nE -> D | E '*' E")
    assert cli("parse", grammar, "-", "--start", "E", stdin="4 * 5").lines == [
        "(E (E (D 4)) * (E (D 5)))"
    ]
    assert "there are some for D, E" in cli("parse", grammar, "-", "--start", "F").stderr


class Head(io.StringIO):
    """A pipe whose reader leaves after so many characters."""

    def write(self, text):
        if self.tell() > 100_000:
            raise KeyboardInterrupt
        return super().write(text)


@pytest.mark.parametrize("options", [("parse",), ("parse", "--json"), ("translate",)])
def test_an_endless_kbest_list_is_printed_as_it_is_found(file, monkeypatch, options):
    rules = 'S / S -> S^1 S^2 / S^1 S^2\nS / S -> "a" / "x"\nS / S -> "a" / "y"'
    command, *flags = options
    paths = str(file("g", rules)), str(file("in", "a " * 30))
    monkeypatch.setattr(sys, "stdout", head := Head())
    assert main([command, *paths, "--kbest", "100000000", *flags]) == 130
    assert head.getvalue().count("x") > 1000


def test_a_long_kbest_list_is_the_whole_list(cli, file, monkeypatch):
    monkeypatch.setattr(translate_results, "_FIRST_INSTALMENT", 3)
    rules = 'S / S -> S^1 S^2 / S^1 S^2\nS / S -> "a" / "x" [2]\nS / S -> "a" / "y"'
    paths = file("g", rules), file("in", "a a a a a\nb\na\n")
    for k, count in (20, 20), (1000, 2**5):
        entries = list(map(parse_entry, cli("translate", *paths, "--kbest", k).lines))
        assert [entry.id for entry in entries] == [0] * count + [2, 2]
        assert len({entry.text for entry in entries[:count]}) == count
        scores = [round(entry.score, 9) for entry in entries[:count]]
        assert scores == sorted(scores, reverse=True)
    records = map(json.loads, cli("parse", *paths, "--kbest", 1000, "--json").lines)
    assert [len({t["tree"] for t in record["trees"]}) for record in records] == [14 * 2**5, 0, 2]


def test_estimate_takes_columns_and_markup(cli, file):
    run = "estimate", file("g", HOUSE), "-", "--glue", "--output", "-", "--iterations", 1
    result = cli(*run, "--columns", "2,3", stdin="7\t<seg id='0'>ein haus</seg>\ta house\tCC\n")
    assert result.status == 0 and "0 of 1 inputs had no parse" in result.stderr
    assert "own rules cannot be" in cli(*run, stdin="<seg grammar='g'>ein</seg>").stderr


PAIRS = [("the house", "das Haus"), ("the book", "das Buch"), ("a book", "ein Buch")]


def test_align_reads_the_same_pairs_from_any_layout(cli, file):
    plain = cli("align", file("plain", "".join(f"{en} ||| {de}\n" for en, de in PAIRS)))
    table = file("table", "".join(f"{en}\t{de}\tCC-BY 2.0\n" for en, de in PAIRS))
    tmx = file("tmx", memory(*(unit(en=en, de=de) for en, de in PAIRS)))
    assert cli("align", table, "--columns", "1,2") == cli("align", tmx) == plain
    assert len(plain.lines) == 3 and all(plain.lines)
    assert "column 3 looks like a licence" in cli("align", table).stderr
    naacl, pharaoh = file("naacl", "0001 1 1 S\n0001 2 2 P\n"), file("pharaoh", "0-0 1?1\n")
    assert cli("align", tmx, "--gold", naacl) == cli("align", tmx, "--gold", pharaoh)


def test_a_new_model_splits_scripts_without_spaces(cli, file, tmp_path):
    text = file("text", "红书\tred book\n红车\tred car\n新书\tnew book\n")
    assert cli("train", text, "--tokenize", "--output", tmp_path / "model").status == 0
    assert cli("translate", tmp_path / "model", stdin="新车").lines == ["new car"]


def test_given_trees_may_have_a_form_with_a_space_and_a_faulty_sentence(cli, file):
    text = file("text", "10 000 books ||| 10 000 Bücher\nbooks ||| Bücher\n")
    rows = [row(1, 2).replace("w1", "10 000"), row(2, 0).replace("w2", "books"), "", row(1, 5)]
    run = "align", text, "--given-trees", file("bank", "\n".join(rows)), "--trees", file("out", "")
    assert "--skip-faulty-trees" in cli(*run).stderr
    result = cli(*run, "--skip-faulty-trees")
    assert (result.status, len(result.lines)) == (0, 2), result.stderr
    assert "1 faulty tree of 2" in result.stderr
    first, second = read_multitrees(text.with_name("out"))
    assert first.words() == ["10", "000", "books"] and second is None
