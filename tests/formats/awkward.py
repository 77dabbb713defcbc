"""Random productions and multitrees whose names are hard to write down."""

import unicodedata

from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Production, Terminal

FRAGMENTS = [
    *"[]()<>{}#_/;|^%\\'\"=,:∅→“ \t\n\r\x00\x0c\x85\xa0\u2028\ufeff\u0338",
    *["[x]", "[1]", "[0.5]", "|||", "->", "<s>", "''", "^1", "#3", "<3>", "%3", "%glue", "%start"],
    *["*EPS*", "\\n", "\\u0041", "\\x41", "((('", "e", "1", "NP", "é", "語", "😀", "\u0301"],
]


def word(draws):
    return unicodedata.normalize("NFC", "".join(draws.choices(FRAGMENTS, k=draws.randint(1, 3))))


def name(draws):
    return draws.randint(-1, 3) if draws.random() < 0.1 else word(draws)


def link(draws, fan_outs):
    return tuple(name(draws) if pieces else None for pieces in fan_outs)


def production(draws, lhs, fan_outs, links=2):
    """A production with gaps, empty pieces and inactive components among its children."""
    active = [component for component, pieces in enumerate(fan_outs) if pieces]
    arrays = [[[] for _ in range(pieces)] for pieces in fan_outs]
    children = []
    for _ in range(draws.randint(0, links)):
        chosen = draws.sample(active, draws.randint(1, len(active)))
        children.append(link(draws, [component in chosen for component in range(len(fan_outs))]))
        for component in chosen:
            for _ in range(draws.randint(1, 2)):
                piece = draws.choice(arrays[component])
                place = draws.randint(0, len(piece))
                if len(children) not in piece[max(place - 1, 0) : place + 1]:
                    piece.insert(place, len(children))
    for component in draws.choices(active, k=draws.randint(0, 3)):
        children.append(Terminal(component, name(draws)))
        piece = draws.choice(arrays[component])
        piece.insert(draws.randint(0, len(piece)), len(children))
    return Production(lhs, arrays, children)


def some_fan_outs(draws, components):
    fan_outs = [draws.choice([0, 1, 1, 2]) for _ in range(components)]
    return fan_outs if any(fan_outs) else [1] * components


def multitree(draws, label, fan_outs, depth=3):
    root = production(draws, label, fan_outs, links=2 if depth else 0)
    children = []
    for index, child in enumerate(root.children, 1):
        pieces = [sum(piece.count(index) for piece in array) for array in root.arrays]
        is_word = isinstance(child, Terminal)
        children.append(child if is_word else multitree(draws, child, pieces, depth - 1))
    return Multitree(root.lhs, root.arrays, tuple(children))


def some_multitree(draws):
    fan_outs = some_fan_outs(draws, draws.randint(1, 3))
    return multitree(draws, link(draws, fan_outs), fan_outs)
