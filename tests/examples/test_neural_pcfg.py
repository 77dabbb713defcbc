import itertools
import re
import runpy
from pathlib import Path

import pytest

SCRIPT = Path(__file__).resolve().parents[2] / "scripts" / "examples" / "neural_pcfg.py"


@pytest.fixture(scope="module")
def main():
    return runpy.run_path(str(SCRIPT))["main"]


def test_it_learns_word_order(main, tmp_path, capsys):
    phrases = [f"{a} {b}" for a in ("the", "a") for b in ("cat", "dog", "bird")]
    lines = [" ".join(parts) for parts in itertools.product(phrases, ("sees", "likes"), phrases)]
    (tmp_path / "text").write_text("\n".join([*lines, "", "short"]))
    sizes = "--nonterminals 8 --preterminals 12 --rank 12 --epochs 4 --batch 8"
    main([str(tmp_path / "text"), *sizes.split()])
    output = capsys.readouterr().out.splitlines()
    # No model can beat 72 ** (1 / 5) = 2.35 here, and one without word order cannot beat 6.7.
    assert 2.2 < float(output[3].split()[-1]) < 5
    assert len(output) == 7 and all(re.sub("[()]", "", tree) in lines for tree in output[4:])


@pytest.mark.parametrize("text", [None, "one\nword\n"])
def test_a_file_without_sentences_is_named(main, tmp_path, capsys, text):
    if text is not None:
        (tmp_path / "corpus.txt").write_text(text)
    with pytest.raises(SystemExit):
        main([str(tmp_path / "corpus.txt")])
    assert "corpus.txt" in capsys.readouterr().err
