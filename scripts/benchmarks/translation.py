"""BLEU, time and memory of the whole recipe. Weights are tuned on `dev` and scored on `test`.

    multi30k, tanaka   the full corpora, beside cdec's figures
    three              one model of English, French and German, beside two-language models
    ablations          what T2, T5, the language model and tuning each add

Times are CPU seconds of this process, so run it with OMP_NUM_THREADS=1 for one-core figures.
"""

from itertools import islice

import measure
from sacrebleu.metrics import BLEU

from tensorparse.formats.parallel import read_parallel
from tensorparse.translation.translator import Translator


def read(corpus, part, languages, lines=None):
    suffix = ".gz" if part == "train" else ""
    files = [ARGS.data / corpus / f"{part}.{language}{suffix}" for language in languages]
    return list(islice(read_parallel(files), lines))


def train(corpus, languages, lines=None, **settings):
    def work():
        return Translator.train(
            read(corpus, "train", languages, lines),
            read(corpus, "dev", languages, ARGS.dev_lines),
            checkpoints=ARGS.checkpoints,
            device=ARGS.device,
            report=lambda line: print(f"  {line}", flush=True),
            **{"passes": ARGS.passes} | settings,
        )

    return measure.once(work, ARGS.device)


def score(title, translator, corpus, languages, inputs=(0,), target=""):
    test = read(corpus, "test", languages)
    rows = [tuple(x if d in inputs else None for d, x in enumerate(row)) for row in test]
    run = measure.once(lambda: translator.kbest(rows), ARGS.device)
    lists, rate = run.result, len(rows) / run.cpu_seconds
    source = "+".join(languages[d] for d in inputs)
    for place, d in enumerate(d for d in range(len(languages)) if d not in inputs):
        hypotheses = [" ".join(best[0].outputs[place]) for best in lists]
        references = [" ".join(row[d]) for row in test]
        bleu = BLEU(tokenize="none", force=True).corpus_score(hypotheses, [references], 1000)
        figure = f"{bleu.format(1, score_only=True)} BLEU, {rate:.1f} sentences/s"
        measure.report(f"{title}, {source} to {languages[d]}", figure, target)


def whole(corpus, languages, target):
    run = train(corpus, languages)
    translator, figure = run.result, f"{run.cpu_seconds:.0f} s, {run.peak_bytes / 1e9:.1f} GB"
    measure.report(f"{corpus}, training", figure, "1,200 s, 8 GB")
    if ARGS.save:
        translator.save(ARGS.save)
    score(corpus, translator, corpus, languages, target=target)


def three():
    languages = ["en", "fr", "de"]
    translator = train("multi30k", languages, ARGS.lines).result
    for inputs in ((0,), (0, 1)):
        score("three languages", translator, "multi30k", languages, inputs)
    for languages in (["en", "de"], ["en", "fr"], ["fr", "de"]):
        translator = train("multi30k", languages, ARGS.lines).result
        score("two languages", translator, "multi30k", languages)


def ablations():
    variants = {
        "defaults": {},
        "no tuning": {"passes": 0},
        "no T5": {"iterations": 0},
        "no language model": {"order": 0},
        "with T2": {"treebank": ARGS.data / "treebanks" / "ewt-dev.conllu.gz"},
    }
    for title, settings in variants.items():
        translator = train("multi30k", ["en", "de"], ARGS.lines, **settings).result
        score(title, translator, "multi30k", ["en", "de"])


WORK = {
    "multi30k": lambda: whole("multi30k", ["en", "de"], "33.1 BLEU, 8 sentences/s"),
    "tanaka": lambda: whole("tanaka", ["ja", "en"], "27.2 BLEU"),
    "three": three,
    "ablations": ablations,
}

if __name__ == "__main__":
    parser = measure.arguments(__doc__)
    parser.add_argument("work", nargs="*", help=f"any of {', '.join(WORK)}; all by default")
    parser.add_argument("--lines", type=int, default=5000, help="for three and ablations")
    parser.add_argument("--dev-lines", type=int, help="tune on the first lines of dev only")
    parser.add_argument("--passes", type=int, default=4, help="of tuning")
    parser.add_argument("--checkpoints", help="keep the steps here; times then leave them out")
    parser.add_argument("--save", help="write the model of multi30k or tanaka here")
    ARGS = parser.parse_args()
    if ARGS.data is None or not set(ARGS.work) <= set(WORK):
        parser.error(f"give --data, and any of {', '.join(WORK)}")
    for name in ARGS.work or WORK:
        WORK[name]()
