"""Logic CTM: Logic CT mixed with a language model for each output component.

    [Y; τ; y]   [Z; σ; z]   X ⇒ ⋈[τ ≀ σ, π](Y Z)
    --------------------------------------------   weighted by the n-grams that cross the new seams
              [X; τ + σ; ⋈π(y z)]

The last part of an item holds the boundary words of each piece of its outputs. The side condition
is that the inference survives cube pruning, which is decided for whole stages of the chart at a
time; the parser then fires those that lead to a goal.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Float64, Int64
from torch import Tensor

from tensorparse.decoding.beams import UNLIMITED
from tensorparse.decoding.cells import Cells
from tensorparse.decoding.cube import Cube
from tensorparse.decoding.distinct import DistinctOutputs
from tensorparse.decoding.rules import Rules, WeightedModel
from tensorparse.decoding.survivors import NO_ITEM, Found, Survivors
from tensorparse.deduction.algorithm import deduce
from tensorparse.deduction.inputs import Inputs
from tensorparse.deduction.logics.base import Logic
from tensorparse.deduction.logics.logic_c import LogicCT
from tensorparse.errors import InputError
from tensorparse.grammar.bilexical import BilexicalGrammar
from tensorparse.grammar.grammar import Grammar
from tensorparse.grammar.normal_form import NO_TERM
from tensorparse.ngrams.language_model import LanguageModel
from tensorparse.sparse.chart import Chart
from tensorparse.sparse.items import UNIT, Inferences, Item, Items, Layout, cat
from tensorparse.sparse.proofs import Build
from tensorparse.structures.multitree import Multitree
from tensorparse.tensors.ragged import Groups, where_true

DEFAULT_BEAM = 500
_MOST = 10**12


def feature_name(feature: str, component: int) -> str:
    """cdec's name for a feature of component 1, and that name with a number for any other."""
    return feature if component == 1 else f"{feature}_{component}"


def weigh_models(
    language_models: Mapping[int, LanguageModel],
    weights: Mapping[str, float] | None,
    device: torch.device,
) -> list[WeightedModel]:
    """The models with their features' weights. With none, a model's probability is one factor."""
    models = []
    for component, model in sorted(language_models.items()):
        name, unknown = (feature_name(f, component) for f in ("LanguageModel", "LanguageModel_OOV"))
        given = {name: math.log(10)} if weights is None else weights
        if not isinstance(model, LanguageModel):
            raise InputError(f"language_models[{component}] must be a LanguageModel")
        models.append(
            WeightedModel(
                component, model.to(device), given.get(name, 0.0), given.get(unknown, 0.0)
            )
        )
        if not math.isfinite(models[-1].weight + models[-1].unknown_weight):
            raise InputError(f"the weights of {name} and {unknown} must be finite")
    return models


class Uses(NamedTuple):
    """The axioms of Logic CTM: uses of productions, and after them the endings of goals."""

    axioms: Int64[Tensor, " uses"]  # in Logic CT
    leaves: Int64[Tensor, "uses leaves"]  # as in `Cells`
    gains: Float64[Tensor, " uses_and_goals"]  # from the language models


