"""Programs keep working: results keep their members, and commands their arguments and defaults."""

import json
from pathlib import Path

from tests.released.surface import parameters
from tests.released.test_surface import breaks
from tests.released.usage import commands, results

RELEASED = json.loads((Path(__file__).parent / "usage.json").read_text("utf-8"))


def test_results_keep_their_members_and_operators():
    objects = results()
    for name, released in RELEASED["members"].items():
        owner, member = name.split(":")
        assert hasattr(objects[owner], member), f"{name} is gone"
        if released is not None:
            assert breaks(released, parameters(getattr(type(objects[owner]), member))) == [], name


def test_commands_keep_their_arguments_and_defaults():
    current = commands()
    for name, released in RELEASED["commands"].items():
        assert name in current, f"{name} is gone"
        now = current[name]
        assert now["repeats"] or not released["repeats"], f"{name} cannot be repeated"
        if not released["required"]:
            assert not now["required"], f"{name} is required"
            assert now["default"] == released["default"], f"{name} has another default"

    released_commands = {name.split()[0] for name in RELEASED["commands"]}
    for name in current.keys() - RELEASED["commands"].keys():
        if name.split()[0] in released_commands:
            assert not current[name]["required"], f"{name} is new and required"
