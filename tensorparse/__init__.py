"""A vectorized chart parser for parsing, alignment, estimation and translation.

The public names are listed in `__init__.pyi`. They load when they are first used, so that
`tensorparse --help` needs no torch.
"""

import lazy_loader

from tensorparse.structures import multitree as _multitree

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _draw(tree: _multitree.Multitree) -> str:
    return __getattr__("views").draw(tree).svg


# A multitree shows itself in a notebook. It cannot import the views, which are built on it.
_multitree.Multitree._draw = _draw
