"""Logic CTM: Logic CT mixed with a language model for each output component.

    [Y; τ; y]   [Z; σ; z]   X ⇒ ⋈[τ ≀ σ, π](Y Z)
    --------------------------------------------   weighted by the n-grams that cross the new seams
              [X; τ + σ; ⋈π(y z)]

The last part of an item holds the boundary words of each piece of its outputs. Logic CT runs first.
The side condition is that an inference survives cube pruning, which is decided for whole stages of
that forest at a time; the parser then fires those that lead to a goal.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Float64, Int64
from torch import Tensor

from tensorparse.decoding.cube_search import DEFAULT_BEAM, checked_limit, cube_search, leaf_weights
from tensorparse.decoding.hypotheses import build_production
from tensorparse.decoding.outside import best_outside
from tensorparse.decoding.replay import Replay
from tensorparse.decoding.survivors import NO_ITEM
from tensorparse.decoding.weighted_models import weigh_models
from tensorparse.deduction.inputs import Inputs
from tensorparse.deduction.logics.base import Estimate, Logic
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.deduction.logics.spans.multitrees import Constituent
from tensorparse.errors import InputError
from tensorparse.grammar.bilexical import BilexicalGrammar
from tensorparse.grammar.binarization import gathered_children
from tensorparse.grammar.grammar import Grammar
from tensorparse.ngrams.language_model import LanguageModel
from tensorparse.sparse.chart import SparseChart
from tensorparse.sparse.forest import Forest
from tensorparse.sparse.items import UNIT, Inferences, Item, Items, Keys, Layout, take
from tensorparse.sparse.matching import ABSENT, DerivationPatterns, EdgePattern
from tensorparse.structures.dspan import DSpan
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Link, Terminal
from tensorparse.structures.table import Pattern
from tensorparse.tensors.ragged import number_rows, where_true


class TranslatedConstituent(NamedTuple):
    """An item as users see it. `variant` tells apart those that differ in their boundary words."""

    label: Link | Terminal
    spans: tuple[DSpan, ...]
    heads: tuple[int | None, ...]
    variant: int


class LogicCTM(Logic):
    """Translation with language models, for `Parser(grammar, logic=partial(LogicCTM, ...))`.

    `language_models` maps output components to models. `weights` holds the weights of the features
    `LanguageModel` and `LanguageModel_OOV`, and is the grammar's weights file by default. A cell
    scores `beam` candidates at most, and all of them if that is None. With `keep=k`, the forest
    holds just the best derivation of each of an input's k best distinct outputs.

    Tests of inferences, such as `AllowedSpans`, see the items of `translator`, the Logic CT that
    runs first. The models score the output of any goal as a whole sentence.
    """

    def __init__(
        self,
        grammar: Grammar | BilexicalGrammar,
        inputs: Inputs,
        language_models: Mapping[int, LanguageModel] | None = None,
        weights: Mapping[str, float] | None = None,
        beam: int | None = DEFAULT_BEAM,
        keep: int | None = None,
    ) -> None:
        super().__init__(grammar, inputs)
        listed = inputs.grammar
        self.beam, self.keep = checked_limit("beam", beam), checked_limit("keep", keep)
        #: The components that are not inputs.
        self.outputs = [d for d in range(listed.components) if d not in inputs.components]
        weights = listed.feature_weights if weights is None else weights
        self.models = weigh_models(language_models, weights, inputs.device)
        for component in (model.component for model in self.models):
            if inputs and component not in self.outputs:
                raise InputError(f"component {component} has a language model, but is no output")
        if inputs and keep is not None and not self.outputs:
            raise InputError("keep counts distinct outputs, but every component is an input")
        self.translator = self.first_pass = LogicCT(grammar, inputs)
        self.rescores = bool(self.models)
        # An item's number stands for its label, its d-spans and its boundary words.
        self.layout = Layout(
            number=2**36, is_goal=2, sentence=len(inputs), size=self.translator.longest + 1
        )
        self.layout.checked = False
        self._replay: Replay | None = None

    def continue_from(self, forest: Forest) -> None:
        """Search the forest of Logic CT."""
        if not len(forest.items):
            return
        result = cube_search(self.translator, forest, self.models, self.beam, self.keep)
        has_items = torch.bincount(forest.items.sentence, minlength=len(self.inputs)) > 0
        self.pruned = result.pruned & has_items
        # The item of Logic CT for each cell. `NO_CELL` gets any, and the size 0.
        self._cell_items = forest.items[(result.cells.nodes - forest.first_item).clamp(min=0)]
        replay = Replay(result, self.inputs, self._cell_items.size * result.cells.nodes.sign())
        numbers = torch.arange(len(replay.cells), device=self.inputs.device)
        is_goal = (numbers >= replay.first_goal) & (numbers < replay.first_intermediate)
        sentences = result.cells.sentences[replay.cells]
        self._items = self.layout.items(
            number=numbers, is_goal=is_goal.long(), sentence=sentences, size=replay.sizes
        )
        self._replay = replay

    def axioms(self, chart: SparseChart) -> Iterator[Inferences]:
        """The inferences whose productions have only words as children."""
        if self._replay is not None:
            # The chart's id for each item that has come to Compose, and else -1.
            self._ids = torch.full_like(self._replay.cells, -1)
            self._ids[NO_ITEM] = UNIT
            yield self._inferences(where_true(self._replay.edges.left == NO_ITEM))

    def unary(self, new: Items, chart: SparseChart) -> Iterator[Inferences]:
        owners, edges = self._found.unary_by_child.expand(new.number)
        heads, _, _, terms = take(self._found.edges, edges)
        yield Inferences(self._items[heads], new.ids[owners], terms=terms)

    def compose(self, new: Items, chart: SparseChart) -> Iterator[Inferences]:
        found = self._found
        # An edge between two new items fires once, as the left one's.
        _, as_right = found.by_right.expand(new.number)
        as_right = as_right[self._ids[found.edges.left[as_right]] >= 0]
        self._ids[new.number] = new.ids
        _, as_left = found.by_left.expand(new.number)
        as_left = as_left[self._ids[found.edges.right[as_left]] >= 0]
        yield self._inferences(torch.cat([as_left, as_right]))

    def covers_input(self, items: Items) -> Bool[Tensor, " items"]:
        return items.is_goal == 1

    def matches(self, items: Items, label: Link | None, anywhere: bool) -> Bool[Tensor, " items"]:
        """The first pass has chosen the goals."""
        return items.is_goal == 1

    def constituents(self, items: Items) -> Bool[Tensor, " items"]:
        return items.number < (0 if self._replay is None else self._replay.first_intermediate)

    def constituent_keys(self, items: Items) -> Keys | None:
        return None if self._replay is None else (self._replay.cells[items.number],)

    def cells(self, items: Items) -> tuple[Keys, Bool[Tensor, " items"]]:
        keys, competing = self.translator.cells(self._cell_items[self._found.cells[items.number]])
        return keys, competing & (items.number < self._found.first_goal)

    def outside_estimate(self) -> Estimate:
        """The exact outside score among the survivors of the search, models included."""
        return lambda items: self._outside[items.number]

    def log_weights(
        self,
        sentences: Int64[Tensor, " axioms"],
        axioms: Int64[Tensor, " axioms"],
        scores: Sequence[Tensor],
    ) -> Float[Tensor, " axioms"]:
        if self._replay is None:
            return self.translator.log_weights(sentences, axioms, scores)  # there are none
        found = self._replay
        weights = self.translator.log_weights(sentences, found.axioms[axioms], scores)
        if self.inputs.lattices:
            leaves = torch.cat([found.leaves[axioms], found.bypass_leaves[axioms, None]], 1)
            weights = weights + leaf_weights(self.inputs, leaves, self.inputs.arc_weights(scores))
        return weights + found.gains[axioms].to(weights) if self.models else weights

    def describe(self, item: Item) -> Constituent | TranslatedConstituent | None:
        if item.number >= self._found.first_intermediate:
            return None
        cell = Item(self.translator.layout, self._listed_cells[item.number])
        constituent = self.translator.describe(cell)
        if constituent is None or not (self.models or self.beam or self.keep):
            return constituent
        label, spans, heads, _ = constituent
        return TranslatedConstituent(label, spans, heads, item.number)

    def build(
        self, item: Item, axiom: int | None, left: tuple[Any, ...], right: tuple[Any, ...]
    ) -> tuple[Any, ...]:
        if axiom is None:
            return left + right
        production, *leaves = self._listed_uses[axiom].tolist()
        return build_production(self.translator.build, production, leaves, left + right)

    def add_tree(self, sentence: int, tree: Multitree, patterns: DerivationPatterns) -> int | None:
        if self._replay is None:
            return None
        _, name_of_use, word_numbers = self._names
        padding = [0] * self._replay.leaves.shape[1]

        def of_word(word: Terminal) -> int:
            return ~word_numbers.get(word, len(word_numbers))

        def of_node(pattern: Pattern, productions: list[int], children: Sequence[int]) -> int:
            leaves = [children[k] for k in gathered_children(pattern, self.inputs.components)]
            words = [min(leaf, 0) for leaf in leaves]
            words = (words + padding)[: len(padding)]
            tails = [leaf for leaf in leaves if leaf > 0]
            while len(tails) > 2:
                tails[:2] = [patterns.add(sentence, [EdgePattern(tails[0], tails[1])])]
            left, right = tails + [ABSENT] * (2 - len(tails))
            names = (name_of_use.get((production, *words)) for production in productions)
            edges = (EdgePattern(left, right, name) for name in names if name is not None)
            return patterns.add(sentence, edges)

        return self.translator.tree_patterns.fold(tree, of_word, of_node)

    def axiom_names(self, axioms: Int64[Tensor, " axioms"]) -> Int64[Tensor, " axioms"]:
        if self._replay is None:
            return axioms
        names, _, _ = self._names
        return names[axioms]

    def unknown_words(self, sentence: int) -> list[str]:
        return self.translator.unknown_words(sentence)

    @property
    def _found(self) -> Replay:
        """The search's result, where there must be one since there are items."""
        assert self._replay is not None
        return self._replay

    @cached_property
    def _outside(self) -> Float64[Tensor, " items"]:
        edges, items = self._found.edges, self._items
        weights = self.best_weights(Inferences(items[edges.head], terms=edges.term))
        return best_outside(edges, weights, items.is_goal == 1, items.sentence)

    @cached_property
    def _listed_uses(self) -> Any:
        return torch.cat([self._found.axioms[:, None], self._found.leaves], 1).cpu().numpy()

    @cached_property
    def _listed_cells(self) -> list[list[int]]:
        return torch.stack(self._cell_items[self._found.cells].keys, 1).tolist()

    @cached_property
    def _names(
        self,
    ) -> tuple[Int64[Tensor, " uses"], dict[tuple[int, ...], int], dict[Terminal, int]]:
        """A use is named by its production and leaves, with `~number` for a word and 0 for a cell.

        This gives each use's name, the name of each such row, and the number of each word.
        """
        inputs, found = self.inputs, self._found
        numbers: dict[Terminal, int] = {}
        of_arcs = [
            numbers.setdefault(Terminal(inputs.components[place], word), len(numbers))
            for place, word in zip(inputs.place.tolist(), inputs.words, strict=True)
        ]
        no_word_and_words = found.leaves.new_tensor([0, *(~number for number in of_arcs)])
        words = no_word_and_words[(-found.leaves).clamp(min=0)]
        rows = torch.cat([self.translator.terms.source(found.axioms)[:, None], words], 1)
        names, first = number_rows(*rows.T)
        return names, {tuple(row): name for name, row in enumerate(rows[first].tolist())}, numbers

    def _inferences(self, edges: Int64[Tensor, " edges"]) -> Inferences:
        heads, left, right, terms = take(self._found.edges, edges)
        return Inferences(self._items[heads], self._ids[left], self._ids[right], terms)
