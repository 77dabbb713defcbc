"""Parsing and estimation under grammars from GUM, and under one with gaps from English EWT."""

import gc
import inspect
import math
from dataclasses import replace
from functools import partial

from measure import arguments, compare, once, report

import tensorparse as tp

HELD_OUT = 160
# A release that has only the sparse chart needs batches, to fit in memory. The lengths in one,
# cubed, sum to about this.
SPARSE_BATCH = 200_000
VITERBI = tp.semirings.Viterbi()


def gum(options):
    """The trees to learn from, and those to parse."""
    trees = tp.read_treebank(options.data / "treebanks" / "gum.ptb.gz")
    return trees[:-HELD_OUT], trees[-HELD_OUT:]


def words_of(trees, longest=math.inf):
    """The sentences, the shortest first."""
    return sorted((words for tree in trees if len(words := tree.words()) <= longest), key=len)


def batches(sentences):
    """One batch of all, unless this is a release with no choice of chart."""
    if "chart" in inspect.signature(tp.parse).parameters:
        return [sentences]
    found, cost = [[]], 0
    for sentence in sentences:
        if found[-1] and cost + len(sentence) ** 3 > SPARSE_BATCH:
            found.append([])
            cost = 0
        found[-1].append(sentence)
        cost += len(sentence) ** 3
    return found


def warmed_up(work, sentences, options):
    """One run of `work`, after one on a few sentences that indexes the grammar and loads code."""
    middle = len(sentences) // 2
    work(sentences[middle : middle + 4])
    gc.collect()  # what setting up has left
    return once(lambda: work(sentences), options.device)


def best_trees(parse, sentences):
    return [tree for batch in batches(sentences) for tree in parse(batch).argmax()]


def best_scores(parse, sentences, options):
    run = warmed_up(partial(best_trees, parse), sentences, options)
    return replace(run, result=[-math.inf if tree is None else tree.score for tree in run.result])


def share_equal(ours, theirs):
    equal = [math.isclose(a, b, abs_tol=1e-9) for a, b in zip(ours, theirs, strict=True)]
    return f"{sum(equal)} of {len(equal)}"


def plain_grammar(options):
    training, test = gum(options)
    return tp.treebank_pcfg(training).to(options.device), words_of(test)


def time_best(options):
    grammar, sentences = plain_grammar(options)
    return best_scores(tp.Parser(grammar, semiring=VITERBI), sentences, options)


def time_gradient(options):
    grammar, sentences = plain_grammar(options)

    def gradient(sentences):
        grammar.zero_grad()
        for batch in batches(sentences):
            tp.parse(grammar, batch).log_partition().sum().backward()
        return grammar.log_weights.grad.tolist()

    return warmed_up(gradient, sentences, options)


def time_em(options):
    grammar, sentences = plain_grammar(options)
    initial = grammar.log_weights.detach().clone()

    def iteration(sentences):
        grammar.log_weights.data.copy_(initial)
        tp.estimate(grammar, sentences, iterations=1)
        return grammar.log_weights.exp().tolist()

    return warmed_up(iteration, sentences, options)


def time_long(options, query):
    training, test = gum(options)
    grammar = tp.treebank_pcfg(training).to(options.device)
    words = [word for tree in test for word in tree.words()][:100]

    def work(sentence):
        method = getattr(tp.parse(grammar, [sentence]), query)
        method()

    work(words[:20])
    return once(lambda: work(words), options.device)


def lexicalized_model(options):
    training, test = gum(options)
    return tp.LexicalizedPCFG.from_trees(training, siblings=True).to(options.device), test


def time_lexicalized(options):
    model, test = lexicalized_model(options)
    return warmed_up(partial(best_trees, model.parse), words_of(test), options)


def gap_grammar(options):
    folder = options.data / "treebanks"
    grammar = tp.treebank_pcfg(tp.read_treebank(folder / "ewt-dev.conllu.gz"))
    return grammar.to(options.device), tp.read_treebank(folder / "ewt-test.conllu.gz")