class LogicCTM(Logic):
    """Translation with language models, for `Parser(grammar, logic=partial(LogicCTM, ...))`.

    `language_models` maps output components to models. `weights` holds the weights of the features
    `LanguageModel` and `LanguageModel_OOV`, and is the grammar's weights file by default. A cell
    scores `beam` candidates at most, and all of them if that is None. With `keep=k`, the forest
    holds just the best derivation of each of an input's k best distinct outputs.
    """

    def __init__(
        self,
        grammar: Grammar | BilexicalGrammar,
        inputs: Inputs,
        language_models: Mapping[int, LanguageModel],
        weights: Mapping[str, float] | None = None,
        beam: int | None = DEFAULT_BEAM,
        keep: int | None = None,
    ) -> None:
        super().__init__(grammar, inputs)
        listed = inputs.grammar
        for name, limit in ("beam", beam), ("keep", keep):
            if limit is not None and not 1 <= limit <= _MOST:
                raise InputError(f"{name} must be None or from 1 to {_MOST:,}, not {limit}")
        self.outputs = [d for d in range(listed.components) if d not in inputs.components]
        for component in language_models:
            if inputs and component not in self.outputs:
                raise InputError(f"component {component} has a language model, but is no output")
        if inputs and keep is not None and not self.outputs:
            raise InputError("keep counts distinct outputs, but every component is an input")
        weights = listed.feature_weights if weights is None else weights
        self.models = weigh_models(language_models, weights, inputs.device)
        self.beam, self.keep = beam, keep
        self.translator = LogicCT(grammar, inputs)
        # An item's number stands for its label, its d-spans and its boundary words.
        self.layout = Layout(number=2**36, is_goal=2, sentence=len(inputs), size=2**24)
        self.pruned: Tensor = torch.zeros(len(inputs), dtype=torch.bool, device=inputs.device)
        none = inputs.lengths.new_zeros(0)
        self.uses = Uses(none, none.view(0, 1), none.double())
        self._is_constituent = none.bool()

    def axioms(self, chart: Chart) -> Iterator[Inferences]:
        """Search, and then give the inferences whose productions have only words as children."""
        if not self.inputs:
            return
        forest = deduce(self.translator).forest
        most = UNLIMITED if self.beam is None else 10 * self.beam
        cells = Cells.of(self.translator, forest, most)
        rules = Rules.of(self.translator, forest, cells, self.models)
        input_weights = self._input_weights(cells.leaves, self.inputs.scores).double()
        words = self.inputs.lengths.sum(1)
        cube = Cube(cells, rules, self.models, input_weights, words, self.beam, self.keep == 1)
        for _ in cube.run():
            yield Inferences(self.layout.items(number=cells.nodes[:0]))  # a limit may stop it here
        self.pruned[cells.pruned] = self.pruned[cells.sentences[cube.overflowed]] = True
        self.pruned |= self.keep is not None

        survivors, count = cube.survivors(), len(self.inputs)
        if self.keep == 1:
            survivors = survivors.with_best_goals(cells.sentences, count)
        elif self.keep is not None:
            distinct = DistinctOutputs(
                survivors, rules, cells.sentences, count, self.outputs, self.keep
            )
            survivors = distinct.find()
        found = survivors.useful()
        given = rules.log_weights[found.rule] + input_weights[found.edge]
        gains = found.score - survivors.scores[found.children].sum(1) - given
        gains = torch.cat([gains, survivors.endings])
        self.uses = Uses(rules.axioms[found.rule], cells.leaves[found.edge], gains)
        self._admit(found, survivors, cells)
        yield self._inferences(where_true(self._left == NO_ITEM))

    def compose(self, new: Items, chart: Chart) -> Iterator[Inferences]:
        _, as_right = self._by_right.expand(new.number)
        as_right = as_right[self._ids[self._left[as_right]] >= 0]
        self._ids[new.number] = new.ids
        _, as_left = self._by_left.expand(new.number)
        as_left = as_left[self._ids[self._right[as_left]] >= 0]
        yield self._inferences(torch.cat([as_left, as_right]))

    def covers_input(self, items: Items) -> Bool[Tensor, " items"]:
        return items.is_goal == 1

    def constituents(self, items: Items) -> Bool[Tensor, " items"]:
        return self._is_constituent[items.number]

    def log_weights(self, sentences: Tensor, axioms: Tensor, scores: Sequence[Tensor]) -> Tensor:
        rows = where_true(axioms < len(self.uses.axioms))
        uses = axioms[rows]
        given = self.translator.log_weights(sentences[rows], self.uses.axioms[uses], scores)
        given = given + self._input_weights(self.uses.leaves[uses], scores)
        return self.uses.gains[axioms].to(given).index_add(0, rows, given)

    def build(
        self, item: Item, axiom: int | None, left: tuple[Any, ...], right: tuple[Any, ...]
    ) -> tuple[Any, ...]:
        return self.build_with(self.translator.build, item, axiom, left, right)

    def build_with(
        self,
        build: Build,
        item: Item,
        axiom: int | None,
        left: tuple[Any, ...],
        right: tuple[Any, ...],
    ) -> tuple[Any, ...]:
        """What an inference makes, given what the inferences of Logic CT make."""
        if axiom is None or axiom >= len(self._listed_uses):
            return left + right
        production, *leaves = self._listed_uses[axiom].tolist()
        subtrees = iter(left + right)
        parts = [next(subtrees) if n > 0 else build(item, ~n, (), ())[0] for n in leaves if n]
        return build(item, production, tuple(parts), ())

    def tree_score(
        self, sentence: int, tree: Multitree, items: Items, scores: Sequence[Tensor]
    ) -> Float[Tensor, ""]:
        if self.pruned[sentence]:
            raise InputError("Logic CTM scores a given multitree only if nothing was pruned")
        score = self.translator.tree_score(sentence, tree, self._translator_items, scores)
        for component, model, weight, unknown_weight in self.models:
            words = [str(word) for word in tree.words(component)]
            unknown = sum(word not in model for word in words)
            score = score + weight * float(model.log10_prob([words])) + unknown_weight * unknown
        return score

    def unknown_words(self, sentence: int) -> list[str]:
        return self.translator.unknown_words(sentence)

    @cached_property
    def _listed_uses(self) -> Any:
        return torch.cat([self.uses.axioms[:, None], self.uses.leaves], 1).cpu().numpy()

    @cached_property
    def _translator_items(self) -> Items:
        return deduce(self.translator).forest.items

    def _input_weights(self, leaves: Tensor, scores: Sequence[Tensor]) -> Float[Tensor, " edges"]:
        """The log weight of the lattice arcs among each row of leaves."""
        if not self.inputs.lattices:
            return scores[0].new_zeros(len(leaves))
        weights = torch.nn.functional.pad(self.inputs.arc_weights(scores), (1, 0))
        return weights[(-leaves).clamp(min=0)].sum(1)

    def _admit(self, found: Found, survivors: Survivors, cells: Cells) -> None:
        """Lay the surviving inferences out as binary ones, over items numbered afresh."""
        goals = survivors.goals
        numbers, owners = torch.cat([goals.new_zeros(1), found.head]).unique(return_inverse=True)
        children = torch.searchsorted(numbers, found.children.T.contiguous())
        heads, homes = owners[1:], [survivors.cells[numbers]]
        count, edges = len(numbers), []
        # Children after the second are gathered by intermediate items, one for each inference.
        left, right = children[0], children[1]
        for child in children[2:-1]:
            rows = where_true(child != NO_ITEM)
            made = torch.arange(count, count := count + len(rows), device=rows.device)
            edges.append((made, left[rows], right[rows], torch.full_like(made, NO_TERM)))
            homes.append(homes[0][heads[rows]])
            left[rows], right[rows] = made, child[rows]
        uses = torch.arange(len(heads) + len(goals), device=goals.device)
        edges.append((heads, left, right, uses[: len(heads)]))
        ends = torch.arange(count, count + len(goals), device=goals.device)
        edges.append((ends, torch.searchsorted(numbers, goals), ends * NO_ITEM, uses[len(heads) :]))
        owners = torch.cat([*homes, survivors.cells[goals]])

        self._heads, self._left, self._right, self._terms = cat(edges)
        everything = torch.arange(len(owners), device=goals.device)
        starts = goals.new_tensor([stage.cells.start for stage in cells.stages])
        is_goal = everything >= count
        self._items = self.layout.items(
            number=everything,
            is_goal=is_goal.long(),
            sentence=cells.sentences[owners],
            size=torch.searchsorted(starts, owners, right=True).masked_fill_(
                is_goal, len(starts) + 1
            ),
        )
        self._is_constituent = everything < len(numbers)
        self._by_left, self._by_right = (
            Groups.by(t, len(owners)) for t in (self._left, self._right)
        )
        self._ids = torch.full_like(everything, -1)
        self._ids[NO_ITEM] = UNIT

    def _inferences(self, edges: Tensor) -> Inferences:
        left, right = self._ids[self._left[edges]], self._ids[self._right[edges]]
        return Inferences(self._items[self._heads[edges]], left, right, self._terms[edges])
