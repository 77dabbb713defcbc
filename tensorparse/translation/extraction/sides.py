"""A side is what a fragment has in one component: a row of words, children and at most one gap.

Words have their numbers in the vocabulary, and the other symbols are negative. A child with a gap
stands twice. A side's *shape* has `WORD` for every word.
"""

from collections.abc import Sequence
from itertools import groupby, pairwise

WORD, FIRST_CHILD, SECOND_CHILD, PADDING, GAP = 0, -1, -2, -3, -4


def may_be_input(shape: Sequence[int]) -> bool:
    """Whether a side of this shape is cheap enough to parse with.

    Its children and its gap form at most two stretches between its words. They touch only where
    one child lies in the gap of the other, which fixes the boundary between them.

    >>> may_be_input([FIRST_CHILD, WORD, SECOND_CHILD, FIRST_CHILD])
    True
    >>> may_be_input([WORD, FIRST_CHILD, SECOND_CHILD]), may_be_input([FIRST_CHILD, GAP, WORD])
    (False, False)
    """
    stretches = sum(not is_word for is_word, _ in groupby(shape, lambda symbol: symbol == WORD))
    in_a_gap = range(0)
    for child in FIRST_CHILD, SECOND_CHILD:
        places = [place for place, symbol in enumerate(shape) if symbol == child]
        if len(places) == 2:
            in_a_gap = range(*places)
    for place, pair in enumerate(pairwise(shape)):
        nested = place in in_a_gap and set(pair) == {FIRST_CHILD, SECOND_CHILD}
        if WORD not in pair and not nested:
            return False
    return stretches <= 2
