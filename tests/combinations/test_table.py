"""The manual's table of what combines: each cell, each column as a whole, and each exception."""

import math
import operator
from functools import partial, reduce

import pytest
import torch
from pytest import approx

import tensorparse as tp
from tensorparse import pruning, search, termination
from tensorparse.semirings import KBest, Real
from tests.manual.pages import ROOT

MODEL = tp.LanguageModel.train(["y y", "y"], order=2)
EVERYWHERE = torch.ones(1, 4, 4, dtype=torch.bool)

# What each name in the table adds to a parse of "a a a" / "x" / "y". None removes a derivation.
ENTRIES = {
    "gaps": 'G / _ / _ -> "a" ; "a" / _ / _',
    "cycles": "S / S / S -> S^1 / S^1 / S^1 [0.1]",
    "empty sides": 'A / A / _ -> "a" / / _',
}
PHRASES = {
    "gaps": "S / S / S -> G^1 S^2 G^1 / S^2 / S^2",
    "empty sides": "S / S / S -> A^1 S^2 / A^1 S^2 / S^2",
}
SEARCHES = {
    "UniformCost": search.UniformCost(),
    "AStar": search.AStar(),
    "DenseAStar": search.DenseAStar(),
}
TERMINATIONS = {
    "goals with a label": termination.Goal("S"),
    "goals anywhere": termination.Goal(anywhere=True),
    "TimeLimit": termination.TimeLimit(1e6),
    "MemoryLimit": termination.MemoryLimit(1e12),
    "InferenceLimit": termination.InferenceLimit(1e9),
}
SIDE_CONDITIONS = {
    "Beam": pruning.Beam(99, outside=True),
    "Threshold": pruning.Threshold(99),
    "Predicate": pruning.Predicate(lambda logic, candidates, chart: candidates.left >= 0),
    "AllowedSpans": pruning.AllowedSpans(EVERYWHERE),
    "AllowedLinks": pruning.AllowedLinks(EVERYWHERE),
    "RequiredLinks": pruning.RequiredLinks([[]]),
    "CoarseToFine": pruning.CoarseToFine(1e-9),
}
LATTICES = {
    "lattices": tp.Lattice.confusion_network([["a", "b"]] * 3),
    "paths that read nothing": tp.Lattice.confusion_network([["a", None]] * 3),
}
OTHERS = {"outputs", "max_span", "glue", "bilexical grammars", "Posterior", "pruned_lattices"}


def chosen(options, names):
    return [option for name, option in options.items() if name in names]


def make_grammar(column, names):
    rules = ['S / S / S -> "a" / "x" / "y"', 'A / _ / _ -> "a" / _ / _']
    if "bilexical grammars" in names:  # the same in productions of at most two children
        rules[0] = 'S / S / S -> B^1 / B^1 / "y"\nB / B / _ -> "a" / "x" / _'
    if column != "LogicA":
        rules += ["S / S / S -> A^1 S^2 / S^2 / S^2", *chosen(PHRASES, names)]
    rules += [*chosen(ENTRIES, names), 'Start / _ / _ -> "a" / _ / _']
    grammar = tp.Grammar.from_string("\n".join(rules))
    grammar.max_span = 9 if "max_span" in names else None
    grammar.glue[-1] = "glue" in names
    return grammar


def parse(column, names):
    grammar = make_grammar(column, names)
    *_, source = "a a a", *chosen(LATTICES, names)
    texts = [(source, "x", None if "outputs" in names else "y")]
    options = {"chart": "dense"}
    if column != "dense chart":
        options = {"chart": "sparse", "logic": getattr(tp.logics, column)}
    if column == "LogicCTM" and "outputs" in names:
        options["logic"] = partial(options["logic"], language_models={2: MODEL}, beam=None)
    for strategy in chosen(SEARCHES, names):  # the last one counts
        options["search"] = strategy
    options["termination"] = reduce(operator.or_, chosen(TERMINATIONS, names), termination.Goal())
    conditions = chosen(SIDE_CONDITIONS, names)
    if "Posterior" in names:
        logic = tp.logics.LogicA if column == "LogicA" else tp.logics.LogicCT
        coarse = tp.Parser(grammar, logic=logic, termination=options["termination"])(texts)
        conditions.append(pruning.Posterior(coarse, 1e-9))
    if "bilexical grammars" in names:
        heads = torch.zeros(len(grammar), dtype=torch.long)
        grammar = tp.BilexicalGrammar(
            grammar, heads, lambda _: lambda c: c.productions * -0.1, ceiling=0
        )
    parses = tp.Parser(grammar, pruning=conditions, **options)(texts)
    if "pruned_lattices" in names:
        assert len(parses.pruned_lattices(1.0)) == (source != "a a a")
    return parses


def check_queries(parses):
    total, (best,) = parses.log_partition().item(), parses.argmax()
    assert math.isfinite(total) and parses.value(Real()).log().item() == approx(total)
    assert parses.value(KBest(2))[0, 0].item() == approx(best.score)
    assert best.score - total - 1e-9 <= parses.log_prob([best]).item() <= 1e-9
    assert parses.topk(2)[0][0] == best and parses.topk_distinct(2)[0][0].score == approx(
        best.score
    )
    assert parses.entropy().item() >= -1e-9 and parses.marginals()[0].sum() >= 1 - 1e-9
    assert parses.mbr()[0] and parses.sample()[0] and parses.items()[0]


def read_tables():
    """Each table of the section: its rows, with a list of names in each cell."""
    page = (ROOT / "docs/parser.md").read_text("utf-8").replace("`", "")
    section = page.split("## What combines")[1].split("\n## ")[0]
    return [
        [[cell.strip().split(", ") for cell in line.split("|")[1:-1]] for line in text.splitlines()]
        for text in section.split("\n\n")
        if text.startswith("|")
    ]


((_, *HEADINGS), _, *ROWS), (_, _, *EXCEPTIONS) = read_tables()
COLUMNS = [heading for (heading,) in HEADINGS]
COMBINES = {
    (column, name): {"yes": True, "no": False}[answer]
    for names, *answers in ROWS
    for column, (answer,) in zip(COLUMNS, answers, strict=True)
    for name in names
}


def exceptions_of(column):
    return [
        (name, others)
        for (where,), (name,), others in EXCEPTIONS
        if where in ("any", column) and COMBINES[column, name]
    ]


def test_the_table_names_every_feature():
    known = {*ENTRIES, *SEARCHES, *TERMINATIONS, *SIDE_CONDITIONS, *LATTICES, *OTHERS}
    assert {name for _, name in COMBINES} == known
    public = {*search.__all__, *termination.__all__, *pruning.__all__}
    assert public - known <= {"CKY", "Goal", "Search", "SideCondition", "Termination"}


@pytest.mark.parametrize(("column", "name"), COMBINES)
def test_a_cell(column, name):
    if COMBINES[column, name]:
        assert parse(column, {name}).exists().item()
    else:
        with pytest.raises(tp.TensorParseError, match="Logic|dense chart"):
            parse(column, {name})


@pytest.mark.parametrize("column", COLUMNS)
def test_the_rows_of_a_column_combine_but_for_the_exceptions(column):
    names = {name for (own, name), combines in COMBINES.items() if own == column and combines}
    check_queries(parse(column, names - {name for name, _ in exceptions_of(column)}))
    for name, others in exceptions_of(column):
        check_queries(parse(column, names - set(others)))
        for other in others:
            with pytest.raises(tp.TensorParseError, match="dense chart"):
                parse(column, {name, other})
