import random
from functools import cache

import torch

from tensorparse.alignment.words.spelling import common_letters, likeness_grades, romanize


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


def test_likeness_carries_across_scripts():
    targets = [romanize(word) for word in ("Parliament", "парламент", "дом")]
    grades = likeness_grades(["parliament"], targets, torch.tensor([[0, 0], [0, 1], [0, 2]]))
    assert grades.tolist() == [11, 8, 1]
