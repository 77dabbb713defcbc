"""What the benchmarks share: their options, timing, peak memory, and one way to print a figure.

    seconds(work, device)          the median time of short work that can be repeated
    typical_seconds(work, device)  the same, for work whose length is not known
    once(work, device)             one run of long work: its result, time and peak memory
    command("align", path)         the same for a whole `tensorparse` command, start-up included
    in_fresh_process(function)     call a function where nothing is loaded or cached yet
    compare(title, function, ...)  time a function here and under the release in `--beside FOLDER`

To export a release for `--beside`: `mkdir FOLDER && git archive COMMIT | tar -x -C FOLDER`.
"""

import argparse
import contextlib
import importlib.util
import multiprocessing
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Generic, TypeVar

import psutil
import torch

Result = TypeVar("Result")
CPU = torch.device("cpu")


def arguments(description: str | None, *, needs_data: bool = False) -> argparse.ArgumentParser:
    """A parser with the options that every benchmark takes."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", type=torch.device, default=CPU)
    parser.add_argument(
        "--data", type=Path, required=needs_data, help="the folder of public corpora"
    )
    parser.add_argument(
        "--beside",
        type=_exported_release,
        metavar="FOLDER",
        help="also time the release that is exported to this folder, where the benchmark compares",
    )
    return parser


def report(work: str, figure: str, target: str = "") -> None:
    remark = f"   (target: {target})" if target else ""
    print(f"{work:<64} {figure}{remark}", flush=True)


@dataclass(frozen=True)
class Measurement(Generic[Result]):
    """One run. Memory is resident memory on a CPU, and allocated memory on a CUDA device."""

    result: Result
    seconds: float
    cpu_seconds: float
    """Summed over threads. Other programs on the machine disturb it less than `seconds`."""
    peak_bytes: int
    """All that the process held at its highest, the interpreter and PyTorch included."""
    extra_bytes: int
    """The peak, less what was held before the run."""

    def __str__(self) -> str:
        return f"{format_seconds(self.seconds)}, peak {self.peak_bytes / 1e9:.2f} GB"


def format_seconds(taken: float) -> str:
    return f"{taken * 1e3:.3g} ms" if taken < 0.9995 else f"{taken:.2f} s"


def seconds(work: Callable[[], object], device: torch.device = CPU, repeats: int = 5) -> float:
    """The median time of `repeats` runs, after one that warms up."""
    work()
    return statistics.median(_one_run(work, device) for _ in range(repeats))


def typical_seconds(work: Callable[[], object], device: torch.device = CPU) -> float:
    """The same for work of any length: as many runs as fit in a second, from 1 to 25."""
    work()
    times: list[float] = []
    while sum(times) < 1 and len(times) < 25:
        times.append(_one_run(work, device))
    return statistics.median(times)


def _one_run(work: Callable[[], object], device: torch.device) -> float:
    _wait_for(device)
    start = time.perf_counter()
    work()
    _wait_for(device)
    return time.perf_counter() - start


def once(work: Callable[[], Result], device: torch.device = CPU) -> Measurement[Result]:
    """Run `work` once, without warming up.

    Only Linux and CUDA can forget an earlier peak. Elsewhere the peak is the highest since the
    process began, so call this through `in_fresh_process` when the memory matters.
    """
    _wait_for(device)
    held_before = _reset_peak(device)
    start = time.perf_counter()
    cpu_start = time.process_time()
    result = work()
    _wait_for(device)
    taken = time.perf_counter() - start
    cpu_taken = time.process_time() - cpu_start
    if device.type == "cuda":
        peak = torch.cuda.max_memory_allocated(device)
    else:
        peak = _resident_peak(os.getpid())
    return Measurement(result, taken, cpu_taken, peak_bytes=peak, extra_bytes=peak - held_before)


def command(*words: object, release: Path | None = None) -> Measurement[str]:
    """Run `tensorparse WORDS...`, of `release` if given. The result is its standard output."""
    line = [sys.executable, "-P", "-m", "tensorparse", *map(str, words)]
    environment = os.environ | ({"PYTHONPATH": str(release)} if release else {})
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    peak = 0
    before = os.times()
    start = time.perf_counter()
    with subprocess.Popen(line, env=environment, **pipes) as process:
        while True:
            try:
                output, errors = process.communicate(timeout=0.05)
                break
            except subprocess.TimeoutExpired:
                # The peak can be read only while the process lives.
                peak = max(peak, _resident_peak(process.pid))
    taken = time.perf_counter() - start
    after = os.times()
    if process.returncode:
        raise RuntimeError(f"{' '.join(line)} failed:\n{errors}")
    user = after.children_user - before.children_user
    system = after.children_system - before.children_system
    return Measurement(output, taken, user + system, peak_bytes=peak, extra_bytes=peak)


def in_fresh_process(
    function: Callable[..., Result], *inputs: object, release: Path | None = None
) -> Result:
    """Return `function(*inputs)` from a new interpreter, whose tensorparse is `release` if given.

    The function must stand at the top level of its script, and its inputs and result must pickle.
    The new interpreter imports the script again: import what an older release lacks inside the
    functions that need it.
    """
    with fresh_process(release) as call:
        return call(function, *inputs)


@contextlib.contextmanager
def fresh_process(release: Path | None = None) -> Iterator[Callable]:
    """The same for several calls in one such interpreter, which rests between them."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:

        def call(function: Callable[..., Result], *inputs: object) -> Result:
            own_path = sys.path.copy()
            if release:
                sys.path.insert(0, str(release))  # a spawned process starts with its parent's path
            try:
                return pool.submit(_call_under, release, function, inputs).result()
            finally:
                sys.path[:] = own_path

        yield call