def time_gaps(options):
    grammar, test = gap_grammar(options)
    sentences = words_of(test, 25)[:: options.every]
    return best_scores(tp.Parser(grammar, semiring=VITERBI), sentences, options)


def compare_results(title, function, options, results, target):
    runs = compare(title, function, options, beside=options.beside, target=target)
    if options.beside:
        report(f"  {results} equal to the release's", share_equal(*(run.result for run in runs)))
    return runs[0]


def report_accuracy(title, parses, gold):
    gold = sorted(gold, key=lambda tree: len(tree.words()))
    accuracy = tp.tree_accuracy(list(map(tp.treebank_tree, parses)), gold)
    report(title, f"F1 {100 * accuracy.f1:.2f}, tags {100 * accuracy.tags:.1f}%")


def best(options):
    compare_results("best trees", time_best, options, "scores", "30 times")
    grammar, sentences = plain_grammar(options)
    trees = best_trees(partial(tp.parse, grammar), sentences)
    _, gold = gum(options)
    report_accuracy("  accuracy", trees, gold)


def gradient(options):
    compare_results("inside values and gradient", time_gradient, options, "counts", "20 times")


def em(options):
    compare_results("one EM iteration", time_em, options, "probabilities", "20 times")


def long(options):
    for query in "argmax", "marginals":
        title = f"{query} for 100 words"
        (run,) = compare(title, time_long, options, query, beside=None, target="2 s")
        report("  memory beyond the grammar's", f"{run.extra_bytes / 1e6:.0f} MB", "500 MB")


def lexicalized(options):
    title = "lexicalized grammar, best trees"
    _, gold = gum(options)
    runs = compare(title, time_lexicalized, options, beside=options.beside, target="10 times")
    for name, run in zip(["accuracy", "the release's"], runs, strict=False):
        report_accuracy(f"  {name}", run.result, gold)


def astar(options):
    model, test = lexicalized_model(options)

    def run_under(search):
        parser = tp.Parser(model.bilexical(), semiring=VITERBI, search=search)

        def work(sentences):
            parses = parser(sentences)
            return [tree.score for tree in parses.argmax()], parses.inferences

        run = warmed_up(work, words_of(test, 20), options)
        _, inferences = run.result
        title = f"lexicalized grammar, up to 20 words, {type(search).__name__}"
        report(title, f"{run}, {inferences:,} inferences")
        return run

    exhaustive = run_under(tp.search.CKY())
    best_first = run_under(tp.search.AStar())
    exact, all_inferences = exhaustive.result
    scores, inferences = best_first.result
    speedup = exhaustive.seconds / best_first.seconds
    figure = f"{inferences / all_inferences:.1%}, {speedup:.1f} times"
    report("  A*'s share of the inferences, and its speed", figure, "10%, faster")
    report("  scores equal", share_equal(scores, exact))


def gaps(options):
    exact = compare_results("gaps, up to 25 words", time_gaps, options, "scores", "10 times")
    grammar, test = gap_grammar(options)
    parser = tp.Parser(grammar, semiring=VITERBI)
    pruning = replace(parser, pruning=tp.pruning.CoarseToFine())
    pruned = best_scores(pruning, words_of(test, 25)[:: options.every], options)
    figure = f"{pruned}, {share_equal(pruned.result, exact.result)} best trees"
    report("  coarse to fine", figure, "98%")
    longer = [words for words in words_of(test, 50) if len(words) > 40][:: options.every]
    exact = best_scores(parser, longer, options)
    pruned = best_scores(pruning, longer, options)
    report("gaps, 41 to 50 words", str(exact))
    report("  coarse to fine", f"{pruned}, {share_equal(pruned.result, exact.result)} best trees")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (best, gradient, em, long, lexicalized, astar, gaps)}
    parser = arguments(__doc__, needs_data=True)
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument(
        "--every", type=int, default=8, help="parse every so many of EWT's test set"
    )
    options = parser.parse_args()
    for name in options.only or parts:
        parts[name](options)
