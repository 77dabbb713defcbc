"""Step T3: the hierarchical aligner's multitree for each line, kept as a table of its nodes."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from jaxtyping import Int64
from torch import Tensor

from tensorparse.alignment.hierarchical.aligner import HierarchicalAligner
from tensorparse.formats.links import WordLink
from tensorparse.formats.tensor_files import fingerprint
from tensorparse.grammar.grammar import Grammar
from tensorparse.runtime.batching import map_in_batches
from tensorparse.runtime.numbered_text import TokenRow
from tensorparse.runtime.processes import map_shared
from tensorparse.runtime.progress import progress_bar
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Terminal
from tensorparse.translation.extraction.linked_text import LinkedBlock, LinkedText
from tensorparse.translation.steps import StepFiles
from tensorparse.translation.syntactic.source_parser import category_of, parse_along_links

#: A block of lines, which has a checkpoint of its own, has this many words in both components.
BLOCK_WORDS = 2**16
# The PCFG parses so many words at once.
_BATCH_WORDS = 6000


class LabelledSpans(NamedTuple):
    """A node that is active in both components."""

    label: str
    source_start: int
    source_end: int
    target_start: int
    target_end: int


class _LinkedLine(NamedTuple):
    row: TokenRow
    links: list[WordLink]


@dataclass(frozen=True)
class MultitreeBlock:
    """The nodes of the multitrees of consecutive lines. Positions count from the first line.

    A node comes before its descendants, and they come in the order of the first component.
    """

    lines: range
    names: list[str]
    labels: Int64[Tensor, " node"]
    """Indexes into `names`."""
    spans: Int64[Tensor, "node component 2"]
    multitrees: int
    """How many of the lines have one."""


def align_hierarchically(
    aligner: HierarchicalAligner,
    grammar: Grammar,
    corpus: LinkedText,
    files: StepFiles,
    name: str,
    progress: bool,
) -> tuple[list[MultitreeBlock], bool]:
    """The multitreebank, and whether all of it came from checkpoints.

    `name` is a fingerprint of the grammar. In a group, the processes share the lines of each block.
    """
    blocks, resumed = [], True
    with progress_bar(progress, "multitrees", len(corpus.text), "lines") as bar:
        for lines in corpus.text.blocks(BLOCK_WORDS):
            block = corpus.block(lines)
            linked = list(map(_LinkedLine, corpus.text[lines.start : lines.stop], _links(block)))
            saved = files.checkpoint("multitrees", fingerprint([name, *linked]))
            if (state := saved.load()) is None:
                align = partial(_nodes_of_lines, aligner, grammar)
                state = _as_table(map_shared(align, linked, lambda line: len(line.row[0])), block)
                saved.save(state)
                resumed = False
            blocks.append(MultitreeBlock(lines, *state))
            bar.update(len(lines))
    return blocks, resumed


def labelled_spans(tree: Multitree) -> list[LabelledSpans]:
    """The nodes that are active in both components, parents first. The tree must have no gap.

    Nodes over the same words are one, with the highest category among them that is a whole phrase.
    """
    # `Multitree.spans` gives the same bounds, but is slower, since it builds a d-span for each.
    nodes = list(tree.nodes())
    sizes: dict[int, tuple[int, int]] = {}
    for node in reversed(nodes):
        sources = targets = 0
        for child in node.children:
            if isinstance(child, Terminal):
                sizes[id(child)] = (0, 1) if child.component else (1, 0)
            source_words, target_words = sizes[id(child)]
            sources += source_words
            targets += target_words
        sizes[id(node)] = sources, targets

    starts = {(id(tree), 0): 0, (id(tree), 1): 0}
    labels: dict[tuple[int, ...], str] = {}
    for node in nodes:
        if None in node.label:
            continue
        bounds = []
        for component, (order,) in enumerate(node.arrays):
            start = end = starts[id(node), component]
            for index in order:
                child = node.children[index - 1]
                starts[id(child), component] = end
                end += sizes[id(child)][component]
            bounds += [start, end]
        if labels.get(tuple(bounds), "@").startswith("@"):
            labels[tuple(bounds)] = category_of(str(node.label[0]))
    return [LabelledSpans(label, *bounds) for bounds, label in labels.items()]


def _nodes_of_lines(
    aligner: HierarchicalAligner, grammar: Grammar, lines: list[_LinkedLine]
) -> list[list[LabelledSpans]]:
    """A line with no multitree has no nodes."""

    def parse(batch: list[_LinkedLine]) -> list[Multitree | None]:
        rows, links = zip(*batch, strict=True)
        return parse_along_links(grammar, rows, links)

    short = [n for n, line in enumerate(lines) if max(map(len, line.row)) <= aligner.max_length]
    chosen = [lines[number] for number in short]
    lengths = [len(line.row[0]) for line in chosen]
    trees = map_in_batches(parse, chosen, lengths, budget=_BATCH_WORDS)
    multitrees = aligner.multitrees(
        [line.row for line in chosen], trees=trees, links=[[line.links for line in chosen]]
    )
    found = {n: labelled_spans(tree) for n, tree in zip(short, multitrees, strict=True) if tree}
    return [found.get(number, []) for number in range(len(lines))]


def _links(block: LinkedBlock) -> Iterator[list[WordLink]]:
    """The links of each line, with positions that count within it."""
    (links,) = block.links
    line = block.texts[0].sentence[links[:, 0]]
    within = links - _line_starts(block)[line]
    for own in within.cpu().split(line.bincount(minlength=len(block.lines)).tolist()):
        yield [(i, j) for i, j in own.tolist()]


def _as_table(
    lines: Sequence[list[LabelledSpans]], block: LinkedBlock
) -> tuple[list[str], Int64[Tensor, " node"], Int64[Tensor, "node component 2"], int]:
    """The fields of a `MultitreeBlock` after `lines`."""
    names: dict[str, int] = {}
    rows = [
        (line, names.setdefault(label, len(names)), *bounds)
        for line, nodes in enumerate(lines)
        for label, *bounds in nodes
    ]
    table = torch.tensor(rows, dtype=torch.long, device="cpu").view(-1, 6)
    line, labels, bounds = table[:, 0], table[:, 1], table[:, 2:].unflatten(1, (2, 2))
    spans = bounds + _line_starts(block).cpu()[line, :, None]
    return list(names), labels.contiguous(), spans, sum(map(bool, lines))


def _line_starts(block: LinkedBlock) -> Int64[Tensor, "line component"]:
    return torch.stack([text.starts for text in block.texts], dim=1)
