"""`Translator.train(..., syntactic=True)` on toy English and French."""

import json

import pytest

from tensorparse.errors import FormatError, InputError
from tensorparse.formats.multitrees import parse_multitree
from tensorparse.structures.lattice import Lattice
from tensorparse.translation.syntactic import multitreebank, reestimation
from tensorparse.translation.translator import Translator

NOUNS = {"dog": "chien", "king": "roi", "fox": "renard", "wolf": "loup"}
ADJECTIVES = {"sad": "triste", "rich": "riche", "sick": "malade"}
VERBS = {"sees": "voit", "finds": "trouve"}
PHRASES = [(f"(NP (DT the) (NN {en}))", f"le {fr}") for en, fr in NOUNS.items()] + [
    (f"(NP (DT the) (JJ {adjective}) (NN {noun}))", f"le {NOUNS[noun]} {ADJECTIVES[adjective]}")
    for adjective in ADJECTIVES
    for noun in NOUNS
    if (adjective, noun) != ("sick", "wolf")
]
CLAUSES = [
    (parse_multitree(f"(S {subject} (VP (VB {verb}) {thing}))"), f"{sujet} {VERBS[verb]} {chose}")
    for subject, sujet in PHRASES
    for verb in VERBS
    for thing, chose in PHRASES
][::7]
TREEBANK = [tree for tree, _ in CLAUSES[::2]]
PAIRS = [(tree.text(), french) for tree, french in CLAUSES]
UNSEEN = "the sick wolf finds the sick wolf", "le loup malade trouve le loup malade"


def train(**settings):
    return Translator.train(PAIRS[3:], treebank=TREEBANK, syntactic=True, **settings)


@pytest.fixture(scope="module")
def translator():
    return train(dev=PAIRS[:3], passes=1)


def test_labelled_productions_reorder_words_that_never_met(translator):
    ((best,),) = translator.kbest([UNSEEN[0]], trees=True)
    assert best.text == best.tree.text(1) == UNSEEN[1]
    assert ("S", "λ") in {node.label for node in best.tree.nodes()}
    assert not {"BackOff", "Glue"} & set(best.features)
    assert translator.translate([(None, UNSEEN[1])]) == [UNSEEN[0]]


def test_the_back_off_gives_every_line_a_translation(translator):
    lines = ["the rich tiger sees the fox", "sees sees the the", "zebra", "the king " * 30]
    unknown, scrambled, lone, long = (best for (best,) in translator.kbest(lines))
    assert unknown.text == "le tiger riche voit le renard"
    assert unknown.features["PassThrough"] == unknown.features["GuessedLabel"] == 1
    assert scrambled.text == "voit voit le le" and scrambled.features["Glue"] > 0
    assert lone.text == "zebra"
    assert long.outputs == (("le", "roi") * 30,)


def test_a_lattice_is_translated(translator):
    arcs = [(0, 1, "the"), (1, 2, "sad"), (1, 2, "zebra"), (2, 3, "fox")]
    assert translator.translate([Lattice(arcs)]) == ["le renard triste"]


def test_the_model_is_stored_in_a_newer_version_and_checked(translator, tmp_path):
    translator.save(tmp_path)
    translator.save(tmp_path, overwrite=True)
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 3
    assert "Probability" in (tmp_path / "weights.0.txt").read_text()
    ((stored,),), ((fresh,),) = (
        own.kbest([UNSEEN[0]]) for own in (Translator.load(tmp_path), translator)
    )
    assert stored == fresh
    (tmp_path / "productions.safetensors").unlink()
    with pytest.raises(FormatError, match="this file is missing"):
        Translator.load(tmp_path)


def test_a_run_that_stops_in_t5_resumes_and_gives_the_same_model(tmp_path, monkeypatch):
    monkeypatch.setattr(multitreebank, "BLOCK_WORDS", 500)
    train(order=0).save(tmp_path / "whole")
    count, calls = reestimation.PieceParser.expected_counts, []

    def count_until_stopped(*arguments):
        calls.append(arguments)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return count(*arguments)

    monkeypatch.setattr(reestimation.PieceParser, "expected_counts", count_until_stopped)
    with pytest.raises(KeyboardInterrupt):
        train(order=0, checkpoints=tmp_path / "steps")
    lines = []
    train(order=0, checkpoints=tmp_path / "steps", report=lines.append).save(tmp_path / "resumed")
    assert len(calls) == 3  # The first of the two blocks was not parsed again.
    assert "T3: multitrees for 62 of 62 lines (from a checkpoint)" in lines
    whole, resumed = ((tmp_path / name / "model.json").read_text() for name in ("whole", "resumed"))
    assert whole == resumed


@pytest.mark.parametrize(
    ("rows", "settings", "message"),
    [
        (PAIRS, {}, "labels from a treebank"),
        ([("a", "b", "c")], {"treebank": TREEBANK}, "two components, and the text has 3"),
        (PAIRS, {"treebank": TREEBANK, "fan_out": 2}, "fan-out cannot be 2"),
        (PAIRS, {"treebank": TREEBANK, "dev": PAIRS, "neural": True}, "syntactic and neural"),
    ],
)
def test_what_does_not_go_with_it_is_refused(rows, settings, message):
    with pytest.raises(InputError, match=message):
        Translator.train(rows, syntactic=True, **settings)
