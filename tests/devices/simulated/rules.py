"""Where CUDA is stricter than a CPU, or promises less."""

import functools

import torch
from torch import Tensor

from tests.devices.costs import name_of, tensors_in, uploaded_by
from tests.devices.simulated.memory import NAME

_MATRIX_PRODUCTS = {"mm", "bmm", "addmm", "baddbmm", "addbmm"}
_VECTOR_PRODUCTS = {"mv", "addmv", "dot"}
_TAKE_A_HOST_NUMBER = {"fill", "masked_fill", "index_fill", "where", "_index_put_impl"}
# TF32 keeps 10 of float32's 23 bits after the point.
_DROPPED_BITS = 13


class DeviceGenerator(torch.Generator):
    """A CPU's generator that stands for one on the device."""

    made: dict[int, "DeviceGenerator"] = {}

    def __new__(cls):
        generator = super().__new__(cls)
        cls.made[generator._cdata] = generator
        return generator

    @property
    def device(self):
        return torch.device(NAME, 0)


def check(operation, arguments: tuple, options: dict) -> None:
    """Raise the error that CUDA would."""
    name, tensors = name_of(operation), tensors_in([arguments, list(options.values())])
    for tensor in tensors:
        if tensor.is_cpu and not _may_be_on_the_host(tensor, operation, arguments):
            raise RuntimeError(f"Expected all tensors to be on the same device in {operation}")
    generator = options.get("generator")
    if generator is not None and generator._cdata not in DeviceGenerator.made:
        raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
    if name in _MATRIX_PRODUCTS | _VECTOR_PRODUCTS and not tensors[0].is_floating_point():
        raise RuntimeError(f"{name} is not implemented for {tensors[0].dtype}")
    if torch.are_deterministic_algorithms_enabled() and _varies(name, arguments, options):
        raise RuntimeError(f"{name} does not have a deterministic implementation")


def as_multiplied(name: str, arguments: list) -> list:
    """The arguments, with a matrix product's operands rounded if TF32 is allowed."""
    if name not in _MATRIX_PRODUCTS or arguments[0].dtype != torch.float32:
        return arguments
    if torch.backends.cuda.matmul.fp32_precision != "tf32":
        return arguments
    return [*arguments[:-2], *map(_in_tf32, arguments[-2:])]


def _in_tf32(values: Tensor) -> Tensor:
    bits = values.contiguous().view(torch.int32) + (1 << _DROPPED_BITS - 1)
    return (bits >> _DROPPED_BITS << _DROPPED_BITS).view(torch.float32)


def _may_be_on_the_host(tensor: Tensor, operation, arguments: tuple) -> bool:
    name = name_of(operation)
    if any(tensor is own for own in uploaded_by(name, arguments)):
        return not arguments[0].is_cpu
    if tensor is arguments[0] and operation.overloadpacket.__name__.endswith("_"):
        return False
    return tensor.dim() == 0 and (name in _TAKE_A_HOST_NUMBER or _is_pointwise(operation))


@functools.cache
def _is_pointwise(operation) -> bool:
    packet = operation.overloadpacket
    return any(torch.Tag.pointwise in getattr(packet, own).tags for own in packet.overloads())


def _varies(name: str, arguments: tuple, options: dict) -> bool:
    """Whether CUDA has no deterministic form of it, in some version of PyTorch that we support."""
    if name == "cumsum":
        return (options.get("dtype") or arguments[0].dtype).is_floating_point
    if name == "bincount":
        return len(tensors_in(arguments)) > 1
    if name == "scatter_reduce":
        return arguments[4] == "prod"
    return name in ("put", "histc", "median")
