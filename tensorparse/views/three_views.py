"""The paper's three views of a multitree: as a tree, as parallel texts, and as boxes."""

from collections.abc import Sequence
from typing import Literal

from tensorparse.errors import InputError
from tensorparse.structures.multitree import Multitree
from tensorparse.views.box_view import draw_boxes
from tensorparse.views.multitree_layout import MultitreeLayout
from tensorparse.views.parallel_view import draw_parallel
from tensorparse.views.svg import Canvas, Picture
from tensorparse.views.tree_view import draw_tree

View = Literal["tree", "parallel", "boxes"]

_BETWEEN_PANELS = 36


def draw(
    tree: Multitree,
    view: View | Sequence[View] = "tree",
    *,
    components: tuple[int, int] | None = None,
) -> Picture:
    """A picture of a multitree, in one view or in several side by side.

    `"tree"` has a node for each link. `"parallel"` lays two components side by side, and `"boxes"`
    gives each an axis. These two show `components`, or else the first with each of the others.
    """
    if not isinstance(tree, Multitree):
        hint = ", which a sentence with no parse has" if tree is None else ""
        raise InputError(f"tree must be one Multitree, not {type(tree).__name__}{hint}")
    layout = MultitreeLayout(tree)
    first, *others = layout.active
    if components is not None:
        if len(components) != 2 or len(set(components) & set(layout.active)) != 2:
            raise InputError(f"components must be two of {layout.active}, not {components}")
        first, others = components[0], [components[1]]
    panels = []
    names = [view] if isinstance(view, str) else view
    for name in names:
        if name == "tree":
            panels.append(draw_tree(layout))
        elif name == "parallel" and others:
            panels += [draw_parallel(layout, [first, other]) for other in others]
        elif name == "parallel":
            panels.append(draw_parallel(layout, [first]))
        elif name == "boxes":
            if not others:
                raise InputError("the boxes view needs a multitree of two or more components")
            panels += [draw_boxes(layout, first, other) for other in others]
        else:
            raise InputError(f"view must be 'tree', 'parallel' or 'boxes', not {name!r}")
    texts = " / ".join(tree.text(component) for component in layout.active)
    return Canvas.side_by_side(panels, _BETWEEN_PANELS).picture(f"Multitree of {texts}")
