"""Programs keep working: every name, argument and flag of a release is still there."""

import json
from pathlib import Path

import pytest

from tests.released.surface import find, flags, members, parameters

RELEASED = json.loads((Path(__file__).parent / "surface.json").read_text("utf-8"))


def breaks(old, new):
    """The ways in which a call that fitted the parameters `old` may not fit `new`."""
    by_name = {described.split()[1].partition("=")[0]: described for described in new}
    found = []
    for position, described in enumerate(old):
        kind, declaration = described.split(" ", 1)
        name, _, default = declaration.partition("=")
        if kind.startswith("var_"):
            found += [] if any(other.startswith(kind) for other in new) else [f"no *{name}"]
        elif name not in by_name:
            found.append(f"{name} is gone")
        else:
            now = by_name.pop(name)
            if kind != "keyword_only" and (now.startswith("keyword") or new.index(now) != position):
                found.append(f"{name} has moved")
            if default and now.partition("=")[2] != default:
                found.append(f"{name} has another default")
    required = [name for name, now in by_name.items() if "=" not in now and "var_" not in now]
    return found + [f"{name} is new and required" for name in required]


@pytest.mark.parametrize("owner", sorted({name.partition(":")[0] for name in RELEASED["names"]}))
def test_a_released_name_takes_its_released_arguments(owner):
    value = find(owner)
    for name, released in RELEASED["names"].items():
        if name.partition(":")[0] != owner:
            continue
        member = name.partition(":")[2]
        assert not member or member in members(value), f"{name} is gone"
        if released is not None:
            now = parameters(getattr(value, member) if member else value)
            assert breaks(released, now) == [], name


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_command_takes_its_released_flags(command):
    assert RELEASED["commands"][command].items() <= flags(command).items()


@pytest.mark.parametrize(
    "changed",
    [lambda a: 0, lambda b, a=1: 0, lambda a, b=2: 0, lambda a, *, b=1: 0, lambda a, b=1, *, c: 0],
)
def test_a_break_is_noticed(changed):
    released = parameters(lambda a, b=1: 0)
    assert breaks(released, parameters(changed))
    assert not breaks(released, parameters(lambda a, b=1, c=2, *, d=3: 0))
