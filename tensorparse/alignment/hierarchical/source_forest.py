"""What is known of the structure of the first component: its likely parses, or a given tree."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from einops import rearrange
from jaxtyping import Bool, Float64, Int64
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.formats.constituents import Intervals, arrange
from tensorparse.parser.parses import Parses
from tensorparse.sparse.evaluation import edge_counts
from tensorparse.sparse.proofs import best, follow
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.precedence import PrecedenceArray
from tensorparse.structures.production import Name
from tensorparse.tensors.ragged import ranges, where_true
from tensorparse.treebanks.markovization import Phrase, find_heads

NO_NODE = -1


class SourceEdges(NamedTuple):
    """Productions over nodes. One with no left child rewrites its parent as a word."""

    parent: Int64[Tensor, " edges"]
    left: Int64[Tensor, " edges"]
    right: Int64[Tensor, " edges"]
    array: Int64[Tensor, " edges"]  # an index into the forest's `arrays`
    log_weight: Float64[Tensor, " edges"]


class _TreeNode(NamedTuple):
    name: Name
    sentence: int
    intervals: Intervals


@dataclass(frozen=True)
class SourceForest:
    """A packed forest for a batch. A node is a label over some words, with one of them as head."""

    names: list[Name]
    sentences: Int64[Tensor, " nodes"]
    covers: Bool[Tensor, "nodes N"]
    roots: Int64[Tensor, " roots"]
    arrays: list[PrecedenceArray]
    edges: SourceEdges

    @property
    def fan_outs(self) -> Int64[Tensor, " nodes"]:
        """A piece starts at each covered word that follows none."""
        return (self.covers & ~pad(self.covers, (1, -1))).sum(1)

    def to(self, device: torch.device) -> "SourceForest":
        moved = {name: getattr(self, name).to(device) for name in ("sentences", "covers", "roots")}
        edges = SourceEdges(*(column.to(device) for column in self.edges))
        return replace(self, edges=edges, **moved)

    @classmethod
    def of_parses(cls, parses: Parses, threshold: float) -> "SourceForest":
        """The best parses, and the inferences with a posterior of at least `threshold`.

        The grammar's productions must have one word, or one or two nonterminals.
        """
        forest, logic = parses.forest, parses.logic
        assert isinstance(logic, LogicCT)
        weights = logic.log_weights(forest.axiom_sentences, forest.axioms, parses.scores).double()
        scores, winners = best(forest, weights)
        parsed = where_true(scores[forest.roots].isfinite()) + forest.roots.start
        likely = edge_counts(forest, weights) >= threshold
        likely[follow(forest, parsed, winners.__getitem__).edges] = True

        # Keep the nodes of the likely edges, but for the words.
        phrases = torch.zeros_like(forest.sentences, dtype=torch.bool)
        phrases[forest.item_nodes] = logic.constituents(forest.items)
        edges = where_true(likely & phrases[forest.heads])
        tops = forest.left[likely & (forest.heads >= forest.roots.start)]
        edge_nodes = torch.stack([forest.heads[edges], forest.left[edges], forest.right[edges]])
        nodes = torch.cat([edge_nodes[phrases[edge_nodes]], tops]).unique()
        numbers = torch.full_like(forest.sentences, NO_NODE)
        numbers[nodes] = torch.arange(len(nodes), device=nodes.device)

        table, terms = logic.inputs.grammar.table, forest.terms[edges]
        patterns = table.pattern[logic.terms.source(forest.axioms[winners[terms]])]
        items = forest.items[nodes - forest.first_item]
        begins, ends = (
            rearrange(bounds, "node piece -> node piece 1")
            for bounds in logic.intervals(items, 0)[:2]
        )
        positions = torch.arange(int(logic.inputs.lengths.max()), device=nodes.device)
        labels = logic.rules.symbols[items.label].tolist()
        parents, lefts, rights = numbers[edge_nodes]
        return cls(
            [table.labels[label].link[0] or "" for label in labels],
            items.sentence,
            ((begins <= positions) & (positions < ends)).any(1),
            numbers[tops],
            [pattern.arrays[0] for pattern in table.patterns],
            SourceEdges(parents, lefts, rights, patterns, scores[terms]),
        )

    @classmethod
    def of_trees(cls, trees: Sequence[Multitree], device: torch.device) -> "SourceForest":
        """Just these trees. A head takes its right dependents and then its left, nearest first."""
        nodes: list[_TreeNode] = []
        edges: list[tuple[int, int, int, int]] = []
        arrays: dict[PrecedenceArray, int] = {((1,),): 0}

        def add(name: str, sentence: int, *children: int) -> int:
            """Make a node over one or two others, and give its number."""
            children = tuple(sorted(children, key=lambda child: nodes[child].intervals))
            (array,), intervals = arrange([nodes[child].intervals for child in children])
            left, right = (*children, NO_NODE)[:2]
            edges.append((len(nodes), left, right, arrays.setdefault(array, len(arrays))))
            nodes.append(_TreeNode(name, sentence, intervals))
            return len(nodes) - 1

        roots = []
        for sentence, tree in enumerate(trees):
            phrases = [find_heads(tree)[0]]
            numbers: dict[Phrase, int] = {}
            for phrase in phrases:  # The list grows, until it has all phrases, parents first.
                phrases += phrase.children
            for phrase in reversed(phrases):
                children = [numbers[child] for child in phrase.children]
                if not children:
                    edges.append((len(nodes), NO_NODE, NO_NODE, 0))
                    nodes.append(_TreeNode(phrase.category, sentence, phrase.intervals))
                else:
                    head, *others = children[phrase.head :] + children[: phrase.head][::-1]
                    for dependent in others[:-1]:
                        head = add(f"@{phrase.category}", sentence, head, dependent)
                    add(phrase.category, sentence, head, *others[-1:])
                numbers[phrase] = len(nodes) - 1
            roots.append(len(nodes) - 1)

        parents, lefts, rights, array_numbers = torch.tensor(edges, device=device).unbind(1)
        no_weights = torch.zeros_like(parents, dtype=torch.float64)
        return cls(
            [node.name for node in nodes],
            parents.new_tensor([node.sentence for node in nodes]),
            _covered_words(nodes, device),
            parents.new_tensor(roots),
            list(arrays),
            SourceEdges(parents, lefts, rights, array_numbers, no_weights),
        )


def _covered_words(nodes: list[_TreeNode], device: torch.device) -> Bool[Tensor, "nodes N"]:
    pieces = [(number, *piece) for number, node in enumerate(nodes) for piece in node.intervals]
    owners, begins, ends = torch.tensor(pieces, device=device).unbind(1)
    piece, positions = ranges(begins, ends - begins)
    covers = torch.zeros(len(nodes), int(ends.max()), dtype=torch.bool, device=device)
    covers[owners[piece], positions] = True
    return covers
