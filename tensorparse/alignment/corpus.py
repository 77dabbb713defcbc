"""Aligning a whole corpus: in blocks of bounded memory, which the processes of a group share."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from tensorparse.alignment.hierarchical.aligner import HierarchicalAligner
from tensorparse.alignment.words.aligner import PAIRS_AT_ONCE
from tensorparse.alignment.words.bitext import Pair
from tensorparse.alignment.words.pivot import PivotAligner
from tensorparse.formats.links import WordLink
from tensorparse.runtime.processes import gather, is_first_process, process_count, shard
from tensorparse.structures.multitree import Multitree

_TREES_AT_ONCE = 2**13


class Alignment(NamedTuple):
    links: list[list[WordLink]]
    """Between the pivot and each other component; a link names the earlier component first."""
    tree: Multitree | None


def align_corpus(
    rows: Sequence[Pair],
    words: PivotAligner,
    hierarchical: HierarchicalAligner | None = None,
    given_trees: Sequence[Multitree | None] | None = None,
    given_links: Sequence[list[WordLink]] | None = None,
    *,
    with_trees: bool = False,
    generous: bool = False,
) -> Iterator[Alignment]:
    """The alignment of each row, in order. Every process must call this, and gets them all.

    With a hierarchical aligner the links are those of its multitrees, and those of `words` where
    it finds none. Without one, `with_trees` asks for the ITG's multitrees.
    """
    progress = is_first_process()
    keys = [(min(words.pivot, other), max(words.pivot, other)) for other in words.aligners]
    size = process_count() * (_TREES_AT_ONCE if hierarchical or with_trees else PAIRS_AT_ONCE)
    for start in range(0, len(rows), size):
        numbers = range(start, min(start + size, len(rows)))
        own = list(shard(numbers))
        block = [rows[n] for n in own]
        trees: Sequence[Multitree | None] = [None] * len(own)
        if hierarchical is not None:
            trees = hierarchical.multitrees(
                block,
                trees=None if given_trees is None else [given_trees[n] for n in own],
                links=None if given_links is None else [[given_links[n] for n in own]],
                progress=progress,
            )
        elif with_trees:
            (aligner,) = words.aligners.values()
            trees = aligner.multitrees(block, progress=progress)
        settled = [tree if hierarchical else None for tree in trees]
        unsettled = (row for row, tree in zip(block, settled, strict=True) if tree is None)
        flat = iter(words.align(unsettled, generous=generous, progress=progress))
        lines = [{key: t.links(*key) for key in keys} if t else next(flat) for t in settled]
        shares = gather(
            [Alignment([line[k] for k in keys], t) for line, t in zip(lines, trees, strict=True)]
        )
        yield from (shares[k % len(shares)][k // len(shares)] for k in range(len(numbers)))
