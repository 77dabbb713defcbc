import itertools
import runpy
from pathlib import Path

import pytest

SCRIPT = Path(__file__).resolve().parents[2] / "scripts" / "examples" / "neural_aligner.py"


@pytest.fixture(scope="module")
def main():
    return runpy.run_path(str(SCRIPT))["main"]


def test_it_learns_to_swap_adjectives_and_nouns(main, tmp_path, capsys):
    articles, adjectives = {"the": "le", "a": "un"}, {"red": "rouge", "old": "vieux", "dry": "sec"}
    nouns = {"wine": "vin", "book": "livre", "wall": "mur"}
    lines = [
        f"{a} {b} {c} ||| {articles[a]} {nouns[c]} {adjectives[b]}"
        for a, b, c in itertools.product(articles, adjectives, nouns)
    ]
    lines += [f"{english} ||| {french}" for english, french in nouns.items()]
    (tmp_path / "text").write_text("\n".join([*lines, "alone |||"]))
    (tmp_path / "gold").write_text("0-0 1-2 2-1\n")
    main([str(tmp_path / "text"), "--gold", str(tmp_path / "gold"), "--epochs", "15"])
    output, messages = capsys.readouterr()
    assert output.split("\n")[:-1] == ["0-0 1-2 2-1"] * 18 + ["0-0"] * 3 + [""]
    assert "AER 0.0" in messages


@pytest.mark.parametrize("text", [None, "one side |||\n"])
def test_a_file_without_pairs_is_named(main, tmp_path, capsys, text):
    if text is not None:
        (tmp_path / "corpus.txt").write_text(text)
    with pytest.raises(SystemExit):
        main([str(tmp_path / "corpus.txt")])
    assert "corpus.txt" in capsys.readouterr().err
