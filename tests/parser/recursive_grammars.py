"""Random grammars with recursion, and inputs of which most have a derivation."""

import functools
import random
import warnings

import torch

import tensorparse as tp
from tests.deduction.generation import random_production


@functools.cache
def recursive_case(seed, components, inputs=None, empty=False, tied=False):
    """A grammar with gaps, unary chains and often cycles, and a batch of short inputs for it."""
    rng = random.Random(f"{seed} {components} {empty}")
    generator = torch.Generator().manual_seed(seed)
    longest = {1: 7, 2: 4, 3: 3}[components]
    while True:
        fan_outs = {"S": (1,) * components, "A": (1,) * components}
        for label in "BC":
            while not any(pieces := [rng.choice([0, 1, 1, 2]) for _ in range(components)]):
                pass
            fan_outs[label] = tuple(pieces)
        drawn = [
            random_production(rng, label, fan_outs, "SABC", "ab", empty)
            for label in "SABC"
            for _ in range(5)
        ]
        productions = [production for production in drawn if production]
        for parent, child in ("SA", "AS"):
            if rng.random() < 0.6:
                arrays = (((1,),),) * components
                productions.append(
                    tp.Production((parent,) * components, arrays, [(child,) * components])
                )
        weights = [0.125 if tied else rng.uniform(0.02, 0.3) for _ in productions]
        grammar = tp.Grammar.from_productions(productions, weights, start="S")
        try:
            with warnings.catch_warnings(action="ignore"):  # of the draws that were too large
                trees = grammar.sample(30, generator, max_nodes=12)
        except tp.TensorParseError:
            continue
        texts = {tuple(tuple(tree.words(d)) for d in range(components)) for tree in trees}
        texts = sorted(text for text in texts if max(map(len, text)) <= longest)
        if len(texts) >= 4:
            break
    texts = rng.sample(texts, 4)
    texts += [tuple(side[::-1] for side in texts[0]), (("c",),) * components, ((),) * components]
    chosen = range(components) if inputs is None else inputs
    return grammar, [
        tuple(list(side) if d in chosen else None for d, side in enumerate(text)) for text in texts
    ]
