import functools
import itertools
import random

import nltk

from tensorparse.scoring import long_pairs
from tensorparse.scoring.score import score


@functools.cache
def cheapest(first, second):
    """The cheapest of all derivations of the ambiguous bracketing grammar."""
    if not first or not second:
        return len(first) + len(second)
    if len(first) == len(second) == 1:
        return int(first != second)
    costs = []
    for i, j in itertools.product(range(len(first) + 1), range(len(second) + 1)):
        for swap, (left, right) in enumerate([(second[:j], second[j:]), (second[j:], second[:j])]):
            if (first[:i] or left) and (first[i:] or right):
                costs.append(swap + cheapest(first[:i], left) + cheapest(first[i:], right))
    return min(costs)


def distances(pairs):
    references, translations = ([" ".join(pair[side]) for pair in pairs] for side in (0, 1))
    return [-line for line in score(translations, references, measure="edit-distance").lines]


def strings(generator, letters, low, high):
    return "".join(generator.choices(letters, k=generator.randint(low, high)))


def test_short_strings_against_enumeration_and_levenshtein():
    generator = random.Random(0)
    pairs = [
        (strings(generator, "abcd", 0, 6), strings(generator, "abcd", 0, 6)) for _ in range(80)
    ]
    pairs += [("abcd", "".join(order)) for order in itertools.permutations("abcd")]
    found = distances(pairs)
    assert found == [cheapest(*pair) for pair in pairs]
    savings = [nltk.edit_distance(*pair) - own for pair, own in zip(pairs, found, strict=True)]
    assert min(savings) == 0 and max(savings) == 3


def test_pairs_in_pieces_never_exceed_levenshtein(monkeypatch):
    monkeypatch.setattr(long_pairs, "EXACT_LENGTH", 10)
    generator = random.Random(1)
    pairs = [tuple(strings(generator, "abc", 14, 18) for _ in range(2)) for _ in range(6)]
    pairs.append(("abcdefghijklmnopqrst", "klmnopqrstabcdefghij"))
    found = distances(pairs)
    assert all(own <= nltk.edit_distance(*pair) for pair, own in zip(pairs, found, strict=True))
    assert found[-1] == 1


def test_the_corpus_score_is_per_reference_word():
    found = score(["b a", "c"], ["a b", "c d e"], measure="edit-distance")
    assert (found.lines, found.corpus) == ([-1, -2], -3 / 5)
