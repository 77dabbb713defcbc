"""`tp.parse` on ATIS, a treebank PCFG and a Hiero grammar, beside NLTK. It chooses the chart."""

import math
import warnings
from functools import partial

import nltk
from measure import arguments, once, operations_launched, report, seconds

import tensorparse as tp
from tensorparse.formats.treebank import read_treebank
from tensorparse.treebanks.relative_frequency import relative_frequency

BATCH = 32


def atis(options):
    folder = options.data / "atis"
    with warnings.catch_warnings(action="ignore"):
        grammar = tp.Grammar.load(folder / "atis.cfg").to(options.device)
    lines = (folder / "atis_sentences.txt").read_text("latin-1").splitlines()
    cases = [line.split(" : ") for line in lines if line[:1].isdigit()]
    sentences = [sentence.split() for _, sentence in cases]

    def count():
        return tp.parse(grammar, sentences).count()

    assert count().tolist() == [int(number) for number, _ in cases]
    ours = seconds(count, options.device)
    report("ATIS, 98 counts", f"{ours * 1e3:.0f} ms, {operations_launched(count):,} operations")
    if not options.peers:
        return
    cfg = nltk.CFG.fromstring((folder / "atis.cfg").read_text("latin-1"))
    parser = nltk.parse.chart.LeftCornerChartParser(cfg)
    vocabulary = grammar.vocabulary()
    covered = [words for words in sentences if all(word in vocabulary for word in words)]

    def fill_charts():
        for words in covered:
            parser.chart_parse(words)

    theirs = once(fill_charts).seconds
    report("  NLTK's left-corner charts", f"{theirs:.1f} s: {theirs / ours:.0f} times", "25")


def nltk_pcfg(grammar):
    def symbol(child):
        return child.word if isinstance(child, tp.Terminal) else nltk.Nonterminal(child[0])

    productions = []
    for production, log_weight in zip(grammar.table, grammar.log_weights.tolist(), strict=True):
        lhs, rhs = symbol(production.lhs), [symbol(child) for child in production.children]
        productions.append(nltk.ProbabilisticProduction(lhs, rhs, prob=math.exp(log_weight)))
    return nltk.PCFG(symbol(grammar.start), productions)


def treebank(options):
    trees = read_treebank(options.data / "treebanks/gum.ptb.gz")
    grammar = relative_frequency(trees).to(options.device)
    short = [words for tree in trees if len(words := tree.words()) <= 25]
    step = len(short) // options.sentences
    sample = short[::step][: options.sentences]

    def best(sentences):
        batches = (sentences[start : start + BATCH] for start in range(0, len(sentences), BATCH))
        parser = tp.Parser(grammar, semiring=tp.semirings.Viterbi())
        return [tree for batch in batches for tree in parser(batch).argmax()]

    ours = seconds(lambda: best(sample), options.device, repeats=3)
    lengths = ", ".join(str(len(sentence)) for sentence in sample)
    report(f"GUM, best trees of {len(sample)} sentences", f"{ours * 1e3:.0f} ms (words: {lengths})")
    if not options.peers:
        return
    parser = nltk.ViterbiParser(nltk_pcfg(grammar), max_time=None)
    run = once(lambda: [math.log(next(parser.parse(words)).prob()) for words in sample])
    scores, theirs = run.result, run.seconds
    assert all(map(math.isclose, scores, (tree.score for tree in best(sample))))
    report(
        "  NLTK's Viterbi parser, same scores", f"{theirs:.1f} s: {theirs / ours:.0f} times", "200"
    )


def hiero(options):
    folder = options.data / "hiero-zh-en"
    grammar = tp.Grammar.load(
        folder / "grammar.gz", weights=folder / "weights", glue=True, max_span=10
    )
    grammar.to(options.device)
    source, target = (folder / "bitext.txt").read_text("utf-8").split("|||")

    def inside(inputs):
        return tp.parse(grammar, inputs).log_partition()

    def gradient(inputs):
        inside(inputs).backward()

    for name, output, target_time in ("translate", None, 50), ("biparse", target.strip(), 300):
        work = partial(gradient, [(source, output)])
        took = seconds(work, options.device)
        figure = f"{took * 1e3:.0f} ms, {operations_launched(work):,} operations"
        report(f"hiero-zh-en, {name}, inside value and gradient", figure, f"{target_time} ms")

    for copies in 3, 30, 300:
        words = source.split() * copies
        took = seconds(partial(inside, [(words, None)]), options.device, repeats=1)
        report(f"  inside value of {len(words):,} words", f"{took:.2f} s")


def main():
    parser = arguments(__doc__, needs_data=True)
    parts = {"atis": atis, "treebank": treebank, "hiero": hiero}
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--sentences", type=int, default=12, help="NLTK takes seconds for each")
    parser.add_argument("--no-peers", dest="peers", action="store_false")
    options = parser.parse_args()
    for name in options.only or parts:
        parts[name](options)


if __name__ == "__main__":
    main()
