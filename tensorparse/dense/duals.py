"""Dual numbers, and operations that take either those or plain tensors.

A dual number is a value with a tangent, which is how fast the value changes as the scores move in
one direction. This is the expectation semiring. Run on duals, the inside pass gives the mean of the
direction over the derivations, and the outside pass its covariance with every part, which is the
Hessian of the log partition times the direction.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from tensorparse.dense.buffers import allocate

#: A tensor of factors, or a `Dual`. Kernels are written once, for both.
Factors = Any


class Dual:
    """Two tensors that act as one. Any tensor method that is linear is applied to both.

    >>> x = Dual(torch.tensor([3.0]), torch.tensor([1.0]))
    >>> (x * x).sum().tangent
    tensor(6.)
    """

    def __init__(self, value: Tensor, tangent: Tensor) -> None:
        self.value, self.tangent = value, tangent
        self.shape = value.shape

    def __mul__(self, other: Factors) -> "Dual":
        if not isinstance(other, Dual):
            return Dual(self.value * other, self.tangent * other)
        tangent = (self.tangent * other.value).addcmul_(self.value, other.tangent)
        return Dual(self.value * other.value, tangent)

    def __matmul__(self, other: "Dual") -> "Dual":
        tangent = (self.tangent @ other.value).add_(self.value @ other.tangent)
        return Dual(self.value @ other.value, tangent)

    def __add__(self, other: "Dual") -> "Dual":
        return self.add(other)

    def __getitem__(self, index: Any) -> "Dual":
        return Dual(self.value[index], self.tangent[index])

    def __setitem__(self, index: Any, other: "Dual") -> None:
        self.value[index], self.tangent[index] = other.value, other.tangent

    def __getattr__(self, method: str) -> Callable[..., "Dual"]:
        if method.startswith("_"):
            raise AttributeError(method)
        return lambda *arguments: linear(getattr(Tensor, method), self, *arguments)

    def reciprocal(self) -> "Dual":
        inverse = self.value.reciprocal()
        return Dual(inverse, -self.tangent * inverse * inverse)


def linear(function: Callable[..., Tensor], *arguments: Any) -> Factors:
    """A function that is linear in the factors among its arguments, applied to their parts."""
    if not any(isinstance(argument, Dual) for argument in arguments):
        return function(*arguments)
    tangents = [x.tangent if isinstance(x, Dual) else x for x in arguments]
    return Dual(function(*map(value_of, arguments)), function(*tangents))


def value_of(factors: Factors) -> Tensor:
    return factors.value if isinstance(factors, Dual) else factors


def concatenate(factors: list[Factors]) -> Factors:
    def joined(*parts: Tensor) -> Tensor:
        shape = sum(map(len, parts)), *parts[0].shape[1:]
        return torch.cat(parts, out=allocate(shape, parts[0].dtype, parts[0].device))

    return factors[0] if len(factors) == 1 else linear(joined, *factors)


def add_product(total: Factors, a: Factors, b: Factors) -> None:
    """`total += a * b`, with no tensor in between."""
    value_of(total).addcmul_(value_of(a), value_of(b))
    if isinstance(total, Dual):
        total.tangent.addcmul_(a.tangent, b.value).addcmul_(a.value, b.tangent)


def multiply(factors: Factors, by: Factors) -> Factors:
    """`factors *= by`."""
    if isinstance(factors, Dual):
        factors.tangent.mul_(by.value).addcmul_(factors.value, by.tangent)
    value_of(factors).mul_(value_of(by))
    return factors
