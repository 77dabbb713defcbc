"""The ordinary tree view: a node for each link, with the order of its children per component."""

from dataclasses import dataclass, field

from tensorparse.structures.multitree import Multitree
from tensorparse.structures.precedence import format_array
from tensorparse.structures.production import Terminal
from tensorparse.views.multitree_layout import MultitreeLayout, is_in_order
from tensorparse.views.svg import BOLD, FAINT, INK, Canvas, colour, text_width

# In pixels.
_LINE_HEIGHT = 16
_EDGE_HEIGHT = 22
_BETWEEN_SUBTREES = 12


@dataclass
class _TextBox:
    """The label of a node, or a word, with its place in the picture."""

    lines: list[tuple[str, str]]  # each with its colour
    is_word: bool
    depth: int
    children: list["_TextBox"] = field(default_factory=list)
    # The subtree's outline: how far it reaches to each side of this box's centre at each depth,
    # the deepest first.
    lefts: list[float] = field(default_factory=list)
    rights: list[float] = field(default_factory=list)
    x: float = 0.0  # from the parent's centre, until drawing adds the parent's own x


def draw_tree(layout: MultitreeLayout) -> Canvas:
    """The tree from the top down, with a row for each depth."""
    boxes = _labels_and_words(layout.tree)
    for box in reversed(boxes):
        _place_children(box)
    heights = [0] * (1 + max(box.depth for box in boxes))
    for box in boxes:
        heights[box.depth] = max(heights[box.depth], _LINE_HEIGHT * len(box.lines))
    tops = [0]
    for height in heights:
        tops.append(tops[-1] + height + _EDGE_HEIGHT)

    canvas = Canvas()
    for box in boxes:
        top = tops[box.depth]
        for row, (text, ink) in enumerate(box.lines):
            weight = "bold" if box.is_word else "normal"
            canvas.text(box.x, top + (row + 0.5) * _LINE_HEIGHT, text, fill=ink, font_weight=weight)
        for child in box.children:
            child.x += box.x
            ends = [
                (box.x, top + _LINE_HEIGHT * len(box.lines) + 1.0),
                (child.x, tops[child.depth] - 1.0),
            ]
            canvas.line(ends, stroke=FAINT)

    # The leaves need not stand in any component's order, so the texts are spelled out.
    first = layout.active[0]
    in_order = all(is_in_order(node.tree.arrays[first]) for node in layout.nodes)
    if len(layout.active) > 1 or not in_order:
        for row, component in enumerate(layout.active):
            pieces = [" ".join(map(str, piece)) for piece in layout.tree.linearize(component)]
            x, y = min(boxes[0].lefts), tops[-1] + row * _LINE_HEIGHT
            canvas.text(x, y, " … ".join(pieces), anchor="start", fill=_ink(layout.tree, component))
    return canvas


def _labels_and_words(tree: Multitree) -> list[_TextBox]:
    """A box for each node and each word, in preorder."""
    boxes: list[_TextBox] = []
    pending: list[tuple[Multitree | Terminal, _TextBox | None]] = [(tree, None)]
    while pending:
        node, parent = pending.pop()
        depth = 0 if parent is None else parent.depth + 1
        if isinstance(node, Terminal):
            lines = [(str(node.word), _ink(tree, node.component))]
            box = _TextBox(lines, is_word=True, depth=depth)
        else:
            box = _TextBox(_label_lines(node), is_word=False, depth=depth)
            pending += [(child, box) for child in reversed(node.children)]
        if parent is not None:
            parent.children.append(box)
        boxes.append(box)
    return boxes


def _label_lines(node: Multitree) -> list[tuple[str, str]]:
    """A line for each active component. Its array is left out where it could be no other."""
    lines = []
    for component, (name, array) in enumerate(zip(node.label, node.arrays, strict=True)):
        if name is not None:
            is_plain = is_in_order(array) and (len(node.label) == 1 or len(array[0]) < 2)
            text = str(name) if is_plain else f"{name} [{format_array(array)}]"
            lines.append((text, _ink(node, component)))
    return lines


def _ink(tree: Multitree, component: int) -> str:
    return colour(component) if len(tree.label) > 1 else INK


def _place_children(box: _TextBox) -> None:
    """Push the children's subtrees as close together as their outlines allow."""
    # The outline of the children so far, from the centre of the first.
    lefts: list[float] = []
    rights: list[float] = []
    for child in box.children:
        # The outlines are compared from the top down, as deep as both reach.
        facing = zip(reversed(rights), reversed(child.lefts), strict=False)
        overlaps = [right - left for right, left in facing]
        child.x = max(overlaps) + _BETWEEN_SUBTREES if overlaps else 0
        # The child gives the right side, and the left one only where it is the deepest so far.
        shared_depths = len(overlaps)
        deeper_lefts = child.lefts[: len(child.lefts) - shared_depths]
        deeper_rights = rights[: len(rights) - shared_depths]
        lefts = [x + child.x for x in deeper_lefts] + lefts
        rights = deeper_rights + [x + child.x for x in child.rights]
        child.lefts = child.rights = []  # or a deep tree's outlines would take quadratic memory
    centre = (box.children[0].x + box.children[-1].x) / 2 if box.children else 0.0
    for child in box.children:
        child.x -= centre
    width = max(text_width(text) for text, _ in box.lines) * (BOLD if box.is_word else 1)
    box.lefts = [x - centre for x in lefts] + [-width / 2]
    box.rights = [x - centre for x in rights] + [width / 2]
