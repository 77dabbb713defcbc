"""What `surface.py` does not see: the members of results whose classes are not exported, operators,
and the arguments and defaults of each command as `tensorparse` itself offers it.

`python -m tests.released.usage FOLDER` records the release that is exported there.
"""

import json
import sys
from contextlib import redirect_stdout
from io import StringIO
from unittest import mock

from tests.released.surface import parameters

#: What the manual and the example scripts use of each object of `results`.
SHOWN = {
    "Grammar": "__call__ __len__",
    "Grammar.table": "__getitem__ __iter__ __len__ lhs",
    "Parser": "__call__",
    "Parses": "__len__",
    "Parses.forest": "heads left right terms items",
    "a key of Parses.items": "label spans heads reverse",
    "Aligner.lexicon": "log_frequencies log_probabilities translations",
    "score": "corpus lines multitrees",
    "accuracy": "precision recall error_rate",
    "an arc of Lattice": "start end word",
    "LanguageModel": "__contains__",
    "DSpan": "__add__ __sub__",
    "termination.Goal": "__and__ __or__",
}


def results():
    """An object of each kind, by the call that gives it."""
    import tensorparse as tp
    from tensorparse.formats.links import GoldLinks
    from tensorparse.translation.alignment.accuracy import accuracy

    grammar = tp.Grammar.from_string('S / S -> "a" / "b"')
    parses = tp.parse(grammar, [("a", "b")])
    (items,) = parses.items()
    aligner = tp.Aligner.train([("a b", "c d"), ("a", "c")])
    return {
        "Grammar": grammar,
        "Grammar.table": grammar.table,
        "Parser": tp.Parser(grammar),
        "Parses": parses,
        "Parses.forest": parses.forest,
        "a key of Parses.items": next(iter(items)),
        "Aligner.lexicon": aligner.lexicon,
        "score": tp.score(["a"], ["a"]),
        "accuracy": accuracy([[(0, 0)]], [GoldLinks({(0, 0)}, {(0, 0)})]),
        "an arc of Lattice": tp.Lattice([(0, 1, "a")]).arcs[0],
        "LanguageModel": tp.LanguageModel.train(["a b"], order=2),
        "DSpan": tp.DSpan((0, 1)),
        "termination.Goal": tp.termination.Goal(),
    }


def commands():
    """Each command's parameters: a flag or a position, with its default."""
    import typer

    from tensorparse.cli.main import main

    built = []

    def get_command(application, real=typer.main.get_command):
        built.append(real(application))
        return built[-1]

    with mock.patch.object(typer.main, "get_command", get_command), redirect_stdout(StringIO()):
        main(["--help"])
    found = {}
    for name, command in {"tensorparse": built[-1], **built[-1].commands}.items():
        positions = [p for p in command.params if p.param_type_name == "argument"]
        for parameter in command.params:
            keys = [f"#{positions.index(parameter)}"] if parameter in positions else parameter.opts
            for key in keys:
                found[f"{name} {key}"] = {
                    "required": parameter.required,
                    "repeats": parameter.multiple or parameter.nargs == -1,
                    "default": None if parameter.default is None else str(parameter.default),
                }
    return found


def record():
    members = {}
    for name, value in results().items():
        for member in SHOWN[name].split():
            assert hasattr(value, member)
            defined = None if member.startswith("_") else getattr(type(value), member, None)
            members[f"{name}:{member}"] = parameters(defined)
    return {"members": members, "commands": commands()}


if __name__ == "__main__":
    sys.path.insert(0, sys.argv[1])
    sections = []
    for title, entries in record().items():
        lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
        sections.append(f'"{title}": {{\n' + ",\n".join(lines) + "\n}")
    print("{\n" + ",\n".join(sections) + "\n}")
