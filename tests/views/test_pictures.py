import random
from itertools import combinations
from pathlib import Path
from xml.etree import ElementTree

import pytest
import torch

from tensorparse.errors import InputError
from tensorparse.formats.multitrees import parse_multitree
from tensorparse.grammar.grammar import Grammar
from tensorparse.views import draw, draw_links, draw_spans, pretty
from tensorparse.views.svg import printable, text_width
from tests.formats import awkward

PAPER = parse_multitree(
    "(S/S [1,2/2,1] (NP/NP [1/2,1] (N/N (PAS/_ Pasudu) (_/DISH dishes)) (_/D the))"
    " (V/V (MIT/_ moy) (_/WASH Wash)))"
)
GAPPED = parse_multitree("(S/S [1,2,1/1,2] (V/V [1;2/3] wake up 起こし) (N/N [1/2] me 私を))")
VIEWS = ["tree", "parallel", "boxes"]


def elements(svg, tag):
    return list(ElementTree.fromstring(svg).iter(f"{{http://www.w3.org/2000/svg}}{tag}"))


def places(svg):
    return {
        text.text: (float(text.get("x")), float(text.get("y"))) for text in elements(svg, "text")
    }


def titled(svg, tag):
    """The shapes that have a tooltip, each with it."""
    return [(shape[0].text, shape) for shape in elements(svg, tag) if len(shape)]


def test_the_picture_in_the_readme_is_the_papers_example():
    image = Path(__file__).parents[2] / "docs" / "images" / "multitree.svg"
    assert image.read_text("utf-8") == draw(PAPER, VIEWS).svg


def test_a_notebook_shows_the_tree_view_with_precedence_arrays():
    assert {"S [1,2]", "S [2,1]", "NP [2,1]", "Wash the dishes"} <= set(places(PAPER._repr_svg_()))


def test_the_parallel_view_joins_each_piece_of_a_gapped_constituent():
    svg = draw(GAPPED, "parallel").svg
    at = places(svg)
    assert at["wake"] < at["me"] < at["up"] and at["起こし"] < at["私を"]
    titles = [title for title, _ in titled(svg, "polygon")]
    assert titles.count("V/V: wake … up / 起こし") == 2


def test_a_box_holds_exactly_the_words_of_its_constituent():
    svg = draw(GAPPED, "boxes").svg
    at, covered = places(svg), []
    for title, box in titled(svg, "rect"):
        x, y, width, height = (float(box.get(key)) for key in ("x", "y", "width", "height"))
        across = [word for word in GAPPED.words(0) if x < at[word][0] < x + width]
        down = [word for word in GAPPED.words(1) if y < at[word][1] < y + height]
        covered.append((title[0], across, down))
    assert covered == [
        ("S", ["wake", "me", "up"], ["起こし", "私を"]),
        ("V", ["wake"], ["起こし"]),
        ("V", ["up"], ["起こし"]),
        ("N", ["me"], ["私を"]),
    ]


def test_any_multitree_is_well_formed_xml_with_its_words_as_text_that_does_not_overlap():
    draws = random.Random(0)
    for _ in range(60):
        tree = awkward.some_multitree(draws)
        active = [component for component, name in enumerate(tree.label) if name is not None]
        words = {printable(str(word)) for component in active for word in tree.words(component)}
        for view in VIEWS[: 2 + (len(active) > 1)]:
            assert words <= set(places(draw(tree, view).svg))
        texts = [t for t in elements(draw(tree).svg, "text") if t.get("text-anchor") == "middle"]
        for a, b in combinations(texts, 2):
            room = (text_width(a.text or "") + text_width(b.text or "")) / 2
            assert a.get("y") != b.get("y") or abs(float(a.get("x")) - float(b.get("x"))) >= room
        assert pretty(tree).count("\n") + 1 >= len(list(tree.nodes()))


def test_a_tree_1000_levels_deep_is_drawn():
    tree = parse_multitree("(S/S [1,2/2] a " * 999 + "(S/S [1/2] a b" + ")" * 1000)
    assert len(elements(draw(tree, VIEWS).svg, "text")) > 6000
    assert pretty(tree).count("\n") == 1998


def test_the_terminal_form_shows_gaps():
    assert pretty(GAPPED) == "S/S [1,2,1/1,2]\n├─ V/V: wake … up / 起こし\n└─ N/N: me / 私を"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((None,), "no parse"),
        ((PAPER, "cube"), "view must be"),
        ((parse_multitree("(S a)"), "boxes"), "two or more"),
    ],
)
def test_what_cannot_be_drawn_is_refused(arguments, cause):
    with pytest.raises(InputError, match=cause):
        draw(*arguments)


def test_link_posteriors_shade_their_cells_and_ignore_padding(tmp_path):
    posteriors = torch.tensor([[0, 1, torch.nan], [0.5, 0, torch.nan]], requires_grad=True)
    draw_links(posteriors, "a <b>", ["x", "y"]).save(tmp_path / "links.svg")
    cells = dict(titled((tmp_path / "links.svg").read_text("utf-8"), "rect"))
    assert list(cells) == ["a – y: 1", "<b> – x: 0.5"]
    assert cells["a – y: 1"].get("fill") < cells["<b> – x: 0.5"].get("fill")
    with pytest.raises(InputError, match="one entry of the batch"):
        draw_links(posteriors[None], "a b", "x y")
    with pytest.raises(InputError, match="exp"):
        draw_links(posteriors.log(), "a b", "x y")


def test_a_span_stands_over_its_words_with_its_best_label():
    marginals = torch.zeros(4, 4, 2)
    marginals[1, 3] = torch.tensor([0.25, 0.5])
    svg = draw_spans(marginals, "a b c", labels=["NP", "VP"]).svg
    assert [title for title, _ in titled(svg, "polygon")] == ["b c: 0.75"]
    assert places(svg)["b"][0] < places(svg)["VP"][0] < places(svg)["c"][0]


def test_a_grammar_is_a_table_of_bounded_length():
    grammar = Grammar.from_string("S -> '<b>' S [0.25]\n" * 100)
    rows = ElementTree.fromstring(grammar._repr_html_()).findall("tbody/tr")
    assert [cell.text for cell in rows[0]] == ["0", "S", "→", '"<b>" S', "0.25"]
    assert (len(rows), rows[-1][0].text) == (41, "and 60 more")
