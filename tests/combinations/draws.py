"""A random choice of everything that a parse depends on."""

import math
import random
from dataclasses import dataclass, field, replace
from functools import partial

import torch

import tensorparse as tp
from tensorparse import Production, Terminal
from tensorparse.deduction.lattice_paths import word_paths
from tensorparse.parser.dense_astar import DenseAStar
from tensorparse.structures.precedence import child_fan_outs
from tensorparse.structures.production import COPY
from tests.deduction.generation import random_production
from tests.deduction.test_five_parameters import SEARCHES

Goal = tp.termination.Goal
BIGRAMS, TRIGRAMS = (
    tp.LanguageModel.train(["a b", "b b a", "a a b", "b"], order=n) for n in (2, 3)
)
#: A threshold on posteriors that removes only what no derivation uses.
HARMLESS = 1e-25
SEMIRINGS = ["Log", "Viterbi", "Viterbi", "ViterbiDerivation", "Boolean", "Real", "Counting"]


class CheckedCT(tp.logics.LogicCT):
    """Defined outside the package, so its bounds and sizes are checked as a user's are."""


@dataclass
class Draw:
    """Whatever has an entry for each input is a list, so that one input can be taken alone."""

    grammar: tp.Grammar
    logic: str
    inputs: tuple[int, ...]
    texts: list
    weights: list  # of the productions
    shared_weights: bool
    goals: tuple
    semiring: str
    search: tp.search.Search
    chart: str | None = None
    limit: int | None = None
    heads: list | None = None
    model_weight: float | None = None
    cube_beam: int | None = None
    keep: int | None = None
    coarse_to_fine: float | None = None
    spans: list | None = None  # a mask for the first input component
    links: list | None = None  # a mask for the first two
    required: list | None = None
    posterior: float | None = None
    shunned_size: int | None = None
    beams: list = field(default_factory=list)

    def alone(self, b):
        names = "texts", "weights", "spans", "links", "required"
        return replace(self, **{n: [own[b]] for n in names if (own := getattr(self, n))})

    def tensor(self, rows):
        return torch.tensor(rows, dtype=self.grammar.log_weights.dtype)

    def parse(self):
        weights = self.tensor(self.weights[0] if self.shared_weights else self.weights)
        termination = self.goals[0] if len(self.goals) == 1 else self.goals[0] | self.goals[1]
        if self.limit:
            termination |= tp.termination.InferenceLimit(self.limit)
        parser = tp.Parser(
            self._grammar(),
            logic=self._logic(),
            semiring=getattr(tp.semirings, self.semiring)(),
            search=self.search,
            termination=termination,
            pruning=self._pruning(weights),
            chart=self.chart,
        )
        return parser(self.texts, weights.requires_grad_())

    def _grammar(self):
        if self.heads is None:
            return self.grammar

        def score(candidates):
            columns = (column.tolist() for column in candidates[1:])
            return self.tensor([lexical_score(*row) for row in zip(*columns, strict=True)])

        heads = torch.tensor(self.heads)
        return tp.BilexicalGrammar(self.grammar, heads, lambda words: score, ceiling=0)

    def _logic(self):
        if self.logic != "CTM":
            return (
                CheckedCT if self.logic == "checked" else getattr(tp.logics, f"Logic{self.logic}")
            )
        names = (f"LanguageModel_{d}".removesuffix("_1") for d in self.models)
        return partial(
            tp.logics.LogicCTM,
            language_models=self.models,
            weights=dict.fromkeys(names, self.model_weight),
            beam=self.cube_beam,
            keep=self.keep,
        )

    def _pruning(self, weights):
        conditions = list(self.beams)
        if self.spans:
            conditions.append(tp.pruning.AllowedSpans(torch.tensor(self.spans), self.inputs[0]))
        if self.links:
            conditions.append(tp.pruning.AllowedLinks(torch.tensor(self.links), self.inputs[:2]))
        if self.required:
            conditions.append(tp.pruning.RequiredLinks(self.required, self.inputs[:2]))
        if self.posterior:
            coarse = tp.parse(self.grammar, self.texts, log_weights=weights)
            conditions.append(tp.pruning.Posterior(coarse, self.posterior, lambda link: link))
        if self.coarse_to_fine:
            conditions.append(tp.pruning.CoarseToFine(self.coarse_to_fine))
        if self.shunned_size:

            def keep(logic, candidates, chart):
                items = candidates.consequents
                return (items.size != self.shunned_size) | ~logic.constituents(items)

            conditions.append(tp.pruning.Predicate(keep))
        return conditions

    @property
    def outputs(self):
        return [d for d in range(self.grammar.components) if d not in self.inputs]

    @property
    def models(self):
        """The items multiply with each piece that a model sees, so these are few."""
        if self.model_weight is None:
            return {}
        labels = self.grammar.table.labels
        pieces = {d: max(label.fan_outs[d] for label in labels) for d in self.outputs[:2]}
        if sum(pieces.values()) > 2:
            pieces.popitem()
        return dict.fromkeys(pieces, TRIGRAMS if sum(pieces.values()) == 1 else BIGRAMS)

    @property
    def has_empty_sides(self):
        return any(() in array for shape in self.grammar.table.patterns for array in shape.arrays)

    @property
    def has_empty_path(self):
        lattices = [side for text in self.texts for side in text if isinstance(side, tp.Lattice)]
        return any(path.word_arc is None for side in lattices for path in word_paths(side))

    @property
    def allows_a_dense_pass(self):
        plain = not (self.has_empty_sides or self.has_empty_path) and self.goals == (Goal(),)
        return plain and bool(self.inputs) and self.logic != "A"

    @property
    def has_lattices(self):
        return any(isinstance(side, tp.Lattice) for text in self.texts for side in text)


