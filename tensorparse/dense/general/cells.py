"""Where the cells of one kind lie in the chart.

A *cell* is one d-span in each component, and holds a value for each label. Its *level* is the
number of words that it covers. Only the cells that a derivation could fill get a *slot*, and slots
are ordered by level. Slot 0 stands for all the other cells, and is always empty.
"""

import functools
import math

import numpy as np
from jaxtyping import Bool, Int

from tensorparse.dense.general.splits import Extent, dspan_rows


class CellSlots:
    """The slots of the cells that have these extents, and whose widths are `possible`."""

    def __init__(self, extents: tuple[Extent, ...], possible: Bool[np.ndarray, "*widths"]) -> None:
        self.extents = extents
        self.shape = tuple(extent.rows for extent in extents)
        self._dspans = [dspan_rows(extent) for extent in extents]
        widths = np.ix_(*(own.widths for own in self._dspans))
        kept = possible[widths]
        levels = sum(own.astype(np.int16) for own in widths)[kept]  # type: ignore[index]
        order = np.argsort(levels, kind="stable")
        rows = np.argwhere(kept).astype(np.int32)[order]

        self.count = 1 + len(rows)
        top = sum(extent.size for extent in extents)
        #: The first slot of each level, and last the number of slots.
        self.first = (1 + np.searchsorted(levels[order], np.arange(top + 2))).tolist()
        #: The row of each slot's d-span in each component.
        self.rows: Int[np.ndarray, "slots D"] = np.vstack(
            [np.array(self.shape, np.int32) - 1, rows]
        )
        #: The slot of each cell, by its rows.
        self.slot_of: Int[np.ndarray, "*rows"] = np.zeros(self.shape, np.int32)
        self.slot_of[tuple(rows.T)] = np.arange(1, self.count, dtype=np.int32)

    def boundaries(self, slots: Int[np.ndarray, " slots"] | slice) -> list[np.ndarray]:
        """For each component, the boundaries `[slots, 2 × fan-out]` of slots other than 0."""
        return [own.boundaries[self.rows[slots, d]] for d, own in enumerate(self._dspans)]

    @functools.cached_property
    def ends(self) -> Int[np.ndarray, "slots D"]:
        """How long an input must be to have each cell."""
        last = [own.boundaries.max(1, initial=0) for own in self._dspans]
        by_row = [np.append(own, np.iinfo(np.int32).max).astype(np.int32) for own in last]
        return np.stack([own[self.rows[:, d]] for d, own in enumerate(by_row)], 1)

    @functools.cached_property
    def axes(self) -> tuple[int, ...]:
        """The sizes of the axes by which a tensor of scores names these cells."""
        axes: list[int] = []
        for extent in self.extents:
            words, spans = [extent.size], [extent.size + 1] * 2
            axes += (words if extent.one_word else spans) * extent.fan_out
        return tuple(axes)

    @functools.cached_property
    def places(self) -> Int[np.ndarray, " slots"]:
        """Each slot's flat index along those axes."""
        by_component = zip(self.extents, self.boundaries(slice(1, None)), strict=True)
        indexes = np.hstack([own[:, :1] if e.one_word else own for e, own in by_component])
        strides = [math.prod(self.axes[axis + 1 :]) for axis in range(len(self.axes))]
        return np.pad(indexes @ np.array(strides, np.int64), (1, 0))

    @functools.cached_property
    def by_boundaries(self) -> Int[np.ndarray, "*axes"]:
        """The reverse of `places`."""
        slots = np.zeros(self.axes, np.int32)
        slots.ravel()[self.places[1:]] = np.arange(1, self.count)
        return slots

    @functools.cached_property
    def whole(self) -> Int[np.ndarray, "*lengths"]:
        """The slot that covers a whole input, by the input's lengths."""
        rows = []
        for extent, own in zip(self.extents, self._dspans, strict=True):
            by_length = np.full(extent.size + 1, extent.rows - 1)
            if extent.fan_out <= 1:
                from_start = np.flatnonzero((own.boundaries[:, :1] == 0).all(1))
                by_length[own.widths[from_start]] = from_start
            rows.append(by_length)
        return self.slot_of[np.ix_(*rows)]
