"""A second device, made of PyTorch's spare backend and the CPU's kernels.

Each operation is checked against CUDA's rules, counted, and then run on the host. Installing it
changes the whole process, and cannot be undone.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.utils import backend_registration

from tests.devices.costs import Costs, name_of, tensors_in
from tests.devices.simulated import rules
from tests.devices.simulated.memory import NAME, ON_CPU, device_view, host_view, memory, point_at

_libraries: list[torch.library.Library] = []
_counters: list[Costs] = []
_graphs: list["Graph"] = []


@functools.cache
def install() -> torch.device:
    backend_registration._setup_privateuseone_for_python_backend(NAME, _DeviceModule())
    kernels = torch.library.Library("aten", "IMPL")
    for operation in _operations_with_a_cpu_kernel():
        if operation.is_view or name_of(operation) in ("set", "is_set_to"):
            kernels.impl(operation, functools.partial(_view, operation), "PrivateUse1")
        else:
            kernels.impl(operation, functools.partial(_run, operation), "PrivateUse1")
    kernels.impl("copy_", _copy, "PrivateUse1")
    # PyTorch leaves convolutions to each backend, under these names.
    convolution = functools.partial(_run, torch.ops.aten.convolution.default)
    kernels.impl("convolution_overrideable", convolution, "PrivateUse1")
    kernels.impl("convolution_backward_overrideable", _convolution_backward, "PrivateUse1")
    autocast = torch.library.Library("_", "IMPL")
    autocast.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    _libraries.extend([kernels, autocast])
    torch.Generator = _Generators("Generator", (), {"__module__": "torch"})
    # The backward pass stays on this thread, whose stack tells who waited.
    torch.autograd.set_multithreading_enabled(False)
    return torch.device(NAME, 0)


@contextlib.contextmanager
def counted() -> Iterator[Costs]:
    _counters.append(Costs())
    try:
        yield _counters[-1]
    finally:
        _counters.pop()


class Graph:
    """Like a CUDA graph: the launches of some work, to be made again on the same memory."""

    def __init__(self) -> None:
        self._launches: list[tuple[Callable, list[Tensor]]] = []

    @contextlib.contextmanager
    def capture(self) -> Iterator[None]:
        _graphs.append(self)
        try:
            with counted() as costs:
                yield
        finally:
            _graphs.pop()
        if costs.waits or costs.uploads:
            raise RuntimeError(f"not permitted in a capture: {costs.waits + costs.uploads}")
        # On a GPU, nothing has run yet.
        for _, results in self._launches:
            for result in results:
                result.untyped_storage().fill_(0)

    def record(self, launch: Callable, new_results: list[Tensor]) -> None:
        self._launches.append((launch, new_results))

    def replay(self) -> None:
        for launch, results in self._launches:
            for old, new in zip(results, tensors_in(launch()), strict=False):
                old.copy_(new)


@torch._disable_dynamo
def _run(operation, *arguments, **options):
    name = name_of(operation)
    rules.check(operation, arguments, options)
    for costs in _counters:
        costs.add_operation(name, arguments, options)

    originals: dict[int, Tensor] = {}
    on_host = _with_numbers_as_tensors(operation, _to_host(list(arguments), originals))
    host_options = {key: _to_host(value, originals) for key, value in options.items()}
    results = operation(*rules.as_multiplied(name, on_host), **host_options)
    if name in ("empty", "empty_strided"):  # A GPU's allocator hands out used memory.
        results.untyped_storage().fill_(0xFF)
    for graph in _graphs:
        new = [result for result in tensors_in(results) if id(result) not in originals]
        graph.record(functools.partial(operation, *on_host, **host_options), new)
    return _to_device(results, originals)


def _convolution_backward(gradient: Tensor, inputs: Tensor, weight: Tensor, *settings):
    operation, bias_shape = torch.ops.aten.convolution_backward.default, [len(weight)]
    return _run(operation, gradient, inputs, weight, bias_shape, *settings)


def _to_host(value, originals: dict[int, Tensor]):
    """`originals` gets the tensor that each view stands for, by the view's id."""
    if isinstance(value, Tensor) and not value.is_cpu:
        view = host_view(value)
        originals[id(view)] = value
        return view
    if isinstance(value, list):
        return [_to_host(part, originals) for part in value]
    return torch.device("cpu") if isinstance(value, torch.device) else value


