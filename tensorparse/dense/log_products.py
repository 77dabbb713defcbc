"""Matrix products in log space, for any range of scores and any order of derivative."""

import math
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import threshold

from tensorparse.dense.buffers import allocate
from tensorparse.dense.guard import RANGES
from tensorparse.dense.kernels import warn_of_float64
from tensorparse.dense.registration import register
from tensorparse.semirings import Log
from tensorparse.tensors.autograd import may_read
from tensorparse.tensors.precision import full_precision, widest_float

# How many terms are summed at once in log space.
_TERMS_AT_ONCE = 2**24


def log_product(
    a: Float[Tensor, "#B m k"], b: Float[Tensor, "#B k n"], *, checked: bool
) -> tuple[Float[Tensor, "B m n"], Bool[Tensor, "B m"]]:
    """log(exp(a) @ exp(b)), and the rows where the range of the type was not enough.

    If it is `checked`, those products are redone. Where no value can be read, as under a compiler,
    that means doing them all in log space.
    """
    if checked and not may_read():
        product = Log().sum(a[..., None] + b[:, None], 2)
        return product, torch.zeros_like(product[..., 0], dtype=torch.bool)
    product, inexact = _in_real_numbers(a, b, checked)
    if not checked or not bool(inexact.any()):
        return product, inexact
    if a.dtype != widest_float(a.device):
        warn_of_float64()
        return log_product(a.double(), b.double(), checked=True)[0].to(a.dtype), inexact
    rows = max(1, _TERMS_AT_ONCE // (b[0].numel() * len(product)))
    parts = [Log().sum(own[..., None] + b[:, None], 2) for own in a.split(rows, 1)]
    return torch.cat(parts, 1), inexact


def _in_real_numbers(a: Tensor, b: Tensor, checked: bool) -> tuple[Tensor, Tensor]:
    """The product and its inexact rows, from one product of scaled real numbers.

    A sum is trusted if it is above the root of the floor: nothing that matters has underflowed
    then, and the powers of its inverse that second derivatives hold are in range.
    """
    bounds = RANGES[a.dtype]
    least = math.sqrt(bounds.floor)
    row_peaks = a.detach().amax(2, keepdim=True).nan_to_num(neginf=0.0)
    column_peaks = b.detach().amax(1, keepdim=True).nan_to_num(neginf=0.0)
    rows = threshold(a - row_peaks, bounds.log_floor, -math.inf).exp()
    columns = threshold(b - column_peaks, bounds.log_floor, -math.inf).exp()
    sums = matrix_product(rows, columns)
    # On a CPU, which need not wait for the answer, it pays to ask whether all the sums are trusted.
    if checked and sums.is_cpu and sums.numel() and bool(sums.detach().amin() >= least):
        product = sums.log().add_(row_peaks).add_(column_peaks)
        return product, torch.zeros_like(sums[..., 0], dtype=torch.bool)

    possible = matrix_product((a > -math.inf).to(a.dtype), (b > -math.inf).to(a.dtype)) > 0
    product = sums.clamp(min=least).log() + row_peaks + column_peaks
    return product.where(possible, -math.inf), (possible & (sums < least)).any(2)


def matrix_product(a: Tensor, b: Tensor) -> Tensor:
    """`a @ b` in full precision, in both passes."""
    if torch.compiler.is_compiling():
        return torch.ops.tensorparse.matrix_product(a, b)
    return _MatrixProduct.apply(a, b)


class _MatrixProduct(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(a: Tensor, b: Tensor) -> Tensor:
        return torch.ops.tensorparse.matrix_product(a, b)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    @staticmethod
    def backward(ctx: Any, seed: Tensor) -> tuple[Tensor | None, Tensor | None]:
        a, b = ctx.saved_tensors
        to_a = matrix_product(seed, b.mT).sum_to_size(a.shape) if ctx.needs_input_grad[0] else None
        to_b = matrix_product(a.mT, seed).sum_to_size(b.shape) if ctx.needs_input_grad[1] else None
        return to_a, to_b

    @staticmethod
    def jvp(ctx: Any, along_a: Tensor, along_b: Tensor) -> Tensor:
        a, b = ctx.saved_tensors
        return matrix_product(along_a, b) + matrix_product(a, along_b)


def _multiply(a: Tensor, b: Tensor) -> Tensor:
    batch = len(b) if len(a) == 1 else len(a)
    product = allocate((batch, a.shape[1], b.shape[2]), a.dtype, a.device)
    with full_precision(a.device):
        return torch.matmul(a, b, out=product)


register(
    "matrix_product(Tensor a, Tensor b) -> Tensor",
    _multiply,
    lambda a, b: a.new_empty(torch.sym_max(a.shape[0], b.shape[0]), a.shape[1], b.shape[2]),
    backward=_MatrixProduct.backward,
    setup_context=lambda ctx, inputs, output: ctx.save_for_backward(*inputs),
)
