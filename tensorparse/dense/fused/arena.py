"""The memory of a fused loop. Its Numba type names the semiring, the precision and the lanes.

Every vector operation takes the arena first, and so a loop is compiled anew for each such type.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import NativeValue, intrinsic, models, register_model, typeof_impl, unbox

from tensorparse.dense.buffers import aligned_bytes
from tensorparse.dense.fused.arithmetics import ARITHMETICS, Parts
from tensorparse.dense.fused.compiler import read_attribute
from tensorparse.dense.fused.lanes import Lanes, vector_registers
from tensorparse.dense.guard import RANGES, Range

_LEAST_LANES = 4
# Tangents lie this far past a multiple of a page from their values, to use other sets of the cache.
_PAGE, _STAGGER = 4096, 1088


class NumberFormat(NamedTuple):
    arithmetic: str
    dtype: torch.dtype
    lanes: int

    @property
    def parts(self) -> int:
        return ARITHMETICS[self.arithmetic].parts

    @property
    def tile_rows(self) -> int:
        """How many vectors of sums stay in registers. Eight hide the latency of a multiply-add."""
        return min(8, self.lanes, vector_registers()[1] // (2 * self.parts))

    @property
    def range(self) -> Range:
        return RANGES[self.dtype]


def lane_choices(dtype: torch.dtype) -> list[int]:
    """The lengths of vector that this CPU has, the longest last."""
    most = vector_registers()[0] // dtype.itemsize
    return [lanes for lanes in (4, 8, 16) if lanes <= max(most, _LEAST_LANES)]


class Arena:
    """Room for `size` semiring values, with any contents."""

    def __init__(self, numbers: NumberFormat, size: int, *, tempered: bool = False) -> None:
        self.numbers, self.temperature = numbers, float(tempered)
        part_bytes = -(-size * numbers.dtype.itemsize // _PAGE) * _PAGE + _STAGGER
        self._bytes = aligned_bytes(numbers.parts * part_bytes)
        self.values = self._bytes.ctypes.data
        self.tangents = self.values + part_bytes
        self.variant = numbers, numbers.range, numbers.tile_rows


class _ArenaType(types.Type):
    def __init__(self, numbers: NumberFormat) -> None:
        self.numbers = numbers
        super().__init__(name=f"Arena_{'_'.join(map(str, numbers))}")


class _VectorsType(types.Type):
    """Some vectors of semiring values: one, or the rows of a tile."""

    def __init__(self, numbers: NumberFormat, rows: int) -> None:
        self.numbers, self.rows = numbers, rows
        super().__init__(name=f"Vectors_{'_'.join(map(str, numbers))}_{rows}")


def _real_type(numbers: NumberFormat) -> Any:
    return types.float32 if numbers.dtype == torch.float32 else types.float64


def _vector_type(numbers: NumberFormat) -> Any:
    element = ir.FloatType() if numbers.dtype == torch.float32 else ir.DoubleType()
    return ir.VectorType(element, numbers.lanes)


@register_model(_ArenaType)
class _ArenaModel(models.StructModel):
    def __init__(self, manager: Any, arena: _ArenaType) -> None:
        real = _real_type(arena.numbers)
        pointer = types.CPointer(real)
        fields = [("values", pointer), ("tangents", pointer), ("temperature", real)]
        super().__init__(manager, arena, fields)


@register_model(_VectorsType)
class _VectorsModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vectors: _VectorsType) -> None:
        count = vectors.rows * vectors.numbers.parts
        super().__init__(manager, vectors, ir.ArrayType(_vector_type(vectors.numbers), count))


_arena_type = functools.cache(_ArenaType)
typeof_impl.register(Arena)(lambda arena, _: _arena_type(arena.numbers))


@unbox(_ArenaType)
def _unbox_arena(arena: _ArenaType, value: Any, context: Any) -> Any:
    fields = cgutils.create_struct_proxy(arena)(context.context, context.builder)
    for name in "values", "tangents":
        address = read_attribute(context, value, name, types.int64)
        setattr(fields, name, context.builder.inttoptr(address, fields.values.type))
    fields.temperature = read_attribute(context, value, "temperature", _real_type(arena.numbers))
    return NativeValue(fields._getvalue())


class Emitter:
    """What an operation is given in place of the arena."""

    def __init__(self, builder: Any, arena: _ArenaType, value: Any) -> None:
        self.builder, self.numbers = builder, arena.numbers
        self.arithmetic = ARITHMETICS[arena.numbers.arithmetic]
        self.range = arena.numbers.range
        self._fields = value
        self._starts = [builder.extract_value(value, part) for part in range(self.numbers.parts)]
        self.zeros = Lanes(builder, _vector_type(self.numbers)(None))

    @property
    def temperature(self) -> Any:
        return self.builder.extract_value(self._fields, 2)

    def zero(self) -> Parts:
        return [self.zeros.filled(self.arithmetic.zero)] * self.numbers.parts

    def pointers(self, at: Any, stride: Any = None, row: int = 0) -> list[Any]:
        """The place `at + row × stride` in the arena, for each part."""
        pointers = [self.builder.gep(start, [at]) for start in self._starts]
        if row:
            offset = self.builder.mul(stride, stride.type(row))
            pointers = [self.builder.gep(pointer, [offset]) for pointer in pointers]
        return pointers

    def elsewhere(self, address: Any, at: Any) -> Any:
        """A place in a tensor outside the arena."""
        return self.builder.gep(self.builder.inttoptr(address, self._starts[0].type), [at])


def operation(result: str | None) -> Callable[[Callable[..., Any]], Any]:
    """Make a function that emits code callable from loops.

    It gets an `Emitter` for the arena, `Parts` for a vector, a list of those for a tile, and whole
    and real numbers as LLVM values of 64 bits and of the arena's precision. `result` is "vector",
    "tile", "scores" (a vector under max and plus), "real", "whole" or None.
    """

    def define(emit: Callable[..., Any]) -> Any:
        def typer(_: Any, arena: Any, *given: Any) -> Any:
            numbers, real = arena.numbers, _real_type(arena.numbers)
            returned = {
                "vector": _VectorsType(numbers, 1),
                "tile": _VectorsType(numbers, numbers.tile_rows),
                "scores": _VectorsType(numbers._replace(arithmetic="MaxPlus"), 1),
                "real": real,
                "whole": types.int64,
                None: types.void,
            }[result]
            whole = types.Integer, types.Boolean
            given = tuple(types.int64 if isinstance(kind, whole) else kind for kind in given)
            given = tuple(real if isinstance(kind, types.Float) else kind for kind in given)
            return returned(arena, *given), functools.partial(_generate, emit)

        own = inspect.signature(emit)
        context = inspect.Parameter("context", inspect.Parameter.POSITIONAL_OR_KEYWORD)
        typer.__signature__ = own.replace(parameters=[context, *own.parameters.values()])  # type: ignore[attr-defined]
        typer.__name__, typer.__doc__ = emit.__name__, emit.__doc__
        return intrinsic(typer)

    return define


def _generate(
    emit: Callable[..., Any], context: Any, builder: Any, signature: Any, values: Any
) -> Any:
    emitter = Emitter(builder, signature.args[0], values[0])
    given = zip(signature.args[1:], values[1:], strict=True)
    result = emit(emitter, *(_unpack(builder, kind, value) for kind, value in given))
    returned = signature.return_type
    if not isinstance(returned, _VectorsType):
        return context.get_dummy_value() if result is None else result
    parts = result if returned.rows == 1 else [part for row in result for part in row]
    return cgutils.pack_array(builder, [part.value for part in parts])


def _unpack(builder: Any, kind: Any, value: Any) -> Any:
    if not isinstance(kind, _VectorsType):
        return value
    size = kind.numbers.parts
    parts = [Lanes(builder, builder.extract_value(value, i)) for i in range(kind.rows * size)]
    return parts if kind.rows == 1 else [parts[i : i + size] for i in range(0, len(parts), size)]
