"""A smoothed PCFG from a monolingual treebank: recipe step T2."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from itertools import pairwise

from tensorparse.errors import InputError
from tensorparse.grammar.grammar import Grammar
from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Production, Terminal
from tensorparse.treebanks.emissions import emission_probabilities
from tensorparse.treebanks.markovization import (
    START,
    Markovization,
    Rewrite,
    TreebankStep,
    find_heads,
)

# What the flat parse of last resort pays, at its root and again for each word.
_LAST_RESORT = 1e-6
_FLAT = "@^flat"
_ONE_CHILD, _TWO_CHILDREN = (((1,),),), (((1, 2),),)


def treebank_pcfg(
    trees: Iterable[Multitree], *, parents: bool = True, siblings: bool = True
) -> Grammar:
    """A probabilistic grammar that parses any sentence, unknown words included.

    Phrases are binarized around their heads. A label remembers its parent's category if `parents`
    is set, and the dependent before it if `siblings` is; each backs off to a label that does not.
    Trees with gaps give productions of higher fan-out. `treebank_tree` turns a parse back into
    the treebank's shape.
    """
    return SmoothedTreebank(
        trees, Markovization(parents=parents, head_tags=False, siblings=siblings)
    ).grammar()


class SmoothedTreebank:
    """The steps of a treebank, and the probabilities that follow from them."""

    def __init__(self, trees: Iterable[Multitree], markovization: Markovization) -> None:
        self.steps: list[TreebankStep] = []
        tagged: list[tuple[str, str]] = []
        roots: Counter[str] = Counter()
        for number, tree in enumerate(trees):
            try:
                top, tags = find_heads(tree)
            except InputError as error:
                raise InputError(f"trees[{number}] cannot be used: {error}") from None
            self.steps += markovization.steps(top)
            tagged += [(tag.category, tag.word) for tag in tags]
            roots[top.category] += 1
        if not roots:
            raise InputError("there are no trees to count")
        self.emissions = emission_probabilities(tagged)
        self.rewrites = {
            (label, rewrite): probability * (1 - _LAST_RESORT if label == START else 1)
            for (label, rewrite), probability in _witten_bell(self.steps)
        }
        tag_names = list(dict.fromkeys(tag for tag, _ in tagged))
        ((commonest_root, _),) = roots.most_common(1)
        self.rewrites.update(_flat_parses(commonest_root, tag_names))

    def grammar(self) -> Grammar:
        """The productions of `rewrites`, and then those of `emissions`, in their order."""
        productions = [
            Production((label,), rewrite.arrays, [(child,) for child in rewrite.children])
            for label, rewrite in self.rewrites
        ]
        productions += [
            Production((tag,), _ONE_CHILD, [Terminal(0, word)]) for tag, word in self.emissions
        ]
        weights = [*self.rewrites.values(), *self.emissions.values()]
        return Grammar.from_productions(productions, weights, (START,))


def _witten_bell(steps: list[TreebankStep]) -> Iterator[tuple[tuple[str, Rewrite], float]]:
    """Each new rewrite that a label meets counts once for backing off, by a unary production."""
    counts: defaultdict[tuple[str, int], Counter[Rewrite]] = defaultdict(Counter)
    for step in steps:
        fan_out = len(step.rewrite.arrays[0])
        for label, vaguer in pairwise([*step.contexts, None]):
            assert label is not None
            seen = counts[label, fan_out]
            seen[step.rewrite] += 1
            if vaguer is None or seen[step.rewrite] > 1:
                break
            seen[Rewrite((((1,),) * fan_out,), (vaguer,), 0)] += 1
    for (label, _), seen in counts.items():
        total = seen.total()
        yield from (((label, rewrite), times / total) for rewrite, times in seen.items())


def _flat_parses(root: str, tags: list[str]) -> Iterator[tuple[tuple[str, Rewrite], float]]:
    """Productions that put any string of tags directly under `root`."""
    yield (START, Rewrite(_ONE_CHILD, (f"{root}^@",), 0)), _LAST_RESORT
    yield (f"{root}^@", Rewrite(_ONE_CHILD, (_FLAT,), 0)), 1.0
    for tag in tags:
        yield (_FLAT, Rewrite(_TWO_CHILDREN, (tag, _FLAT), 0)), _LAST_RESORT / len(tags)
        yield (_FLAT, Rewrite(_ONE_CHILD, (tag,), 0)), (1 - _LAST_RESORT) / len(tags)
