"""The grammar for a batch of inputs: the best fragments that match them, glue and pass-through.

With several inputs, a fragment must match all of them at once, and for some words none does. So the
fragments are also offered with the first input alone, as `Y`, and glue may skip a word of any other
input.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from itertools import count
from typing import TypeVar

import torch
from jaxtyping import Int
from torch import Tensor

from tensorparse.formats.features import Features
from tensorparse.grammar.grammar import Grammar
from tensorparse.structures.lattice import Lattice
from tensorparse.structures.production import COPY, Label, Link, Name, Production
from tensorparse.structures.table import Pattern, ProductionTable
from tensorparse.tensors.ragged import number_rows, prefix_sums, ranges, ranks_within, where_true
from tensorparse.translation.extraction.features import features_of, initial_weight, probabilities
from tensorparse.translation.extraction.fragments import Fragments
from tensorparse.translation.extraction.sides import FIRST_CHILD, GAP, PADDING, SECOND_CHILD, WORD

T = TypeVar("T")

#: A fragment covers at most this many input words in translation; glue covers any number.
MAX_SPAN = 20
#: At most this many fragments with the same input side are used.
PER_INPUT_SIDE = 20


def grammar_for(
    fragments: Fragments,
    sources: Mapping[int, Sequence[Sequence[str] | Lattice]],
    symbols: int,
) -> Grammar:
    """`sources` holds the sentences of each input component; `symbols` limits an input side.

    The productions have features, and no weights yet. They are on the CPU.
    """
    everything = range(fragments.components)
    inputs, outputs = sorted(sources), [d for d in everything if d not in sources]
    matches = [fragments.matching(d, sources[d], MAX_SPAN, symbols) for d in inputs]
    matching_all = reduce(lambda rows, others: rows[torch.isin(rows, others)], matches)
    # For each label: the inputs that its productions read, and the fragments that match them.
    kinds = [("X", inputs, matching_all)]
    if len(inputs) > 1:
        kinds.append(("Y", inputs[:1], matches[0]))

    links, tables, features = [], [], []
    for name, read, matching in kinds:
        link = tuple(name if d in read or d in outputs else None for d in everything)
        rows = _best(fragments, matching, read, outputs)
        columns = features_of(fragments, rows, read, outputs)
        links.append(link)
        tables.append(_table(fragments, rows, link))
        features.append(Features.from_dense(list(columns), torch.stack([*columns.values()], 1)))

    productions, their_features = zip(*_glue_and_pass_through(links, inputs), strict=True)
    tables.append(ProductionTable.from_productions(productions).to("cpu"))
    features.append(Features.from_rows(their_features).to("cpu"))
    table, joined = concatenate_tables(tables), Features.concatenate(features)
    start = ("S",) * fragments.components
    glue = table.lhs == [label.link for label in table.labels].index(start)
    return Grammar(table, joined.dot({}), start, joined, glue=glue, max_span=MAX_SPAN)


def _best(
    fragments: Fragments, rows: Int[Tensor, " n"], inputs: Sequence[int], outputs: Sequence[int]
) -> Int[Tensor, " kept"]:
    """The best fragments of each input side.

    The choice goes by the initial weights, so that tuning sees one grammar throughout.
    """
    if len(inputs) + len(outputs) < fragments.components:
        # Fragments that differ only in a component that is not used are one production.
        alike, _ = fragments.group(rows, [*inputs, *outputs])
        rows = rows[ranks_within(alike, fragments.columns["count"][rows]) == 0]
    columns = probabilities(fragments, rows, inputs, outputs)
    scores = torch.stack([initial_weight(name) * x for name, x in columns.items()]).sum(0)
    input_side, _ = fragments.group(rows, inputs)
    return rows[ranks_within(input_side, scores) < PER_INPUT_SIDE]


def _table(fragments: Fragments, rows: Int[Tensor, " n"], link: Link) -> ProductionTable:
    """The productions `link -> ...` that the fragments are, in the link's active components."""
    sides = [fragments.side(rows, d) for d, name in enumerate(link) if name is not None]
    symbols = torch.cat(sides, dim=1)
    shapes = symbols.clamp(max=WORD)
    pattern, examples = number_rows(*shapes.unbind(1))
    widths = [side.shape[1] for side in sides]
    by_component = [shape.tolist() for shape in shapes[examples].split(widths, dim=1)]
    distinct_shapes = list(zip(*by_component, strict=True))
    patterns = [pattern_of(shape, link) for shape in distinct_shapes]

    # A label is the link with its fan-outs. Each pattern has one for its parent and for each child.
    labels = {Label(link, tuple(int(name is not None) for name in link)): 0}
    numbers = [
        [labels.setdefault(label, len(labels)) for label in _labels(shape, link)]
        for shape in distinct_shapes
    ]
    label_numbers = rows.new_tensor(numbers).view(-1, 3)

    # In normal form, the children are the first side's symbols and then the other sides' words.
    is_child = shapes[examples] == WORD
    for child in FIRST_CHILD, SECOND_CHILD:
        is_piece = shapes[examples, : widths[0]] == child
        is_child[:, : widths[0]] |= is_piece & (is_piece.cumsum(1) == 1)
    children, sizes = symbols[is_child[pattern]], is_child.sum(1)[pattern]
    used, child_symbols = children.clamp(min=0).unique(return_inverse=True)
    words = [fragments.vocabulary[number] for number in used.tolist()]
    links = where_true(children < 0)
    owners = pattern.repeat_interleave(sizes)[links]
    child_symbols[links] = label_numbers[owners, -children[links]]
    parents = label_numbers[pattern, 0]
    return ProductionTable(
        [*labels], [*words], patterns, parents, pattern, prefix_sums(sizes), child_symbols
    )


