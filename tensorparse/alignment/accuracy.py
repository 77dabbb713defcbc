"""How well links agree with gold links."""

from collections.abc import Iterable
from typing import NamedTuple

from tensorparse.formats.links import GoldLinks, WordLink


class Accuracy(NamedTuple):
    """Precision against the possible links, recall of the sure ones, and Och and Ney's AER."""

    precision: float
    recall: float
    error_rate: float

    def __str__(self) -> str:
        precision, recall, error_rate = (100 * share for share in self)
        return f"precision {precision:.1f}, recall {recall:.1f}, AER {error_rate:.1f}"


def accuracy(links: Iterable[Iterable[WordLink]], gold: Iterable[GoldLinks]) -> Accuracy:
    """The accuracy over the first pairs, as many as `gold` covers.

    >>> sure = frozenset([(0, 0), (1, 1)])
    >>> print(accuracy([[(0, 0), (1, 2)]], [GoldLinks(sure, sure | {(1, 2)})]))
    precision 100.0, recall 50.0, AER 25.0
    """
    guessed = sure = found_sure = found_possible = 0
    for guesses, truth in zip(map(set, links), gold, strict=False):
        guessed += len(guesses)
        sure += len(truth.sure)
        found_sure += len(guesses & truth.sure)
        found_possible += len(guesses & truth.possible)
    return Accuracy(
        found_possible / guessed if guessed else 0.0,
        found_sure / sure if sure else 0.0,
        1 - (found_sure + found_possible) / (guessed + sure) if guessed + sure else 0.0,
    )
