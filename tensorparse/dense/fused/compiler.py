"""How loops are compiled and cached, and what every loop needs besides arithmetic.

    @entry
    def fill(queue, scores, results):
        state = flush_denormals()
        sentence = claim(queue)
        while sentence < len(scores):
            ...  # calls `inner` functions, and asks `stopped(queue)` now and then
            sentence = claim(queue)
        restore_denormals(state)

Loops allocate nothing and count no references: the caller brings all their memory.
"""

import functools
import hashlib
import pickle
import platform
import types as python_types
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import NativeValue, intrinsic, models, register_model, typeof_impl, unbox

from tensorparse.dense.fused import pipelines
from tensorparse.dense.fused.pipelines import EntryFunction, InnerFunction
from tensorparse.tensors.memory import require_memory

_intrinsic: Any = intrinsic  # Its callers leave the first argument out, which mypy cannot know.
_ON_X86 = platform.machine().lower() in ("x86_64", "amd64")
_DENORMALS_ARE_ZERO = 0x8040
_BYTES_TO_COMPILE = 2**28
_WORD = ir.IntType(64)


def inner(function: Callable[..., Any]) -> Any:
    """Compile a function that only other compiled functions call."""
    return InnerFunction(function)


class entry:
    """Compiles a function that Python calls. It releases the GIL, and is cached on disk.

    Loops that mostly take only a few turns are faster if they are not `unrolled`.
    """

    def __init__(self, function: Callable[..., Any], *, unrolled: bool = True) -> None:
        self._function, self._unrolled = function, unrolled
        self._variants: dict[Hashable, Any] = {}
        self.__doc__ = function.__doc__

    def __call__(self, *arguments: Any) -> Any:
        # Numba's own choice of a variant would take as long as a small fill.
        variant = _variant(arguments)
        if variant not in self._variants:
            with global_compiler_lock:
                if variant not in self._variants:
                    self._variants[variant] = self._compile(variant, arguments)
        return self._variants[variant].entry_point(*arguments)

    def _compile(self, variant: Hashable, arguments: tuple[Any, ...]) -> Any:
        # LLVM ends the process if it runs out of memory.
        require_memory(_BYTES_TO_COMPILE, torch.device("cpu"), "compiling a fused loop")
        signature = tuple(map(numba.typeof, arguments))
        make = functools.partial(EntryFunction, self._named_for(variant), unrolled=self._unrolled)
        try:
            compiled = make(cached=True)
        except RuntimeError:  # No folder can be written to.
            compiled = make(cached=False)
        try:
            compiled.compile(signature)
        except (OSError, EOFError, pickle.UnpicklingError):
            # The cache failed. If it was only in saving, the code is there all the same.
            if not compiled.signatures:
                compiled = make(cached=False)
                compiled.compile(signature)
        return compiled.overloads[signature]

    def _named_for(self, variant: Hashable) -> Callable[..., Any]:
        # Numba notices a change only in the function's own file, and processes that add different
        # variants to one index may swap them. A name for each variant and source avoids both.
        original = self._function
        source = [_source_digest(folder) for folder in sorted(_source_folders(original))]
        digest = hashlib.sha256(f"{source} {variant}".encode()).hexdigest()[:16]
        function = python_types.FunctionType(original.__code__, original.__globals__)
        function.__qualname__ = f"{original.__name__}_{digest}"
        return function


def _variant(argument: Any) -> Any:
    """All that the code depends on. Arguments that agree in it have one Numba type."""
    if isinstance(argument, tuple):
        return type(argument), *map(_variant, argument)
    if isinstance(argument, np.ndarray):
        flags = argument.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return argument.dtype, argument.ndim, layout, flags.writeable
    if isinstance(argument, np.generic):
        return argument.dtype
    return getattr(argument, "variant", type(argument))


def _source_folders(function: Any) -> set[Path]:
    """The folders of a loop and of the inner functions that its module names."""
    named = function.__globals__.values()
    called = [own.py_func for own in named if isinstance(own, InnerFunction)]
    return {Path(own.__code__.co_filename).parent for own in (function, *called)}


