"""Grammars from nine tenths of GUM, on its last tenth: labelled F1, and sentences a second."""

import time
from collections import Counter
from functools import partial

from measure import arguments, report

import tensorparse as tp
from tensorparse.formats.treebank import read_treebank
from tensorparse.treebanks.lexicalized import LexicalizedPCFG
from tensorparse.treebanks.markovization import treebank_tree
from tensorparse.treebanks.pcfg import treebank_pcfg

PUNCTUATION = {",", ":", ".", "``", "''"}
# A batch holds sentences whose lengths, cubed, sum to about this.
BATCH = 30_000


def tags(tree):
    """The part of speech at each position."""
    return {
        span.intervals[0][0]: node.label[0]
        for node, (span,) in tree.spans()
        if isinstance(node, tp.Multitree) and isinstance(node.children[0], tp.Terminal)
    }


def brackets(tree, scored):
    """Labelled brackets as evalb counts them: no root, tags or punctuation, and PRT as ADVP."""
    found = Counter()
    for node, (span,) in tree.spans()[1:]:
        if isinstance(node, tp.Multitree) and isinstance(node.children[0], tp.Multitree):
            words = tuple(i for b, e in span.intervals for i in range(b, e) if i in scored)
            if words:
                found[node.label[0].replace("PRT", "ADVP"), words] += 1
    return found


def batches(trees):
    batch, cost = [], 0
    for tree in sorted(trees, key=lambda tree: len(tree.words())):
        if batch and cost + len(tree.words()) ** 3 > BATCH:
            yield batch
            batch, cost = [], 0
        batch.append(tree)
        cost += len(tree.words()) ** 3
    yield batch


def evaluate(parse, gold_trees, clock):
    right = proposed = wanted = right_tags = words = seconds = 0
    for batch in batches(gold_trees):
        sentences, start = [tree.words() for tree in batch], clock()
        parses = [treebank_tree(tree) for tree in parse(sentences).argmax()]
        seconds += clock() - start
        for gold, ours in zip(batch, parses, strict=True):
            gold_tags = tags(gold)
            scored = {i for i, tag in gold_tags.items() if tag not in PUNCTUATION}
            theirs, found = brackets(gold, scored), brackets(ours, scored)
            right += (theirs & found).total()
            proposed, wanted = proposed + found.total(), wanted + theirs.total()
            right_tags += len(gold_tags.items() & tags(ours).items())
            words += len(gold_tags)
    return (
        f"F1 {200 * right / (proposed + wanted):.1f}, tags {100 * right_tags / words:.1f}%, "
        f"{len(gold_trees) / seconds:.1f} sentences/s"
    )


def main():
    parser = arguments(__doc__)
    parser.add_argument("--grammar", choices=["plain", "lexicalized"], action="append")
    parser.add_argument("--cpu-time", action="store_true", help="for one thread on a busy machine")
    options = parser.parse_args()
    clock = time.process_time if options.cpu_time else time.perf_counter
    if options.data is None:
        parser.error("--data is required")
    trees = read_treebank(options.data / "treebanks" / "gum.ptb.gz")
    training, test = trees[: len(trees) * 9 // 10], trees[len(trees) * 9 // 10 :]
    for kind in options.grammar or ["plain", "lexicalized"]:
        if kind == "plain":
            parse = partial(tp.parse, treebank_pcfg(training).to(options.device))
        else:
            parse = LexicalizedPCFG.from_trees(training, siblings=True).to(options.device).parse
        figures = evaluate(parse, test, clock)
        report(f"{kind} PCFG from {len(training)} trees, on {len(test)}", figures)


if __name__ == "__main__":
    main()
