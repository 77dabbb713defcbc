"""The site builds in strict mode, and its reference has every public name with its docstring."""

import inspect
import json
import re
import runpy
import shutil
import subprocess
import sys
from functools import cached_property

import pytest

import tensorparse as tp
from tests.manual.pages import ROOT
from tests.released.surface import find

pytest.importorskip("zensical", reason="the extra `docs` is not installed")


def build(root, folder):
    command = [sys.executable, root / "scripts/site/build.py", folder]
    return subprocess.run(command, capture_output=True, encoding="utf-8")


def public_names():
    """What the package and its public modules export, and what a release offered elsewhere."""
    released = json.loads((ROOT / "tests/released/surface.json").read_text("utf-8"))["names"]
    names = {*tp.__all__, *(name for name in released if ":" not in name)}
    for module in [name for name in names if inspect.ismodule(find(name))]:
        names.remove(module)
        names |= {f"{module}.{name}" for name in find(module).__all__}
    return sorted(names)


def methods_and_properties(owner):
    kinds = property, cached_property, classmethod, staticmethod
    return {
        name
        for base in owner.__mro__
        if base.__module__.startswith("tensorparse")
        for name, value in vars(base).items()
        if not name.startswith("_") and (inspect.isfunction(value) or isinstance(value, kinds))
    }


def test_the_reference_is_complete(tmp_path):
    built = build(ROOT, tmp_path)
    assert built.returncode == 0, built.stdout + built.stderr
    pages = "".join(page.read_text("utf-8") for page in tmp_path.glob("site/reference/*.html"))
    # A member has a heading only if it has a docstring.
    headings = set(re.findall(r'<h\d id="tensorparse\.([\w.]+)"', pages))
    entries = {find(name): name for name in public_names() if name in headings}

    unlisted = [name for name in public_names() if find(name) not in entries]
    assert not unlisted, "add these names to docs/reference.md"

    undocumented = [name for value, name in entries.items() if not value.__doc__]
    for value, name in entries.items():
        if inspect.isclass(value):
            homes = [entries[base] for base in value.__mro__ if base in entries]
            for member in sorted(methods_and_properties(value)):
                if not any(f"{home}.{member}" in headings for home in homes):
                    undocumented.append(f"{name}.{member}")
    assert not undocumented, f"these need docstrings: {' '.join(undocumented)}"


def test_a_broken_link_fails_the_build(tmp_path):
    shutil.copytree(ROOT / "docs", tmp_path / "docs")
    shutil.copytree(ROOT / "scripts/site", tmp_path / "scripts/site")
    (tmp_path / "README.md").write_text("# Home\n\n[A gap](docs/concepts.md#no-such-heading)\n")
    (tmp_path / "docs/reference.md").write_text("# Reference\n")
    built = build(tmp_path, tmp_path / "build")
    assert built.returncode and "anchor does not exist" in built.stdout + built.stderr


def test_the_stored_pictures_are_what_the_package_draws():
    pictures = runpy.run_path(str(ROOT / "scripts/site/pictures.py"))["pictures"]()
    for name, picture in pictures.items():
        stored = (ROOT / f"docs/images/{name}.svg").read_text("utf-8")
        assert picture.svg == stored, "run scripts/manual --refresh"
