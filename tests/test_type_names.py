"""A search for the name of a type finds one definition."""

import ast
import re
from collections import defaultdict
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1] / "tensorparse"

# An alias is told from a constant, and from a type variable such as T, by its lower-case letters.
_ALIAS = re.compile(r"_?[A-Z]\w*[a-z]\w*")


def type_names(source):
    """The classes and aliases at the top of a module, without any leading underscore."""
    names = []
    for statement in ast.parse(source).body:
        match statement:
            case ast.ClassDef(name=name):
                names.append(name)
            case ast.Assign(targets=[ast.Name(id=name)]) | ast.AnnAssign(target=ast.Name(id=name)):
                if _ALIAS.fullmatch(name):
                    names.append(name)
    return [name.lstrip("_") for name in names]


def test_classes_and_aliases_are_found():
    source = (
        "class _Step: ...\nWords = list[str]\nRow: TypeAlias = int\nT = LIMIT = size = 1\nN = 2"
    )
    assert type_names(source) == ["Step", "Words", "Row"]


def test_no_type_name_is_defined_twice():
    homes = defaultdict(list)
    for path in sorted(PACKAGE.rglob("*.py")):
        for name in type_names(path.read_text("utf-8")):
            homes[name].append(path.relative_to(PACKAGE).as_posix())
    assert homes
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}
