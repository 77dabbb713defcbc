"""A plan as the records and the integers that the fused loops read."""

import functools
import math
import threading
from typing import Any

import numpy as np

from tensorparse.dense.buffers import aligned_bytes
from tensorparse.dense.fused import records
from tensorparse.dense.fused.arena import NumberFormat
from tensorparse.dense.fused.compiler import Pointer
from tensorparse.dense.fused.records import BLOCK, SplitLists
from tensorparse.dense.general.grammar import DenseRule, Labelling, ScoreView
from tensorparse.dense.general.plan import ChartPlan
from tensorparse.dense.guard import LARGEST_EXPONENT

#: The last record of the arguments is for zeros, which stand in for scores that a grammar lacks.
ZEROS = -1

_SPLITS_REMEMBERED, _MEMORIES_KEPT = 2**21, 8

_FORMS = {
    Labelling.TABLE: records.ALL_PAIRS,
    Labelling.SAME: records.SAME_LABELS,
    Labelling.MATRIX: records.MATRIX_CHILD,
}


def arena_layout(plan: ChartPlan, numbers: NumberFormat) -> "ArenaLayout":
    if numbers not in plan.derived:
        plan.derived[numbers] = ArenaLayout(plan, numbers)
    return plan.derived[numbers]


@functools.lru_cache(_MEMORIES_KEPT)
def _memory_of(
    thread: int, layout: object, size: int, bounds: int, most: int
) -> tuple[np.ndarray, np.ndarray]:
    """A thread's `bounds` and `remembered` splits. Its next batch of this shape has the same."""
    memory = aligned_bytes(size).view(np.int32)
    memory[:bounds] = 0
    memory[:2] = 1, most  # No list starts at 0.
    return memory[:bounds], memory[bounds:]


