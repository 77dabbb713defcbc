"""Monolingual treebanks in either format."""

import re
from itertools import chain

from tensorparse.errors import FormatError
from tensorparse.formats.conllu import parse_conllu
from tensorparse.formats.penn import parse_penn
from tensorparse.formats.text import FilePath, display_name, read_lines
from tensorparse.structures.multitree import Multitree

_FIRST_MARK = re.compile(r"[ \t]*(?:(?P<bracket>\()|[0-9][-.0-9]*[ \t])")


def read_treebank(
    path: FilePath, encoding: str | None = None, *, relations: bool = True
) -> list[Multitree]:
    """The trees of a file of Penn brackets or CoNLL-U, which are told apart by their content.

    With `relations=False`, the phrases of dependency trees are labelled by their head's tag
    rather than its relation, which makes for a much smaller grammar.
    """
    name, lines = display_name(path), read_lines(path, encoding)
    seen, trees = [], []
    for line in lines:
        seen.append(line)
        if mark := _FIRST_MARK.match(line):
            if mark["bracket"]:
                trees = list(parse_penn(chain(seen, lines), name))
            else:
                trees = list(parse_conllu(chain(seen, lines), name, relations=relations))
            break
    if not trees:
        raise FormatError("it holds no trees, either in Penn brackets or in CoNLL-U", name)
    return trees
