"""Random grammars, and their derivations found by generating them. Nothing here parses."""

import functools
import itertools
import math
import random
from collections import defaultdict

import tensorparse as tp
from tensorparse import Multitree, Production, Terminal
from tensorparse.structures.precedence import child_fan_outs


def random_production(rng, label, fan_outs, allowed, words, empty):
    """A right-hand side for `label`, with links from `allowed`; None if the draw is not valid."""
    active = [d for d, pieces in enumerate(fan_outs[label]) if pieces]
    fitting = [c for c in allowed if all(d in active for d, n in enumerate(fan_outs[c]) if n)]
    links = [rng.choice(fitting) for _ in range(rng.choice([0, 1, 2, 2, 3]))] if fitting else []
    components = []
    for d, pieces in enumerate(fan_outs[label]):
        symbols = [(c, i) for i, c in enumerate(links) for _ in range(fan_outs[c][d])]
        symbols += [rng.choice(words) for _ in range(rng.choice([0, 0, 1, 2]) if pieces else 0)]
        while pieces and len(symbols) < pieces and not (empty and rng.random() < 0.6):
            symbols.append(rng.choice(words))
        rng.shuffle(symbols)
        cuts = range(len(symbols) + 1) if empty else range(1, len(symbols))
        for cut in sorted(rng.sample(cuts, min(len(cuts), max(pieces - 1, 0))), reverse=True):
            symbols.insert(cut, None)
        components.append(symbols)
    try:
        return Production.coindexed([label if n else None for n in fan_outs[label]], *components)
    except tp.TensorParseError:
        return None


@functools.cache
def random_grammar(seed, components, empty=False, words="ab", labels="SABC", most=400, nodes=30):
    """A grammar without recursion, so that all its derivations can be listed, and those."""
    rng = random.Random(f"{seed} {components} {empty}")
    while True:
        fan_outs = {"S": (1,) * components}
        for label in labels[1:]:
            while not any(pieces := [rng.choice([0, 1, 1, 1, 2]) for _ in range(components)]):
                pass
            fan_outs[label] = tuple(pieces)
        drawn = [
            random_production(rng, label, fan_outs, labels[rank + 1 :], words, empty)
            for rank, label in enumerate(labels)
            for _ in range(rng.choice([2, 3]))
        ]
        productions = [production for production in drawn if production]
        productions += rng.sample(productions, min(1, len(productions)))  # it counts twice
        if not productions:
            continue
        weights = [rng.uniform(0.05, 1.0 if seed % 2 else 2.0) for _ in productions]
        grammar = tp.Grammar.from_productions(productions, weights, start="S")
        trees = list(itertools.islice(generate(grammar), most + 1))
        if 10 <= len(trees) <= most and all(len(tree.spans()) < nodes for tree in trees):
            return grammar, trees


def generate(grammar):
    """Every multitree of a grammar without recursion, with its score."""
    productions, weights = list(grammar.table), grammar.log_weights.tolist()

    def rewrite(link, pieces):
        for number, production in enumerate(productions):
            if production.label != (link, pieces):
                continue
            options = [
                [child]
                if isinstance(child, Terminal)
                else rewrite(child, child_fan_outs(production.arrays, index))
                for index, child in enumerate(production.children, 1)
            ]
            for children in itertools.product(*options):
                score = weights[number] + sum(getattr(c, "score", 0) for c in children)
                yield Multitree(link, production.arrays, children, score, number)

    return rewrite(grammar.start, tuple(int(name is not None) for name in grammar.start))


def by_input(trees, inputs):
    """The trees of each multitext, with None for its output components; most ambiguous first."""
    groups = defaultdict(list)
    for tree in trees:
        text = tuple(tree.text(d) if d in inputs else None for d in range(len(tree.label)))
        groups[text].append(tree)
    return dict(sorted(groups.items(), key=lambda group: -len(group[1])))


def log_sum(scores):
    scores = list(scores)
    return math.log(math.fsum(map(math.exp, scores))) if scores else -math.inf
