"""The grammar of the hierarchical aligner, which imitates a PGMTG that nobody has estimated.

    G(X[h] ⇒ ⋈[π](Y[g] Z[h])) = Pr(π₁, g₁, Y, Z | X, h₁) · Pr(g₂ | g₁) / μ(f)

The first factor is the weight of an edge of the source forest, so it is worked out once and not for
every target span. Each word pair is a dependent just once, or the root's head, so the second factor
is charged where the pair is made, by a function of its positions. The productions, for each further
component, with its one dummy label λ:

    _/λ ⇒ any word
    T/λ ⇒ T/_  _/λ       a link
    T/λ ⇒ _/λ  T/λ       an unlinked word joins the next link, and the last ones the root
    X/λ ⇒ Y/λ  Z/λ       in each of μ(f) orders
    X/λ ⇒ Y/λ  Z/_       the words of Z have no links
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import accumulate, product
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int64
from torch import Tensor

from tensorparse.alignment.hierarchical.arrays import binary_arrays
from tensorparse.alignment.hierarchical.crossing import Crossings
from tensorparse.alignment.hierarchical.source_forest import NO_NODE, SourceForest
from tensorparse.alignment.words.directional import NULL_RATE
from tensorparse.grammar.bilexical import BilexicalGrammar, Candidates
from tensorparse.grammar.grammar import Grammar
from tensorparse.structures.precedence import (
    PrecedenceArray,
    PrecedenceArrayVector,
    child_fan_outs,
    fan_outs,
)
from tensorparse.structures.production import Label, Link, Name
from tensorparse.structures.table import Pattern, ProductionTable
from tensorparse.tensors.ragged import prefix_sums, where_true

DUMMY = "λ"
_ONLY: PrecedenceArray = ((1,),)
_STRUCTURE, _LINK, _UNLINKED = range(3)


class ComponentEvidence(NamedTuple):
    """The word-to-word model of one further component, and what it rules out."""

    translations: Float[Tensor, "B N M"]
    """log Pr(word | source word)"""
    frequencies: Float[Tensor, "B M"]
    """log Pr(word)"""
    candidates: Bool[Tensor, "B N M"]
    crossings: Crossings


class _ProductionBlock(NamedTuple):
    """Productions of one pattern."""

    pattern: Pattern
    lhs: Int64[Tensor, " productions"]
    children: Int64[Tensor, "productions children"]
    log_weights: Float[Tensor, " productions"]
    role: int = _STRUCTURE
    """What the scorer adds: nothing, a link's translation, or an unlinked word's frequency."""
    component: int = 0
    """The further component that the role concerns."""


class FactoredGrammar:
    """The `grammar` with which Logic C aligns one batch, whose `rows` are tuples of sentences.

    A label is a node of the source forest with a fan-out in each further component. Two more nodes
    stand for the start, and for no source words at all. A source word is known by its number in the
    batch, and every other word is λ.
    """

    def __init__(
        self,
        forest: SourceForest,
        evidence: Sequence[ComponentEvidence],
        fan_out: int,
        rows: Sequence[Sequence[Sequence[str]]],
    ) -> None:
        self.forest, self.evidence, self.fan_out, self.rows = forest, evidence, fan_out, rows
        self.start_node, self._no_source = len(forest.names), len(forest.names) + 1
        self._fan_out_choices = list(product(range(fan_out + 1), repeat=len(evidence)))
        self.first_words = list(accumulate((len(row[0]) for row in rows), initial=0))

        blocks = [*self._words(), *self._links(), *self._phrases()]
        sizes = forest.roots.new_tensor([len(block.lhs) for block in blocks])
        owners = torch.repeat_interleave(sizes)
        self._roles = sizes.new_tensor([(block.role, block.component) for block in blocks])[owners]
        table, self.label_nodes = self._table(blocks, owners)
        start: Link = (self.start_node, *[DUMMY] * len(evidence))
        listed = Grammar(table, torch.cat([block.log_weights for block in blocks]), start)
        heads = sizes.new_tensor([_heads(block) for block in blocks])[owners]
        self.grammar = BilexicalGrammar(listed, heads, lambda _: self._score)

    def _score(self, candidates: Candidates) -> Float[Tensor, " candidates"]:
        """A link's translation probability, an unlinked word's frequency, or else 0."""
        role, component = self._roles[candidates.productions].unbind(1)
        sentences, heads, dependents = candidates.sentences, candidates.heads, candidates.dependents
        scores = sentences.new_zeros(len(sentences), dtype=torch.float64)
        for d, evidence in enumerate(self.evidence, 1):
            linked = evidence.translations[sentences, heads[:, 0], heads[:, d]]
            alone = evidence.frequencies[sentences, dependents[:, d]]
            scores += linked.where(role == _LINK, alone).where(component == d, 0)
        return scores

    def _label(
        self, nodes: Int64[Tensor, " nodes"], pieces: Sequence[int]
    ) -> Int64[Tensor, " nodes"]:
        """The key of each node with so many pieces in each further component."""
        return nodes * len(self._fan_out_choices) + self._fan_out_choices.index(tuple(pieces))

    def _block(
        self,
        arrays: PrecedenceArrayVector,
        nodes: Sequence[Int64[Tensor, " productions"]],
        log_weights: Float[Tensor, " productions"] | float,
    ) -> _ProductionBlock:
        """Productions from `nodes[0]` to the other nodes, whose fan-outs follow from `arrays`."""
        lhs = self._label(nodes[0], fan_outs(arrays)[1:])
        children = [
            self._label(column, child_fan_outs(arrays, index)[1:])
            for index, column in enumerate(nodes[1:], 1)
        ]
        pattern = Pattern(arrays, (False,) * len(children))
        return _ProductionBlock(
            pattern,
            lhs,
            torch.stack(children, 1),
            torch.zeros_like(lhs, dtype=torch.float64) + log_weights,
        )

    def _words(self) -> Iterator[_ProductionBlock]:
        """Terminating productions. A source word pays for having no link, until it gets one."""
        forest, components = self.forest, 1 + len(self.evidence)
        leaves = where_true(forest.edges.left == NO_NODE)
        tags = forest.edges.parent[leaves]
        numbers = tags.new_tensor(self.first_words)[forest.sentences[tags]]
        numbers += forest.covers[tags].long().argmax(1)
        weights = forest.edges.log_weight[leaves] + len(self.evidence) * math.log(NULL_RATE)
        no_source, dummy = (tags.new_tensor([n]) for n in (self._no_source, self.first_words[-1]))
        for d in range(components):
            if d == 0:
                nodes, words, log_weights = tags, numbers, weights
            else:
                nodes, words, log_weights = no_source, dummy, weights.new_zeros(1)
            arrays = tuple(_ONLY if c == d else () for c in range(components))
            lhs = self._label(nodes, fan_outs(arrays)[1:])
            yield _ProductionBlock(Pattern(arrays, (True,)), lhs, words[:, None], log_weights)

    def _links(self) -> Iterator[_ProductionBlock]:
        """The productions that take in a word of a further component, and those of the start."""
        forest, further = self.forest, len(self.evidence)
        tags, roots = forest.edges.parent[forest.edges.left == NO_NODE], forest.roots
        whole = (_ONLY,) * (1 + further)
        yield self._block(whole, [torch.full_like(roots, self.start_node), roots], 0.0)

        def take_in(
            nodes: Int64[Tensor, " nodes"],
            others: PrecedenceArrayVector,
            d: int,
            order: tuple[int, ...],
        ) -> _ProductionBlock:
            """A word of component d joins `nodes`: as their link, or else on one side of them."""
            linking = order == (2,)
            rate = (1 - NULL_RATE) / NULL_RATE if linking else NULL_RATE
            columns = [nodes, nodes, torch.full_like(nodes, self._no_source)]
            block = self._block((*others[:d], (order,), *others[d + 1 :]), columns, math.log(rate))
            return block._replace(role=_LINK if linking else _UNLINKED, component=d)

        for d in range(1, 1 + further):
            yield take_in(roots, whole, d, (1, 2))
            # A word settles its components in their order, so that each way is derived once.
            for earlier in product(((), _ONLY), repeat=d - 1):
                others = (_ONLY, *earlier, *[()] * (further - d + 1))
                yield take_in(tags, others, d, (2,))
                yield take_in(tags, others, d, (2, 1))

    def _phrases(self) -> Iterator[_ProductionBlock]:
        """Each edge of the source forest, with every choice of arrays in the further components."""
        edges, orders = self.forest.edges, binary_arrays(self.fan_out)
        left_alone = [((1,),) * pieces for pieces in range(1, self.fan_out + 1)]
        right_alone = [((2,),) * pieces for pieces in range(1, self.fan_out + 1)]
        phrasal = edges.left != NO_NODE
        possible = [self._possible_fan_outs(evidence) for evidence in self.evidence]
        for number in edges.array[phrasal].unique().tolist():
            source = self.forest.arrays[number]
            chosen = where_true(phrasal & (edges.array == number))
            binary = any(2 in piece for piece in source)
            nodes = [edges.parent[chosen], edges.left[chosen]]
            # In a further component no child is active, or one is, or both are.
            choices: list[PrecedenceArray] = [(), *left_alone]
            if binary:
                nodes.append(edges.right[chosen])
                choices += [*right_alone, *orders]
            options = [_fitting_arrays(choices, nodes, table) for table in possible]
            for option in product(*options):
                arrays, masks = zip(*option, strict=True)
                kept = where_true(torch.stack(masks).all(0))
                cost = sum(array in orders for array in arrays) * math.log(len(orders))
                weights = edges.log_weight[chosen[kept]] - cost
                yield self._block((source, *arrays), [column[kept] for column in nodes], weights)

    def _possible_fan_outs(self, evidence: ComponentEvidence) -> Bool[Tensor, "fan_outs nodes"]:
        """A node has no more pieces than words that may be linked."""
        linkable = evidence.candidates.any(2)[self.forest.sentences] & self.forest.covers
        pieces = torch.arange(self.fan_out + 1, device=linkable.device)
        possible = pieces[:, None] <= linkable.sum(1)
        possible[0] = evidence.crossings.may_be_inactive
        return possible

    def _table(
        self, blocks: list[_ProductionBlock], owners: Int64[Tensor, " productions"]
    ) -> tuple[ProductionTable, Int64[Tensor, " labels"]]:
        """The productions over just the labels that they use, and the node of each label."""
        lhs = torch.cat([block.lhs for block in blocks])
        used = [block.children.flatten() for block in blocks if not block.pattern.terminals[0]]
        keys = torch.cat([lhs, *used]).unique()
        number = partial(torch.searchsorted, keys)
        symbols = [
            block.children if block.pattern.terminals[0] else number(block.children)
            for block in blocks
        ]
        nodes, choices = keys // len(self._fan_out_choices), keys % len(self._fan_out_choices)
        labels = self._labels(nodes, choices)
        words: list[Name] = [*map(str, range(self.first_words[-1])), DUMMY]
        patterns = list(dict.fromkeys(block.pattern for block in blocks))
        numbers = {pattern: k for k, pattern in enumerate(patterns)}
        pattern = lhs.new_tensor([numbers[block.pattern] for block in blocks])[owners]
        sizes = lhs.new_tensor([block.children.shape[1] for block in blocks])[owners]
        offsets = prefix_sums(sizes)
        children = torch.cat([part.flatten() for part in symbols])
        table = ProductionTable(labels, words, patterns, number(lhs), pattern, offsets, children)
        return table, nodes

    def _labels(
        self, nodes: Int64[Tensor, " labels"], choices: Int64[Tensor, " labels"]
    ) -> list[Label]:
        """The label of each node with a choice of fan-outs in the further components."""
        # After the forest's nodes come the start, which has one piece, and no source words at all.
        pieces = torch.cat([self.forest.fan_outs, nodes.new_tensor([1, 0])])[nodes]
        names = [tuple(DUMMY if count else None for count in own) for own in self._fan_out_choices]
        # Labels are many, so those of equal fan-outs share the tuple.
        shared = [
            [(count, *own) for own in self._fan_out_choices]
            for count in range(int(pieces.max()) + 1)
        ]
        rows = zip(nodes.tolist(), pieces.tolist(), choices.tolist(), strict=True)
        return [
            Label((node if count else None, *names[choice]), shared[count][choice])
            for node, count, choice in rows
        ]


def _fitting_arrays(
    arrays: Sequence[PrecedenceArray],
    nodes: Sequence[Int64[Tensor, " edges"]],
    possible: Bool[Tensor, "fan_outs nodes"],
) -> list[tuple[PrecedenceArray, Bool[Tensor, " edges"]]]:
    """The arrays that fit some edge, each with those edges. `nodes` are parents and children.

    An array fits if the parent and the children can have the fan-outs that it gives them.
    """
    found = []
    for array in arrays:
        pieces = [len(array), *(child_fan_outs((array,), index)[0] for index in (1, 2))]
        each = [possible[count, column] for count, column in zip(pieces, nodes, strict=False)]
        fits = torch.stack(each).all(0)
        if fits.any():
            found.append((array, fits))
    return found


def _heads(block: _ProductionBlock) -> list[int]:
    """The child that gives a production its head position, in each component.

    The nodes know their own heads, and the scorer reads positions only at the leaves. So a phrase
    takes those of its first child, which follow from its spans and so make no further items.
    """
    arrays = block.pattern.arrays
    if block.role == _UNLINKED:
        return [0] * len(arrays)
    return [array[0][0] - 1 if array else 0 for array in arrays]
