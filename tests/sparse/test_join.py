import itertools
from collections import Counter

import pytest
import torch

from tensorparse.sparse import join as join_module
from tensorparse.sparse.items import Layout
from tensorparse.sparse.join import Join, Register


def batches(words):
    generator = torch.Generator().manual_seed(words)
    return [
        torch.randint(0, 4, (words, n), generator=generator) << 58 for n in (9, 0, 40, 3, 25, 7)
    ]


@pytest.mark.parametrize("words", [1, 3])
def test_a_join_gives_every_pair_once(words, monkeypatch):
    monkeypatch.setattr(join_module, "CHUNK", 5)
    monkeypatch.setattr(join_module, "_SHORT_ON_CPU", 4)
    join, rows, found, count = Join(), ([], []), Counter(), 0
    for turn, keys in enumerate(batches(words) * 2 + batches(words)[2:]):
        ids = torch.arange(count, count := count + keys.shape[1])
        side = turn % 3 == 0
        rows[side].extend(zip(keys.T.tolist(), ids.tolist(), strict=True))
        for (left,), (right,) in (join.right if side else join.left)(tuple(keys), ids):
            found.update(zip(left.tolist(), right.tolist(), strict=True))
    assert found == Counter((i, j) for (a, i), (b, j) in itertools.product(*rows) if a == b)


@pytest.mark.parametrize("words", [1, 3])
def test_a_register_agrees_with_a_dict(words):
    register, known = Register(), {}
    for keys in batches(words):
        rows = list(map(tuple, keys.T.tolist()))
        assert register.find(tuple(keys)).tolist() == [known.get(row, -1) for row in rows]
        ids, new = register.add(tuple(keys))
        assert sorted(rows[i] for i in new) == sorted(set(rows) - set(known))
        assert all(known.setdefault(row, i) == i for row, i in zip(rows, ids.tolist(), strict=True))
    assert sorted(known.values()) == list(range(register.count))


def test_columns_that_overflow_one_word_take_more():
    layout = Layout(size=2**40, spans=(2**30, 3))
    spans = torch.tensor([[2**30 - 1, 5, 2**29]])
    items = layout.items(size=torch.tensor([2**40 - 1]), spans=spans).replace(size=7)
    assert layout.words == 3 and items.size.tolist() == [7] and items.spans.equal(spans)
