"""What a program can rely on: names, arguments and flags. It imports whichever release is on the
path, so `python tests/released/surface.py FOLDER` records the release that is exported there."""

import ast
import inspect
import json
import pkgutil
import re
import sys
import textwrap
from pathlib import Path

MODULES = ["logics", "pruning", "search", "semirings", "termination", "views"]
#: The modules that the manual or an example script imports from, with all that they define.
DEEP_MODULES = ["errors", "formats.plf", "formats.multitrees", "formats.kbest", "formats.links"]
DEEP_MODULES += ["formats.parallel", "formats.text", "translation.alignment.accuracy"]
DEEP_NAMES = ["translation.alignment.hierarchical.Beam"]
COMMANDS = ["demo", "parse", "align", "estimate", "train", "translate", "score"]


def find(name):
    return pkgutil.resolve_name(f"tensorparse.{name}")


def parameters(function):
    """Each parameter as `kind name` or `kind name=default`; None for what cannot be called."""
    if not (
        inspect.isfunction(function) or inspect.ismethod(function) or inspect.isclass(function)
    ):
        return None
    try:
        signature = inspect.signature(function)
    except ValueError:
        return None
    described = []
    for parameter in signature.parameters.values():
        default = parameter.default
        plain = isinstance(default, str | int | float | None)
        shown = "" if default is parameter.empty else f"={default!r}" if plain else "=..."
        described.append(f"{parameter.kind.name.lower()} {parameter.name}{shown}")
    return described


def members(owner):
    """The public names of a class, with the attributes that its methods set on an instance."""
    names = set()
    for base in owner.__mro__:
        if not base.__module__.startswith("tensorparse"):
            continue
        names |= {*vars(base), *vars(base).get("__annotations__", ())}
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base)))):
            stored = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
            if stored and isinstance(node.value, ast.Name) and node.value.id == "self":
                names.add(node.attr)
    return {name for name in names if not name.startswith("_")}


def flags(name):
    """A command's options, and whether each takes a value."""
    import typer

    application = typer.Typer(add_completion=False)
    application.command(name)(find(f"cli.{name}.command"))
    found = {}
    for parameter in typer.main.get_command(application).params:
        if parameter.param_type_name == "option":
            for flag in [*parameter.opts, *parameter.secondary_opts]:
                found[flag] = "switch" if parameter.is_flag else "value"
    return found


def words_of_the_manual(folder):
    pages = [folder / "README.md", *folder.glob("docs/*.md"), *folder.glob("docs/*/*.ipynb")]
    pages += folder.glob("scripts/examples/*.py")
    words = set()
    for page in pages:
        text = page.read_text("utf-8")
        code = (
            re.findall(r"```.*?```|`[^`\n]*`", text, re.DOTALL) if page.suffix == ".md" else [text]
        )
        words |= set(re.findall(r"\w+", " ".join(code)))
    return words


def record(folder):
    import tensorparse

    names = [*dir(tensorparse), *DEEP_NAMES]
    for module in MODULES:
        names += [f"{module}.{name}" for name in find(module).__all__]
    for module in DEEP_MODULES:
        for name, value in vars(find(module)).items():
            home = getattr(value, "__module__", None)
            if home == f"tensorparse.{module}" and not name.startswith("_"):
                names.append(f"{module}.{name}")
    values = {name: find(name) for name in names}
    # The results of public calls are public too, whether or not their classes were exported.
    grammar = tensorparse.Grammar.from_string('S / S -> "a" / "b"')
    values["Parses"] = type(tensorparse.parse(grammar, [("a", "b")]))
    values["Translation"] = find("translation.decoding.translation.Translation")
    shown, surface = words_of_the_manual(folder), {}
    for name, value in sorted(values.items()):
        surface[name] = None if name in ("Parses", "Translation") else parameters(value)
        if inspect.isclass(value):
            for member in sorted(members(value) & shown):
                surface[f"{name}:{member}"] = parameters(getattr(value, member, None))
    return {"names": surface, "commands": {name: flags(name) for name in COMMANDS}}


if __name__ == "__main__":
    sys.path.insert(0, sys.argv[1])
    print("{")
    sections = []
    for title, entries in record(Path(sys.argv[1])).items():
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        sections.append(f'"{title}": {{\n' + ",\n".join(lines) + "\n}")
    print(",\n".join(sections) + "\n}")
