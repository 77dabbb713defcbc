import pytest
from pytest import approx

import tensorparse as tp
from tensorparse.errors import InputError
from tensorparse.formats.penn import parse_penn

GOLD, PARSE, GAPPED, FLAT = parse_penn(
    [
        "(ROOT (S (NP (DT the) (NN dog)) (VP (VBD gave) (PRT (RP up))) (. .)))",
        "(ROOT (S (NP (NP (DT the) (NN dog))) (VP (NN gave) (ADVP (RP up) (. .)))))",
        "(S (VP (V 0=wake) (P 2=up)) (N 1=me))",
        "(S (VP (V wake) (N me) (P up)))",
    ]
)


def test_the_conventions_of_evalb():
    """The parse has S, NP twice, VP and ADVP. All four gold phrases are among them."""
    assert tp.tree_accuracy([PARSE], [GOLD]) == approx((4 / 5, 1, 8 / 9, 0, 3 / 4, 1, 0))
    with_marks = tp.tree_accuracy([PARSE], [GOLD], punctuation=True)
    assert (with_marks.precision, with_marks.recall, with_marks.tags) == (2 / 5, 2 / 4, 4 / 5)


def test_a_phrase_with_a_gap_matches_only_the_same_words():
    assert tp.tree_accuracy([GAPPED, FLAT], [GAPPED, GAPPED])[:4] == (0.75, 0.75, 0.75, 0.5)


def test_a_failed_parse_costs_recall_and_a_long_sentence_can_be_left_out():
    found = tp.tree_accuracy([None, GAPPED], [GOLD, GAPPED])
    assert (found.precision, found.recall, found.unparsed) == (1, 2 / 6, 1)
    assert tp.tree_accuracy([None, GAPPED], [GOLD, GAPPED], max_length=3) == (1, 1, 1, 1, 1, 1, 0)


@pytest.mark.parametrize(
    ("parses", "message"),
    [
        ([], "0 parses for 1"),
        ([FLAT], "parse 1 has 3 words, and its gold tree 5"),
        (["x"], "not a"),
    ],
)
def test_parses_of_other_sentences_are_refused(parses, message):
    with pytest.raises(InputError, match=message):
        tp.tree_accuracy(parses, [GOLD])
