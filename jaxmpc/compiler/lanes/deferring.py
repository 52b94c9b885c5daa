"""Loops are emitted when their block ends, last first, as it is then known which of their results are read.

The other results are left out, such as the triangle that `symmetrize` drops. A result that only one later loop reads is
computed there and never stored. Neither changes an operation, so neither changes a bit.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxmpc.compiler.lanes.arrays import Loop, first_of_each
from jaxmpc.compiler.lanes.code import Node, is_constant
from jaxmpc.compiler.lanes.vectors import Vectors

_MOST_COLUMNS, _MOST_FUSED = 32, 24  # of a fused loop's operands, and of the loops in it
_LEAST_SPLIT, _MOST_SPLITS = 32, 6  # rows that pay for a loop of their own, and how often one loop is split


class _Pending(NamedTuple):
    line: int  # where it belongs
    slots: np.ndarray
    emit: Callable[[np.ndarray], None]
    loop: Loop | None


class _Ledger:
    """What is known of each slot. Other nodes, and slots that are newer, share a last entry that means nothing."""

    def __init__(self) -> None:
        self.pending: list[_Pending] = []
        self.is_read = np.zeros(1, bool)  # by code that has been emitted
        self.readers = np.zeros(1, np.int32)  # rows of pending loops
        self.maker = np.full(1, -1, np.int32)  # its place among the pending loops

    def cover(self, slots: int) -> None:
        if slots >= len(self.maker):
            self.is_read, self.readers, self.maker = (
                np.concatenate([column[:-1], np.full(slots + 1, blank, column.dtype)])
                for column, blank in ((self.is_read, 0), (self.readers, 0), (self.maker, -1))
            )

    def entries(self, nodes: np.ndarray) -> np.ndarray:
        return np.where((nodes >= 0) & (nodes < len(self.maker)), nodes, -1)


class Deferring(Vectors):
    def __init__(self, width: int) -> None:
        super().__init__(width)
        self._ledger, self._floor = _Ledger(), 0  # pending loops from `_floor` on are those of the block that is ending

    def locate(self, slot: Node) -> str:
        if slot < len(self._ledger.is_read):
            self._ledger.is_read[slot] = True
        return super().locate(slot)

    def reading(self, nodes: np.ndarray) -> None:
        super().reading(nodes)
        self._ledger.is_read[self._ledger.entries(nodes)] = True

    def if_read(self, slots: np.ndarray, emit: Callable[[np.ndarray], None], loop: Loop | None = None) -> None:
        self._ledger.cover(self.slots)
        self._ledger.pending.append(_Pending(len(self.lines), slots, emit, loop))
        self.lines.append("")

    def loop_over(self, loop: Loop) -> np.ndarray:
        ledger = self._ledger
        entries = ledger.entries(loop.rows)
        were_read = ledger.is_read[entries]
        loop = loop._replace(rows=self.settled(loop.rows, loop.dtypes))  # this copies no slot of the workspace itself
        ledger.is_read[entries] = were_read
        np.add.at(ledger.readers, entries[:, first_of_each(entries.T)[0]], 1)
        slots = self.allocate(len(loop.rows) + self.span - 1)[: len(loop.rows)]

        def emit(wanted: np.ndarray) -> None:
            for own, part in self._merged(slots[wanted], loop._replace(rows=loop.rows[wanted])):
                self.fill(own, part)

        self.if_read(slots, emit, loop)
        ledger.maker[slots] = len(ledger.pending) - 1
        return slots

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        ledger = self._ledger
        floor = len(ledger.pending)
        with super().scope():
            yield
        while len(ledger.pending) > floor:
            line, slots, emit, _ = ledger.pending.pop()
            ledger.maker[slots] = -1
            if (wanted := ledger.is_read[slots]).any():
                lines, self.lines, self._floor = self.lines, [], floor
                with self.afresh():
                    emit(wanted)
                lines[line], self.lines = "\n".join(self.lines), lines

    @contextlib.contextmanager
    def in_lanes(self) -> Iterator[None]:
        outer, self._ledger = self._ledger, _Ledger()
        with super().in_lanes():
            yield
        self._ledger = outer

    def _merged(self, slots: np.ndarray, loop: Loop) -> list[tuple[np.ndarray, Loop]]:
        """One loop, or a few that share its rows, with the makers of its operands inside."""
        if len(loop.dtypes) > 4:  # each column would take in a copy of the same maker
            return [(slots, loop)]
        waiting, done = [(slots, loop, 0, 0)], []
        while waiting:
            slots, loop, column, fused = waiting.pop()
            if column == len(loop.dtypes) or fused == _MOST_FUSED:
                done.append((slots, loop))
                continue
            maker, made = self._sole_maker(loop.rows[:, column])
            # Vectors write beyond their rows, so a lone run's loop is never split.
            may_split = self.span == 1 and len(waiting) + len(done) < _MOST_SPLITS
            if maker is None or maker.loop is None or len(loop.dtypes) + len(maker.loop.dtypes) > _MOST_COLUMNS:
                waiting.append((slots, loop, column + 1, fused))
            elif made.all():
                waiting.append((slots, self._with_maker(loop, column, maker.loop, maker.slots[0]), column, fused + 1))
            elif may_split and made.sum() >= max(_LEAST_SPLIT, len(made) / 2):
                waiting.append((slots[made], loop._replace(rows=loop.rows[made]), column, fused))
                waiting.append((slots[~made], loop._replace(rows=loop.rows[~made]), column + 1, fused))
            else:
                waiting.append((slots, loop, column + 1, fused))
        return done

    def _sole_maker(self, nodes: np.ndarray) -> tuple[_Pending | None, np.ndarray]:
        """The loop of this block that makes most of those nodes that nothing else reads, and which these are."""
        ledger = self._ledger
        entries = ledger.entries(nodes)
        makers = ledger.maker[entries]
        eligible = (makers >= self._floor) & (ledger.readers[entries] == 1) & ~ledger.is_read[entries]
        if not eligible.any():
            return None, eligible
        chosen = int(np.bincount(makers[eligible]).argmax())
        return ledger.pending[chosen], eligible & (makers == chosen)

    def _with_maker(self, loop: Loop, column: int, maker: Loop, first: int) -> Loop:
        """The maker's operands take the place of a column."""
        rows = np.hstack([loop.rows[:, :column], maker.rows[loop.rows[:, column] - first], loop.rows[:, column + 1 :]])
        dtypes = [*loop.dtypes[:column], *maker.dtypes, *loop.dtypes[column + 1 :]]
        function = functools.partial(self._composed, loop.function, column, maker)
        return Loop(function, loop.dtype, rows, dtypes, loop.harmless and maker.harmless)

    def _composed(self, function: Callable[..., Node], column: int, maker: Loop, *nodes: Node) -> Node:
        stop = column + len(maker.dtypes)
        made = maker.function(*nodes[column:stop])
        # Had it been stored, nobody would know it for a constant.
        return function(*nodes[:column], self.opaque(maker.dtype, made) if is_constant(made) else made, *nodes[stop:])
