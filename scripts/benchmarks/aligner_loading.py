"""The memory that a large saved aligner takes, on disk and held whole. Its counts are made up."""

import random
import string
import tempfile
from dataclasses import replace
from pathlib import Path

import torch
from measure import arguments, in_fresh_process, once, report

import tensorparse as tp
from tensorparse.alignment.words.lexicon import Lexicon
from tensorparse.alignment.words.lexicon_counts import LexiconCounts
from tensorparse.alignment.words.vocabulary import StemmedVocabulary

WORDS, DRAWS, LINES, LENGTH = 100_000, 6_000_000, 10, 25


def zipf(count):
    """Word numbers, each about as likely as one over its rank."""
    return (WORDS ** torch.rand(count, dtype=torch.float64)).long() - 1


def save_large_aligner(path):
    """Returns the number of entries, and some lines of the aligner's words."""
    torch.manual_seed(0)
    draw, words = random.Random(0), {}
    while len(words) < WORDS:
        words["".join(draw.choices(string.ascii_lowercase, k=8))] = None
    vocabulary = StemmedVocabulary(list(words), DRAWS // torch.arange(1, WORDS + 1))
    keys, counts = (zipf(DRAWS) * WORDS + zipf(DRAWS)).unique(return_counts=True)
    pairs = torch.stack([keys // WORDS, keys % WORDS], dim=1)
    model = tp.Aligner.train([("a", "a")]).model
    links = LexiconCounts(vocabulary, vocabulary, pairs, counts.float())
    tp.Aligner(replace(model, lexicon=Lexicon(links, model.lexicon.likeness))).save(path)
    sentences = [[vocabulary.words[n] for n in zipf(LENGTH).tolist()] for _ in range(2 * LINES)]
    return len(keys), list(zip(sentences[::2], sentences[1::2], strict=True))


def load_and_score(path, lines, whole, device):
    def work():
        aligner = tp.Aligner.load(path, device)
        if whole:
            stored = aligner.lexicon
            links = LexiconCounts(stored.source, stored.target, stored.word_pairs, stored.counts)
            aligner = tp.Aligner(replace(aligner.model, lexicon=Lexicon(links, stored.likeness)))
        return aligner.scores(lines)

    tp.Aligner.train([("a", "a")], passes=(1, 1, 0))  # Imports are not measured.
    return once(work, device)


def main():
    options = arguments(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "aligner")
        entries, lines = save_large_aligner(path)
        report("the aligner", f"{entries:,} entries, {path.stat().st_size / 1e6:.0f} MB")
        for title, whole in ("from its file", False), ("held whole", True):
            run = in_fresh_process(load_and_score, path, lines, whole, options.device)
            figure = f"{run.extra_bytes / 1e6:.0f} MB more, {run.cpu_seconds:.2f} CPU s"
            report(f"loading and scoring {LINES} pairs, {title}", figure)


if __name__ == "__main__":
    main()
