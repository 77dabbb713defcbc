"""Full precision in matrix products, whatever the caller has allowed for the rest of a model."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

from tensorparse.tensors.devices import has_float64


def widest_float(device: torch.device) -> torch.dtype:
    """float64, or float32 on a device that lacks it."""
    if torch.compiler.is_compiling():  # A compiler cannot try the device out.
        return torch.float32 if device.type == "mps" else torch.float64
    return torch.float64 if has_float64(device) else torch.float32


class _ReducedProducts:
    """PyTorch's permission to compute float32 matrix products in TF32 or bfloat16.

    All threads share it, so the first to `suspend` turns it off, and the last to `resume` turns it
    back on. PyTorch holds it twice, once for the whole process and since 2.9 once for each backend,
    and raises an error where it finds the two at odds. So both are changed.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        # The caller's settings, to be put back.
        self._overall = "highest"
        self._by_backend: list[tuple[Any, str]] = []

    def suspend(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._turn_off()

    def resume(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._turn_on()

    def _turn_off(self) -> None:
        try:
            self._overall = torch.get_float32_matmul_precision()
        except RuntimeError:  # Only the backends were set.
            self._overall = "highest"
        self._by_backend = [(backend, backend.fp32_precision) for backend in _backends()]
        if self._overall != "highest":
            torch.set_float32_matmul_precision("highest")
        for backend in _backends():
            if backend.fp32_precision in ("tf32", "bf16"):
                backend.fp32_precision = "ieee"

    def _turn_on(self) -> None:
        if self._overall != "highest":
            torch.set_float32_matmul_precision(self._overall)
        for backend, setting in self._by_backend:
            # The setting may have been inherited from `torch.backends.fp32_precision`. "none"
            # inherits again, so that is tried before the setting is made the backend's own.
            for candidate in "none", setting:
                if backend.fp32_precision != setting:
                    backend.fp32_precision = candidate


def _backends() -> list[Any]:
    """The backends that have a setting of their own: none before PyTorch 2.9."""
    cpu = getattr(torch.backends.mkldnn, "matmul", None)
    return [] if cpu is None else [torch.backends.cuda.matmul, cpu]


_reduced_products = _ReducedProducts()


@contextlib.contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast, TF32 and bfloat16 products, and then leave them as they were."""
    _reduced_products.suspend()
    try:
        with torch.autocast(device.type, enabled=False):
            yield
    finally:
        _reduced_products.resume()
