"""Watching, on a CPU, for what would be slow or wrong on a GPU."""

from contextlib import contextmanager

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

# Operations whose result, or its shape, the host has to wait for.
WAITING = {"_local_scalar_dense", "is_nonzero", "equal", "allclose", "nonzero", "masked_select"}
WAITING |= {"_unique2", "unique_dim", "unique_consecutive", "bincount"}


class Operations(TorchDispatchMode):
    def __init__(self, log):
        super().__init__()
        self.log = log

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        name = operation.overloadpacket.__name__
        masked = name.startswith("index") and any(
            index is not None and index.dtype == torch.bool
            for index in (args[1] if isinstance(args[1], list | tuple) else ())
        )
        ragged = name == "repeat_interleave" and "output_size" not in (kwargs or {})
        if name in WAITING or masked or ragged:
            self.log.waits.append(name)
        if any(isinstance(x, torch.Tensor) and x.is_meta for x in tree_leaves(result)):
            self.log.on_default_device.append(name)
        return result


class Transfers(TorchFunctionMode):
    def __init__(self, log):
        super().__init__()
        self.log = log

    def __torch_function__(self, function, types, args=(), kwargs=None):
        if function in (torch.Tensor.tolist, torch.Tensor.numpy, torch.Tensor.cpu):
            self.log.waits.append(function.__name__)
        return function(*args, **(kwargs or {}))


class Log:
    def __init__(self):
        self.waits, self.on_default_device = [], []


@contextmanager
def watched():
    """Make `meta` the default device, and log what is made there and what waits for a device."""
    log = Log()
    with torch.device("meta"), Transfers(log), Operations(log):
        yield log


def backward(values):
    """`values.sum().backward()`, which would switch off the default device and `Transfers`."""
    torch.autograd.graph._engine_run_backward(
        (values,),
        (torch.ones_like(values),),
        False,
        False,
        (),
        allow_unreachable=True,
        accumulate_grad=True,
    )
