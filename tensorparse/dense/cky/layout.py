"""Where the spans of a batch lie in memory, so that each step of CKY is a few strided views.

A *chart* is indexed by (start, sentence, width). With the start outermost, the spans of one width
in all sentences are one batch of a matrix product, and so are their left and right children.
A *packed* tensor lists the spans by width and then by start, with no unused room.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from tensorparse.tensors.memory import require_memory

_HUGE_PAGES_FROM = 4 * 2**20
_CACHE_LINE = 64


def allocate(like: Tensor, *shape: int) -> Tensor:
    """`like.new_empty(shape)`, but quicker to touch for the first time.

    Page faults on fresh memory cost as much as a pass of the kernel. NumPy asks the system for
    huge pages and torch does not, so large CPU buffers come from NumPy.
    """
    size = math.prod(shape) * like.element_size()
    if like.device.type != "cpu" or size < _HUGE_PAGES_FROM:
        return like.new_empty(shape)
    block = np.empty(size + _CACHE_LINE, np.uint8)
    skipped = -block.ctypes.data % _CACHE_LINE
    return torch.from_numpy(block[skipped : skipped + size]).view(like.dtype).view(shape)


@dataclass(frozen=True)
class Layout:
    """The spans of `batch` sentences of `words` words. `n` is the number of spans of one width."""

    words: int
    batch: int

    @property
    def widths(self) -> range:
        """The widths of phrases, in CKY order."""
        return range(2, self.words + 1)

    def require(self, like: Tensor, per_word: float, besides: float = 0) -> None:
        """Refuse a pass that needs more numbers than there is room for."""
        size = (self.batch * self.words * per_word + besides) * like.element_size()
        require_memory(size, like.device, f"a chart for {self.batch} inputs of {self.words} words")

    def chart(self, like: Tensor, labels: int) -> Float[Tensor, "N B N+1 labels"]:
        return allocate(like, self.words, self.batch, self.words + 1, labels)

    def cells(self, chart: Tensor, width: int) -> Float[Tensor, "n B labels"]:
        start, sentence, step, _ = chart.stride()
        shape = self.words - width + 1, self.batch, chart.shape[-1]
        return chart.as_strided(shape, (start, sentence, 1), chart.storage_offset() + width * step)

    def children(
        self, chart: Tensor, width: int, narrowest: int = 1
    ) -> tuple[Float[Tensor, "n*B splits labels"], Float[Tensor, "n*B splits labels"]]:
        """The left and right child at each split that leaves both `narrowest` words or more."""
        start, sentence, step, _ = chart.stride()
        rows = (self.words - width + 1) * self.batch
        shape = rows, width - 2 * narrowest + 1, chart.shape[-1]
        left = chart.storage_offset() + narrowest * step
        right = chart.storage_offset() + narrowest * start + (width - narrowest) * step
        return (
            chart.as_strided(shape, (sentence, step, 1), left),
            chart.as_strided(shape, (sentence, start - step, 1), right),
        )

    def beside_words(self, chart: Tensor, width: int) -> Float[Tensor, "n*B 2 labels"]:
        """What is left of each span without its last word, and without its first."""
        start, sentence, step, _ = chart.stride()
        shape = (self.words - width + 1) * self.batch, 2, chart.shape[-1]
        return chart.as_strided(
            shape, (sentence, start, 1), chart.storage_offset() + (width - 1) * step
        )

    def packed(self, like: Tensor, size: int, widths: range) -> Float[Tensor, "spans B size"]:
        spans = sum(self.words - width + 1 for width in widths)
        return allocate(like, spans, self.batch, size)

    def by_width(self, packed: Tensor, widths: range) -> dict[int, Float[Tensor, "n B size"]]:
        counts = [self.words - width + 1 for width in widths]
        return dict(zip(widths, packed.split_with_sizes(counts), strict=True))

    def boundaries(self, widths: range, device: torch.device) -> Sequence[Int[Tensor, " spans"]]:
        """The start and end of each packed span, for widths that run up to the whole sentence."""
        extra, last = torch.triu_indices(len(widths), len(widths), device=device)
        return last - extra, last + widths.start

    def whole(self, lengths: Int[Tensor, " B"]) -> Int[Tensor, " B"]:
        """The place of each whole sentence among the packed phrases; 0 if it is no phrase."""
        narrower = (lengths - 2).clamp_min(0)
        return narrower * (2 * self.words - 1 - narrower) // 2


def transform(
    vectors: Float[Tensor, "n B K"], matrices: Float[Tensor, "#B K P"]
) -> Float[Tensor, "n B P"]:
    """Multiply each sentence's vectors by its matrix."""
    if len(matrices) == 1:
        return vectors @ matrices[0]
    return torch.bmm(vectors.transpose(0, 1), matrices).transpose(0, 1)


def outer_sum(
    rows: Float[Tensor, "n B K"], columns: Float[Tensor, "n B P"], out: Float[Tensor, "#B K P"]
) -> Float[Tensor, "#B K P"]:
    """The reverse of `transform` for its matrices, of which there is one, or one a sentence."""
    if len(out) > 1:
        return torch.bmm(rows.permute(1, 2, 0), columns.transpose(0, 1), out=out)
    if rows.stride(1) > rows.stride(0):  # Either order will do, and this one spares a copy.
        rows, columns = rows.transpose(0, 1), columns.transpose(0, 1)
    torch.mm(rows.flatten(0, 1).T, columns.flatten(0, 1), out=out[0])
    return out
