"""Operations on arrays of nodes: unrolled while they are small, and as loops over the workspace beyond that."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmpc.compiler.lanes.code import Node, is_constant, window_of, within_window
from jaxmpc.compiler.lanes.elementary import Elementary

# The most operations to unroll. More runs a little faster and takes longer to compile.
MOST_UNROLLED = 400
_FEW = 6  # single operations get only this fraction of it, since their loops fuse


class Loop(NamedTuple):
    """`function(*row)` for each row, as in `each_row`."""

    function: Callable[..., Node]
    dtype: np.dtype
    rows: np.ndarray
    dtypes: list[np.dtype]
    harmless: bool


class Track(NamedTuple):
    """Column columns[k] of row r is in slot starts[k] + offsets[r], counted from `base`."""

    base: str
    offsets: np.ndarray
    columns: np.ndarray
    starts: np.ndarray


class Arrays(Elementary):
    """This class keeps to plain loops over the workspace, which any back end has. `Vectors` goes beyond them."""

    in_place = False  # whether there may be windows, and sums of counters
    span = 1  # how many neighbouring slots a load or a store takes under `across`

    def across(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext()

    def load_for_all(self, address: str, dtype: np.dtype) -> Node:
        """Under `across`, one slot for the whole span."""
        return self.load(address, dtype)

    @property
    def most_unrolled(self) -> int:
        return MOST_UNROLLED

    def constants_of(self, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
        values = np.asarray(values, dtype)
        distinct, where = np.unique(values.view(f"u{dtype.itemsize}"), return_inverse=True)
        nodes = np.array([self.constant(value, dtype) for value in distinct.view(dtype)], dtype=np.int64)
        return nodes[where].reshape(values.shape)

    def values_of(self, nodes: np.ndarray) -> np.ndarray:
        distinct, where = np.unique(nodes, return_inverse=True)
        return np.array([self.value(node) for node in distinct.tolist()])[where].reshape(nodes.shape)

    def is_zero(self, nodes: np.ndarray, dtype: np.dtype) -> np.ndarray:
        return (nodes == self.constant(0, dtype)) | (nodes == self.constant(-0.0 if dtype.kind == "f" else 0, dtype))

    def each(
        self,
        function: Callable[..., Node],
        dtype: np.dtype,
        operands: Sequence[np.ndarray],
        dtypes: Sequence[np.dtype],
        harmless: bool = True,
    ) -> np.ndarray:
        """`function` on each element of the broadcast operands."""
        rows, shape = as_rows(operands)
        return self.each_row(function, dtype, rows, dtypes, harmless=harmless).reshape(shape)

    def is_few(self, count: int) -> bool:
        """Whether so many single operations are unrolled."""
        return count <= self.most_unrolled // _FEW

    def each_row(
        self,
        function: Callable[..., Node],
        dtype: np.dtype,
        rows: np.ndarray,
        dtypes: Sequence[np.dtype],
        work: np.ndarray | None = None,
        harmless: bool = True,
    ) -> np.ndarray:
        """`function(*row)` for each row of nodes. `work` is the number of operations that each takes, if not one.

        A `harmless` function may also be run on stray operands, whose results are dropped.
        """
        most = self.most_unrolled // (_FEW if work is None or work.max(initial=0) <= 1 else 1)
        if (len(rows) if work is None else work.sum()) <= most:
            return np.array([function(*row) for row in rows.tolist()], dtype=np.int64)
        first, where = first_of_each(rows)
        rows, work = rows[first], np.ones(len(first)) if work is None else work[first]
        looped = (work > 0) & ~np.all(is_constant(rows), axis=1)
        if work[looped].sum() <= most or looped.sum() < 4:
            looped[:] = False
        results = np.empty(len(rows), np.int64)
        results[~looped] = [function(*row) for row in rows[~looped].tolist()]
        if looped.any():
            results[looped] = self.loop_over(Loop(function, dtype, rows[looped], list(dtypes), harmless))
        return results[where]

    def loop_over(self, loop: Loop) -> np.ndarray:
        """The slots of its results."""
        slots = self.allocate(len(loop.rows) + self.span - 1)[: len(loop.rows)]
        self.fill(slots, loop)
        return slots

    def fill(self, slots: np.ndarray, loop: Loop) -> None:
        read = self.row_reader(loop.rows, loop.dtypes)
        with self.repeat(len(slots)) as counter:
            self.store(loop.function(*read(counter)), self.address(self.look_up(slots, counter)), loop.dtype)

    def if_read(self, slots: np.ndarray, emit: Callable[[np.ndarray], None]) -> None:
        """`emit(wanted)` must fill those slots, or more. It may be called later, and must then copy nothing."""
        emit(np.ones(slots.shape, bool))

    def row_reader(
        self, rows: np.ndarray, dtypes: Sequence[np.dtype], in_place: bool = False
    ) -> Callable[[str], list[Node]]:
        """Call before a loop over the rows. The result, called inside it with the counter, gives that row."""
        tracks = self.tracks(rows, dtypes)

        def read(counter: str) -> list[Node]:
            nodes = rows[0].copy()
            for track in tracks:
                base = self.address(self.look_up(track.offsets, counter), track.base)
                if in_place:
                    nodes[track.columns] = self.window(base) + track.starts
                    continue
                loaded = {}
                for column, start in zip(track.columns.tolist(), track.starts.tolist(), strict=True):
                    if start not in loaded:
                        loaded[start] = self.load(self.address(start, base), dtypes[column])
                    nodes[column] = loaded[start]
            return nodes.tolist()

        return read

    def settled(self, rows: np.ndarray, dtypes: Sequence[np.dtype]) -> np.ndarray:
        """The same values, with each column that varies in slots of one window or of the workspace."""
        self.reading(rows)
        windows = window_of(rows)
        mixed = np.any(rows != rows[0], axis=0) & np.any((windows != windows[0]) | (rows < 0), axis=0)
        for dtype in dict.fromkeys(dtypes[column] for column in np.flatnonzero(mixed).tolist()):
            rows, columns = rows.copy(), mixed & np.array([other == dtype for other in dtypes])
            rows[:, columns] = self.slots_of(rows[:, columns], dtype)
        return rows

    def tracks(self, rows: np.ndarray, dtypes: Sequence[np.dtype]) -> list[Track]:
        """The columns that vary, grouped by how they move from row to row."""
        varying = np.flatnonzero(np.any(rows != rows[0], axis=0))
        if not len(varying):
            return []
        slots = self.settled(rows, dtypes)[:, varying]
        windows, offsets = window_of(slots[0]), slots - slots[0]
        first, which = first_of_each(np.vstack([windows, offsets]).T)
        return [
            Track(
                self.windows[int(windows[k])], offsets[:, k], varying[which == n], within_window(slots[0, which == n])
            )
            for n, k in enumerate(first.tolist())
        ]

    def slots_of(self, nodes: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Slots of the workspace itself that hold these nodes."""
        self.reading(nodes)
        slots, outside, windowed = nodes.copy(), nodes < 0, window_of(nodes) > 0
        if windowed.any():
            distinct, where = np.unique(nodes[windowed], return_inverse=True)
            slots[windowed] = self.contiguous(distinct, dtype) + where
        distinct, where = np.unique(nodes[outside], return_inverse=True)
        homes = []
        for node in distinct[::-1].tolist():
            places, key = (self.constant_slots, node) if is_constant(node) else (self.known, ("slot", node))
            if key not in places:
                places[key] = int(self.allocate(1)[0])  # pyright: ignore[reportArgumentType]
                if not is_constant(node):
                    self.store(node, self.address(self.known[key]), dtype)
            homes.append(places[key])  # pyright: ignore[reportArgumentType]
        slots[outside] = np.array(homes[::-1], dtype=np.int64)[where]
        return slots

    def copy(
        self, slots: np.ndarray, nodes: np.ndarray, dtype: np.dtype, mask: Node | None = None, into: str = "%ws"
    ) -> None:
        """Write `nodes` to `slots`, counted from `into`, in the lanes of `mask`."""
        slots, nodes = slots.ravel(), nodes.ravel()
        self.reading(nodes)
        mask = None if mask == self.true else mask
        # A register costs a store either way, unless it is written many times.
        registers = (nodes < 0) & ~is_constant(nodes)
        direct = registers if 2 * len(np.unique(nodes[registers])) >= registers.sum() else np.zeros_like(registers)
        direct = direct | ((nodes < 0) & self.is_few(int(np.sum(~direct))))
        for slot, node in zip(slots[direct].tolist(), nodes[direct].tolist(), strict=True):
            self._write(node, self.address(slot, into), dtype, mask)
        windows = np.where(direct, -1, window_of(nodes))
        for window in np.unique(windows[~direct]).tolist():
            here = windows == window
            sources = within_window(nodes[here]) if window else self.slots_of(nodes[here], dtype)
            self.move(slots[here], sources, dtype, mask, into, self.windows[window])

    def move(
        self, slots: np.ndarray, sources: np.ndarray, dtype: np.dtype, mask: Node | None, into: str, out_of: str
    ) -> None:
        """From slots to others."""
        if len(slots) <= self.most_unrolled // 16:
            for slot, source in zip(slots.tolist(), sources.tolist(), strict=True):
                self._write(self.load(self.address(source, out_of), dtype), self.address(slot, into), dtype, mask)
            return
        with self.repeat(len(slots)) as counter:
            node = self.load(self.address(self.look_up(sources, counter), out_of), dtype)
            self._write(node, self.address(self.look_up(slots, counter), into), dtype, mask)

    def _write(self, node: Node, address: str, dtype: np.dtype, mask: Node | None) -> None:
        if mask is not None:
            node = self.select(dtype, mask, node, self.load(address, dtype, volatile=True))
        self.store(node, address, dtype)

    def fresh_copy(self, nodes: np.ndarray, dtype: np.dtype) -> np.ndarray:
        slots = self.allocate(nodes.size).reshape(nodes.shape)
        self.copy(slots, nodes, dtype)
        return slots

    def contiguous(self, nodes: np.ndarray, dtype: np.dtype) -> int:
        """The first of consecutive slots that hold these nodes."""
        self.reading(nodes := nodes.ravel())
        if nodes[0] >= 0 and not window_of(nodes[0]) and np.all(np.diff(nodes) == 1):
            return int(nodes[0])
        key = ("contiguous", nodes.tobytes())
        if key not in self.known:
            with self.hoisted(nodes):
                first = int(self.fresh_copy(nodes, dtype)[0])
            self.known[key] = first
        return self.known[key]


def as_rows(operands: Sequence[Any]) -> tuple[np.ndarray, tuple[int, ...]]:
    """A row for each element of the broadcast operands, and their shape."""
    shape = np.broadcast(*operands).shape
    rows = np.empty((*shape, len(operands)), np.int64)
    for k, operand in enumerate(operands):
        rows[..., k] = operand
    return rows.reshape(-1, len(operands)), shape


def first_of_each(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the distinct rows first occur, and which of them each row is. Keeping order keeps addresses regular."""
    keys = rows[:, 0] if rows.shape[1] == 1 else np.ascontiguousarray(rows).view(f"V{8 * rows.shape[1]}").ravel()
    if np.any(np.all(rows[1:, :2] > rows[:-1, :2], axis=0)):  # the usual case needs no sorting
        return np.arange(len(rows)), np.arange(len(rows))
    _, first, where = np.unique(keys, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[where]
