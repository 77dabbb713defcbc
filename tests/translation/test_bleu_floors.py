"""Regression floors: the BLEU of version 1 from the first lines of public corpora, within noise."""

from itertools import islice

import pytest
from sacrebleu.metrics import BLEU

from tensorparse.formats.parallel import read_parallel
from tensorparse.translation.translator import Translator

NOISE = 1.0


@pytest.mark.parametrize(
    ("corpus", "languages", "training_lines", "dev_lines", "version_1"),
    [
        ("multi30k", ("en", "de"), 1000, 200, 20.6),
        ("tanaka", ("ja", "en"), 2000, 300, 7.0),
        ("europarl", ("fr", "en"), 500, 100, 12.5),
    ],
)
def test_bleu_stays_high(data, corpus, languages, training_lines, dev_lines, version_1):
    def read(name, lines):
        files = [data / corpus / name.format(language) for language in languages]
        return list(islice(read_parallel(files), lines))

    translator = Translator.train(read("train.{}.gz", training_lines))
    sources, references = zip(*read("dev.{}", dev_lines), strict=True)
    found = translator.translate(sources, beam=50)
    bleu = BLEU(tokenize="none", force=True).corpus_score(found, [list(map(" ".join, references))])
    assert bleu.score > version_1 - NOISE
