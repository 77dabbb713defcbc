"""How much memory is left, so that a chart is refused before the system kills the process."""

import sys
from pathlib import Path

import psutil
import torch

from tensorparse.errors import ChartTooLarge
from tensorparse.tensors.devices import is_capturing

# Asking the system takes longer than filling a chart of this size.
_ALWAYS_FITS = 16 * 2**20

# What each accelerator had left when it was last asked.
_last_available: dict[torch.device, float] = {}


def available_memory(device: torch.device) -> float:
    """Bytes that can still be allocated on `device`, under `ulimit -v` and a container's limit."""
    backend = getattr(torch, device.type, None)  # such as `torch.cuda`
    if hasattr(backend, "mem_get_info"):
        # While a CUDA graph is recorded, the driver must not be asked. The last answer stands,
        # so that the recorded run makes the same choices as the warm-up run before it.
        if not is_capturing(device):
            _last_available[device] = _left_on_accelerator(device)
        return _last_available.get(device, float("inf"))
    if device.type == "meta":
        return float("inf")
    return min(psutil.virtual_memory().available, _address_space_left(), _container_left())


def require_memory(size: float, device: torch.device, what: str) -> None:
    """Raise `ChartTooLarge` unless `size` more bytes fit on `device`."""
    if size <= _ALWAYS_FITS:
        return
    available = available_memory(device)
    if size > available:
        raise ChartTooLarge(
            f"{what} needs {format_bytes(size)}, but only {format_bytes(available)} "
            f"is available on {device}"
        )


def is_out_of_memory(error: BaseException) -> bool:
    """Whether an allocation failed. On a CPU, torch says so only in a `RuntimeError`'s text."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    signs = ("allocate memory", "bad_alloc", "out of memory", "Allocation failed")
    return isinstance(error, RuntimeError | OSError) and any(sign in str(error) for sign in signs)


def format_bytes(size: float) -> str:
    """A size for a message.

    >>> format_bytes(2.5e9)
    '2.5 GB'
    """
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 1000:
            return f"{size:.1f} {unit}"
        size /= 1000
    return f"{size:.3g} PB"


def _left_on_accelerator(device: torch.device) -> float:
    """What is free or in PyTorch's cache, within the share that the process is allowed."""
    backend = getattr(torch, device.type)
    free, total = backend.mem_get_info(device)
    reachable = free + backend.memory_reserved(device)
    if hasattr(backend, "get_per_process_memory_fraction"):
        reachable = min(reachable, total * backend.get_per_process_memory_fraction(device))
    return reachable - backend.memory_allocated(device)


def _address_space_left() -> float:
    if sys.platform != "linux":
        return float("inf")
    process = psutil.Process()
    limit, _ = process.rlimit(psutil.RLIMIT_AS)
    return float("inf") if limit == psutil.RLIM_INFINITY else limit - process.memory_info().vms


def _container_left() -> float:
    """Under the limit of a Linux control group. Cached files give way, so they do not count."""
    group = Path("/sys/fs/cgroup")
    try:
        limit = int((group / "memory.max").read_text())
        usage = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        return limit - int(usage["anon"])
    except (OSError, ValueError, KeyError):
        return float("inf")
