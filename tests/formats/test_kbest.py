import math
import random

import pytest

from tensorparse.errors import FormatError
from tensorparse.formats.kbest import KBestEntry, parse_entry, read_kbest, write_kbest
from tensorparse.formats.text import tokenize
from tests.formats import awkward


def test_what_is_written_reads_back_whatever_the_words(tmp_path):
    draws = random.Random(0)
    entries = [
        KBestEntry(
            number // 3,
            " ".join(tokenize(" ".join(awkward.word(draws) for _ in range(number % 4)))),
            {name: draws.gauss(0, 1) for name in draws.sample(["a=b", "語", "x|"], number % 3)},
            draws.choice([-math.inf, draws.gauss(0, 1e3)]),
        )
        for number in range(300)
    ]
    write_kbest(entries, tmp_path / "list")
    assert list(read_kbest(tmp_path / "list")) == entries


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("0 ||| a ||| -1", "expected `id"),
        ("x ||| a ||| ||| -1", "id"),
        ("0 ||| a ||| ||| b", "score"),
    ],
)
def test_a_faulty_entry_is_refused(line, cause):
    with pytest.raises(FormatError, match=cause):
        parse_entry(line)
