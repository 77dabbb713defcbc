"""Build the manual as a site, with Zensical in strict mode: a broken link or name fails the build.

The files under docs/ stay plain Markdown. They are copied to a working folder, together with a home
page made from the README, a page for each notebook, and a page of docstrings for each section of
`reference.md`. The site is written to `site/` in that folder.
"""

import argparse
import html
import inspect
import json
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import yaml

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
DOCS = ROOT / "docs"

# In reference.md, the first cell of a table's row lists names, or else members of a `tree`.
_FIRST_CELL = re.compile(r"^\| `(?!tree\.)[^|]+", re.MULTILINE)
_TABLE_ROW = re.compile(r"^\|.*", re.MULTILINE)
_CODE = re.compile(r"`[^`]*`")
_NAME = re.compile(r"`([\w.]+)`")


def build(folder: Path) -> int:
    """Returns Zensical's exit status."""
    pages = _written_pages() | _reference_pages()
    for notebook in DOCS.glob("notebooks/*.ipynb"):
        pages[f"notebooks/{notebook.stem}.md"] = _notebook_page(notebook)

    sources = folder / "docs"
    shutil.rmtree(sources, ignore_errors=True)
    shutil.copytree(DOCS, sources, ignore=shutil.ignore_patterns(".*"))
    shutil.copy(HERE / "site.css", sources)
    for path, content in pages.items():
        (sources / path).parent.mkdir(exist_ok=True)
        (sources / path).write_text(content, "utf-8")
    (folder / "mkdocs.yml").write_text(_settings(list(pages)), "utf-8")
    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    return subprocess.run(command, cwd=folder).returncode


def _settings(paths: list[str]) -> str:
    """site.yml, with the pages that its navigation does not list added to it."""
    text = (HERE / "site.yml").read_text("utf-8")
    settings = yaml.safe_load(text.replace("'ROOT", f"'{ROOT}"))
    (reference,) = [entry["Reference"] for entry in settings["nav"] if "Reference" in entry]
    for path in paths:
        if f" {path}\n" not in text:
            (reference if path.startswith("reference/") else settings["nav"]).append(path)
    return yaml.safe_dump(settings)


def _written_pages() -> dict[str, str]:
    """The README and the manual, linking to the notebooks' pages and to the docstrings."""
    pages = {page.name: page.read_text("utf-8") for page in sorted(DOCS.glob("*.md"))}
    pages["index.md"] = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    pages["reference.md"] = _FIRST_CELL.sub(
        lambda cell: _NAME.sub(r"[`\1`][tensorparse.\1]", cell[0]), pages["reference.md"]
    )
    return {path: _for_the_site(text) for path, text in pages.items()}


def _for_the_site(text: str) -> str:
    # GitHub needs `\|` for a bar in a table's code. Here the backslash would be printed.
    def unescape_bars(row: re.Match[str]) -> str:
        return _CODE.sub(lambda code: code[0].replace("\\|", "|"), row[0])

    text = _TABLE_ROW.sub(unescape_bars, text)
    return text.replace(".ipynb)", ".md)")


def _reference_pages() -> dict[str, str]:
    _, *sections = (DOCS / "reference.md").read_text("utf-8").split("\n## ")
    names_by_title = {
        section.partition("\n")[0]: _NAME.findall(" ".join(_FIRST_CELL.findall(section)))
        for section in sections
    }
    listed = {_find(name): name for names in names_by_title.values() for name in names}
    pages = {}
    for title, names in names_by_title.items():
        path = f"reference/{re.sub(r'[^a-z]+', '-', title.lower())}.md"
        entries = [_reference_entry(name, listed) for name in names]
        pages[path] = "\n\n".join([f"# {title}", *entries]) + "\n"
    return pages


def _find(name: str) -> object:
    return pkgutil.resolve_name(f"tensorparse.{name}")


def _reference_entry(name: str, listed: dict[object, str]) -> str:
    """The directive for mkdocstrings.

    A class links to its nearest base that has an entry, and itself shows what it gets from others.
    """
    value = _find(name)
    if not inspect.isclass(value):
        return f"::: tensorparse.{name}\n    options: {{show_if_no_docstring: true}}"
    bases = [base for base in value.__mro__[1:] if base.__module__.startswith("tensorparse")]
    public_bases = [base for base in bases if base in listed]
    inherited = {member for base in bases for member in vars(base) if not member.startswith("_")}
    inherited -= {member for base in public_bases for member in dir(base)}
    entry = f"::: tensorparse.{name}\n    options: {{inherited_members: {sorted(inherited)}}}"
    if public_bases:
        parent = listed[public_bases[0]]
        entry += f"\n\n`{value.__name__}` is a subclass of [`{parent}`][tensorparse.{parent}]."
    return entry


def _notebook_page(notebook: Path) -> str:
    """A notebook's cells with their stored outputs."""
    parts = []
    for cell in json.loads(notebook.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        parts.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", []):
            parts.append(f'<div class="output">{_output_html(output)}</div>')
    parts.append(f'<a href="{notebook.name}" download>Download this notebook</a>')
    return "\n\n".join(parts)


def _output_html(output: dict) -> str:
    forms = output.get("data") or {"text/plain": output["text"]}
    for kind in "image/svg+xml", "text/html":
        if kind in forms:
            return "".join(forms[kind])
    return f"<pre><code>{html.escape(''.join(forms['text/plain']))}</code></pre>"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=ROOT / "build" / "manual")
    folder = parser.parse_args().folder
    if status := build(folder):
        sys.exit(status)
    print(f"Open {(folder / 'site' / 'index.html').resolve().as_uri()}")
