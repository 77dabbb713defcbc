"""Files as format version 2 wrote them. They must open in every release: never write them again."""

from pathlib import Path

from pytest import approx

import tensorparse as tp

FOLDER = Path(__file__).parent / "version2"


def test_a_supervised_aligner():
    aligner = tp.Aligner.load(FOLDER / "supervised.aligner")
    pair = "kigifa kakiga kigiba , Berlin", "relere repepe qq rorore Berlins ?"
    one_to_one = {(0, 0): 0.9982, (1, 3): 0.9595, (2, 1): 0.9958, (3, 5): 0.8839, (4, 4): 0.9927}
    further = {(1, 2): 0.8667, (3, 2): 0.6563}
    assert aligner.link_probabilities([pair]) == [approx(one_to_one | further, abs=1e-3)]
