"""The fused loops among threads, forks and signals, and without a cache or a compiler."""

import multiprocessing
import os
import signal
import subprocess
import sys
import textwrap
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

import tensorparse as tp
from tensorparse.dense.fused import general
from tensorparse.dense.fused.choice import kernels
from tensorparse.dense.fused.threads import share
from tests.distributions.enumeration import seeded

ON_POSIX = pytest.mark.skipif(os.name != "posix", reason="needs fork and signals")


def results(seed):
    generator = seeded(seed)
    shapes = (5, 9, 7), (3, 10, 10), (3,), (5, 10, 10, 3), (5, 6, 7), (5, 6), (5, 7)
    scores = [torch.randn(shape, generator=generator) for shape in shapes]
    found = []
    for dist in tp.PCFG(*scores[:3]), tp.SpanCRF(scores[3]), tp.ITG(*scores[4:]):
        found += [dist.log_partition(), *dist.marginals()]
    return found


@pytest.fixture
def threads():
    before = torch.get_num_threads()
    with kernels("fused"):
        yield torch.set_num_threads
    torch.set_num_threads(before)


def test_results_do_not_depend_on_the_number_of_threads(threads):
    threads(1)
    alone = results(0)
    for count in 2, 3, 7:
        threads(count)
        assert_close(results(0), alone, rtol=0, atol=0)


def test_two_threads_may_call_at_once(threads):
    threads(2)
    wanted = [results(seed) for seed in range(8)]
    with ThreadPoolExecutor(2) as pool:
        assert_close(list(pool.map(results, range(8))), wanted, rtol=0, atol=0)


@ON_POSIX
def test_a_forked_data_loader_works_after_its_parent_has_used_threads(threads):
    threads(2)
    wanted = [results(seed) for seed in range(2)]
    loader = torch.utils.data.DataLoader(
        range(2),
        batch_size=None,
        collate_fn=results,
        num_workers=1,
        multiprocessing_context="fork",
        timeout=60,
    )
    assert_close(list(loader), wanted, rtol=0, atol=0)


@ON_POSIX
def test_a_forked_process_does_not_wait_for_its_parents_threads(threads):
    threads(2)
    assert count_threads_that_share() == 2
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(count_threads_that_share).get(60) == 2


def count_threads_that_share():
    together, seen = threading.Barrier(2), set()

    def work(queue):
        together.wait(30)
        seen.add(threading.get_ident())

    share(work, 2, brief=True)
    return len(seen)


@ON_POSIX
@pytest.mark.parametrize("count", [1, 2])
def test_ctrl_c_ends_a_fill_before_it_is_done(threads, monkeypatch, count):
    fill, ended, totals = general.fill_charts, threading.Semaphore(0), []
    all_started = threading.Barrier(count, threading.Timer(0.05, interrupt).start)

    def interrupted_fill(*arguments):
        all_started.wait(60)
        fill(*arguments)
        totals.extend(arguments[12]["total"])
        ended.release()

    threads(count)
    scores = torch.zeros(count, 250, 1), torch.zeros(96, 97, 97), torch.zeros(96)
    tp.PCFG(scores[0][:, :3], *scores[1:]).log_partition()
    monkeypatch.setattr(general, "fill_charts", interrupted_fill)
    with pytest.raises(KeyboardInterrupt):
        tp.PCFG(*scores).log_partition()
    assert all(ended.acquire(timeout=60) for _ in range(count))
    assert set(totals) == {0}  # No goal was reached.
    monkeypatch.undo()
    assert tp.PCFG(scores[0][:, :3], *scores[1:]).log_partition().isfinite().all()


def interrupt():
    os.kill(os.getpid(), signal.SIGINT)


def run(code, tmp_path, **environment):
    (tmp_path / "program.py").write_text(textwrap.dedent(code))
    command = [sys.executable, tmp_path / "program.py"]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


def test_without_numba_it_is_said_once_and_tensors_are_used(tmp_path):
    code = """
        import sys, warnings
        sys.modules["numba"] = None
        warnings.simplefilter("always")
        import torch, tensorparse as tp
        for _ in range(2):
            print(tp.SpanCRF(torch.zeros(1, 21, 21, 1)).count().item())
    """
    done = run(code, tmp_path)
    assert done.stdout.split() == ["1767263190.0"] * 2  # the 19th Catalan number
    assert done.stderr.count("Numba cannot be imported") == 1


def test_loops_run_where_no_cache_can_be_written(tmp_path):
    """A file where each folder should be stops even a user who may write anywhere."""
    code = """
        from tensorparse.dense.fused.compiler import entry

        @entry
        def double(number):
            return 2 * number

        print(double(21))
    """
    (tmp_path / "__pycache__").touch()
    nowhere = str(tmp_path / "__pycache__" / "cache")
    folders = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], nowhere)
    assert run(code, tmp_path, **folders).stdout == "42\n"
