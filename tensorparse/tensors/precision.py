"""Full precision in matrix products, whatever the caller has allowed for the rest of a model."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Any

import torch

from tensorparse.tensors.devices import has_float64


def widest_float(device: torch.device) -> torch.dtype:
    if torch.compiler.is_compiling():  # A compiler cannot try the device out.
        return torch.float32 if device.type == "mps" else torch.float64
    return torch.float64 if has_float64(device) else torch.float32


class _ReducedProducts:
    """A setting of the process: the first thread in turns it off, and the last out back on."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._saved: list[tuple[Any, str, Any]] = []

    def suspend(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._saved = [(*place, getattr(*place)) for place in _reduced_settings()]
                for owner, name, _ in self._saved:
                    setattr(owner, name, False if name == "allow_tf32" else "ieee")

    def resume(self) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                for owner, name, value in self._saved:
                    setattr(owner, name, value)


def _reduced_settings() -> list[tuple[Any, str]]:
    cuda, cpu = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    if cpu is None:  # before PyTorch 2.9
        return [(cuda, "allow_tf32")] if cuda.allow_tf32 else []
    return [
        (own, "fp32_precision") for own in (cuda, cpu) if own.fp32_precision in ("tf32", "bf16")
    ]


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
