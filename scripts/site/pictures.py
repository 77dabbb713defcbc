"""Draw the pictures in docs/images."""

from pathlib import Path

import tensorparse as tp
from tensorparse.formats.multitrees import parse_multitree
from tensorparse.views.svg import FAINT, GRID, Canvas, Picture, colour

IMAGES = Path(__file__).resolve().parents[2] / "docs" / "images"

PAPERS_EXAMPLE = (
    "(S/S [1,2/2,1] (NP/NP [1/2,1] (N/N (PAS/_ Pasudu) (_/DISH dishes)) (_/D the))"
    " (V/V (MIT/_ moy) (_/WASH Wash)))"
)
DISHES = """
    S / S   -> NP^1 V^2 / V^2 NP^1
    NP / NP -> N^1 / "the" N^1
    N / N   -> "Pasudu" / "dishes"
    V / V   -> "moy" / "Wash"
"""
NEGATION = """
    S / S     -> N^1 NEG^2 V^3 / N^1 NEG^2 V^3 NEG^2
    NEG / NEG -> "does" "not" / "ne" ; "pas"
    N / N     -> "Pat" / "Pat"
    V / V     -> "smoke" / "fume"
"""


def translation(grammar: str, source: str) -> tp.Multitree:
    return tp.parse(tp.Grammar.from_string(grammar), [(source, None)]).argmax()[0]


def dspans(tree: tp.Multitree, component: int) -> Picture:
    """The d-spans of the root and of its children, under the numbered boundaries of the words."""
    canvas, word_width, row_height = Canvas(), 64, 28
    words, ink = tree.words(component), colour(component)
    rows = [(node, spans) for node, spans in tree.spans() if node in (tree, *tree.children)]
    for boundary in range(len(words) + 1):
        x = boundary * word_width
        canvas.text(x, -20, str(boundary), fill=FAINT)
        canvas.line([(x, -10), (x, (len(rows) + 0.5) * row_height)], stroke=GRID)
    for position, word in enumerate(words):
        canvas.text((position + 0.5) * word_width, 0, word, fill=ink, font_weight="bold")
    for row, (node, spans) in enumerate(rows, 1):
        y = row * row_height
        canvas.text(-12, y, node.label[component], anchor="end")
        canvas.text(len(words) * word_width + 12, y, str(spans[component]), anchor="start")
        for start, end in spans[component].intervals:
            left, right = start * word_width + 3, end * word_width - 3
            canvas.box(left, y - 7, right, y + 7, fill=ink, fill_opacity=0.3, stroke=ink, rx=3)
    return canvas.picture(f"The d-spans of {tree.text(component)}")


def recipe() -> Picture:
    """What each step reads and makes. Places are (column, row)."""
    places = {
        "parallel text": (0, 0),
        "word-to-word model": (1, 0),
        "treebank": (0, 1),
        "monolingual grammar": (1, 1),
        "multitreebank": (2, 0),
        "first grammar": (3, 0),
        "final grammar": (3, 1),
        "new input": (3, 3),
        "best multitree": (3, 2),
        "translation": (2, 2),
        "score": (1, 2),
        "paraphrases": (0, 3),
        "paraphrase grammar": (1, 3),
        "reference": (0, 2),
    }
    given = {"parallel text", "treebank", "new input", "paraphrases", "reference"}
    steps = [
        ("parallel text", "T1", "word-to-word model"),
        ("treebank", "T2", "monolingual grammar"),
        ("word-to-word model", "T3", "multitreebank"),
        ("monolingual grammar", "T3", "multitreebank"),
        ("multitreebank", "T4", "first grammar"),
        ("first grammar", "T5", "final grammar"),
        ("final grammar", "A1", "best multitree"),
        ("new input", "A1", "best multitree"),
        ("best multitree", "A2", "translation"),
        ("translation", "E1", "score"),
        ("reference", "E1", "score"),
        ("paraphrases", "T1′–T5′", "paraphrase grammar"),
        ("paraphrase grammar", "E1", "score"),
    ]
    canvas, half_width, half_height = Canvas(), 78, 14
    # Points are complex numbers, so that an arrow's head can be turned by multiplying.
    centres = {name: complex(226 * column, 72 * row) for name, (column, row) in places.items()}
    for name, centre in centres.items():
        x, y, ink = centre.real, centre.imag, FAINT if name in given else colour(0)
        corners = x - half_width, y - half_height, x + half_width, y + half_height
        canvas.box(*corners, fill=ink, fill_opacity=0.1, stroke=ink, rx=4)
        canvas.text(x, y, name)
    for source, step, result in steps:
        way = centres[result] - centres[source]
        if way.real:
            to_edge = half_width * way.real / abs(way.real)
        else:
            to_edge = half_height * way / abs(way)
        tail, tip = centres[source] + to_edge, centres[result] - to_edge
        along = (tip - tail) / abs(tip - tail)
        head = [tip, tip - along * (8 + 3j), tip - along * (8 - 3j)]
        canvas.line([(tail.real, tail.imag), (tip.real, tip.imag)], stroke=FAINT)
        canvas.polygon([(point.real, point.imag) for point in head], fill=FAINT)
        label = (tail + tip) / 2 + (18 if way.imag else -11j)
        canvas.text(label.real, label.imag, step, fill=colour(1), font_weight="bold")
    return canvas.picture("The steps of the recipe")


def pictures() -> dict[str, Picture]:
    dishes = translation(DISHES, "Pasudu moy")
    negation = translation(NEGATION, "Pat does not smoke")
    return {
        "multitree": tp.views.draw(parse_multitree(PAPERS_EXAMPLE), ["tree", "parallel", "boxes"]),
        "views": tp.views.draw(dishes, ["tree", "parallel", "boxes"]),
        "links": tp.views.draw(dishes, "boxes"),
        "dspans": dspans(negation, component=1),
        "precedence": tp.views.draw(negation, ["tree", "parallel"]),
        "recipe": recipe(),
    }


if __name__ == "__main__":
    for name, picture in pictures().items():
        picture.save(IMAGES / f"{name}.svg")
