"""Small grammars, and their derivations by plain enumeration."""

import math
from collections import Counter, defaultdict
from itertools import product

from tensorparse.structures.multitree import Multitree
from tensorparse.structures.production import Terminal

AMBIGUOUS = """
S -> S S [0.21] | A B [0.29] | 'a' [0.17] | A S 'b' [0.33]
A -> 'a' [0.61] | A A [0.12] | B [0.27]
B -> 'b' [0.73] | 'a' 'b' [0.27]
"""
SENTENCES = ["a b", "a a b", "c", "a b a b", "a", "a b", "b a b a", "b b", "b"]

# Two components, with an inversion, a gap and an inactive component.
BITEXT = """
S / S -> X^1 X^2 / X^1 X^2     [0.31]
S / S -> X^1 X^2 / X^2 X^1     [0.23]
S / S -> G^1 X^2 G^1 / G^1 X^2 [0.46]
G / G -> "a" ; "b" / "x"       [0.64]
G / G -> "a" ; "a" / "x"       [0.36]
X / X -> "a" / "x"             [0.37]
X / X -> "b" / "y"             [0.19]
X / X -> "a" "b" / "x"         [0.13]
X / X -> "b" / "x"             [0.11]
X / X -> "b" / D^1 "y"         [0.2]
_ / D -> _ / "x"               [0.7]
_ / D -> _ / "y"               [0.3]
"""
PAIRS = [("a b", "x y"), ("a b b", "x y"), ("a b", "y x"), ("a", "y"), ("b b", "x y y")]
PAIRS += [("a b b", "x x"), ("b a", None), ("a b a", "x x")]


def derivations(grammar, most_words):
    """(words of each component, production indexes) of every derivation with so few words."""
    productions = list(grammar.table)

    def expand(link, budget):
        for index, rule in enumerate(productions):
            if rule.lhs == link and len(rule.children) <= budget:
                for children, used, size in expand_all(rule.children, budget):
                    yield Multitree(link, rule.arrays, children), (index, *used), size

    def expand_all(symbols, budget):
        if not symbols:
            yield (), (), 0
            return
        first, room = symbols[0], budget - len(symbols) + 1
        heads = [(first, (), 1)] if isinstance(first, Terminal) else expand(first, room)
        for head, used, size in heads:
            for rest, more, words in expand_all(symbols[1:], budget - size):
                yield (head, *rest), used + more, size + words

    return [
        (tuple(map(tree.text, range(grammar.components))), used)
        for tree, used, _ in expand(grammar.start, most_words)
    ]


def matching(listed, text):
    text = (text,) if isinstance(text, str) else text
    return [
        used
        for words, used in listed
        if all(wanted in (None, found) for wanted, found in zip(text, words, strict=True))
    ]


def em_step(grammar, inputs, most_words, best=None, smoothing=0):
    """The new probabilities, the log likelihood and the inputs with no parse."""
    weights, listed = grammar.log_weights.exp().tolist(), derivations(grammar, most_words)
    counts, log_likelihood, unparsed = Counter(), 0, 0
    for text in inputs:
        scored = [(math.prod(weights[p] for p in used), used) for used in matching(listed, text)]
        scored = sorted(scored, reverse=True)[:best]
        total = sum(weight for weight, _ in scored)
        unparsed += not scored
        log_likelihood += math.log(total or 1)
        for weight, used in scored:
            for index in used:
                counts[index] += weight / total
    by_label = defaultdict(list)
    for index, rule in enumerate(grammar.table):
        by_label[rule.label].append(index)
    new = {}
    for indexes in by_label.values():
        shares = [counts[p] + smoothing for p in indexes]
        shares = shares if any(shares) else [weights[p] for p in indexes]
        new |= {p: share / sum(shares) for p, share in zip(indexes, shares, strict=True)}
    return [new[p] for p in range(len(grammar))], log_likelihood, unparsed


def strings(words, most):
    return [" ".join(text) for n in range(1, most + 1) for text in product(words, repeat=n)]