def _to_device(value, originals: dict[int, Tensor]):
    if isinstance(value, list | tuple):
        return tuple(_to_device(part, originals) for part in value)
    if not isinstance(value, Tensor):
        return value
    if id(value) not in originals:
        return device_view(value)
    original = originals[id(value)]
    if original.shape != value.shape:  # An `out` argument has been resized.
        point_at(original, value)
    return original


@torch._disable_dynamo
def _view(operation, *arguments, **options):
    return operation.redispatch(ON_CPU, *arguments, **options)


def _with_numbers_as_tensors(operation, arguments: list) -> list:
    """The dispatcher unwraps the number in `x ** 2`, and few operations take it back as it is."""
    if name_of(operation) in ("add", "sub", "mul", "div"):
        return arguments
    for place in _tensor_places(operation):
        if isinstance(arguments[place], int | float):
            dtype = torch.result_type(tensors_in(arguments)[0], arguments[place])
            arguments[place] = torch.tensor(arguments[place], dtype=dtype, device="cpu")
    return arguments


@functools.cache
def _tensor_places(operation) -> list[int]:
    arguments = enumerate(operation._schema.arguments)
    return [i for i, own in arguments if str(own.type) == "Tensor" and not own.kwarg_only]


@torch._disable_dynamo
def _copy(target: Tensor, source: Tensor | float, non_blocking: bool = False) -> Tensor:
    if not isinstance(source, Tensor):
        return target.fill_(source)
    for costs in _counters:
        costs.add_copy(source, target)
    views = [own.detach() if own.is_cpu else host_view(own) for own in (target, source)]
    Tensor.copy_(*views)
    for graph in _graphs:
        graph.record(functools.partial(Tensor.copy_, *views), [])
    return target


def _operations_with_a_cpu_kernel() -> Iterator:
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    for full_name in torch._C._dispatch_get_all_op_names():
        space, _, name = full_name.partition("::")
        if space != "aten" or has_kernel(full_name, "CompositeImplicitAutograd"):
            continue
        if has_kernel(full_name, "CPU"):
            packet, _, overload = name.partition(".")
            yield getattr(getattr(torch.ops.aten, packet), overload or "default")


class _Generators(type):
    """Stands for `torch.Generator`, which cannot make one for a backend in Python."""

    def __call__(cls, device="cpu"):
        if torch.device(device).type == NAME:
            return rules.DeviceGenerator()
        return torch._C.Generator(device)

    def __instancecheck__(cls, value) -> bool:
        return isinstance(value, torch._C.Generator)


class _DeviceModule(backend_registration._DummyBackendModule):
    """`torch.simulated`, with the functions of `torch.cuda` that anyone asks for."""

    def mem_get_info(self, device=None) -> tuple[int, int]:
        if _graphs:
            raise RuntimeError("not permitted in a capture: a question to the driver")
        return memory.capacity - memory.held, memory.capacity

    def memory_allocated(self, device=None) -> int:
        return memory.held

    def memory_reserved(self, device=None) -> int:
        return memory.held

    def max_memory_allocated(self, device=None) -> int:
        return memory.peak

    def reset_peak_memory_stats(self, device=None) -> None:
        memory.peak = memory.held

    def is_current_stream_capturing(self) -> bool:
        return bool(_graphs)

    def get_amp_supported_dtype(self) -> list[torch.dtype]:
        return [torch.float16, torch.bfloat16]

    def get_rng_state(self, device=None) -> Tensor:
        return torch.get_rng_state()

    def set_rng_state(self, state: Tensor, device=None) -> None:
        torch.set_rng_state(state)
