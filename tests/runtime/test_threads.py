import threading

import pytest
import torch

from tensorparse.runtime.batching import map_in_batches
from tensorparse.runtime.threads import map_in_threads

CPU = torch.device("cpu")

pytestmark = pytest.mark.skipif(not torch.backends.openmp.is_available(), reason="needs OpenMP")


def test_workers_divide_the_threads_and_leave_the_count_as_it_was(threads):
    threads(5)
    together = threading.Barrier(4, timeout=60)

    def count(_):
        together.wait()
        return torch.get_num_threads()

    assert sorted(map_in_threads(count, range(4), CPU)) == [1, 1, 1, 2]
    later = []
    thread = threading.Thread(target=lambda: later.append(torch.get_num_threads()))
    thread.start()
    thread.join()
    assert [torch.get_num_threads(), *later] == [5, 5]


def test_results_keep_their_order_and_inputs_are_drawn_only_a_little_ahead(threads):
    threads(2)
    inputs = iter(range(100))
    results = map_in_threads(lambda number: -number, inputs, CPU)
    assert [next(results) for _ in range(10)] == [-number for number in range(10)]
    assert next(inputs) < 15
    results.close()
    assert torch.get_num_threads() == 2


def test_workers_have_the_callers_modes_and_pass_errors_on(threads):
    threads(2)
    with torch.no_grad():
        assert not any(map_in_threads(lambda _: torch.is_grad_enabled(), range(3), CPU))
    with pytest.raises(ZeroDivisionError):
        list(map_in_threads(lambda number: 1 / number, [2, 1, 0, 3], CPU))


def test_work_goes_on_if_no_thread_can_start(threads, monkeypatch):
    threads(2)

    def refuse(_):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr(threading.Thread, "start", refuse)
    assert list(map_in_threads(abs, [-1, -2, 3], CPU)) == [1, 2, 3]


def test_a_batch_that_does_not_fit_beside_others_is_tried_alone(threads):
    threads(2)

    def work(batch):
        if batch == ["b"] and threading.current_thread() is not threading.main_thread():
            raise MemoryError
        return map(str.upper, batch)

    assert map_in_batches(work, "abc", [1, 2, 3], most=1, side_by_side=CPU) == ["A", "B", "C"]
