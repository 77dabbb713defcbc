"""The simulated device's memory: host buffers, behind tensors that claim to be elsewhere."""

import weakref
from dataclasses import dataclass

import torch
from torch import Tensor

NAME = "simulated"

ON_CPU = torch._C.DispatchKeySet(torch._C.DispatchKey.CPU)


@dataclass
class Memory:
    """In bytes."""

    capacity: int = 2**34
    held: int = 0
    peak: int = 0
    has_float64: bool = True

    def take(self, size: int) -> None:
        if self.held + size > self.capacity:
            raise torch.OutOfMemoryError(f"{NAME} device out of memory: {size} bytes were asked")
        self.held += size
        self.peak = max(self.peak, self.held)

    def give_back(self, size: int) -> None:
        self.held -= size


memory = Memory()


def host_view(tensor: Tensor) -> Tensor:
    """A CPU tensor over the same bytes."""
    view = torch.empty(0, dtype=tensor.dtype, device="cpu")
    buffer = tensor.untyped_storage().buffer
    return view.set_(buffer, tensor.storage_offset(), tensor.shape, tensor.stride())


def device_view(host: Tensor) -> Tensor:
    """A tensor on the device, which takes over the bytes of a CPU tensor."""
    if host.dtype == torch.float64 and not memory.has_float64:
        raise TypeError(f"the {NAME} device has no float64")
    tensor = torch._C._acc.create_empty_tensor((0,), host.dtype)
    point_at(tensor, host)
    return tensor


def point_at(tensor: Tensor, host: Tensor) -> None:
    buffer = host.untyped_storage()
    memory.take(buffer.nbytes())
    storage = torch._C._construct_storage_from_data_pointer(
        buffer.data_ptr(), torch.device(NAME, 0), buffer.nbytes()
    )
    storage.buffer = buffer
    weakref.finalize(storage, memory.give_back, buffer.nbytes()).atexit = False
    torch.ops.aten.set_.source_Storage_storage_offset.redispatch(
        ON_CPU, tensor, storage, host.storage_offset(), host.shape, host.stride()
    )
