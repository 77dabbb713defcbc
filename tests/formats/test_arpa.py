import gzip
import random

import pytest

from tensorparse.errors import FormatError
from tensorparse.formats.arpa import read_arpa
from tensorparse.ngrams.language_model import LanguageModel

MODEL = """Made by some toolkit.

\\data\\
ngram 1=4
ngram 2=2
ngram 3=1

\\1-grams:
-99\t<s>\t-0.5
-1\t</s>
-0.25\tcafé\t-0.125
-2\t10\xa0km\t-0.0

\\2-grams:
-0.75\t<s> café\t-1
-inf\tcafé </s>

\\3-grams:
-0.0625\t<s> café 10\xa0km

\\end\\
"""
SENTENCES = ["café 10\xa0km", "café café 10\xa0km", "unseen", "café"]
SCORES = [[-0.75, -0.0625, -1], [-0.75, -1.375, -2.125, -1], [-100.5, -1], [-0.75, -100]]


@pytest.mark.parametrize(
    "content",
    [
        MODEL.encode(),
        MODEL.encode("utf-16"),
        gzip.compress(MODEL.replace("\n", " \r\n").encode()),
        MODEL.replace("\t", "   ").replace("=", " =  ").replace("\n\n", "\n").encode(),
        MODEL.replace("é", "e\u0301").encode(),
        MODEL.replace("é", "e\u0301", 1).encode(),
    ],
)
def test_files_as_people_save_them(content, tmp_path):
    (tmp_path / "m").write_bytes(content)
    scores = LanguageModel.load(tmp_path / "m").word_log10_probs(SENTENCES)
    assert [row.tolist() for row in scores] == SCORES


def test_two_spellings_of_a_word_keep_the_likelier_entry(tmp_path):
    text = MODEL.replace("1=4", "1=5").replace("-1\t</s>", "-1\t</s>\n-7\tcafe\u0301\t-0.01")
    (tmp_path / "m").write_text(text)
    scores = LanguageModel.load(tmp_path / "m").word_log10_probs(SENTENCES)
    assert [row.tolist() for row in scores] == SCORES


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("\\data\\", "data", "not an ARPA"),
        ("ngram 1=4", "ngram 1=four", "line 4: expected `ngram"),
        ("ngram 2=2", "ngram 2=3", "promises 3 2-grams, but there are 2"),
        ("\\2-grams:", "\\3-grams:", r"line 14: expected \\2-grams:"),
        ("-1\t</s>", "-1,5\t</s>", "line 10: .* not a number"),
        ("-1\t</s>", "nan\t</s>", "line 10: .* NaN"),
        ("café </s>", "tea </s>", "line 16: the word 'tea' is not among"),
        ("café </s>", "café", "line 16: expected a log probability, 2 word"),
        ("\\end\\", "", "found the end of the file"),
    ],
)
def test_a_fault_is_named_with_its_line(old, new, message, tmp_path):
    (tmp_path / "m").write_text(MODEL.replace(old, new))
    with pytest.raises(FormatError, match=message):
        read_arpa(tmp_path / "m")


def test_damage_gives_a_model_or_a_format_error(tmp_path):
    rng, refused = random.Random(0), 0
    for _ in range(200):
        start = rng.randrange(len(MODEL))
        insert = rng.choice(["", "\n", "\t", "9", "e99", "\\", "-", "\\end\\\n"])
        rest = MODEL[start + rng.choice([0, 1, 5, 1000]) :]
        (tmp_path / "m").write_text(MODEL[:start] + insert + rest)
        try:
            assert LanguageModel.load(tmp_path / "m").log10_prob(SENTENCES).isfinite().all()
        except FormatError:
            refused += 1
    assert 50 < refused < 200
