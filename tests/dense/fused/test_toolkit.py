import gc
import itertools
import threading

import numpy as np
import pytest
import torch

from tensorparse.dense.fused.choice import kernels, use_fused
from tensorparse.dense.fused.compiler import (
    Pointer,
    claim,
    entry,
    flush_denormals,
    inner,
    restore_denormals,
    stopped,
)
from tensorparse.dense.fused.threads import share
from tensorparse.errors import InputError

CPU = torch.device("cpu")


@entry
def halve(queue, numbers, count):
    state = flush_denormals()
    task = claim(queue)
    while task < count and not stopped(queue):
        numbers[task] /= 2
        task = claim(queue)
    restore_denormals(state)


@pytest.mark.parametrize("brief", [False, True])
def test_each_task_is_done_once_and_the_caller_keeps_its_denormals(brief):
    numbers = np.arange(100_000.0)
    share(lambda queue: halve(queue, Pointer(numbers), len(numbers)), 3, brief=brief)
    assert (numbers == np.arange(100_000.0) / 2).all()
    assert np.finfo(np.float64).tiny / numbers[8] > 0


@inner
def note(numbers, count, number):
    numbers[count] = number
    return count + 1


@inner
def note_range(numbers, count, start, stop, step):
    for number in range(start, stop, step):
        count = note(numbers, count, number)
    return count


@entry
def list_ranges(numbers, start, stop, step):
    count = note(numbers, 0, 7)
    for number in range(stop):
        count = note_range(numbers, count, start, number, step)
    for place, number in enumerate(range(start, stop)):
        count = note(numbers, count, place * number)
    return count


def test_loops_over_ranges_count_as_pythons_do():
    numbers = np.zeros(1000, np.int64)
    for start, stop, step in itertools.product(range(-4, 8), range(-2, 7), (-3, -1, 1, 2, 5)):
        wanted = [7, *(i for number in range(stop) for i in range(start, number, step))]
        wanted += [place * number for place, number in enumerate(range(start, stop))]
        assert numbers[: list_ranges(numbers, start, stop, step)].tolist() == wanted
    assert gc.isenabled()


@entry
def corner(matrix):
    return matrix[0, -1]


def test_arrays_of_each_layout_and_type_get_their_own_code():
    matrix = np.arange(12.0).reshape(3, 4)
    fixed = np.broadcast_to(matrix[0], (2, 4))
    for own in matrix, matrix.T, matrix[:, ::2], matrix.astype(np.int16), fixed:
        assert corner(own) == own[0, -1]


@pytest.mark.parametrize("brief", [False, True])
def test_a_failure_in_any_thread_reaches_the_caller(brief):
    for failing in range(3):
        turns, together = itertools.count(), threading.Barrier(3)

        def work(queue):
            together.wait(60)  # noqa: B023
            if next(turns) == failing:  # noqa: B023
                raise MemoryError("no room")

        with pytest.raises(MemoryError, match="no room"):
            share(work, 3, brief=brief)


def test_the_choice_of_kernels(monkeypatch):
    monkeypatch.delenv("TENSORPARSE_KERNELS", raising=False)
    assert use_fused(CPU, tiny=False) and not use_fused(CPU, tiny=True)
    with kernels("fused"):
        assert use_fused(CPU, tiny=True) and not use_fused(torch.device("meta"), tiny=False)
    monkeypatch.setenv("TENSORPARSE_KERNELS", "tensors")
    assert not use_fused(CPU, tiny=False)
    monkeypatch.setenv("TENSORPARSE_KERNELS", "fast")
    with pytest.raises(InputError, match="TENSORPARSE_KERNELS must be"):
        use_fused(CPU, tiny=False)
