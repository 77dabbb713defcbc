"""`train --fan-out 2` beside the default: BLEU, speed, and how many test lines use a gap.

Weights are tuned on `dev` and scored on `test`. Times are CPU seconds, so run it with
OMP_NUM_THREADS=1 for one-core figures. Translating is timed after one sentence has loaded the
language model and the compiled loops.
"""

import tempfile
from pathlib import Path

import measure
from sacrebleu.metrics import BLEU
from sacrebleu.significance import PairedTest

from tensorparse.formats.text import read_lines
from tensorparse.translation.translator import Translator

LANGUAGES = {"multi30k": ("en", "de"), "europarl": ("fr", "en")}


def train(corpus, fan_out, model):
    folder = ARGS.data / corpus
    words = [folder / f"train.{language}.gz" for language in LANGUAGES[corpus]]
    for language in LANGUAGES[corpus]:
        words += ["--dev", folder / f"dev.{language}"]
    words += ["--fan-out", fan_out, "--device", ARGS.device, "--output", model]
    run = measure.command("train", *words)
    figure = f"{run.cpu_seconds:.0f} s, peak {run.peak_bytes / 1e9:.1f} GB"
    measure.report(f"{corpus}, fan-out {fan_out}: training", figure)


def translate(title, model, sentences):
    translator = Translator.load(model, ARGS.device)
    translator.translate(sentences[:1])
    run = measure.once(lambda: translator.kbest(sentences), ARGS.device)
    rate = len(sentences) / run.cpu_seconds
    measure.report(title, f"{rate:.1f} sentences/s, peak {run.peak_bytes / 1e9:.1f} GB")
    return [best for best, *_ in run.result]


def compare(corpus, models):
    sentences, references = (
        list(read_lines(ARGS.data / corpus / f"test.{language}")) for language in LANGUAGES[corpus]
    )
    found = {}
    for fan_out in 1, 2:
        model = models / f"{corpus}.{fan_out}"
        if not model.exists():
            train(corpus, fan_out, model)
        found[fan_out] = translate(f"{corpus}, fan-out {fan_out}: translating", model, sentences)

    systems = [(str(fan_out), [best.text for best in own]) for fan_out, own in found.items()]
    metrics = {"BLEU": BLEU(tokenize="none", force=True, references=[references])}
    _, results = PairedTest(systems, metrics, None, test_type="bs", n_samples=1000)()
    without, with_gaps = results["BLEU"]
    figure = f"{without.score:.2f} and {with_gaps.score:.2f}, p = {with_gaps.p_value:.2f}"
    measure.report(f"{corpus}: BLEU with fan-out 1 and 2, by a paired bootstrap", figure)

    places = {"": ["InputGap", "OutputGap"], " in the input": ["InputGap"]}
    places[" in the output"] = ["OutputGap"]
    for place, names in places.items():
        lines = sum(any(best.features.get(name) for name in names) for best in found[2])
        figure = f"{lines} of {len(sentences)}, {lines / len(sentences):.1%}"
        measure.report(f"{corpus}: best multitrees with a gap{place}", figure)


if __name__ == "__main__":
    parser = measure.arguments(__doc__)
    parser.add_argument("corpus", nargs="*", help=f"any of {', '.join(LANGUAGES)}; all by default")
    parser.add_argument(
        "--models", type=Path, help="keep the models here as CORPUS.FAN_OUT, and reuse those found"
    )
    ARGS = parser.parse_args()
    if ARGS.data is None or not set(ARGS.corpus) <= set(LANGUAGES):
        parser.error(f"give --data, and any of {', '.join(LANGUAGES)}")
    with tempfile.TemporaryDirectory() as scratch:
        for name in ARGS.corpus or LANGUAGES:
            compare(name, ARGS.models or Path(scratch))
