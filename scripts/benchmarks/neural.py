"""What `train --neural` adds to the default model, and what each of its two networks adds alone.

All weights are tuned on `dev`, and scored on `test` by sacrebleu. The interval of a gain and its p
come from a paired bootstrap over the lines. Times are CPU seconds of this process, so run it with
OMP_NUM_THREADS=1 for one-core figures.
"""

import tempfile
from dataclasses import replace

import measure
import numpy as np
from sacrebleu.metrics import BLEU

from tensorparse.formats.parallel import read_parallel
from tensorparse.translation.neural.networks import (
    PRODUCTION_FEATURE,
    anchoring_for,
)
from tensorparse.translation.neural.tuning import NetworkTuner
from tensorparse.translation.translator import Translator

CORPORA = {"multi30k": ["en", "de"], "tanaka": ["ja", "en"], "europarl": ["fr", "en"]}
TARGETS = {"multi30k": "2 BLEU more, 8 sentences/s"}
RESAMPLINGS = 2000
METRIC = BLEU(tokenize="none", force=True)


def read(corpus, part):
    suffix = ".gz" if part == "train" else ""
    files = [ARGS.data / corpus / f"{part}.{language}{suffix}" for language in CORPORA[corpus]]
    return list(read_parallel(files))


def line_counts(hypotheses, references):
    """For each line: both lengths, and the matches and the totals of each order."""
    pairs = zip(hypotheses, references, strict=True)
    scores = [METRIC.corpus_score([hypothesis], [[reference]]) for hypothesis, reference in pairs]
    return np.array([[one.sys_len, one.ref_len, *one.counts, *one.totals] for one in scores])


def bleu(counts):
    length, reference_length, *ngrams = counts.sum(0).tolist()
    return BLEU.compute_bleu(ngrams[:4], ngrams[4:], length, reference_length).score


def gain(counts, default_counts):
    draws = np.random.default_rng(0).integers(len(counts), size=(RESAMPLINGS, len(counts)))
    gains = np.array([bleu(counts[lines]) - bleu(default_counts[lines]) for lines in draws])
    low, high = np.percentile(gains, [2.5, 97.5])
    p = (1 + (gains <= 0).sum()) / (1 + RESAMPLINGS)
    change = bleu(counts) - bleu(default_counts)
    return f"{bleu(counts):.1f} BLEU, {change:+.1f} ({low:+.1f} to {high:+.1f}), p = {p:.4f}"


def train(corpus, checkpoints, neural):
    return Translator.train(
        read(corpus, "train"),
        read(corpus, "dev"),
        neural=neural,
        checkpoints=checkpoints,
        device=ARGS.device,
        report=lambda line: print(f"  {line}", flush=True),
    )


def scorer_alone(translator, sentences):
    """The best translations of the search, which the model of the output has no part in."""
    model, networks = translator._model, translator._networks[0]
    anchoring = anchoring_for(model, 0, sentences)
    lists = networks.search(anchoring, model.output_models((0,)), sentences, k=1)
    return [best[0].text for best in lists]


def output_model_alone(translator, dev, sentences):
    """The default model's search, and final weights that are tuned for it."""
    model, networks = translator._model, translator._networks[0]
    networks = replace(networks, search_weights=model.weights[(0,)] | {PRODUCTION_FEATURE: 0.0})
    networks, _ = NetworkTuner(model, 0, dev).tune_final(networks)
    return Translator(model, {0: networks}).translate(sentences)


def compare(corpus, checkpoints):
    default = measure.once(lambda: train(corpus, checkpoints, neural=False), ARGS.device)
    # This run finds the default model's steps in the checkpoints.
    neural = measure.once(lambda: train(corpus, checkpoints, neural=True), ARGS.device)
    figure = f"{default.cpu_seconds:.0f} s, and {neural.cpu_seconds:.0f} s for the networks"
    figure += f", {neural.peak_bytes / 1e9:.1f} GB"
    measure.report(f"{corpus}, training", figure, "2,400 s on two cores" * (corpus in TARGETS))

    test = read(corpus, "test")
    sentences, references = [row[0] for row in test], [" ".join(row[1]) for row in test]
    run = measure.once(lambda: default.result.translate(sentences), ARGS.device)
    baseline = line_counts(run.result, references)
    figure = f"{bleu(baseline):.1f} BLEU, {len(test) / run.cpu_seconds:.1f} sentences/s"
    measure.report(f"{corpus}, default", figure)

    run = measure.once(lambda: neural.result.translate(sentences), ARGS.device)
    figure = gain(line_counts(run.result, references), baseline)
    figure += f", {len(test) / run.cpu_seconds:.1f} sentences/s"
    measure.report(f"{corpus}, both networks", figure, TARGETS.get(corpus, "a gain"))
    found = scorer_alone(neural.result, sentences)
    measure.report(
        f"{corpus}, production scorer alone", gain(line_counts(found, references), baseline)
    )
    found = output_model_alone(neural.result, read(corpus, "dev"), sentences)
    measure.report(f"{corpus}, output model alone", gain(line_counts(found, references), baseline))


if __name__ == "__main__":
    parser = measure.arguments(__doc__, needs_data=True)
    parser.add_argument("corpus", nargs="*", help=f"any of {', '.join(CORPORA)}; all by default")
    parser.add_argument("--checkpoints", help="keep the steps here; times then leave them out")
    ARGS = parser.parse_args()
    if not set(ARGS.corpus) <= set(CORPORA):
        parser.error(f"the corpora are {', '.join(CORPORA)}")
    for name in ARGS.corpus or CORPORA:
        with tempfile.TemporaryDirectory() as temporary:
            compare(name, ARGS.checkpoints or temporary)
