"""Which child of a treebank's phrase is its head."""

from collections.abc import Sequence
from functools import cache

# For each category of the Penn Treebank, the searches to try in turn: the end to start from, and
# what to look for. They follow the conventions of Magerman and Collins, with lexical heads.
_VERBS = "TO VBD VBN MD VBZ VB VBG VBP"
_NOUNS = "NN NNS NNP NNPS NX NML POS JJR"
_NOUN_PHRASE = (
    f"last {_NOUNS}, first NP, last $ ADJP PRN, last CD, last JJ JJS RB QP, last PRP DT EX"
)
_SEARCHES = {
    "ADJP": "first JJ JJR JJS VBN VBG, first ADJP, last NN NNS QP $ CD, last RB RBR RBS ADVP",
    "ADVP": "last RB RBR RBS, last ADVP, last IN TO JJ JJR JJS, last NP CD NN",
    "CONJP": "last CC, last RB, last IN",
    "NAC": _NOUN_PHRASE,
    "NML": _NOUN_PHRASE,
    "NP": _NOUN_PHRASE,
    "NX": _NOUN_PHRASE,
    "PP": "first IN TO, first VBG VBN RP FW, first PP",
    "PRN": "first S SINV VP NP PP SBAR ADJP ADVP",
    "PRT": "last RP",
    "QP": "first $, last CD, last NN NNS, last JJ RB DT",
    "RRC": "last VP, last NP ADVP ADJP PP",
    "S": "first VP, first S, first SBAR, first ADJP UCP, last NP",
    "SBAR": "first WHNP WHPP WHADVP WHADJP, first IN DT, first S SQ SINV SBAR FRAG",
    "SBARQ": "first SQ, first S SINV SBARQ FRAG",
    "SINV": "first VBZ VBD VBP VB MD, first VP, first S SINV",
    "SQ": "first VBZ VBD VBP VB MD, first VP, first SQ",
    "VP": f"first {_VERBS}, first VP, first ADJP NN NNS NP",
    "WHADJP": "first WRB, first JJ ADJP",
    "WHADVP": "last WRB",
    "WHNP": "first WDT WP WP$, first WHADJP WHPP WHNP",
    "WHPP": "first IN TO",
}
_PUNCTUATION = {",", ".", ":", "``", "''", "-LRB-", "-RRB-", "HYPH", "NFP", "$,", "$.", "$["}


def head_child(category: str, children: Sequence[str], tags: Sequence[bool]) -> int:
    """The index of the head among the categories `children`; `tags` marks the parts of speech.

    A phrase of a dependency tree, whose label is not in capitals, is headed by its one part of
    speech. Where no rule applies, the first part of speech or else the first child is the head,
    and punctuation is the last choice.

    >>> head_child("NP", ["DT", "NN", "NN"], [True] * 3)
    2
    >>> head_child("nsubj", ["det", "NOUN", "nmod"], [False, True, False])
    1
    """
    for from_the_end, wanted in _searches(category):
        if found := [index for index, child in enumerate(children) if child in wanted]:
            return found[-1] if from_the_end else found[0]
    if sum(tags) == 1 and not category.isupper():
        return tags.index(True)
    return min(range(len(children)), key=lambda i: (children[i] in _PUNCTUATION, not tags[i]))


@cache
def _searches(category: str) -> list[tuple[bool, set[str]]]:
    """For each search of a category, whether it starts from the end, and what it looks for."""
    if category not in _SEARCHES:
        return []
    searches = map(str.split, _SEARCHES[category].split(","))
    return [(end == "last", set(wanted)) for end, *wanted in searches]
