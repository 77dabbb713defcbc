"""Agreement of the scores with the raters of ted-mqm, and their speed.

A trained grammar learns from the translations of the other talks, or from Multi30k's independent
descriptions of its pictures. Training sees no rating.
"""

import csv
from collections import defaultdict
from itertools import combinations

import numpy as np
import sacrebleu
from measure import arguments, compare, once, report

import tensorparse as tp
from tensorparse.formats.text import read_lines

RESAMPLES = 5000


def agreements(rows, scores):
    """For each segment: the pairs of translations ordered as the raters did, and all its pairs."""
    segments = defaultdict(list)
    for row, value in zip(rows, scores, strict=True):
        segments[row["talk"], row["segment"]].append((row["hypothesis"], float(row["mqm"]), value))
    counts = []
    for rated in segments.values():
        signs = [
            np.sign(a[1] - b[1]) * np.sign(a[2] - b[2])
            for a, b in combinations(rated, 2)
            if a[0] != b[0] and a[1] != b[1]
        ]
        counts.append(((sum(signs) + len(signs)) / 2, len(signs)))
    return np.array(counts)


def report_agreement(name, counts, baseline):
    """With 95% intervals from resampling segments, the same ones for every metric."""
    draws = np.random.default_rng(0).integers(len(counts), size=(RESAMPLES, len(counts)))

    def summary(right, sign):
        low, high = np.quantile(right[draws].sum(1) / counts[draws, 1].sum(1), [0.025, 0.975])
        return f"{right.sum() / counts[:, 1].sum():{sign}.3f} [{low:{sign}.3f}, {high:{sign}.3f}]"

    difference = summary(counts[:, 0] - baseline[:, 0], "+")
    report(name, f"{summary(counts[:, 0], '')}, against chrF {difference}")


def translations(rows):
    """For each segment, its different translations, the two references included."""
    segments = defaultdict(dict)
    for row in rows:
        for column in "reference", "hypothesis", "other_reference":
            segments[row["talk"], row["segment"]][row[column]] = None
    return [list(texts) for texts in segments.values()]


def scored(rows, model, measure, device):
    """The measured run, whose result is the score of each row."""
    score = tp.score  # The modules are imported here, before the clock starts.
    hypotheses = [row["hypothesis"] for row in rows]
    references = [row["reference"] for row in rows]
    return once(
        lambda: score(hypotheses, references, model, measure=measure, device=device).lines, device
    )


def main():
    parser = arguments(__doc__)
    parser.add_argument("--captions", type=int, default=10_000, help="pictures to train on")
    parser.add_argument("--only", choices=["default", "edit-distance", "talks", "captions"])
    options = parser.parse_args()
    if options.data is None:
        parser.error("give --data")
    lines = read_lines(options.data / "ted-mqm" / "zh-en.tsv")
    rows = list(csv.DictReader(lines, delimiter="\t", quoting=csv.QUOTE_NONE))
    chrf = sacrebleu.CHRF()
    baseline = agreements(
        rows, [chrf.sentence_score(row["hypothesis"], [row["reference"]]).score for row in rows]
    )
    report_agreement("chrF", baseline, baseline)

    def report_run(name, run):
        report_agreement(name, agreements(rows, run.result), baseline)
        distinct = len({(row["hypothesis"], row["reference"]) for row in rows})
        report("  pairs/s, counting repeated pairs once", f"{distinct / run.seconds:.0f}")

    for name, measure in ("default", "inside"), ("edit-distance", "edit-distance"):
        if options.only in (None, name):
            runs = compare(name, scored, rows, None, measure, options.device, beside=options.beside)
            report_run(name, runs[0])
    if options.only in (None, "talks"):
        scores = {}
        for talk in sorted({row["talk"] for row in rows}):
            own = [row for row in rows if row["talk"] == talk]
            others = translations(row for row in rows if row["talk"] != talk)
            grammar = tp.ParaphraseGrammar.train(others, device=options.device)
            run = scored(own, grammar, "inside", options.device)
            scores |= zip(map(id, own), run.result, strict=True)
            held_out = dict.fromkeys((row["reference"], row["other_reference"]) for row in own)
            report(f"  {talk}, one reference given the other", str(grammar.likelihood(held_out)))
        counts = agreements(rows, [scores[id(row)] for row in rows])
        report_agreement("trained on the other talks", counts, baseline)
    if options.only in (None, "captions"):
        files = sorted((options.data / "multi30k").glob("captions.*"))
        pictures = list(zip(*map(read_lines, files), strict=True))
        grammar = tp.ParaphraseGrammar.train(
            pictures[:-500][: options.captions], device=options.device
        )
        report("  the last 500 pictures", str(grammar.likelihood(pictures[-500:])))
        report_run("trained on captions", scored(rows, grammar, "inside", options.device))


if __name__ == "__main__":
    main()
