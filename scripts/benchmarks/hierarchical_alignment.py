"""The hierarchical aligner on Multi30k and XL-WA, and the gaps that Hansards' sure links need."""

import statistics
import time
from itertools import islice, product

from measure import arguments, report

import tensorparse as tp
from tensorparse.alignment.accuracy import accuracy
from tensorparse.alignment.hierarchical.arrays import binary_arrays
from tensorparse.formats.constituents import arrange
from tensorparse.formats.links import read_gold, read_links
from tensorparse.formats.parallel import read_parallel
from tensorparse.formats.treebank import read_treebank
from tensorparse.structures.precedence import child_fan_outs, fan_outs
from tensorparse.structures.production import Production, Terminal
from tensorparse.treebanks.lexicalized import LexicalizedPCFG

LANGUAGES = ["es", "et", "hu", "nl", "ru"]
LINK = ("X", "X")


def english(options):
    trees = read_treebank(options.data / "treebanks" / options.treebank, relations=False)
    return LexicalizedPCFG.from_trees(trees).to(options.device)


def speed(options):
    folder = options.data / "multi30k"
    text = read_parallel([folder / "train.en.gz", folder / "train.de.gz"])
    pairs = list(islice(text, 2000))
    words = tp.Aligner.train(pairs, device=options.device)
    aligner = tp.HierarchicalAligner(words, english(options), fan_out=options.fan_out)
    start, processor = time.perf_counter(), time.process_time()
    trees = aligner.multitrees(pairs[: options.pairs])
    seconds, processor = time.perf_counter() - start, time.process_time() - processor
    rates = f"{len(trees) / seconds:.1f} pairs/s, {len(trees) / processor:.1f} a processor second"
    report(f"{len(trees)} Multi30k pairs, fan-out {options.fan_out}", rates, "10 pairs/s")
    report("with a multitree", f"{sum(map(bool, trees)) / len(trees):.1%}", "95%")


def error_rates(options):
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
