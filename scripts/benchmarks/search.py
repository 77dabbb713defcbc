"""Search strategies, pruning and limits on the GUM PCFG, with sentences of 20 to 40 words."""

import math
import time

from measure import arguments, report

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

if __name__ == "__main__":
    arguments = arguments(__doc__)
    arguments.add_argument("--sentences", type=int, default=64)
    options = arguments.parse_args()
    trees = read_treebank(options.data / "treebanks/gum.ptb.gz")
    grammar = relative_frequency(trees).to(options.device)
    long = [words for tree in trees if 20 <= len(words := tree.words()) <= 40]
    sample = long[:: len(long) // options.sentences][: options.sentences]
    tp.parse(grammar, sample[:1])

    exhaustive = None
    for name, settings in SETTINGS.items():
        parser = tp.Parser(grammar, **{"semiring": tp.semirings.Viterbi()} | settings)
        scores, inferences, start = [], 0, time.perf_counter()
        for first in range(0, len(sample), 32):
            parses = parser(sample[first : first + 32])
            scores += [-math.inf if tree is None else tree.score for tree in parses.argmax()]
            inferences += parses.inferences
        took = time.perf_counter() - start
        exhaustive = exhaustive or (scores, inferences, took)
        best = sum(map(math.isclose, scores, exhaustive[0])) / len(sample)
        report(
            name,
            f"{took:.2f} s ({exhaustive[2] / took:.1f} times as fast), {inferences:,} inferences "
            f"({inferences / exhaustive[1]:.1%}), {best:.1%} of the best trees",
        )

    endless = [word for sentence in long[:20] for word in sentence]
    start = time.perf_counter()
    parses = tp.Parser(grammar, termination=tp.termination.TimeLimit(1))([endless])
    assert parses.cut_short.all() and parses.argmax() == [None]
    report(f"a limit of 1 s on {len(endless)} words", f"{time.perf_counter() - start:.2f} s", "2 s")