def lexical_score(production, heads, dependents):
    """Any function of a candidate that is not above 0."""
    number = 7 * production + sum((3 + k) * p for k, p in enumerate([*heads, *dependents]))
    return -(number % 11) / 8


def draw(seed):
    rng = random.Random(seed)
    logic = rng.choice(["CT", "CT", "CT", "C", "D1C", "checked", "CR", "A", "CTM", "CTM"])
    components = {"D1C": 1, "A": rng.choice([2, 2, 3]), "CTM": rng.choice([2, 2, 3])}.get(logic)
    components = components or rng.choice([1, 2, 2, 3])
    count = rng.randint(1, components - (logic == "CTM"))
    inputs = sorted(rng.sample(range(components), count if rng.random() < 0.95 else 0))
    inputs = tuple(range(components) if logic in ("C", "D1C", "A") else inputs)
    bilexical = logic != "A" and rng.random() < 0.2
    grammar, samples = _grammar(rng, components, inputs, logic == "A", bilexical)

    lattices = logic != "A" and rng.random() < 0.3
    texts = [_text(rng, samples, inputs, lattices, logic == "A") for _ in range(rng.randint(2, 3))]
    shared = rng.random() < 0.7
    weights = [random_weights(rng, len(grammar)) for _ in texts]
    found = Draw(
        grammar=grammar,
        logic=logic,
        inputs=inputs,
        texts=texts,
        weights=weights[:1] * len(texts) if shared else weights,
        shared_weights=shared,
        goals=_goals(rng, grammar),
        semiring=rng.choice(SEMIRINGS),
        search=rng.choice([SEARCHES[0], *SEARCHES]),
        chart=rng.choice([None, "sparse"]),
        limit=rng.choice([10, 30, 100]) if rng.random() < 0.08 else None,
    )
    if bilexical:
        found.heads = [[rng.randint(0, 1) for _ in range(components)] for _ in grammar.table]
    if logic == "CTM":
        found.model_weight = rng.choice([None, 0.0, 0.7, 0.7])
        found.cube_beam = rng.choice([None, None, None, 3])
        found.keep = rng.choice([None, None, None, None, 1, 2])
    elif found.allows_a_dense_pass and rng.random() < 0.2:
        found.search = DenseAStar()
    if inputs and not found.has_lattices and rng.random() < 0.1:
        grammar.max_span = rng.choice([None, 2])
        grammar.glue[:] = torch.tensor([rng.random() < 0.2 for _ in grammar.table])
    if rng.random() < 0.5:
        _add_side_conditions(rng, found)
    if logic in ("CT", "C", "D1C") and not bilexical and rng.random() < 0.45:
        _make_dense(found)
    return found


def random_weights(rng, count):
    kind = rng.choice(["small", "small", "small", "large", "tied"])
    if kind == "tied":
        return [math.log(0.25)] * count
    highest = 0.6 if kind == "small" else 2.0
    weights = [math.log(rng.uniform(0.05, highest)) for _ in range(count)]
    return [-math.inf if rng.random() < 0.04 else weight for weight in weights]


def _grammar(rng, components, inputs, lexicon, bilexical):
    """A grammar, and the words of some of its small trees."""
    empty, recursive = rng.random() < 0.4, rng.random() < 0.6
    while True:
        fan_outs = {"S": (1,) * components}
        if components > 1 and rng.random() < 0.05:
            fan_outs["S"] = (*fan_outs["S"][1:], 0)
        for label in "AB":
            while not any(pieces := [rng.choice([0, 1, 1, 1, 1, 2]) for _ in range(components)]):
                pass
            fan_outs[label] = tuple(pieces)
        productions = []
        for rank, label in enumerate("SAB"):
            for _ in range(rng.choice([2, 3])):
                allowed = "" if lexicon else "SAB" if recursive else "SAB"[rank + 1 :]
                for _ in range(20):
                    new = random_production(rng, label, fan_outs, allowed, "ab", empty)
                    if new and len(new.children) <= (2 if bilexical else 4):
                        productions.append(new)
                        break
        start = tuple("S" if pieces else None for pieces in fan_outs["S"])
        if recursive and not lexicon and rng.random() < 0.5:
            orders = [rng.sample([("S", 1), ("S", 2)], 2) if name else [] for name in start]
            productions.append(Production.coindexed(start, *orders))
        if recursive and not lexicon and rng.random() < 0.2:
            productions.append(Production.coindexed(start, *([("S", 1)] * bool(n) for n in start)))
        if inputs == (0,) and components == 2 and all(start) and rng.random() < 0.2:
            productions.append(Production.coindexed(start, [COPY], [COPY]))
        productions += rng.sample(productions, min(len(productions), rng.choice([0, 0, 1])))
        if not any(production.lhs == start for production in productions):
            continue
        grammar = tp.Grammar.from_productions(productions, start=start)
        trees = [_sample(rng, productions, (start, fan_outs["S"]), 4) for _ in range(12)]
        samples = [
            [[word.replace(COPY, "c") for word in tree.words(d)] for d in range(components)]
            for tree in trees
            if tree and sum(len(tree.words(d)) for d in inputs) <= 5
        ]
        if samples:
            return (grammar.float() if rng.random() < 0.15 else grammar), samples


