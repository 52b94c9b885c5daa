"""Operations on arrays of nodes: unrolled while they are small, and as loops over the workspace beyond that."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxmpc.compiler.lanes.code import Node, is_constant
from jaxmpc.compiler.lanes.scalars import Scalars

# The most operations to unroll. More runs a little faster and takes longer to compile.
MOST_UNROLLED = 400


class Arrays(Scalars):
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
        self, function: Callable[..., Node], dtype: np.dtype, operands: Sequence[np.ndarray], dtypes: Sequence[np.dtype]
    ) -> np.ndarray:
        """`function` on each element of the broadcast operands."""
        rows, shape = as_rows(operands)
        return self.each_row(function, dtype, rows, dtypes).reshape(shape)

    def is_few(self, count: int) -> bool:
        """Whether so many single operations are unrolled."""
        return count <= self.most_unrolled // 4

    def each_row(
        self,
        function: Callable[..., Node],
        dtype: np.dtype,
        rows: np.ndarray,
        dtypes: Sequence[np.dtype],
        work: np.ndarray | None = None,
    ) -> np.ndarray:
        """`function(*row)` for each row of nodes. `work` is the number of operations that each takes, if not one."""
        most = self.most_unrolled // (4 if work is None or work.max(initial=0) <= 1 else 1)
        if (len(rows) if work is None else work.sum()) <= most:
            return np.array([function(*row) for row in rows.tolist()], dtype=np.int64)
        work = np.ones(len(rows)) if work is None else work
        packed = np.ascontiguousarray(rows).view(f"V{8 * rows.shape[1]}").ravel()
        _, first, where = np.unique(packed, return_index=True, return_inverse=True)
        order = np.argsort(first)  # rows keep their order, so that addresses stay regular
        rows, work, where = rows[first[order]], work[first[order]], np.argsort(order)[where]
        looped = (work > 0) & ~np.all(is_constant(rows), axis=1)
        if work[looped].sum() <= most or looped.sum() < 4:
            looped[:] = False
        results = np.empty(len(rows), np.int64)
        results[~looped] = [function(*row) for row in rows[~looped].tolist()]
        if looped.any():
            results[looped] = slots = self.allocate(int(looped.sum()))
            read = self.row_reader(rows[looped], dtypes)
            with self.repeat(len(slots)) as counter:
                self.store(function(*read(counter)), self.address(slots[0], self.address(counter)), dtype)
        return results[where]

    def row_reader(self, rows: np.ndarray, dtypes: Sequence[np.dtype]) -> Callable[[str], list[Node]]:
        """Call before a loop over the rows. The result, called inside it with the counter, loads that row."""
        varies = np.any(rows != rows[0], axis=0)
        slots = rows.copy()
        for dtype in dict.fromkeys(dtypes):
            columns = varies & np.array([other == dtype for other in dtypes])
            slots[:, columns] = self.slots_of(rows[:, columns], dtype)

        def read(counter: str) -> list[Node]:
            bases, nodes, loaded = {}, rows[0].tolist(), {}
            for column in np.flatnonzero(varies).tolist():
                offsets = slots[:, column] - slots[0, column]
                pattern = offsets.tobytes()
                if pattern not in bases:
                    bases[pattern] = self.address(self.look_up(offsets, counter))
                key = (pattern, slots[0, column])
                if key not in loaded:
                    loaded[key] = self.load(self.address(slots[0, column], bases[pattern]), dtypes[column])
                nodes[column] = loaded[key]
            return nodes

        return read

    def slots_of(self, nodes: np.ndarray, dtype: np.dtype) -> np.ndarray:
        """Slots that hold these nodes."""
        self.require_intact(nodes)
        slots, outside = nodes.copy(), nodes < 0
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
        self,
        slots: np.ndarray,
        nodes: np.ndarray,
        dtype: np.dtype,
        mask: Node | None = None,
        into: str = "%ws",
        out_of: str = "%ws",
    ) -> None:
        """Write `nodes` to `slots`, in the lanes of `mask`. `into` and `out_of` move the origin of either side."""
        slots, nodes = slots.ravel(), nodes.ravel()
        self.require_intact(nodes)

        def write(node: Node, address: str) -> None:
            if mask is not None and mask != self.true:
                node = self.select(dtype, mask, node, self.load(address, dtype, volatile=True))
            self.store(node, address, dtype)

        # A register costs a store either way, unless it is written many times.
        registers = (nodes < 0) & ~is_constant(nodes)
        direct = registers if 2 * len(np.unique(nodes[registers])) >= registers.sum() else np.zeros_like(registers)
        direct = direct | self.is_few(int(np.sum(~direct)))
        for slot, node in zip(slots[direct].tolist(), nodes[direct].tolist(), strict=True):
            write(self.load(self.address(node, out_of), dtype) if node >= 0 else node, self.address(slot, into))
        if direct.all():
            return
        slots, sources = slots[~direct], self.slots_of(nodes[~direct], dtype)
        with self.repeat(len(slots)) as counter:
            node = self.load(self.address(self.look_up(sources, counter), out_of), dtype)
            write(node, self.address(self.look_up(slots, counter), into))

    def fresh_copy(self, nodes: np.ndarray, dtype: np.dtype) -> np.ndarray:
        slots = self.allocate(nodes.size).reshape(nodes.shape)
        self.copy(slots, nodes, dtype)
        return slots

    def contiguous(self, nodes: np.ndarray, dtype: np.dtype) -> int:
        """The first of consecutive slots that hold these nodes."""
        nodes = nodes.ravel()
        if nodes[0] >= 0 and np.all(np.diff(nodes) == 1):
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
