import itertools
import runpy
from pathlib import Path

import pytest
import torch

SCRIPT = Path(__file__).resolve().parents[2] / "scripts" / "examples" / "synchronous_grammar.py"


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(SCRIPT))


def test_it_learns_the_words_of_a_small_language(script, tmp_path, capsys):
    adjectives = {"red": "rouge", "old": "vieux", "dry": "sec"}
    nouns = {"wine": "vin", "book": "livre", "wall": "mur", "bread": "pain"}
    lines = [f"{a} {b} ||| {nouns[b]} {adjectives[a]}" for a in adjectives for b in nouns]
    lines += [f"{english} ||| {french}" for english, french in nouns.items()]
    (tmp_path / "text").write_text("\n".join(lines * 2))
    options = ["--labels", "4", "--epochs", "60", "--size", "16", "--rate", "0.05"]
    losses = script["main"]([str(tmp_path / "text"), *options])
    assert losses[-1] < losses[0] / 2
    pairs = {word for word in capsys.readouterr().out.split() if word.replace("/", "", 1).isalpha()}
    learnt = {tuple(pair.split("/")) for pair in pairs if "/" in pair}
    assert learnt == {*adjectives.items(), *nouns.items()}


def test_the_shortest_pairs_share_the_probability_of_choosing_words_at_once(script):
    model = script["SynchronousGrammar"]([["a", "b"], ["x", "y", "z"]], labels=3, size=4)
    source, target = torch.tensor(list(itertools.product(range(2), range(3)))).T[..., None]
    total = model(source, target, torch.ones(6, 2, dtype=torch.long)).log_partition().exp().sum()
    torch.testing.assert_close(total, model.roots.softmax(0) @ model.choices.softmax(1)[:, -1])
