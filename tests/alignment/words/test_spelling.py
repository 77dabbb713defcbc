import random
from functools import cache

import pytest
import torch

from tensorparse.alignment.words.spelling import SpellingLikeness, common_letters, romanize
from tensorparse.dense.fused.choice import kernels


@cache
def longest_common_subsequence(a, b):
    if not a or not b:
        return 0
    if a[0] == b[0]:
        return 1 + longest_common_subsequence(a[1:], b[1:])
    return max(longest_common_subsequence(a[1:], b), longest_common_subsequence(a, b[1:]))


def test_common_letters_equal_the_recurrence():
    draw = random.Random(0)
    words = ["".join(draw.choices("abc1", k=size)) for size in (0, 1, 2, 3, 5, 9, 23, 24, 24, 40)]
    pairs = torch.cartesian_prod(*[torch.arange(len(words))] * 2)
    expected = [longest_common_subsequence(a[:24], b[:24]) for a in words for b in words]
    assert common_letters(words, words, pairs).tolist() == expected


def grades(sources, targets):
    likeness = SpellingLikeness(sources, targets, torch.device("cpu"))
    return likeness.grades(torch.arange(len(sources))[None], torch.arange(len(targets))[None])[0]


@pytest.mark.parametrize("choice", ["tensors", "fused"])
def test_grades_equal_their_definition(choice):
    draw = random.Random(0)
    words = ["".join(draw.choices("abc1", k=draw.choice([0, 1, 3, 5, 24, 40]))) for _ in range(40)]

    def grade(a, b):
        if a == b:
            return 10 if len(a) <= 3 and a.isalpha() else 11
        return 20 * longest_common_subsequence(a[:24], b[:24]) // (len(a[:24] + b[:24]) + 2)

    with kernels(choice):
        assert grades(words, words[:9]).tolist() == [
            [grade(a, b) for b in words[:9]] for a in words
        ]


def test_likeness_carries_across_scripts():
    targets = [romanize(word) for word in ("Parliament", "парламент", "дом")]
    assert grades(["parliament"], targets).tolist() == [[11, 8, 1]]