def compare(
    title: str,
    function: Callable[..., float | Measurement],
    *inputs: object,
    beside: Path | None,
    target: str = "",
) -> list[float | Measurement]:
    """Report the time of this version and, given `beside`, that release's time and the ratio.

    `function(*inputs)` sets the work up and returns `seconds(work)` or `once(work)`. Each version
    runs it in a fresh process. Returns what it returned, this version's first.
    """

    def time_and_text(run: float | Measurement) -> tuple[float, str]:
        if isinstance(run, Measurement):
            return run.seconds, str(run)
        return run, format_seconds(run)

    runs = [in_fresh_process(function, *inputs)]
    ours, figure = time_and_text(runs[0])
    if beside:
        runs.append(in_fresh_process(function, *inputs, release=beside))
        theirs, their_figure = time_and_text(runs[1])
        figure += f"; {beside.name}: {their_figure}, {theirs / ours:.2f} times as long"
    report(title, figure, target)
    return runs


def matrix_product_rate(device: torch.device) -> float:
    """Floating-point operations per second in a large float32 matrix product."""
    matrix = torch.randn(2048, 2048, device=device)
    return 2 * 2048**3 / seconds(lambda: matrix @ matrix, device)


def operations_launched(work: Callable[[], object]) -> int:
    """The tensor operations that `work` dispatches, views apart: what a GPU would wait on."""
    from torch.utils._python_dispatch import TorchDispatchMode

    launched = 0

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            nonlocal launched
            launched += not operation.is_view
            return operation(*args, **(kwargs or {}))

    with Counter():
        work()
    return launched


def _exported_release(folder: str) -> Path:
    path = Path(folder).resolve()
    if not (path / "tensorparse" / "__init__.py").is_file():
        raise argparse.ArgumentTypeError(f"{folder} holds no tensorparse package")
    return path


def _call_under(release: Path | None, function: Callable[..., Result], inputs: tuple) -> Result:
    if release:
        found = Path(importlib.util.find_spec("tensorparse").origin)
        if found.parents[1].resolve() != release.resolve():
            raise RuntimeError(f"tensorparse comes from {found}, and not from {release}")
        os.environ["PYTHONPATH"] = str(release)  # for the commands that the function runs
    return function(*inputs)


def _wait_for(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def _reset_peak(device: torch.device) -> int:
    """Forget the peak so far, where the system can, and return the bytes held now."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        return torch.cuda.memory_allocated(device)
    with contextlib.suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # Linux's code for resetting the peak
    return psutil.Process().memory_info().rss


def _resident_peak(pid: int) -> int:
    """A process's peak in bytes; its present size where no peak is kept; 0 once it has ended."""
    # Linux's getrusage will not do: there a process inherits the peak of the one that started it.
    with contextlib.suppress(OSError):
        for line in Path(f"/proc/{pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    if pid == os.getpid() and sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    try:
        memory = psutil.Process(pid).memory_info()
    except psutil.Error:
        return 0
    return getattr(memory, "peak_wset", memory.rss)
