"""Whole commands on text of ordinary length and size: Europarl, French to English.

    align        the 9,000 pairs, beside eflomal
    large-align  300,000 pairs, made of copies whose rarer words are renamed
    long-pair    one pair of 5,000 words a side
    train        the 9,000 pairs with two passes of tuning, and BLEU on `test`
    large-train  90,000 pairs made of such copies
    translate    Europarl's `test` with that model
    hiero        hiero-bn-en's 100 sentences, from a grammar and an ARPA file: the median of 3 runs
    model-size   the memory that a language model of 90,000 such lines takes in use (Linux)
    processes    `train` on two processes of one thread, against one

Times include start-up. The first run on a machine also compiles the fused loops, so a short run
comes before the timed ones, unless `--compiled` says that one has been made. Each version's
Python is compiled to bytecode first, as installing it would do.
"""

import compileall
import importlib.util
import os
import tempfile
from collections import Counter
from itertools import chain, cycle, islice
from pathlib import Path

import psutil
from measure import arguments, command, in_fresh_process, once, report
from sacrebleu.metrics import BLEU
from scale_out import torchrun

import tensorparse
from tensorparse.formats.text import read_lines
from tensorparse.translation.translator import Translator

LANGUAGES = "fr", "en"
PAIRS = 9000
#: In each copy, all but this many of a language's most frequent words get a new name.
SHARED_WORDS = 2000


def sentences(language):
    return list(map(str.split, read_lines(ARGS.data / "europarl" / f"train.{language}.gz")))


def write_text(name, lines_of):
    """A file for each language, of the lists of words that `lines_of(language)` gives."""
    paths = [ARGS.folder / f"{name}.{language}" for language in LANGUAGES]
    for path, language in zip(paths, LANGUAGES, strict=True):
        with open(path, "w", encoding="utf-8") as file:
            file.writelines(" ".join(words) + "\n" for words in lines_of(language))
    return paths


def copies(pairs):
    """So many pairs. The vocabulary grows with each copy, faster than that of real text does."""

    def lines_of(language):
        lines = sentences(language)
        shared = dict(Counter(chain.from_iterable(lines)).most_common(SHARED_WORDS))
        for number, words in enumerate(islice(cycle(lines), pairs)):
            copy = number // len(lines)
            yield [word if not copy or word in shared else f"{word}_{copy}" for word in words]

    return write_text(f"copies-{pairs}", lines_of)


def training_arguments(pairs, model, passes=2):
    dev = [word for x in LANGUAGES for word in ("--dev", ARGS.data / "europarl" / f"dev.{x}")]
    output = "--output", ARGS.folder / model, "--overwrite"
    return "train", *copies(pairs), *(dev if passes else ()), "--passes", passes, *output


def versions():
    """This one, and the release to compare with: a name for each, and its folder."""
    found = [] if ARGS.only_beside else [("tensorparse", None)]
    return found + ([(ARGS.beside.name, ARGS.beside)] if ARGS.beside else [])


def run(*words, release=None):
    return command(*words, "--device", ARGS.device, release=release)


def align():
    ours = run("align", *(paths := copies(PAIRS)))
    report(f"align, {PAIRS:,} pairs", str(ours))
    if importlib.util.find_spec("eflomal"):
        import eflomal

        def links():
            sides = ([line.lower() for line in read_lines(path)] for path in paths)
            files = {f"links_filename_{x}": str(ARGS.folder / x) for x in ("fwd", "rev")}
            eflomal.Aligner().align(*sides, **files)

        theirs = once(links).seconds
        figure = f"{theirs:.1f} s; ours takes {ours.seconds / theirs:.2f} of that"
        report("eflomal's defaults, both directions, not symmetrized", figure, "0.5, then 0.25")


def growth(title, pairs, words_for):
    small, large = run(*words_for(PAIRS)), run(*words_for(pairs))
    ratio = (large.seconds / pairs) / (small.seconds / PAIRS)
    report(f"{title}, {PAIRS:,} pairs", str(small))
    report(f"{title}, {pairs:,} pairs", f"{large}; {ratio:.2f} times the time a pair", "4 GB; 1.3")


def large_align():
    growth("align", ARGS.pairs or 300_000, lambda pairs: ("align", *copies(pairs)))


def large_train():
    growth("train", ARGS.pairs or 90_000, lambda pairs: training_arguments(pairs, "large"))


def long_pair():
    paths = write_text("long", lambda language: [islice(chain(*sentences(language)), 5000)])
    report("align, one pair of 5,000 words a side", str(run("align", *paths)), "15 s")


def train():
    for name, release in versions():
        report(f"train, {name}", str(run(*training_arguments(PAIRS, name), release=release)), "1/5")


