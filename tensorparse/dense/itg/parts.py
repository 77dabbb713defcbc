"""Cutting a ragged batch of pairs into parts of like lengths, since the cost grows so steeply."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from tensorparse.dense.request import Request, in_parts
from tensorparse.runtime.batching import batches_by_length
from tensorparse.tensors.memory import available_memory

# The cells in one part, unless one pair has more. A CPU is quickest while its chart stays near its
# cache, and a GPU wants few, large steps.
_CPU_CELLS, _ACCELERATOR_CELLS = 3_000_000, 2**26
# The inside and outside tables, with as much again to spare.
_NUMBERS_PER_CELL = 16


def by_length(
    work: Callable[[Request], list[Tensor]], request: Request, fill: float = 0
) -> list[Tensor]:
    """The results of `work` on parts that are cropped to their pairs, padded again with `fill`.

    An unchecked request's lengths cannot be read, so its parts keep the full size.
    """
    _, n, m = request.scores[0].shape
    budget = _cells_at_once(request)
    if not request.checked:
        return in_parts(work, request, most=max(1, budget // ((n + 1) * (m + 1)) ** 2))
    lengths = request.lengths.cpu().numpy().clip(min=1)
    batches = batches_by_length((lengths + 1) ** 2, budget)
    order = torch.tensor([row for rows in batches for row in rows], device=request.lengths.device)
    results = []
    for rows, on_device in zip(batches, order.split([len(rows) for rows in batches]), strict=True):
        results.append(in_parts(work, _cropped(request.rows(on_device), *lengths[rows].max(0))))
    joined = []
    for parts in zip(*results, strict=True):
        shape = [max(sizes) for sizes in zip(*(part.shape[1:] for part in parts), strict=True)]
        joined.append(torch.cat([pad_to(part, shape, fill) for part in parts])[order.argsort()])
    return joined


def _cells_at_once(request: Request) -> int:
    device = request.lengths.device
    if device.type == "cpu":
        return _CPU_CELLS
    cell = _NUMBERS_PER_CELL * request.scores[0].element_size() * (1 + request.arithmetic.dual)
    return int(min(_ACCELERATOR_CELLS, available_memory(device) / cell))


def pad_to(values: Tensor, shape: Sequence[int], fill: float = 0) -> Tensor:
    """Lengthen all axes but the first."""
    missing = [wanted - size for wanted, size in zip(shape, values.shape[1:], strict=True)]
    amounts = [amount for own in reversed(missing) for amount in (0, own)]
    return pad(values, amounts, value=fill) if any(missing) else values


def _cropped(request: Request, n: int, m: int) -> Request:
    windows = [(slice(n), slice(m)), (slice(n),), (slice(m),), (), ()]
    return request._replace(
        scores=tuple(x[:, *window] for x, window in zip(request.scores, windows, strict=True)),
        directions={i: x[:, *windows[i]] for i, x in request.directions.items()},
    )
