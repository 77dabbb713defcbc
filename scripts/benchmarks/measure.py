"""What the benchmarks share: their arguments, a timer, and one way to print a figure."""

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import torch


def arguments(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--device", type=torch.device, default=torch.device("cpu"))
    parser.add_argument("--data", type=Path, help="the folder of public corpora")
    return parser


def seconds(work: Callable[[], object], device: torch.device, repeats: int = 5) -> float:
    """The median time of `repeats` runs, after one that warms up."""
    times = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        work()
        if device.type != "cpu":
            torch.accelerator.synchronize(device)
        times.append(time.perf_counter() - start)
    return statistics.median(times[1:])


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


def report(work: str, figure: str, target: str = "") -> None:
    print(f"{work:<64} {figure}" + (f"   (target: {target})" if target else ""), flush=True)
