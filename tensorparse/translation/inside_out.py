"""A synthetic corpus in toy English and German, whose word order takes a gap.

    Kim has never seen foxes here .
    Kim hat Füchse nie hier gesehen .

The adverb, the participle, the object and the place come in the order 3 1 4 2 in German, so no
neighbours stay neighbours. That is Wu's *inside-out* order. Without a gap, one production has to
take all four at once. If it has at most two nonterminals, it has to spell out two of the words.
"""

import random

from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Terminal

_NAMES = "Kim Kim, Pat Pat, Sam Sam, Alex Alex"
_ADVERBS = """never nie, often oft, seldom selten, always immer, once einmal, twice zweimal,
    already schon, lately kürzlich, secretly heimlich, gladly gern"""
_PARTICIPLES = """seen gesehen, found gefunden, drawn gezeichnet, met getroffen, heard gehört,
    fed gefüttert, sought gesucht, caught gefangen, visited besucht, greeted gegrüßt"""
_OBJECTS = """dogs Hunde, kings Könige, foxes Füchse, bakers Bäcker, wolves Wölfe, doctors Ärzte,
    birds Vögel, painters Maler, cats Katzen, cooks Köche"""
_PLACES = """here hier, there dort, outside draußen, inside drinnen, upstairs oben,
    downstairs unten, nearby nebenan, everywhere überall, somewhere irgendwo, elsewhere anderswo"""


def inside_out_corpus(complete: int, partial: int, seed: int = 0) -> list[tuple[str, str]]:
    """Distinct pairs: the `partial` ones, which lack some of the four words, and then the others.

    >>> [len(english.split()) for english, _ in inside_out_corpus(complete=2, partial=0)]
    [7, 7]
    """
    draw = random.Random(seed)
    corpus: dict[tuple[str, str], None] = {}
    while len(corpus) < partial + complete:
        lists = _NAMES, _ADVERBS, _PARTICIPLES, _OBJECTS, _PLACES
        chosen = [draw.choice(entries.split(",")).split() for entries in lists]
        name, adverb, participle, thing, place = chosen
        if len(corpus) < partial:
            for left_out in draw.sample([adverb, thing, place], draw.randint(1, 3)):
                left_out.clear()
        english = name, ["has", "hat"], adverb, participle, thing, place, [".", "."]
        german = name, ["has", "hat"], thing, adverb, place, participle, [".", "."]
        pair = " ".join(x[0] for x in english if x), " ".join(x[1] for x in german if x)
        corpus[pair] = None
    return list(corpus)


def most_spelled_out(tree: Multitree) -> int:
    """The most of a complete line's four words that stand in one production of its multitree."""
    _name, _has, *four, _stop = (Terminal(0, word) for word in tree.words(0))
    return max(sum(child in four for child in node.children) for node in tree.nodes())
