"""Byte-pair encoding (Sennrich, Haddow and Birch, 2016): any word as a few frequent subwords."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from itertools import pairwise

#: The numbers below `RESERVED` are no subwords. `BOUNDARY` stands before and after a sentence.
BOUNDARY, UNKNOWN, RESERVED = 0, 1, 2
#: A pair that is rarer than this is not merged, so a small text gets a small vocabulary.
_LEAST_COUNT = 20
#: Of a longer word only so many characters are read, which bounds the work for any token.
_LONGEST = 100
#: Ends the last subword of each word.
_END = " "


class Subwords:
    """Splits words by joining, again and again, the two neighbours whose join comes first.

    >>> subwords = Subwords.learn({"walk": 30, "talked": 10, "jumped": 10}, size=100)
    >>> [subwords.spellings[n - RESERVED] for n in subwords.split("talked")]
    ['t', 'al', 'k', 'ed ']
    """

    def __init__(self, spellings: Sequence[str]) -> None:
        self.spellings = list(spellings)
        self._numbers = {spelling: n for n, spelling in enumerate(spellings, start=RESERVED)}
        self._splits: dict[str, list[int]] = {}

    @classmethod
    def learn(cls, counts: Mapping[str, int], size: int) -> "Subwords":
        """The characters of some words, and their most frequent joins up to `size` in all."""
        words, times = [_characters(word) for word in counts], list(counts.values())
        spellings = dict.fromkeys(sorted({part for word in words for part in word}))
        pair_counts: Counter[tuple[str, str]] = Counter()
        holders: dict[tuple[str, str], set[int]] = defaultdict(set)

        def count_pairs(number: int, sign: int) -> list[tuple[str, str]]:
            pairs = list(pairwise(words[number]))
            for pair in pairs:
                pair_counts[pair] += sign * times[number]
                holders[pair].add(number)
            return pairs

        for number in range(len(words)):
            count_pairs(number, +1)
        queue = sorted((-count, pair) for pair, count in pair_counts.items())
        while queue and len(spellings) < size and -queue[0][0] >= _LEAST_COUNT:
            negated_count, best = heapq.heappop(queue)
            if -negated_count != pair_counts[best]:
                heapq.heappush(queue, (-pair_counts[best], best))  # Other joins took some of it.
                continue
            spellings[spelling := "".join(best)] = None
            new_pairs: set[tuple[str, str]] = set()
            for number in holders.pop(best):
                if len(joined := _joined(words[number], best)) < len(words[number]):
                    count_pairs(number, -1)
                    words[number] = joined
                    new_pairs.update(pair for pair in count_pairs(number, +1) if spelling in pair)
            for pair in new_pairs:
                heapq.heappush(queue, (-pair_counts[pair], pair))
        return cls(list(spellings))

    def __len__(self) -> int:
        return RESERVED + len(self.spellings)

    def split(self, word: str) -> list[int]:
        """The numbers of the word's subwords."""
        if word not in self._splits:
            parts = _characters(word)
            while known := [pair for pair in pairwise(parts) if "".join(pair) in self._numbers]:
                parts = _joined(parts, min(known, key=lambda pair: self._numbers["".join(pair)]))
            self._splits[word] = [self._numbers.get(part, UNKNOWN) for part in parts]
        return self._splits[word]


def _characters(word: str) -> list[str]:
    word = word[:_LONGEST]
    return [*word[:-1], word[-1:] + _END]


def _joined(parts: list[str], pair: tuple[str, str]) -> list[str]:
    joined: list[str] = []
    for part in parts:
        if joined and (joined[-1], part) == pair:
            joined[-1] += part
        else:
            joined.append(part)
    return joined
