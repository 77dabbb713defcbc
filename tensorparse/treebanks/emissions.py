"""Which words each part of speech emits, with room for new uses of words and for new words."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping

from tensorparse.grammar.unknown_words import UNKNOWN, word_classes

# A class of unknown words needs this many rare words, and the wider class counts as so many more.
_CLASS_SIZE = 5
# A word seen this often keeps to the tags that it was seen with.
_FREQUENT = 10
# How many sightings of a word the tags of its class are worth.
_CLASS_WEIGHT = 0.5
# A guessed tag below this probability is dropped: it would slow every parse and change few.
_LEAST_GUESS = 0.01


def emission_probabilities(tagged: Iterable[tuple[str, str]]) -> dict[tuple[str, str], float]:
    """Pr(word | tag) from (tag, word) pairs, for the words seen and the classes of unknown ones."""
    tags_of: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for tag, word in tagged:
        tags_of[word][tag] += 1
    # Words seen once are the best evidence for how words seen never behave.
    fewest = min(tags.total() for tags in tags_of.values())
    rare = {word: tags for word, tags in tags_of.items() if tags.total() == fewest}
    guesses = _tags_of_classes(rare)

    def narrowest_class(word: str) -> str:
        return next(name for name in word_classes(word) if name in guesses)

    counts: defaultdict[tuple[str, str], float] = defaultdict(float)
    for word, tags in tags_of.items():
        seen = tags.total()
        guess = guesses[narrowest_class(word)] if seen < _FREQUENT else {}
        for tag, share in _interpolate(tags, guess, _CLASS_WEIGHT).items():
            counts[tag, word] += seen * share
    members = Counter(map(narrowest_class, rare))
    for name, guess in guesses.items():
        for tag, share in guess.items():
            counts[tag, name] += max(members[name], 1) * share

    totals: defaultdict[str, float] = defaultdict(float)
    for (tag, _), count in counts.items():
        totals[tag] += count
    return {(tag, word): count / totals[tag] for (tag, word), count in counts.items()}


def _tags_of_classes(rare: Mapping[str, Counter[str]]) -> dict[str, dict[str, float]]:
    """Pr(tag | class), for the classes that have enough of the rare words."""
    tags_of: defaultdict[str, Counter[str]] = defaultdict(Counter)
    wider: dict[str, str] = {}
    for word, tags in rare.items():
        widest_first = word_classes(word)[::-1]
        wider.update(zip(widest_first[1:], widest_first, strict=False))
        for name in widest_first:
            tags_of[name].update(tags)
    guesses = {UNKNOWN: _interpolate(tags_of.pop(UNKNOWN), {}, 0)}
    for name, tags in tags_of.items():
        if tags.total() >= _CLASS_SIZE:
            guesses[name] = _interpolate(tags, guesses[wider[name]], _CLASS_SIZE)
    return guesses


def _interpolate(seen: Counter[str], guess: dict[str, float], weight: float) -> dict[str, float]:
    """Pr(tag), where the guess counts as `weight` sightings."""
    total = seen.total() + weight * sum(guess.values())
    shares = {tag: (seen[tag] + weight * guess.get(tag, 0)) / total for tag in {**seen, **guess}}
    return {tag: share for tag, share in shares.items() if tag in seen or share >= _LEAST_GUESS}
