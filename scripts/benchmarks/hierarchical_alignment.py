"""The hierarchical aligner on Multi30k and XL-WA, and the gaps that Hansards' sure links need."""

import statistics
from dataclasses import replace
from itertools import islice, product

from measure import arguments, compare, once, report

import tensorparse as tp
from tensorparse.formats.constituents import arrange
from tensorparse.formats.links import read_gold, read_links
from tensorparse.formats.parallel import read_parallel
from tensorparse.structures.precedence import child_fan_outs, fan_outs
from tensorparse.structures.production import Production, Terminal

LANGUAGES = ["es", "et", "hu", "nl", "ru"]
LINK = ("X", "X")


def english(options):
    trees = tp.read_treebank(options.data / "treebanks" / options.treebank, relations=False)
    return tp.LexicalizedPCFG.from_trees(trees).to(options.device)


def time_multi30k(options):
    folder = options.data / "multi30k"
    text = read_parallel([folder / "train.en.gz", folder / "train.de.gz"])
    pairs = list(islice(text, 2000))
    words = tp.Aligner.train(pairs, device=options.device)
    aligner = tp.HierarchicalAligner(words, english(options), fan_out=options.fan_out)
    aligner.multitrees(pairs[:8])
    run = once(lambda: aligner.multitrees(pairs[: options.pairs]), options.device)
    return replace(run, result=[tree and sorted(tree.links()) for tree in run.result])


def speed(options):
    title = f"{options.pairs} Multi30k pairs, fan-out {options.fan_out}"
    runs = compare(title, time_multi30k, options, beside=options.beside, target="3 times")
    links = runs[0].result
    report("  with a multitree", f"{1 - links.count(None) / len(links):.1%}", "95%")
    if options.beside:
        same = sum(ours == theirs for ours, theirs in zip(links, runs[1].result, strict=True))
        report("  with the release's links", f"{same / len(links):.1%}")


def error_rates(options):
    from tensorparse.alignment.accuracy import accuracy

    grammar, rates = english(options), []
    for language in LANGUAGES:
        pairs = list(read_parallel(options.data / "xlwa" / f"{language}.txt"))
        gold = read_gold(options.data / "xlwa" / f"{language}.gold", base=0)
        words, pairs = tp.Aligner.train(pairs, device=options.device), pairs[: len(gold)]
        trees = tp.HierarchicalAligner(words, grammar, fan_out=options.fan_out).multitrees(pairs)
        found = [tree.links() if tree else [] for tree in trees], words.align(pairs)
        rates.append([100 * accuracy(links, gold).error_rate for links in found])
        figure = "{:.1f}, and the ITG {:.1f}".format(*rates[-1])
        report(f"AER for {language}, {sum(map(bool, trees))} multitrees of {len(trees)}", figure)
    means = map(statistics.mean, zip(*rates, strict=True))
    report(f"mean AER, fan-out {options.fan_out}", "{:.1f}, and the ITG {:.1f}".format(*means))


def groups_of(links):
    """The sets of words that links connect, numbered as if the unlinked words were not there."""
    ranks = [sorted({link[side] for link in links}) for side in (0, 1)]
    groups = []
    for link in links:
        ends = {(side, ranks[side].index(link[side])) for side in (0, 1)}
        touched = [group for group in groups if group & ends]
        groups = [group for group in groups if not group & ends] + [ends.union(*touched)]
    return groups


def has_multitree(links, allowed, device):
    """Whether some binary multitree over the groups has only the `allowed` fan-outs."""
    from tensorparse.alignment.hierarchical.arrays import binary_arrays

    productions = [
        Production(LINK, arrays, [LINK, LINK])
        for arrays in product(binary_arrays(2), repeat=2)
        if arrays[0][0][0] == 1
        and {fan_outs(arrays), child_fan_outs(arrays, 1), child_fan_outs(arrays, 2)} <= allowed
    ]
    groups = groups_of(links)
    for words in map(sorted, groups):
        places = [[((i, i + 1),) * (c == side) for c, i in words] for side in (0, 1)]
        arrays = [arrange(side)[0][0] for side in places]
        if fan_outs(arrays) not in allowed:
            return False
        productions.append(Production(LINK, arrays, [Terminal(c, str(i)) for c, i in words]))
    grammar = tp.Grammar.from_productions(productions, start=LINK).to(device)
    sizes = [sum(c == side for group in groups for c, _ in group) for side in (0, 1)]
    sentences = tuple([str(i) for i in range(size)] for size in sizes)
    return bool(tp.parse(grammar, [sentences]).exists())


def gaps(options):
    lines = read_links(options.data / "hansards" / "enfr.gold", base=1)
    failing = [links for links in lines if links]
    limits = {
        "no gap": {(1, 1)},
        "one gap in a constituent": {(1, 1), (1, 2), (2, 1)},
        "one gap in each of its components": {(1, 1), (1, 2), (2, 1), (2, 2)},
    }
    for name, allowed in limits.items():
        failing = [links for links in failing if not has_multitree(links, allowed, options.device)]
        parsed = len(lines) - len(failing)
        report(f"Hansards with {name}", f"{parsed} of {len(lines)}, {parsed / len(lines):.1%}")


def main():
    parts = {"speed": speed, "aer": error_rates, "gaps": gaps}
    parser = arguments(__doc__)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--treebank", default="ewt-dev.conllu.gz")
    parser.add_argument("--fan-out", type=int, default=1)
    parser.add_argument("--pairs", type=int, default=2000, help="how many of the pairs to time")
    options = parser.parse_args()
    if options.data is None:
        parser.error("--data is required")
    for name in [options.only] if options.only else parts:
        parts[name](options)


if __name__ == "__main__":
    main()
