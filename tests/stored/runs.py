"""The runs whose files are in `version1/`, on synthetic text. They use released names only.

The release wrote each file by stopping one of these runs part-way. `version1/results.json` holds
what it gave for the same run when nothing stopped it.
"""

import torch

import tensorparse as tp

NOUNS = [("house", "casa", "Haus"), ("flower", "flor", "Blume"), ("table", "mesa", "Tisch")]
COLOURS = [("red", "roja", "rot"), ("green", "verde", "grün")]
TRIPLES = [
    (f"a {a} {n}", f"una {o} {b}", f"ein {c} {p}") for n, o, p in NOUNS for a, b, c in COLOURS
]
TRIPLES += 2 * [(f"A {n}", f"Una {o}", f"Ein {p}") for n, o, p in NOUNS]
PAIRS = [row[:2] for row in TRIPLES]
PARAPHRASES = [(f"A big {n}.", f"A large {n}.") for n, *_ in NOUNS] + [("big", "large")]
TREES = "(NP (DT a) (NX (JJ red) (NN house)))\n(NP (DT a) (NN flower))\n"


def train(folder, **settings):
    (folder / "trees").write_text(TREES)
    return tp.Translator.train(PAIRS, PAIRS[:3], treebank=folder / "trees", passes=2, **settings)


def maximize(iterations, checkpoint):
    grammar = tp.Grammar.from_string("S -> A A [0.6] | 'b' [0.4]\nA -> 'a' [0.7] | 'b' [0.3]")
    optimizer = torch.optim.Adam(grammar.parameters(), lr=0.1)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    history = tp.maximize(
        tp.Likelihood(grammar),
        ["a a", "b", "a b", "a a"],
        optimizer,
        iterations=iterations,
        batch_size=3,
        scheduler=scheduler,
        checkpoint=checkpoint,
    )
    return [iteration.log_likelihood for iteration in history] + grammar.log_weights.tolist()


def translations(translator, inputs):
    """Each input's two best translations, as a text and its features."""
    return [[t.text, dict(t.features)] for best in translator.kbest(inputs, 2) for t in best]


THREE_WAYS = [("A green house.", None, None), (None, None, "ein rot Tisch")]
THREE_WAYS += [("a red flower", "una flor roja", None)]
