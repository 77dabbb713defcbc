"""The README and the manual: Python and shell examples run, and links lead somewhere."""

import contextlib
import re

import pytest

from tests.manual import shell
from tests.manual.pages import MANUAL, PAGES, README, ROOT, blocks, file_name
from tests.released.surface import flags

RUN = {"python", "sh", "console"}


def run_page(page, folder):
    """Run a page's blocks in order, in one Python namespace. Return what its scripts printed."""
    namespace = {"__name__": "manual"}
    printed = ""
    with contextlib.chdir(folder):
        for block in blocks(page):
            if block.language == "python":
                source = "\n" * block.lines_before + block.code
                exec(compile(source, str(page), "exec"), namespace)
            elif block.language == "sh":
                printed += shell.run_script(block.code, folder)
            elif block.language == "console":
                shell.run_session(block.code, folder)
    return printed


@pytest.mark.parametrize(
    "page", [page for page in MANUAL if RUN & {b.language for b in blocks(page)}], ids=file_name
)
def test_examples_run(page, tmp_path):
    run_page(page, tmp_path)


def test_the_readmes_examples_run_without_the_compiler(tmp_path, no_compiler):
    printed = run_page(README, tmp_path)
    assert "corpus score" in printed and "NUMBA_DISABLE_JIT" not in printed


@pytest.mark.parametrize("page", PAGES, ids=file_name)
def test_a_synopsis_names_real_flags(page):
    for block in blocks(page):
        if block.language not in RUN:
            for command, rest in re.findall(r"^tensorparse (\w+)(.*)", block.code, re.MULTILINE):
                assert set(re.findall(r"--[\w-]+", rest)) <= flags(command).keys()


@pytest.mark.parametrize("page", PAGES, ids=file_name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "code", page.read_text("utf-8"), flags=re.DOTALL)
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_a_session_makes_the_files_that_it_shows(tmp_path):
    shell.run_session("$ cat a.txt\none two\nthree\n$ sort -r a.txt\nthree\none ...\n", tmp_path)
    assert (tmp_path / "a.txt").read_text() == "one two\nthree\n"


@pytest.mark.parametrize(
    "session",
    [
        "$ echo 1\n2\n",
        "$ false | cat\n",
        "$ sort absent.txt\n",
        "$ python scripts/benchmarks/no.py\n",
    ],
)
def test_a_wrong_example_fails(session, tmp_path):
    with pytest.raises(AssertionError):
        shell.run_session(session, tmp_path)


def test_the_paths_on_the_page_about_the_paper_exist():
    paths = re.findall(r"`(\w+/[\w/]*(?:\.py)?)`", (ROOT / "docs/paper.md").read_text("utf-8"))
    inside = [path for path in paths if path != "tensorparse/"]
    assert inside and [path for path in inside if not (ROOT / "tensorparse" / path).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=file_name)
def test_no_example_escapes_being_run(page):
    """Outside the blocks that are run, a command may only be a synopsis, with [optional] parts."""
    for block in blocks(page):
        if block.language not in RUN and "[" not in block.code:
            assert not re.search(r"^(\$ )?(tensorparse|torchrun|python) ", block.code, re.MULTILINE)