def translate():
    """Every version translates with the model of the oldest, so that their scores compare.

    This version first saves that model in its own format, as its `train` would have.
    """
    europarl = ARGS.data / "europarl"
    model = ARGS.folder / versions()[-1][0]
    if not model.exists():
        run(*training_arguments(PAIRS, model.name), release=versions()[-1][1])
    Translator.load(model).save(ARGS.folder / "saved-again", overwrite=True)
    references = list(read_lines(europarl / "test.en"))
    for name, release in versions():
        own = model if release else ARGS.folder / "saved-again"
        found = run("translate", own, europarl / "test.fr", "--scores", release=release)
        texts, total = texts_and_total_score(found.result)
        bleu = BLEU(tokenize="none", force=True).corpus_score(texts, [references]).score
        figure = f"{found}; scores sum to {total:.2f}; BLEU {bleu:.1f}"
        report(f"translate, Europarl, {name}", figure, "1/2")


def hiero():
    folder = ARGS.data / "hiero-bn-en"
    words = [folder / "grammar.gz", folder / "source.txt", "--weights", folder / "weights"]
    words += ["--lm", folder / "lm.arpa.gz", "--glue", "--max-span", 10, "--pass-through"]
    for name, release in versions():
        runs = [run("translate", *words, "--scores", release=release) for _ in range(3)]
        median = sorted(runs, key=lambda found: found.seconds)[1]
        _, total = texts_and_total_score(median.result)
        report(f"translate, hiero-bn-en, {name}", f"{median}; scores sum to {total:.2f}", "1/2")


def texts_and_total_score(output):
    lines = [line.rpartition(" ||| ") for line in output.splitlines()]
    return [text for text, *_ in lines], sum(float(score) for *_, score in lines)


def memory_in_use(path, text):
    """What loading a model and scoring a text adds: private bytes, and those of mapped files."""
    model_class, process = tensorparse.LanguageModel, psutil.Process()
    before = process.memory_info()
    model = model_class.load(path)
    model.log10_prob(read_lines(text))
    after = process.memory_info()
    in_files = after.shared - before.shared
    return after.rss - before.rss - in_files, in_files


def model_size():
    _, english = copies(ARGS.pairs or 90_000)
    model = tensorparse.LanguageModel.train(read_lines(english))
    model.save(path := ARGS.folder / "english.safetensors")
    private, in_files = in_fresh_process(memory_in_use, path, ARGS.data / "europarl" / "test.en")
    figure = f"{private / 1e6:.0f} MB, and {in_files / 1e6:.0f} MB of mapped pages"
    report(f"{model}, a file of {path.stat().st_size / 1e6:.0f} MB", figure)


def processes():
    times, cpu_times = [], []
    for count in 1, 2:
        before = os.times()
        words = *training_arguments(PAIRS, f"shared-{count}"), "--device", ARGS.device
        times.append(once(lambda: torchrun(count, "-m", "tensorparse", *words)).seconds)  # noqa: B023
        after = os.times()
        user = after.children_user - before.children_user
        cpu_times.append(user + after.children_system - before.children_system)
    figure = f"{times[0]:.1f} s against {times[1]:.1f} s: {times[0] / times[1]:.2f} times"
    report("train, one process against two, start-up included", figure, "1.7 times")
    report("the same in CPU time", f"{cpu_times[0]:.1f} s against {cpu_times[1]:.1f} s")


WORK = {
    "align": align,
    "large-align": large_align,
    "long-pair": long_pair,
    "train": train,
    "large-train": large_train,
    "translate": translate,
    "hiero": hiero,
    "model-size": model_size,
    "processes": processes,
}

if __name__ == "__main__":
    parser = arguments(__doc__)
    parser.add_argument("work", nargs="*", help=f"any of {', '.join(WORK)}; all by default")
    parser.add_argument("--pairs", type=int, help="another size for the large runs")
    parser.add_argument("--folder", type=Path, help="keep the texts and the models here")
    parser.add_argument("--only-beside", action="store_true", help="time the release alone")
    parser.add_argument("--compiled", action="store_true", help="leave out the short first run")
    ARGS = parser.parse_args()
    if ARGS.data is None or not set(ARGS.work) <= set(WORK):
        parser.error(f"give --data, and any of {', '.join(WORK)}")
    for _, release in versions():
        compileall.compile_dir(release or Path(tensorparse.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as temporary:
        if ARGS.folder is None:
            ARGS.folder = Path(temporary)
        os.makedirs(ARGS.folder, exist_ok=True)
        if not ARGS.compiled:
            run(*training_arguments(1000, "first", passes=1))
        for name in ARGS.work or WORK:
            WORK[name]()
