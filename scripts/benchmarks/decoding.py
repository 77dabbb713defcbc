"""Language models beside lmplz's, and the decoder beside cdec on hiero-bn-en."""

from functools import partial
from pathlib import Path

import torch
from measure import arguments, command, once, report

import tensorparse as tp
from tensorparse.formats.text import read_lines, split_lines

#: For a corpus and a language, the perplexity on its test set of the 4-gram model from lmplz.
LMPLZ_PERPLEXITIES = {("multi30k", "de"): 53.8, ("tanaka", "en"): 21.9}


def language_models(data: Path, device: torch.device) -> None:
    for (corpus, side), lmplz in LMPLZ_PERPLEXITIES.items():
        text = list(read_lines(data / corpus / f"train.{side}.gz"))
        run = once(partial(tp.LanguageModel.train, text, order=4, device=device), device)
        report(f"{corpus} {side}: estimating a 4-gram model", f"{run.seconds:.2f} s")
        perplexity = run.result.perplexity(read_lines(data / corpus / f"test.{side}"))
        report(f"{corpus} {side}: perplexity on test", f"{perplexity:.2f}", f"{lmplz} within 1%")


def agreement(folder: Path, scores: list[float]) -> int:
    """How many scores are within 0.02 of cdec's."""
    theirs = map(score_of, read_lines(folder / "best.txt"))
    return sum(abs(ours - best) <= 0.02 for ours, best in zip(scores, theirs, strict=True))


def score_of(line: str) -> float:
    return float(line.rpartition("|||")[2])


def whole_process(folder: Path, device: torch.device) -> None:
    words = [folder / "grammar.gz", folder / "source.txt", "--weights", folder / "weights"]
    words += ["--glue", "--pass-through", "--max-span", 10, "--lm", folder / "lm.arpa.gz"]
    run = command("translate", *words, "--scores", f"--device={device}")
    report("hiero-bn-en: the whole process", f"{run.seconds:.1f} s", "15 s")
    scores = [score_of(line) for line in split_lines(run.result)]
    report("hiero-bn-en: scores within 0.02 of cdec's", f"{agreement(folder, scores)} of 100", "95")


def beams(folder: Path, device: torch.device) -> None:
    grammar = tp.Grammar.load(
        folder / "grammar.gz", weights=folder / "weights", glue=True, max_span=10, pass_through=True
    ).to(device)
    run = once(lambda: tp.LanguageModel.load(folder / "lm.arpa.gz", device), device)
    report("hiero-bn-en: reading the ARPA file", f"{run.seconds:.2f} s")
    models = {1: run.result}  # by the component that each scores
    inputs = [(line, None) for line in read_lines(folder / "source.txt")]
    # The widest beam goes first, so that the fused loops have been loaded for all.
    for beam, k in (2000, 1), (500, 1), (100, 1), (500, 100):
        translate = partial(tp.Decoder(grammar, models, beam=beam).translate, inputs, k)
        translate()  # warms up
        run = once(translate, device)
        rate = len(inputs) / run.seconds
        agreed = agreement(folder, [best.score for best, *_ in run.result])
        report(f"hiero-bn-en: beam {beam}, {k}-best", f"{rate:.0f} sentences/s, {agreed} of 100")


if __name__ == "__main__":
    options = arguments(__doc__, needs_data=True).parse_args()
    language_models(options.data, options.device)
    whole_process(options.data / "hiero-bn-en", options.device)
    beams(options.data / "hiero-bn-en", options.device)
