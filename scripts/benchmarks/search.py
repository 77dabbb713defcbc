"""Search strategies, pruning and limits on the GUM PCFG, with sentences of 20 to 40 words."""

import math
from functools import partial

from measure import arguments, once, report

import tensorparse as tp
from tensorparse.formats.treebank import read_treebank
from tensorparse.treebanks.relative_frequency import relative_frequency

SETTINGS = {
    "CKY": {},
    "CKY, keeping the whole forest": {"semiring": tp.semirings.Log()},
    "uniform cost": {"search": tp.search.UniformCost()},
    "A*": {"search": tp.search.AStar()},
    "CKY, Beam(5, outside=True)": {"pruning": tp.pruning.Beam(5, outside=True)},
    "CKY, Threshold(5, outside=True)": {"pruning": tp.pruning.Threshold(5, outside=True)},
    "CKY, Threshold(6, outside=True)": {"pruning": tp.pruning.Threshold(6, outside=True)},
}


def parse_all(parser, sentences):
    """The best scores, and the inferences that they took."""
    scores, inferences = [], 0
    for first in range(0, len(sentences), 32):
        parses = parser(sentences[first : first + 32])
        scores += [-math.inf if tree is None else tree.score for tree in parses.argmax()]
        inferences += parses.inferences
    return scores, inferences


if __name__ == "__main__":
    arguments = arguments(__doc__)
    arguments.add_argument("--sentences", type=int, default=64)
    options = arguments.parse_args()
    trees = read_treebank(options.data / "treebanks/gum.ptb.gz")
    grammar = relative_frequency(trees).to(options.device)
    long = [words for tree in trees if 20 <= len(words := tree.words()) <= 40]
    sample = long[:: len(long) // options.sentences][: options.sentences]

    exhaustive = None
    for name, settings in SETTINGS.items():
        parser = tp.Parser(grammar, **{"semiring": tp.semirings.Viterbi()} | settings)
        parse_all(parser, sample[:1])  # loads the loops that this setting takes
        run = once(partial(parse_all, parser, sample), options.device)
        (scores, inferences), took = run.result, run.cpu_seconds
        exhaustive = exhaustive or (scores, inferences, took)
        best = sum(map(math.isclose, scores, exhaustive[0])) / len(sample)
        report(
            name,
            f"{took:.2f} s ({exhaustive[2] / took:.1f} times as fast), {inferences:,} inferences "
            f"({inferences / exhaustive[1]:.1%}), {best:.1%} of the best trees",
        )

    endless = [word for sentence in long[:20] for word in sentence]
    limited = tp.Parser(grammar, termination=tp.termination.TimeLimit(1))
    run = once(partial(limited, [endless]), options.device)
    assert run.result.cut_short.all() and run.result.argmax() == [None]
    report(f"a limit of 1 s on {len(endless)} words", f"{run.seconds:.2f} s", "2 s")
