"""The sparse chart on ATIS, a treebank PCFG and a Hiero grammar, beside NLTK."""

import math
import time
import warnings

import nltk
from measure import arguments, operations_launched, report, seconds

import tensorparse as tp
from tensorparse.formats.treebank import read_treebank
from tensorparse.treebanks.relative_frequency import relative_frequency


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
    if options.peers:
        cfg = nltk.CFG.fromstring((folder / "atis.cfg").read_text("latin-1"))
        parser, start = nltk.parse.chart.LeftCornerChartParser(cfg), time.perf_counter()
        for sentence in sentences:
            if all(word in grammar.vocabulary() for word in sentence):
                parser.chart_parse(sentence)
        theirs = time.perf_counter() - start
        report("  NLTK's left-corner charts", f"{theirs:.1f} s: {theirs / ours:.0f} times", "25")


def treebank(options):
    trees = read_treebank(options.data / "treebanks/gum.ptb.gz")
    grammar = relative_frequency(trees).to(options.device)
    short = [words for tree in trees if len(words := tree.words()) <= 25]
    sample = short[:: len(short) // options.sentences][: options.sentences]

    def best(sentences):
        batches = (sentences[start : start + 32] for start in range(0, len(sentences), 32))
        parser = tp.Parser(grammar, semiring=tp.semirings.Viterbi())
        return [tree for batch in batches for tree in parser(batch).argmax()]

    ours = seconds(lambda: best(sample), options.device, repeats=3)
    lengths = ", ".join(str(len(sentence)) for sentence in sample)
    report(f"GUM, best trees of {len(sample)} sentences", f"{ours * 1e3:.0f} ms (words: {lengths})")
    if not options.peers:
        return
    productions = [
        nltk.ProbabilisticProduction(
            nltk.Nonterminal(production.lhs[0]),
            [
                c.word if isinstance(c, tp.Terminal) else nltk.Nonterminal(c[0])
                for c in production.children
            ],
            prob=math.exp(log_weight),
        )
        for production, log_weight in zip(grammar.table, grammar.log_weights.tolist(), strict=True)
    ]
    pcfg = nltk.PCFG(nltk.Nonterminal(grammar.start[0]), productions)
    parser, start = nltk.ViterbiParser(pcfg, max_time=None), time.perf_counter()
    scores = [math.log(next(parser.parse(sentence)).prob()) for sentence in sample]
    theirs = time.perf_counter() - start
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
    source, target = (folder / "bitext.txt").read_text().split("|||")
    for name, output, target_time in ("translate", None, 50), ("biparse", target.strip(), 300):

        def work(output=output):
            tp.parse(grammar, [(source, output)]).log_partition().backward()

        took, launched = seconds(work, options.device), operations_launched(work)
        figure = f"{took * 1e3:.0f} ms, {launched:,} operations"
        report(f"hiero-zh-en, {name}, inside value and gradient", figure, f"{target_time} ms")

    for copies in 3, 30, 300:
        long = [(source.split() * copies, None)]
        took = seconds(lambda long=long: tp.parse(grammar, long).log_partition(), options.device, 1)
        report(f"  inside value of {len(long[0][0]):,} words", f"{took:.2f} s")


if __name__ == "__main__":
    parser = arguments(__doc__)
    parts = {"atis": atis, "treebank": treebank, "hiero": hiero}
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--sentences", type=int, default=12, help="NLTK takes seconds for each")
    parser.add_argument("--no-peers", dest="peers", action="store_false")
    options = parser.parse_args()
    for name in options.only or parts:
        parts[name](options)
