"""The manual's pages, and the fenced blocks on them."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
README = ROOT / "README.md"
MANUAL = sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, *MANUAL]
NOTEBOOKS = sorted((ROOT / "docs/notebooks").glob("*.ipynb"))

_FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)


class FencedBlock(NamedTuple):
    language: str
    code: str
    lines_before: int


def blocks(page):
    text = page.read_text("utf-8")
    return [
        FencedBlock(fence[1], fence[2], text.count("\n", 0, fence.start(2)))
        for fence in _FENCE.finditer(text)
    ]


def file_name(path):
    return path.name
