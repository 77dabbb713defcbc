"""The supervised aligner's error rate, cross-validated, beside the unsupervised one's."""

import statistics
from functools import partial

from measure import arguments, command, once, report

import tensorparse as tp
from tensorparse.alignment.accuracy import accuracy
from tensorparse.formats.links import read_gold
from tensorparse.formats.parallel import read_parallel

LANGUAGES = ["es", "et", "hu", "nl", "ru"]


def files_of(name, options):
    """The text, the gold links, and the number that those give to a first word."""
    stem, base = ("hansards/enfr", 1) if name == "Hansards" else (f"xlwa/{name}", 0)
    return options.data / f"{stem}.txt", options.data / f"{stem}.gold", base


def folds_of(pairs, count):
    """Each pair's fold. They are dealt out in turn, and a repeated pair goes with its first."""
    firsts = {}
    keys = (str(pair).lower() for pair in pairs)
    return [firsts.setdefault(key, len(firsts)) % count for key in keys]


def cross_validate(name, options):
    """The error rates without and with supervision, over all lines that have gold links."""
    text, gold_file, base = files_of(name, options)
    pairs, gold = list(read_parallel(text)), read_gold(gold_file, base=base)
    annotated = pairs[: len(gold)]
    unsupervised = tp.Aligner.train(pairs, device=options.device)
    folds, found, times = folds_of(annotated, options.folds), {}, []
    for fold in range(options.folds):
        shown = [[] if own == fold else line for line, own in zip(gold, folds, strict=True)]
        run = once(partial(unsupervised.supervised, pairs, shown, seed=options.seed))
        scored = [line for line, own in enumerate(folds) if own == fold]
        found.update(zip(scored, run.result.align(pairs[line] for line in scored), strict=True))
        times.append(run.cpu_seconds)
    before = accuracy(unsupervised.align(annotated), gold)
    after = accuracy((found[line] for line in range(len(gold))), gold)
    report(f"{name}, unsupervised", str(before))
    report(f"{name}, {options.folds} folds", f"{after}; {statistics.mean(times):.1f} CPU s a fold")
    return 100 * before.error_rate, 100 * after.error_rate


def error_rates(options):
    rates = {name: cross_validate(name, options) for name in options.languages}
    if rates.keys() >= set(LANGUAGES):
        before, after = map(statistics.mean, zip(*map(rates.get, LANGUAGES), strict=True))
        figure = f"{after:.1f}, {before - after:.1f} under {before:.1f}"
        report("mean AER on XL-WA", figure, "4 under")


def times(options):
    """The whole command on all gold links, start-up included. Nothing is scored."""
    for name in options.languages:
        text, gold_file, base = files_of(name, options)
        settings = f"--gold-base={base}", f"--seed={options.seed}", f"--device={options.device}"
        run = command("align", text, "--supervise", gold_file, *settings)
        report(f"{name}, align --supervise", f"{run}, {run.cpu_seconds:.1f} CPU s", "60 s")


def main():
    parts = {"aer": error_rates, "time": times}
    parser = arguments(__doc__, needs_data=True)
    parser.add_argument("--only", choices=parts)
    parser.add_argument("--languages", nargs="+", default=LANGUAGES, help="Hansards is one too")
    parser.add_argument("--folds", type=int, default=5)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    for name in [options.only] if options.only else parts:
        parts[name](options)


if __name__ == "__main__":
    main()
