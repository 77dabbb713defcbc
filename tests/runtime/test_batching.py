import math
import random

import pytest

from tensorparse.errors import ChartTooLarge
from tensorparse.runtime.batching import (
    batches_by_length,
    for_each_measured_batch,
    in_halves,
    map_in_batches,
)


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_batches_hold_each_input_once_and_keep_to_the_budget(axes):
    draw = random.Random(axes)
    lengths = [[draw.randrange(12) for _ in range(axes)] for _ in range(300)]
    batches = batches_by_length(lengths, budget=90, most=20)
    assert sorted(sum(batches, [])) == list(range(300))

    def cost(batch):
        return len(batch) * math.prod(map(max, zip(*(lengths[k] for k in batch), strict=True)))

    assert all(len(batch) == 1 or cost(batch) <= 90 and len(batch) <= 20 for batch in batches)
    if axes == 1:
        for batch, following in zip(batches, batches[1:], strict=False):
            assert len(batch) == 20 or cost([*batch, following[0]]) > 90


@pytest.mark.parametrize(
    "error", [ChartTooLarge("no room"), MemoryError(), RuntimeError("std::bad_alloc")]
)
def test_batches_are_halved_until_they_fit(error):
    done = []

    def work(batch):
        if sum(batch) > 10:
            raise error
        done.extend(batch)
        return [-x for x in batch]

    inputs = [7, 3, 50, 4, 4, 1]
    found = map_in_batches(work, inputs, inputs, too_large=lambda x, _: None)
    assert found == [-7, -3, None, -4, -4, -1]
    with pytest.raises(ChartTooLarge):
        in_halves(work, inputs)

    done.clear()
    refused = []
    for_each_measured_batch(
        lambda batch: len(work(batch)),
        sorted(inputs),
        float,
        budget=100,
        rate=1,
        too_large=lambda x, _: refused.append(x),
    )
    assert (done, refused) == ([1, 3, 4, 4, 7], [50])


def test_other_errors_are_not_taken_for_lack_of_memory():
    def work(batch):
        raise RuntimeError("shapes differ")

    with pytest.raises(RuntimeError, match="shapes differ"):
        in_halves(work, [1, 2], lambda x, _: None)