def _sample(rng, productions, label, depth):
    fitting = [production for production in productions if production.label == label]
    if not fitting or depth == 0:
        return None
    production = rng.choice(fitting)
    children = [
        child
        if isinstance(child, Terminal)
        else _sample(rng, productions, (child, child_fan_outs(production.arrays, k)), depth - 1)
        for k, child in enumerate(production.children, 1)
    ]
    return None if None in children else tp.Multitree(label[0], production.arrays, tuple(children))


def _text(rng, samples, inputs, lattices, lexicon):
    sides = max(rng.choices(samples, k=2), key=lambda sides: sum(len(sides[d]) for d in inputs))
    if lexicon:
        sides = [
            (side + rng.choices("ab", k=rng.randint(0, 2)))[: 7 // len(sides)] for side in sides
        ]
    elif rng.random() < 0.15:
        sides = [rng.choices("aabbz", k=rng.randint(0, 2)) for _ in sides]
    return tuple(
        None
        if d not in inputs
        else _lattice(rng, side)
        if lattices and rng.random() < 0.7
        else side
        for d, side in enumerate(sides)
    )


def _lattice(rng, words):
    path = list(words)
    if not path or rng.random() < 0.3:
        path.insert(rng.randint(0, len(path)), None)
    arcs = [(i, i + 1, word) for i, word in enumerate(path)]
    for _ in range(rng.randint(0, 2)):
        start, end = sorted(rng.sample(range(len(path) + 1), 2))
        arcs.append((start, end, rng.choice(["a", "b", None])))
    return tp.Lattice(arcs, [rng.uniform(-1.5, 0.3) for _ in arcs])


def _goals(rng, grammar):
    links = [None, *(label.link for label in grammar.table.labels)]
    other = Goal(rng.choice(links), anywhere=rng.random() < 0.6)
    return rng.choice([(Goal(),)] * 4 + [(other,), (other,), (Goal(), other)])


def _add_side_conditions(rng, found):
    def masks():
        return [[[rng.random() < 0.85 for _ in range(8)] for _ in range(8)] for _ in found.texts]

    kinds = ["beam", "beam", "predicate", *["spans", "posterior"] * bool(found.inputs)]
    kinds += ["coarse to fine"] * 2 * found.allows_a_dense_pass
    if len(found.inputs) > 1:
        kinds += ["links", "links", "links", "required"]
    for kind in rng.choices(kinds, k=rng.choice([1, 1, 2])):
        if kind == "spans":
            found.spans = masks()
        elif kind == "links":
            found.links = masks()
        elif kind == "required":
            pairs = [[_length(text[d]) for d in found.inputs[:2]] for text in found.texts]
            found.required = [[tuple(map(rng.randrange, own))] if all(own) else [] for own in pairs]
        elif kind == "coarse to fine":
            found.coarse_to_fine = rng.choice([HARMLESS, rng.uniform(0.02, 0.4)])
        elif kind == "posterior":
            found.posterior = rng.uniform(0.02, 0.4)
        elif kind == "predicate":
            found.shunned_size = rng.randint(1, 3)
        else:
            outside = rng.random() < 0.5
            beam = tp.pruning.Beam(rng.randint(1, 2), outside)
            found.beams.append(
                rng.choice([beam, tp.pruning.Threshold(rng.uniform(0.1, 2), outside)])
            )


def _length(side):
    return side.final if isinstance(side, tp.Lattice) else len(side)


def _make_dense(found):
    """Drop what the dense chart does not take."""
    found.chart, found.goals, found.search = "dense", (Goal(),), SEARCHES[0]
    found.limit = found.links = found.required = found.posterior = found.shunned_size = None
    found.beams, found.coarse_to_fine, found.grammar.max_span = [], None, None
    found.grammar.glue[:] = False
    if found.has_empty_sides:
        found.spans = None
    if found.has_empty_path and (found.has_empty_sides or None in found.grammar.start):
        found.chart = "sparse"
