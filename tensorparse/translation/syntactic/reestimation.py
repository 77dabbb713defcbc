"""Step T5: EM on the labelled grammar, whose expected counts come from parsing the training text.

Summing over the derivations of a whole pair takes time in the sixth power of its length. So a pair
is cut into pieces at nodes of its multitree, and a constituent must hold both ends of a word link
or neither. Beyond that the parser is free to choose other brackets, labels and productions than
the hierarchical aligner did.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import torch
from jaxtyping import Float64, Int64
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.deduction.constraints import RequiredLinks
from tensorparse.deduction.logics.logic_c import LogicC
from tensorparse.estimation.iterations import Tally, tally_tensor
from tensorparse.formats.links import WordLink
from tensorparse.grammar.grammar import Grammar
from tensorparse.parser.parser import Parser
from tensorparse.runtime.batching import map_in_batches
from tensorparse.runtime.checkpoints import Checkpoint
from tensorparse.runtime.processes import shard, sum_across_processes
from tensorparse.runtime.progress import progress_bar
from tensorparse.structures.production import Production
from tensorparse.structures.table import ProductionTable
from tensorparse.tensors.ragged import sum_by, where_true
from tensorparse.translation.extraction.linked_text import LinkedText
from tensorparse.translation.extraction.rules import concatenate_tables
from tensorparse.translation.syntactic.fragments import UsableNodes
from tensorparse.translation.syntactic.multitreebank import MultitreeBlock
from tensorparse.translation.syntactic.productions import LabelledProductions

#: The most words of a piece, in each component.
PIECE_WORDS = 10, 15
#: The share of a production's probability that stays with its relative frequency.
KEPT_SHARE = 0.1
_START = "S", "S"
# So many words of the first component are parsed at once.
_BATCH_WORDS = 1500


class LinkedPiece(NamedTuple):
    """The words under a node, and the links between them."""

    source: list[str]
    target: list[str]
    links: list[WordLink]


@dataclass
class _EmState:
    """What a checkpoint holds. The vectors have an entry for each production that takes part."""

    log_probabilities: Float64[Tensor, " production"]
    counts: Float64[Tensor, " production"]
    totals: Float64[Tensor, " fields"]
    """The `Tally` of the blocks that this iteration has parsed."""
    blocks_done: int = 0
    history: list[list[float]] = field(default_factory=list)
    """The `Tally` of each finished iteration."""

    def finish_iteration(self, parents: Int64[Tensor, " production"]) -> None:
        """Normalize the counts. A label that no derivation has used keeps its probabilities."""
        totals = sum_by(parents, self.counts, int(parents.max()) + 1)[parents]
        self.log_probabilities = (
            (self.counts / totals).log().where(totals > 0, self.log_probabilities)
        )
        self.history.append(self.totals.tolist())
        self.counts.zero_()
        self.totals.zero_()
        self.blocks_done = 0


@torch.enable_grad()
def reestimate(
    productions: LabelledProductions,
    corpus: LinkedText,
    blocks: Sequence[MultitreeBlock],
    iterations: int,
    checkpoint: Checkpoint,
    report: Callable[[int, Tally, bool], object],
    progress: bool = False,
) -> LabelledProductions:
    """The productions with new probabilities. In a group, the processes share the pieces.

    `report` gets each iteration's number and tally, and whether it came from the checkpoint.

    A composed production that occurred once takes no part. It would explain its own piece, and
    take the counts from the small productions that explain others too.
    """
    rows = where_true(productions.minimal | (productions.counts > 1))
    if not len(rows):
        return productions
    taking_part, blocks = productions.select(rows), [own for own in blocks if own.multitrees]

    def nodes_of(block: MultitreeBlock) -> UsableNodes:
        return UsableNodes(block, corpus.block(block.lines), productions.names)

    roots = torch.cat([nodes.labels[_piece_nodes(nodes)] for nodes in map(nodes_of, blocks)])
    parser = PieceParser(taking_part, roots.cpu(), corpus.device)
    first = taking_part.log_probabilities.double()
    state = _EmState(first, torch.zeros_like(first), first.new_zeros(len(Tally._fields)))
    if (saved := checkpoint.load()) is not None:
        state = _EmState(**saved)

    for number in range(1, iterations + 1):
        resumed = number <= len(state.history)
        if not resumed:
            title, done = f"T5, iteration {number}", state.blocks_done
            with progress_bar(progress, title, len(blocks), "blocks", done) as bar:
                for block in blocks[done:]:
                    pieces = pieces_of(nodes_of(block), corpus.vocabulary)
                    counts, totals = parser.expected_counts(pieces, state.log_probabilities)
                    state.counts += counts
                    state.totals += totals
                    state.blocks_done += 1
                    checkpoint.save(vars(state))
                    bar.update(1)
            state.finish_iteration(taking_part.labels[:, 0].long())
            checkpoint.save(vars(state))
        report(number, Tally(*state.history[number - 1]), resumed)

    before = productions.log_probabilities
    after = torch.full_like(before, -math.inf)
    after[rows] = state.log_probabilities.to(before)
    mixed = torch.logaddexp(before + math.log(KEPT_SHARE), after + math.log(1 - KEPT_SHARE))
    return replace(productions, log_probabilities=mixed)


class PieceParser:
    """Logic C under some productions, below a start that rewrites as any label.

    `roots` holds the label of each piece, and their relative frequencies are the start's weights.
    """

    def __init__(
        self, productions: LabelledProductions, roots: Int64[Tensor, " piece"], device: torch.device
    ) -> None:
        self.productions, self.device = productions, device
        starts = [Production(_START, [[[1]], [[1]]], [link]) for link in productions.links]
        self._starts = ProductionTable.from_productions(starts)
        frequencies = roots.bincount(minlength=len(starts)).double() / max(len(roots), 1)
        self._start_weights = frequencies.log()

    def expected_counts(
        self, pieces: Sequence[LinkedPiece], log_probabilities: Float64[Tensor, " production"]
    ) -> tuple[Float64[Tensor, " production"], Float64[Tensor, " fields"]]:
        """The expected uses of each production, and the pieces' `Tally`, over all processes."""
        counts = torch.zeros_like(log_probabilities)
        totals = counts.new_zeros(len(Tally._fields))

        def count(batch: list[LinkedPiece]) -> list[None]:
            rows = self.productions.matching(0, [piece.source for piece in batch])
            chosen = self.productions.select(rows)
            also_matching = chosen.matching(1, [piece.target for piece in batch])
            rows, chosen = rows[also_matching], chosen.select(also_matching)
            uses, log_likelihoods = self._parse(batch, chosen, log_probabilities[rows])
            counts.index_add_(0, rows, uses)
            totals.add_(tally_tensor(log_likelihoods))
            return [None] * len(batch)

        # Pieces with the same words need the same productions, so they go into one batch.
        own = list(shard(sorted(pieces)))
        map_in_batches(count, own, [len(piece.source) for piece in own], budget=_BATCH_WORDS)
        summed = counts.to(self.device), totals.to(self.device)
        sum_across_processes(*summed)
        return summed[0].cpu(), summed[1].cpu()

    def _parse(
        self,
        batch: list[LinkedPiece],
        productions: LabelledProductions,
        log_probabilities: Float64[Tensor, " production"],
    ) -> tuple[Float64[Tensor, " production"], Float64[Tensor, " piece"]]:
        """The gradient of the log likelihood in the log weights is the expected counts."""
        table = concatenate_tables([productions.table(), self._starts])
        weights = torch.cat([log_probabilities, self._start_weights])
        grammar = Grammar(table, weights, _START).to(self.device)
        links = RequiredLinks([piece.links for piece in batch])
        parser = Parser(grammar, logic=LogicC, pruning=links)
        values = parser([(piece.source, piece.target) for piece in batch]).log_partition()
        (uses,) = torch.autograd.grad(values.where(values.isfinite(), 0).sum(), grammar.log_weights)
        return uses[: len(productions)].cpu(), values.detach().cpu()


def pieces_of(nodes: UsableNodes, vocabulary: list[str]) -> list[LinkedPiece]:
    """One for each of the highest nodes that keep to `PIECE_WORDS`."""
    block, spans = nodes.block, nodes.spans[_piece_nodes(nodes)]
    source, target = ([vocabulary[word] for word in text.words.tolist()] for text in block.texts)
    links = block.links[0][block.links[0][:, 0].argsort(stable=True)]
    extents = torch.searchsorted(links[:, 0].contiguous(), spans[:, 0].contiguous())
    listed, pieces = links.tolist(), []
    for ((a, b), (c, d)), (first, last) in zip(spans.tolist(), extents.tolist(), strict=True):
        within = [(i - a, j - c) for i, j in listed[first:last]]
        pieces.append(LinkedPiece(source[a:b], target[c:d], within))
    return pieces


def _piece_nodes(nodes: UsableNodes) -> Int64[Tensor, " piece"]:
    is_short = (nodes.widths <= nodes.widths.new_tensor(PIECE_WORDS)).all(1)
    # A node with no parent indexes the entry that is appended.
    return where_true(is_short & ~pad(is_short, (0, 1))[nodes.parents])