class ArenaLayout:
    def __init__(self, plan: ChartPlan, numbers: NumberFormat) -> None:
        self.plan, self.numbers = plan, numbers
        self.size = 0
        self._arrays: list[np.ndarray] = []
        self._offsets: dict[int, int] = {}
        self._integer_count = 0
        self._bounds, self._token = 2, object()
        splits = sum(math.prod(int(own.first[-1]) for own in tables) for tables in plan.splits)
        self._most_remembered = min(1 + splits, _SPLITS_REMEMBERED)

        self.kinds = np.zeros(len(plan.kinds), records.KIND)
        for number, record in enumerate(self.kinds):
            self._describe_kind(record, number)
        self.rules = np.zeros(len(plan.rules), records.RULE)
        for number, record in enumerate(self.rules):
            self._describe_rule(record, number)
        self.steps = np.zeros(len(plan.steps), records.STEP)
        for record, step in zip(self.steps, plan.steps, strict=True):
            record["kind"], record["rule_count"] = step.kind, len(step.rules)
            record["first"], record["stop"] = step.slots.start, step.slots.stop
            record["rules"] = self._add(np.array(step.rules))
        self.room = np.zeros(1, records.ROOM)
        self._describe_room(self.room[0])
        flat = [array.ravel() for array in self._arrays]
        self.integers = np.concatenate(flat, dtype=np.int32, casting="unsafe")
        self._arrays, self._offsets = [], {}

    @property
    def remembered_bytes(self) -> int:
        """What one thread needs to remember splits."""
        return 8 * (self._most_remembered + max(self.plan.most_splits) + 1) + 4 * self._bounds

    def split_lists(self, *, remembering: bool) -> SplitLists:
        """Lists for this thread. `remembered_splits` needs those that are `remembering`."""
        lists = np.empty((4, max(self.plan.most_splits) + 1), np.int32)
        root_slots = np.zeros(len(self.rules), np.int32)
        bounds = remembered = np.empty(0, np.int32)
        if remembering:
            sizes = self.remembered_bytes, self._bounds, self._most_remembered
            bounds, remembered = _memory_of(threading.get_ident(), self._token, *sizes)
        return SplitLists(*map(Pointer, (self.integers, *lists, root_slots, remembered, bounds)))

    def _padded(self, count: int, unit: int = 0) -> int:
        unit = unit or self.numbers.lanes
        return -(-count // unit) * unit

    def _reserve(self, size: int) -> int:
        self.size += self._padded(size)
        return self.size - self._padded(size)

    def _add(self, array: np.ndarray) -> int:
        """The offset of an array among the integers."""
        if id(array) not in self._offsets:
            self._offsets[id(array)] = self._integer_count
            self._arrays.append(array)
            self._integer_count += array.size
        return self._offsets[id(array)]

    def _describe_kind(self, record: Any, number: int) -> None:
        plan, kind, slots = self.plan, self.plan.kinds[number], self.plan.slots[number]
        record["slots"], record["labels"], record["rows"] = slots, kind.labels, kind.rows
        record["width"] = self._padded(kind.labels)
        record["stride"] = stride = kind.rows * self._padded(kind.labels)
        record["values"] = self._reserve(slots * stride)
        record["adjoints"] = self._reserve(slots * stride)
        record["exponents"] = sum(plan.slots[:number])
        record["excess"] = plan.excess[number]
        record["is_leaf"] = number in plan.leaves
        record["argument"] = ZEROS
        record["first_item"] = -1
        if number == plan.goal:
            record["ends"] = self._add(np.zeros((slots, len(plan.grammar.sizes))))
            return
        cells = plan.cells[number]
        record["ends"] = self._add(cells.ends)
        record["slot_of"] = self._add(cells.slot_of)
        if kind.rows == 1:
            record["first_item"] = plan.first_item[number]
        if kind.scores is not None:
            record["argument"] = kind.scores
            record["places"] = self._add(np.arange(slots) if kind.scores_by_slot else cells.places)
        elif number in plan.leaves:
            record["places"] = self._add(np.zeros(slots))
        else:
            return
        record["factors"] = self._reserve(slots * stride)
        record["scored_labels"] = kind.scored_labels

    def _describe_rule(self, record: Any, number: int) -> None:
        plan, rule = self.plan, self.plan.rules[number]
        left, right = self.kinds[rule.children[0]], self.kinds[rule.children[-1]]
        record["number"], record["left"], record["right"] = number, left, right
        record["form"] = records.ONE_CHILD if len(rule.children) == 1 else _FORMS[rule.labelling]
        record["has_table"] = rule.labelling is Labelling.TABLE
        record["components"] = len(rule.arrays)
        record["bounds"] = self._bounds
        self._bounds += 2 * plan.slots[rule.parent]
        pairs = self.kinds[rule.parent]["stride"]
        if record["has_table"]:
            pairs = right["width"] * (left["width"] if len(rule.children) == 2 else 1)
        record["pairs"] = self._staggered(pairs)
        record["table"]["argument"] = ZEROS
        if rule.arrays:
            record["parent_rows"] = self._add(plan.cells[rule.parent].rows)
            record["splits"] = self._add(np.array(self._split_offsets(number)))

    def _staggered(self, stride: int) -> int:
        """Rows that lie a large power of 2 apart would share one set of the cache."""
        return stride + self.numbers.lanes * (stride % 128 == 0)

    def _split_offsets(self, number: int) -> list[int]:
        children, offsets = self.plan.rules[number].children, []
        for d, table in enumerate(self.plan.splits[number]):
            offsets.append(self._add(table.first))
            for child in 0, -1:
                stride = math.prod(self.plan.cells[children[child]].shape[d + 1 :])
                offsets.append(self._add(table.children[child] * stride))
        return offsets

    def _describe_table(self, record: Any, rule: DenseRule) -> None:
        parent = self.plan.kinds[rule.parent]
        children = [self.plan.kinds[c] for c in rule.children]
        of_parent = [parent.rows, parent.labels][parent.rows == 1 :]
        of_children = [child.labels for child in children]
        sizes = [*of_parent, *of_children]
        view = rule.table or ScoreView.whole(ZEROS, *sizes)
        strides = view.strides if rule.table else (0,) * (len(sizes) - 1) + (1,)
        record["argument"], record["offset"] = view.argument, view.offset

        # The scores' contiguous axis is the last of the parent's, or of the children's.
        last = view.order.index(len(view.shape) - 1)
        record["rows_are_parents"] = rows_are_parents = last >= len(of_parent)
        groups = [range(len(of_parent)), range(len(of_parent), len(sizes))]
        row_axes, column_axes = groups if rows_are_parents else groups[::-1]
        assert last == column_axes[-1]

        def steps(axes: range) -> dict[int, int]:
            return {axes[0]: self._padded(sizes[axes[-1]]), axes[-1]: 1}

        def depth(axes: range) -> int:
            return sum((sizes[axis] - 1) * step for axis, step in steps(axes).items()) + 1

        others = [None, *(axis for axis in range(len(sizes)) if axis != last)][-2:]
        record["inner"] = sizes[last]
        for name, axis in zip(("outer", "middle"), others, strict=True):
            record[name] = 1 if axis is None else sizes[axis]
            if axis is not None:
                record[f"{name}_step"] = strides[axis]
                record[f"{name}_rows"] = steps(row_axes).get(axis, 0)
                record[f"{name}_columns"] = steps(column_axes).get(axis, 0)

        # Reverse Compose reads the adjoints of pairs in whole tiles, so those rows are all made.
        extents = [self._padded(depth(axes)) for axes in (row_axes, column_axes)]
        if len(children) == 2:
            tiles = self._padded(of_children[0], self.numbers.tile_rows)
            extents[1] = tiles * self._padded(of_children[1])
        rows, columns = extents
        record["lifted"] = self._reserve(rows * columns), rows, columns, depth(row_axes)
        record["flipped"] = self._reserve(rows * columns), columns, rows, depth(column_axes)
        both = record["flipped"], record["lifted"]
        record["upward"], record["downward"] = both if rows_are_parents else both[::-1]

    def _describe_room(self, room: Any) -> None:
        tables = [
            (record["table"], rule)
            for record, rule in zip(self.rules, self.plan.rules, strict=True)
            if record["has_table"]
        ]
        room["tables"] = self.size
        for table, rule in tables:
            self._describe_table(table, rule)
        room["tables_size"], room["counts"] = self.size - room["tables"], self.size
        for table, _ in tables:
            table["counts"] = table["lifted"]
            size = table["lifted"]["rows"] * table["lifted"]["columns"]
            table["counts"]["at"] = self._reserve(size)
        room["counts_size"] = self.size - room["counts"]

        pairs = int(self.rules["pairs"].max())
        room["rows_stride"] = self._staggered(int(self.kinds["stride"].max()))
        room["weights"] = self._reserve(max(self.plan.most_splits))
        room["pairs"] = self._reserve(BLOCK * pairs)
        room["pair_adjoints"] = self._reserve(BLOCK * pairs)
        room["flipped_adjoints"] = self._reserve(pairs)
        room["rows"] = self._reserve(BLOCK * room["rows_stride"])
        room["largest_exponent"] = LARGEST_EXPONENT
        room["most_nodes"] = self.plan.most_nodes
        for name in room.dtype.names:
            if hasattr(self.numbers.range, name):
                room[name] = getattr(self.numbers.range, name)
