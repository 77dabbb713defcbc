import random

import nltk
import pytest

from tensorparse.errors import InputError
from tensorparse.formats.multitrees import parse_multitree
from tensorparse.views import from_nltk, to_nltk
from tests.formats import awkward


def test_an_ordinary_tree_is_the_same_tree():
    text = "(S (NP (N time)) (VP flies (E)))"
    assert to_nltk(parse_multitree(text)) == nltk.Tree.fromstring(text)
    assert from_nltk(nltk.ParentedTree.fromstring(text)) == parse_multitree(text)


def test_any_multitree_survives_the_round_trip():
    draws = random.Random(0)
    for _ in range(200):
        tree = awkward.some_multitree(draws)
        assert from_nltk(to_nltk(tree)) == tree


def test_one_component_of_a_multitree():
    tree = parse_multitree("(S/T [1,2,1/1] (V/V [1;2/3] wake up weck) (N/_ me))")
    assert to_nltk(tree, 0) == nltk.Tree.fromstring("(S (V 0=wake 2=up) (N 1=me))")
    assert to_nltk(tree, 1) == nltk.Tree.fromstring("(T (V weck))")
    assert from_nltk(to_nltk(tree, 0)) == parse_multitree("(S [1,2,1] (V [1;2] wake up) (N me))")


@pytest.mark.parametrize("given", ["(S a)", nltk.Tree("S", [("a", "DT")])])
def test_what_is_no_tree_of_words_is_refused(given):
    with pytest.raises(InputError):
        from_nltk(given)
