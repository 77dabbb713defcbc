"""What a device can do."""

from typing import Any

import torch

from tensorparse.errors import InputError


def has_float64(device: torch.device) -> bool:
    """Whether `device` can hold float64 tensors. Apple's MPS cannot."""
    return device.type in ("cpu", "cuda", "meta") or _accepts_float64(device)


def require_float64(device: torch.device | str | None, what: str) -> torch.device:
    """The device, by default the CPU, once it is known to have the float64 that `what` needs."""
    device = torch.device(device or "cpu")
    if not has_float64(device):
        raise InputError(f"{what} needs float64, which the device {device} lacks; use cpu or cuda")
    return device


def is_capturing(device: torch.device) -> bool:
    """Whether launches are being recorded as a graph, so that no result is there yet."""
    backend: Any = getattr(torch, device.type, None)  # such as `torch.cuda`
    if not hasattr(backend, "is_current_stream_capturing"):
        return False
    return bool(backend.is_current_stream_capturing())


def _accepts_float64(device: torch.device) -> bool:
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except TypeError:
        return False
    return True
