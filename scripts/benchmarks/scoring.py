"""Agreement of the scores with the raters of ted-mqm, and their speed.

A trained grammar learns from the translations of the other talks, or from Multi30k's independent
descriptions of its pictures. Training sees no rating.
"""

import csv
from collections import defaultdict
from itertools import combinations
from typing import NamedTuple

import numpy as np
import sacrebleu
from measure import arguments, compare, once, report

import tensorparse as tp
from tensorparse.formats.text import read_lines

RESAMPLES = 5000
HELD_OUT_PICTURES = 500


class Rated(NamedTuple):
    """A translation, with what the raters and what a metric gave it."""

    text: str
    rating: float
    score: float


class Agreement(NamedTuple):
    """For each segment, counts of the pairs of its translations that the raters tell apart."""

    agreeing: np.ndarray  # those that the metric orders as they do; its ties count half
    pairs: np.ndarray


def agreements(rows, scores):
    segments = defaultdict(list)
    for row, score in zip(rows, scores, strict=True):
        rated = Rated(row["hypothesis"], float(row["mqm"]), score)
        segments[row["talk"], row["segment"]].append(rated)
    agreeing, pairs = [], []
    for segment in segments.values():
        # 1 where the metric agrees, -1 where it disagrees, and 0 where it has a tie.
        signs = [
            np.sign(first.rating - second.rating) * np.sign(first.score - second.score)
            for first, second in combinations(segment, 2)
            if first.text != second.text and first.rating != second.rating
        ]
        agreeing.append((sum(signs) + len(signs)) / 2)
        pairs.append(len(signs))
    return Agreement(np.array(agreeing), np.array(pairs))


def report_agreement(name, agreement, baseline):
    """With 95% intervals from resampling segments, the same ones for every metric."""
    segments = len(agreement.pairs)
    draws = np.random.default_rng(0).integers(segments, size=(RESAMPLES, segments))

    def summary(counts, style):
        share = counts.sum() / agreement.pairs.sum()
        resampled = counts[draws].sum(1) / agreement.pairs[draws].sum(1)
        low, high = np.quantile(resampled, [0.025, 0.975])
        return f"{share:{style}} [{low:{style}}, {high:{style}}]"

    difference = summary(agreement.agreeing - baseline.agreeing, "+.3f")
    report(name, f"{summary(agreement.agreeing, '.3f')}, against chrF {difference}")


def translations(rows):
    """For each segment, its different translations, the two references included."""
    segments = defaultdict(list)
    for row in rows:
        texts = [row["reference"], row["hypothesis"], row["other_reference"]]
        segments[row["talk"], row["segment"]] += texts
    return [list(dict.fromkeys(texts)) for texts in segments.values()]


def scored(rows, model, measure, device):
    """The measured run, whose result is the score of each row."""
    score = tp.score  # The modules are imported here, before the clock starts.
    hypotheses = [row["hypothesis"] for row in rows]
    references = [row["reference"] for row in rows]
    return once(
        lambda: score(hypotheses, references, model, measure=measure, device=device).lines, device
    )


def scored_under_other_talks(rows, device):
    """The score of each row, under a grammar from all talks but its own."""
    scores = [None] * len(rows)
    for talk in sorted({row["talk"] for row in rows}):
        places = [place for place, row in enumerate(rows) if row["talk"] == talk]
        talk_rows = [rows[place] for place in places]
        others = translations(row for row in rows if row["talk"] != talk)
        grammar = tp.ParaphraseGrammar.train(others, device=device)
        run = scored(talk_rows, grammar, "inside", device)
        for place, score in zip(places, run.result, strict=True):
            scores[place] = score
        held_out = dict.fromkeys((row["reference"], row["other_reference"]) for row in talk_rows)
        report(f"  {talk}, one reference given the other", str(grammar.likelihood(held_out)))
    return scores


def grammar_from_captions(options):
    files = sorted((options.data / "multi30k").glob("captions.*"))
    pictures = list(zip(*map(read_lines, files), strict=True))
    training, held_out = pictures[:-HELD_OUT_PICTURES], pictures[-HELD_OUT_PICTURES:]
    grammar = tp.ParaphraseGrammar.train(training[: options.captions], device=options.device)
    report(f"  the last {HELD_OUT_PICTURES} pictures", str(grammar.likelihood(held_out)))
    return grammar


def main():
    parser = arguments(__doc__, needs_data=True)
    parser.add_argument("--captions", type=int, default=10_000, help="pictures to train on")
    parser.add_argument("--only", choices=["default", "edit-distance", "talks", "captions"])
    options = parser.parse_args()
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
        scores = scored_under_other_talks(rows, options.device)
        report_agreement("trained on the other talks", agreements(rows, scores), baseline)
    if options.only in (None, "captions"):
        grammar = grammar_from_captions(options)
        report_run("trained on captions", scored(rows, grammar, "inside", options.device))


if __name__ == "__main__":
    main()
