"""Vector instructions, emitted by Python expressions. This is the only module that knows LLVM's."""

import functools
import math
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config
from numba.core import cgutils

_INDEX = ir.IntType(32)
# For each type: its name, its width, the bits of its fraction, and the degree that `exp` needs.
_FORMATS = {"float": ("f32", 32, 23, 7), "double": ("f64", 64, 52, 13)}
_LOG_2_PARTS = 355 / 512, math.log(2) - 355 / 512


@functools.cache
def vector_registers() -> tuple[int, int]:
    """The bytes in a vector register of the CPU that is compiled for, and how many there are."""
    features = vars(config)["CPU_FEATURES"]
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    if "+avx512f" in features.split(","):
        return 64, 32
    return (32, 16) if "+avx" in features.split(",") else (16, 16)


class Lanes:
    """A vector of floats in the code being built. Numbers that it meets go into every lane."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value, self.type = builder, value, value.type
        name, self._bits, self._fraction, self._degree = _FORMATS[str(self.type.element)]
        self._suffix = f"v{self.type.count}{name}"

    def filled(self, number: Any) -> "Lanes":
        """A vector of this type that holds a Python number, or an emitted one."""
        if isinstance(number, Lanes):
            return number
        if isinstance(number, int | float):
            return self._new(self.type([float(number)] * self.type.count))
        first = self.builder.insert_element(self.type(None), number, _INDEX(0))
        return self._new(first).shuffled([0] * self.type.count)

    def __add__(self, other: Any) -> "Lanes":
        return self._new(self.builder.fadd(self.value, self.filled(other).value))

    def __sub__(self, other: Any) -> "Lanes":
        return self._new(self.builder.fsub(self.value, self.filled(other).value))

    def __mul__(self, other: Any) -> "Lanes":
        return self._new(self.builder.fmul(self.value, self.filled(other).value))

    def __truediv__(self, other: Any) -> "Lanes":
        return self._new(self.builder.fdiv(self.value, self.filled(other).value))

    def __gt__(self, other: Any) -> Any:
        return self.builder.fcmp_ordered(">", self.value, self.filled(other).value)

    def times_plus(self, factor: Any, term: Any) -> "Lanes":
        operands = [self.value, self.filled(factor).value, self.filled(term).value]
        return self._new(self._call("fmuladd", self.type, operands))

    def where(self, condition: Any, otherwise: Any) -> "Lanes":
        return self._new(self.builder.select(condition, self.value, self.filled(otherwise).value))

    def maximum(self, other: Any) -> "Lanes":
        return self.where(self > other, other)

    def minimum(self, other: Any) -> "Lanes":
        return self.where(self.filled(other) > self, other)

    def first(self) -> Any:
        return self.builder.extract_element(self.value, _INDEX(0))

    def shuffled(self, lanes: list[int], second: "Lanes | None" = None) -> "Lanes":
        """These lanes of this vector; those past its end are the `second` one's."""
        order = ir.VectorType(_INDEX, len(lanes))(lanes)
        return self._new(self.builder.shuffle_vector(self.value, (second or self).value, order))

    def folded(self, combine: Callable[["Lanes", "Lanes"], "Lanes"]) -> "Lanes":
        """All lanes combined, in every lane."""
        result, step = self, self.type.count // 2
        while step:
            result = combine(result, result.shuffled([i ^ step for i in range(self.type.count)]))
            step //= 2
        return result

    def exp2(self) -> "Lanes":
        """2 to the nearest whole number, which must give a normal float."""
        bias = 2 ** (self._bits - self._fraction - 2) - 1
        # Adding 2^fraction leaves the whole number in the lowest bits.
        bits = self.builder.bitcast((self + (2**self._fraction + bias)).value, self._integers)
        bits = self.builder.shl(bits, self._integers([self._fraction] * self.type.count))
        return self._new(self.builder.bitcast(bits, self.type))

    def exp(self) -> "Lanes":
        """e to these numbers, which must give normal floats."""
        rounder = 1.5 * 2**self._fraction
        whole = self.times_plus(1 / math.log(2), rounder) - rounder
        rest = whole.times_plus(-_LOG_2_PARTS[1], whole.times_plus(-_LOG_2_PARTS[0], self))
        series = self.filled(1 / math.factorial(self._degree))
        for power in reversed(range(self._degree)):
            series = series.times_plus(rest, 1 / math.factorial(power))
        return series * whole.exp2()

    def exponent(self) -> "Lanes":
        """The least whole number whose power of 2 is above a positive float."""
        bits = self.builder.bitcast(self.value, self._integers)
        biased = self.builder.lshr(bits, self._integers([self._fraction] * self.type.count))
        bias = 2 ** (self._bits - self._fraction - 2) - 1
        return self._new(self.builder.sitofp(biased, self.type)) - (bias - 1)

    def loaded(self, pointer: Any, count: Any = None) -> "Lanes":
        """The floats at `pointer`. If only `count` are read, the other lanes are this vector's."""
        pointer = self.builder.bitcast(pointer, self.type.as_pointer())
        if count is None:
            return self._new(self.builder.load(pointer, align=4))
        operands = [pointer, _INDEX(4), self._first_lanes(count), self.value]
        return self._new(self._call("masked.load", self.type, operands, ".p0"))

    def store(self, pointer: Any, count: Any = None) -> None:
        pointer = self.builder.bitcast(pointer, self.type.as_pointer())
        if count is None:
            self.builder.store(self.value, pointer, align=4)
        else:
            operands = [self.value, pointer, _INDEX(4), self._first_lanes(count)]
            self._call("masked.store", ir.VoidType(), operands, ".p0")

    @property
    def _integers(self) -> Any:
        return ir.VectorType(ir.IntType(self._bits), self.type.count)

    def _first_lanes(self, count: Any) -> Any:
        indexes = ir.VectorType(_INDEX, self.type.count)
        limit = self.builder.trunc(count, _INDEX)
        first = self.builder.insert_element(indexes(None), limit, _INDEX(0))
        limits = self.builder.shuffle_vector(first, first, indexes(None))
        return self.builder.icmp_signed("<", indexes(list(range(self.type.count))), limits)

    def _call(self, name: str, result: Any, operands: list[Any], pointers: str = "") -> Any:
        signature = ir.FunctionType(result, [operand.type for operand in operands])
        full_name = f"llvm.{name}.{self._suffix}{pointers}"
        function = cgutils.get_or_insert_function(self.builder.module, signature, full_name)
        return self.builder.call(function, operands)

    def _new(self, value: Any) -> "Lanes":
        return Lanes(self.builder, value)


def transposed(rows: list[Lanes]) -> list[Lanes]:
    """The columns of a square. Interleaving the two halves log2(n) times over gives them."""
    size, half = len(rows), len(rows) // 2
    low = [lane for i in range(half) for lane in (i, size + i)]
    high = [half + lane for lane in low]
    for _ in range(size.bit_length() - 1):
        pairs = zip(rows[:half], rows[half:], strict=True)
        rows = [first.shuffled(lanes, second) for first, second in pairs for lanes in (low, high)]
    return rows
