from collections import Counter

import pytest
import torch

from tensorparse.tensors import keyed_sums
from tensorparse.tensors.keyed_sums import KeyedSums
from tensorparse.tensors.ordering import sort_keys


@pytest.mark.parametrize("spread", [1, 2**40, 2**56])
def test_keys_of_any_width_sort_stably(spread):
    generator = torch.Generator().manual_seed(0)
    high, low = torch.randint(-100, 100, (2, 3000), generator=generator)
    keys = high * spread + low % 3
    assert all(map(torch.equal, sort_keys(keys), keys.sort(stable=True)))


def test_sums_in_parts_equal_a_counter(monkeypatch):
    monkeypatch.setattr(keyed_sums, "_KEYS_PER_PART", 30)
    generator = torch.Generator().manual_seed(0)
    sums, expected = KeyedSums(1, torch.device("cpu")), Counter()
    for size in [0, 3, 50, 7, 200, 0, 90, 11]:
        keys = torch.randint(-size - 1, 2 * size + 1, (size,), generator=generator)
        sums.add(keys, torch.ones(size))
        expected.update(keys.tolist())
    parts = list(sums.drain())
    assert len(parts) > 5 and all(len(keys) <= 30 for keys, _ in parts)
    found = [
        row for keys, counts in parts for row in zip(keys.tolist(), counts.tolist(), strict=True)
    ]
    assert found == sorted(expected.items())


def test_a_drained_table_is_empty_and_can_be_filled_again():
    sums = KeyedSums(1, torch.device("cpu"))
    for keys in [7, 2], [], [3]:
        sums.add(torch.tensor(keys, dtype=torch.long), torch.ones(len(keys)))
        assert [column.tolist() for column in sums.table()] == [sorted(keys), [1.0] * len(keys)]
    assert [column.tolist() for column in sums.table()] == [[], []]
