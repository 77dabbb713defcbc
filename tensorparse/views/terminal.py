"""A multitree for the terminal: a line for each node."""

from tensorparse.structures.multitree import Multitree
from tensorparse.structures.precedence import format_arrays
from tensorparse.structures.production import Terminal, format_link, format_word
from tensorparse.views.multitree_layout import is_in_order
from tensorparse.views.svg import printable


def pretty(tree: Multitree) -> str:
    """An indented outline. A node that has only words under it shows them on its own line.

    >>> from tensorparse.formats.multitrees import parse_multitree
    >>> print(pretty(parse_multitree("(S/S [1,2/2,1] (N/N [1/2] ame rain) (V/V [1/2] da is))")))
    S/S [1,2/2,1]
    ├─ N/N: ame / rain
    └─ V/V: da / is
    """
    lines = []
    # Each node waits with the start of its own line, and the start of its descendants' lines.
    pending: list[tuple[Multitree | Terminal, str, str]] = [(tree, "", "")]
    while pending:
        node, branch, indent = pending.pop()
        if isinstance(node, Terminal):
            slots = ["_"] * len(tree.label)
            slots[node.component] = format_word(node.word)
            lines.append(branch + " / ".join(slots))
        elif all(isinstance(child, Terminal) for child in node.children):
            lines.append(f"{branch}{format_link(node.label)}: {_words(node)}")
        else:
            is_plain = all(is_in_order(array) for array in node.arrays if array)
            arrays = "" if is_plain else f" {format_arrays(node.arrays)}"
            lines.append(f"{branch}{format_link(node.label)}{arrays}")
            pending.append((node.children[-1], f"{indent}└─ ", f"{indent}   "))
            for child in reversed(node.children[:-1]):
                pending.append((child, f"{indent}├─ ", f"{indent}│  "))
    return "\n".join(map(printable, lines))


def _words(node: Multitree) -> str:
    """The words of each active component, with `…` for a gap and `ε` for an empty piece."""
    texts = []
    for component, name in enumerate(node.label):
        if name is not None:
            pieces = [" ".join(map(format_word, piece)) for piece in node.linearize(component)]
            texts.append(" … ".join(piece or "ε" for piece in pieces))
    return " / ".join(texts)
