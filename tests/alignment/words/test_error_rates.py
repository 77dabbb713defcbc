"""Regression floors: the error rates of version 1 on public gold links, within noise."""

import pytest

from tensorparse.alignment.accuracy import accuracy
from tensorparse.alignment.words.aligner import Aligner
from tensorparse.formats.links import read_gold
from tensorparse.formats.parallel import read_parallel

NOISE = 0.5


@pytest.mark.parametrize(
    ("name", "base", "version_1"),
    [
        ("xlwa/es", 0, 16.8),
        ("xlwa/et", 0, 27.7),
        ("xlwa/hu", 0, 32.3),
        ("xlwa/nl", 0, 9.7),
        ("xlwa/ru", 0, 21.5),
        ("hansards/enfr", 1, 10.1),
    ],
)
def test_the_error_rate_stays_low(data, name, base, version_1):
    pairs = list(read_parallel(data / f"{name}.txt"))
    gold = read_gold(data / f"{name}.gold", base=base)
    links = Aligner.train(pairs).align(pairs[: len(gold)])
    assert 100 * accuracy(links, gold).error_rate < version_1 + NOISE