def _labels(shapes: Sequence[list[int]], link: Link) -> list[Label]:
    """Those of the parent, the first child and the second. A missing child counts as one piece."""
    sides = iter(shapes)
    pieces: list[tuple[int, ...]] = []
    for name in link:
        if name is None:
            pieces.append((0, 0, 0))
        else:
            side = next(sides)
            of_children = (max(side.count(child), 1) for child in (FIRST_CHILD, SECOND_CHILD))
            pieces.append((1 + side.count(GAP), *of_children))
    return [Label(link, fan_outs) for fan_outs in zip(*pieces, strict=True)]


def pattern_of(shapes: Sequence[list[int]], link: Link) -> Pattern:
    """The precedence arrays of sides of these shapes. Children are numbered as they first occur."""
    numbers, fresh = {}, count(1)
    arrays: list[tuple[tuple[int, ...], ...]] = []
    sides = iter(shapes)
    for name in link:
        pieces: list[list[int]] = [[]]
        for symbol in [] if name is None else next(sides):
            if symbol == WORD:
                pieces[-1].append(next(fresh))
            elif symbol == GAP:
                pieces.append([])
            elif symbol != PADDING:
                if symbol not in numbers:
                    numbers[symbol] = next(fresh)
                pieces[-1].append(numbers[symbol])
        arrays.append(() if name is None else tuple(map(tuple, pieces)))
    terminals = tuple(number not in numbers.values() for number in range(1, next(fresh)))
    return Pattern(tuple(arrays), terminals)


def _glue_and_pass_through(
    links: Sequence[Link], inputs: Sequence[int]
) -> Iterator[tuple[Production, dict[str, float]]]:
    """The productions that are no fragments, each with its features."""
    start = ("S",) * len(links[0])
    for link in links:
        sides = [[("S", 1)] if name is None else [("S", 1), (name, 2)] for name in link]
        yield Production.coindexed(start, *sides), {"Glue": 1.0}
    if len(inputs) == 1:
        yield Production.coindexed(start, *([("X", 1)] for _ in start)), {}
    else:
        yield Production.coindexed(start, *([] for _ in start)), {}
    for skipped in inputs[1:]:
        skip = ([("S", 1), COPY] if d == skipped else [("S", 1)] for d in range(len(start)))
        yield Production.coindexed(start, *skip), {"Skip": 1.0}  # type: ignore[arg-type]
    copies = ([] if name is None else [COPY] for name in links[-1])
    yield Production.coindexed(links[-1], *copies), {"PassThrough": 1.0}


def concatenate_tables(tables: Sequence[ProductionTable]) -> ProductionTable:
    """One table of all their productions, with labels, words and patterns numbered afresh."""

    def numbers(index: dict[T, int], entries: list[T]) -> Int[Tensor, " entries"]:
        return tables[0].lhs.new_tensor([index.setdefault(entry, len(index)) for entry in entries])

    labels: dict[Label, int] = {}
    words: dict[Name, int] = {}
    patterns: dict[Pattern, int] = {}
    parts = []
    for table in tables:
        label, word = numbers(labels, table.labels), numbers(words, table.words)
        pattern = numbers(patterns, table.patterns)
        terminals = table.lhs.new_tensor([t for own in table.patterns for t in own.terminals])
        starts = prefix_sums(table.lhs.new_tensor([len(own.terminals) for own in table.patterns]))
        _, places = ranges(starts[table.pattern], table.offsets.diff())
        is_word = terminals[places]
        symbols = torch.cat([label, word])[table.symbols + is_word * len(label)]
        parts.append((label[table.lhs], pattern[table.pattern], table.offsets.diff(), symbols))
    lhs, pattern, sizes, symbols = map(torch.cat, zip(*parts, strict=True))
    return ProductionTable(
        [*labels], [*words], [*patterns], lhs, pattern, prefix_sums(sizes), symbols
    )
