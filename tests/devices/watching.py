"""Counting, capturing and limiting memory, alike on the simulated device and on a GPU."""

import contextlib
from collections.abc import Callable, Iterator

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.devices.costs import Costs, name_of, tensors_in
from tests.devices.simulated import backend
from tests.devices.simulated.memory import NAME, memory


def counted(device: torch.device) -> contextlib.AbstractContextManager[Costs]:
    return backend.counted() if device.type == NAME else DispatchedCosts()


def costs_of(work: Callable[[], object], device: torch.device) -> Costs:
    """Those of a second call, since the first may plan a chart and upload its tables."""
    work()
    with counted(device) as costs:
        work()
    return costs


class DispatchedCosts(TorchDispatchMode):
    """Counts on a real device. An operation is one launch here, even if it is made of several."""

    def __enter__(self) -> Costs:
        self.costs = Costs()
        super().__enter__()
        return self.costs

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        keys = torch._C.DispatchKey
        ours = operation.namespace == "tensorparse"
        if ours or operation.has_kernel_for_dispatch_key(keys.CompositeImplicitAutograd):
            inside = keys.CompositeExplicitAutograd if ours else keys.CompositeImplicitAutograd
            with DispatchedCosts() as costs:
                results = operation._op_dk(inside, *args, **kwargs)
            self.costs.add(costs)
            return results
        results = operation(*args, **kwargs)
        name = name_of(operation)
        if all(tensor.is_cpu for tensor in tensors_in([args, results])):
            return results
        if name == "lift_fresh":  # `torch.tensor` has made it on the host, and copied it unseen.
            self.costs.add_copy(torch.empty(0, device="cpu"), results)
        elif name == "copy":
            self.costs.add_copy(args[1], args[0])
        elif name == "_to_copy":
            self.costs.add_copy(args[0], results)
        elif not operation.is_view:
            self.costs.add_operation(name, args, kwargs)
        return results


def captured(step: Callable[[], object], device: torch.device) -> tuple[object, Callable[[], None]]:
    """The results of a step that is captured as a graph, and the call that fills them."""
    if device.type == NAME:
        step()
        graph = backend.Graph()
        with graph.capture():
            return step(), graph.replay
    stream, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    stream.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(stream):
        step()
    with torch.cuda.graph(graph, stream=stream):
        return step(), graph.replay


def peak_bytes(work: Callable[[], object], device: torch.device) -> int:
    """The most that `work` holds at once, beyond what was held before."""
    module = torch.get_device_module(device)
    module.reset_peak_memory_stats(device)
    before = module.memory_allocated(device)
    work()
    return module.max_memory_allocated(device) - before


@contextlib.contextmanager
def free_memory(size: float) -> Iterator[None]:
    """Leave the simulated device so many bytes."""
    before, memory.capacity = memory.capacity, memory.held + int(size)
    try:
        yield
    finally:
        memory.capacity = before
