"""Search strategies, pruning and limits on the GUM PCFG, with sentences of 20 to 40 words."""

import math
from functools import partial

from measure import arguments, once, report

import tensorparse as tp
from tensorparse.formats.treebank import read_treebank
from tensorparse.treebanks.relative_frequency import relative_frequency

BATCH = 32
# The first is exhaustive, and the others are compared with it.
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
    for first in range(0, len(sentences), BATCH):
        parses = parser(sentences[first : first + BATCH])
        scores += [-math.inf if tree is None else tree.score for tree in parses.argmax()]
        inferences += parses.inferences
    return scores, inferences


def compare_settings(grammar, sentences, device):
    exhaustive = None
    for name, settings in SETTINGS.items():
        parser = tp.Parser(grammar, **({"semiring": tp.semirings.Viterbi()} | settings))
        parse_all(parser, sentences[:1])  # loads the loops that this setting takes
        run = once(partial(parse_all, parser, sentences), device)
        if exhaustive is None:
            exhaustive = run
        scores, inferences = run.result
        exact_scores, all_inferences = exhaustive.result
        speedup = exhaustive.cpu_seconds / run.cpu_seconds
        found_best = sum(map(math.isclose, scores, exact_scores)) / len(sentences)
        report(
            name,
            f"{run.cpu_seconds:.2f} s ({speedup:.1f} times as fast), {inferences:,} inferences "
            f"({inferences / all_inferences:.1%}), {found_best:.1%} of the best trees",
        )


def time_limit(grammar, words, device):
    """How soon a parser with a limit gives up on a sentence that is far too long."""
    limited = tp.Parser(grammar, termination=tp.termination.TimeLimit(1))
    run = once(partial(limited, [words]), device)
    assert run.result.cut_short.all() and run.result.argmax() == [None]
    report(f"a limit of 1 s on {len(words)} words", f"{run.seconds:.2f} s", "2 s")


def main():
    parser = arguments(__doc__, needs_data=True)
    parser.add_argument("--sentences", type=int, default=64)
    options = parser.parse_args()
    trees = read_treebank(options.data / "treebanks/gum.ptb.gz")
    grammar = relative_frequency(trees).to(options.device)
    sentences = [words for tree in trees if 20 <= len(words := tree.words()) <= 40]
    step = len(sentences) // options.sentences
    compare_settings(grammar, sentences[::step][: options.sentences], options.device)
    time_limit(grammar, [word for words in sentences[:20] for word in words], options.device)


if __name__ == "__main__":
    main()
