"""`train --syntactic` beside the default: BLEU, speed, and what the best multitrees are made of.

The treebank is GUM's, and English is the first component of a syntactic model, also where it is the
output. Weights are tuned on `dev` and scored on `test`. Times are CPU seconds, so run it with
OMP_NUM_THREADS=1 for one-core figures. Translating is timed after a few sentences have loaded the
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
#: For each model, its further options. None stands for the default recipe.
MODELS = {"default": None, "syntactic": [], "without-t5": ["--iterations", 0]}


def components(corpus, name):
    """The languages in the model's order."""
    languages = LANGUAGES[corpus]
    if MODELS[name] is None:
        return languages
    return sorted(languages, key=lambda language: language != "en")


def train(corpus, name, model):
    folder, languages = ARGS.data / corpus, components(corpus, name)
    words = [folder / f"train.{language}.gz" for language in languages]
    for language in languages:
        words += ["--dev", folder / f"dev.{language}"]
    words += ["--inputs", 1 + languages.index(LANGUAGES[corpus][0])]
    if MODELS[name] is not None:
        words += [
            "--treebank",
            ARGS.data / "treebanks" / "gum.ptb.gz",
            "--syntactic",
            *MODELS[name],
        ]
    run = measure.command("train", *words, "--device", ARGS.device, "--output", model)
    figure = f"{run.cpu_seconds:.0f} s, peak {run.peak_bytes / 1e9:.1f} GB"
    measure.report(f"{corpus}, {name}: training", figure)


def translate(corpus, name, model, sentences):
    source = components(corpus, name).index(LANGUAGES[corpus][0])
    rows = [(None, sentence) if source else (sentence, None) for sentence in sentences]
    translator = Translator.load(model, ARGS.device)
    translator.translate(rows[:30])
    run = measure.once(lambda: translator.kbest(rows, trees=True), ARGS.device)
    figure = f"{len(rows) / run.cpu_seconds:.1f} sentences/s, peak {run.peak_bytes / 1e9:.1f} GB"
    measure.report(f"{corpus}, {name}: translating", figure)
    found = [best for best, *_ in run.result]
    describe(f"{corpus}, {name}", found, source)
    return [best.text for best in found]


def describe(title, found, source):
    def share(what, part, whole):
        measure.report(f"{title}: {what}", f"{part:,} of {whole:,}, {part / whole:.1%}")

    def has_gap(tree):
        return any(len(array) > 1 for node in tree.nodes() for array in node.arrays)

    share("lines with a gap", sum(has_gap(best.tree) for best in found), len(found))
    share("lines with no glue", sum("Glue" not in best.features for best in found), len(found))
    nodes = [node for best in found for node in best.tree.nodes()]
    if any("λ" in node.label for node in nodes):
        backed_off = sum(len(node.words(source)) for node in nodes if node.label == ("X", "X"))
        words = sum(len(best.tree.words(source)) for best in found)
        share("input words left to the back-off", backed_off, words)


def compare(corpus, models):
    sentences, references = (
        list(read_lines(ARGS.data / corpus / f"test.{language}")) for language in LANGUAGES[corpus]
    )
    others, outputs = ARGS.against or ["default"], {}
    for name in [*others, "syntactic"]:
        model = models / f"{corpus}.{name}"
        if not model.exists():
            train(corpus, name, model)
        outputs[name] = translate(corpus, name, model, sentences)

    metrics = {"BLEU": BLEU(tokenize="none", force=True, references=[references])}
    for other in others:
        systems = [(name, outputs[name]) for name in (other, "syntactic")]
        _, results = PairedTest(systems, metrics, None, test_type="bs", n_samples=1000)()
        first, second = results["BLEU"]
        figure = f"{first.score:.2f} and {second.score:.2f}, p = {second.p_value:.3f}"
        measure.report(f"{corpus}: BLEU of {other} and syntactic, by a paired bootstrap", figure)


if __name__ == "__main__":
    parser = measure.arguments(__doc__, needs_data=True)
    parser.add_argument("corpus", nargs="*", help=f"any of {', '.join(LANGUAGES)}; all by default")
    parser.add_argument(
        "--models", type=Path, help="keep the models here as CORPUS.NAME, and reuse those found"
    )
    parser.add_argument(
        "--against", action="append", choices=["default", "without-t5"], help="may be repeated"
    )
    ARGS = parser.parse_args()
    if not set(ARGS.corpus) <= set(LANGUAGES):
        parser.error(f"the corpora are {', '.join(LANGUAGES)}")
    with tempfile.TemporaryDirectory() as scratch:
        for corpus in ARGS.corpus or LANGUAGES:
            compare(corpus, ARGS.models or Path(scratch))