@functools.cache
def _source_digest(folder: Path) -> str:
    files = sorted({*folder.glob("*.py"), Path(__file__), Path(pipelines.__file__)})
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


class Pointer:
    """A contiguous array of numbers that a loop gets as a bare address, and indexes as `p[i]`.

    An array costs seven arguments in each call, and a test for negative indexes in each access.
    """

    def __init__(self, array: np.ndarray) -> None:
        assert array.flags.c_contiguous
        self.array, self.address = array, array.ctypes.data
        self.variant = "*", array.dtype


class _PointerType(types.CPointer):
    def __init__(self, dtype: Any) -> None:
        super().__init__(dtype)
        self.name = f"pointer({dtype})"


@register_model(_PointerType)
class _PointerModel(models.PrimitiveModel):
    def __init__(self, manager: Any, pointer: Any) -> None:
        super().__init__(manager, pointer, manager[pointer.dtype].get_data_type().as_pointer())


@typeof_impl.register(Pointer)
def _type_of_pointer(pointer: Pointer, _: Any) -> Any:
    return _pointer_type(pointer.array.dtype)


@functools.cache
def _pointer_type(dtype: np.dtype) -> Any:
    return _PointerType(numba.from_dtype(dtype))


@unbox(_PointerType)
def _unbox_pointer(pointer: Any, value: Any, context: Any) -> Any:
    address = read_attribute(context, value, "address", types.int64)
    return NativeValue(context.builder.inttoptr(address, context.context.get_value_type(pointer)))


def read_attribute(context: Any, value: Any, name: str, kind: Any) -> Any:
    """Emit the unboxing of one attribute of a Python object."""
    attribute = context.pyapi.object_getattr_string(value, name)
    native = context.unbox(kind, attribute).value
    context.pyapi.decref(attribute)
    return native


@_intrinsic
def pointer_like(_: Any, pointer: Any, address: Any) -> Any:
    """An address as a pointer to the same type of number as another."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[1], arguments[0].type)

    return pointer(pointer, types.int64), emit


@_intrinsic
def claim(_: Any, queue: Any) -> Any:
    """A task number that no other thread gets, or a huge one if the queue has stopped."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        counter = context.make_array(queue)(context, builder, arguments[0]).data
        task = builder.atomic_rmw("add", counter, _WORD(1), "monotonic")
        return builder.select(_stop_flag(builder, counter), _WORD(2**62), task)

    return types.int64(queue), emit


@_intrinsic
def stopped(_: Any, queue: Any) -> Any:
    """Whether the caller has given up, as on Ctrl-C."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _stop_flag(builder, context.make_array(queue)(context, builder, arguments[0]).data)

    return types.boolean(queue), emit


def _stop_flag(builder: Any, counter: Any) -> Any:
    flag = builder.load_atomic(builder.gep(counter, [_WORD(1)]), "monotonic", 8)
    return builder.icmp_signed("!=", flag, _WORD(0))


@_intrinsic
def flush_denormals(_: Any) -> Any:
    """Make this thread take denormal numbers for zero. Only x86 is slowed by them."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        state = ir.IntType(32)(0)
        if _ON_X86:
            state = _control_register(builder, "stmxcsr", state)
            flushing = builder.or_(state, state.type(_DENORMALS_ARE_ZERO))
            _control_register(builder, "ldmxcsr", flushing)
        return state

    return types.int32(), emit


@_intrinsic
def restore_denormals(_: Any, state: Any) -> Any:
    """Undo `flush_denormals`, given what it returned."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if _ON_X86:
            _control_register(builder, "ldmxcsr", arguments[0])
        return context.get_dummy_value()

    return types.void(types.int32), emit


def _control_register(builder: Any, instruction: str, value: Any) -> Any:
    slot = cgutils.alloca_once(builder, value.type)
    builder.store(value, slot)
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t])
    name = f"llvm.x86.sse.{instruction}"
    function = cgutils.get_or_insert_function(builder.module, signature, name)
    builder.call(function, [builder.bitcast(slot, cgutils.voidptr_t)])
    return builder.load(slot)
