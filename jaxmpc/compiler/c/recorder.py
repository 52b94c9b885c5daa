"""The emitters of `Code` and `Scalars`, for one lane, recording statements where those write LLVM's text.

What the rules take for addresses and counters are `Address` and `Index` here, so the slots that a statement can reach
are known, and the workspace can be laid out afterwards.
"""

# pyright: reportIncompatibleMethodOverride=false

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxmpc.compiler.c.statements import Address, Counter, Index, Statement, link_blocks
from jaxmpc.compiler.lanes.arrays import Arrays
from jaxmpc.compiler.lanes.code import BOOL, INDEX, Node, TooLong, is_constant

_MOST_STATEMENTS = 600_000  # beyond this, a C compiler needs gigabytes
_MOST_UNROLLED = 24


class Recorder(Arrays):
    def __init__(self) -> None:
        super().__init__(1)
        self.starts: list[int] = []  # of the arrays that were allocated
        self.ties: list[range] = []  # slots that must stay side by side
        self.fixed: dict[int, Node] = {}  # the slots of arrays of constants
        self._statements: list[Statement] = []  # `lines` has their numbers, in the order in which they run
        self._last_run = range(0)

    @property
    def most_unrolled(self) -> int:
        return _MOST_UNROLLED

    def finish(self) -> list[Statement]:
        """The statements since the last call."""
        statements = link_blocks([self._statements[int(k)] for k in " ".join(self.lines).split()])
        self.lines, self.known, self._statements = [], {}, []
        return statements

    def allocate(self, count: int) -> np.ndarray:
        self.starts.append(self.slots)
        return super().allocate(count)

    def slots_of(self, nodes: np.ndarray, dtype: np.dtype) -> np.ndarray:
        super().slots_of(nodes[is_constant(nodes)], dtype)
        first, slots = self.slots, super().slots_of(nodes, dtype)
        self.ties.append(range(first, self.slots))
        return slots

    def contiguous(self, nodes: np.ndarray, dtype: np.dtype) -> int:
        if np.all(is_constant(nodes)):  # they stay in flash
            first = int(self.allocate(nodes.size)[0])
            self.fixed.update(enumerate(nodes.ravel().tolist(), first))
        else:
            first = super().contiguous(nodes, dtype)
        self._last_run = range(first, first + nodes.size)
        self.ties.append(self._last_run)
        return first

    def address(self, slot: int | Index, base: Address | str = "%ws") -> Any:
        return (base if isinstance(base, Address) else Address(0)).plus(slot)

    def row_address(self, counter: Index, length: int, base: Address | str = "%ws") -> Any:
        return (base if isinstance(base, Address) else Address(0)).plus(
            counter._replace(values=counter.values * length)
        )

    def look_up(self, entries: np.ndarray, counter: Index) -> Any:
        return counter._replace(values=np.asarray(entries, np.int64)[counter.values])

    def load(self, address: Address, dtype: np.dtype, volatile: bool = False) -> Node:
        return self._set("load", dtype, dtype, address=address)

    def store(self, node: Node, address: Address, dtype: np.dtype) -> None:
        self._add(Statement("store", (self._held(node, dtype),), dtype, address=address))

    def fetch(self, dtype: np.dtype, slot: Node) -> Node:
        """From the array that was last made contiguous."""
        return self._set("load", dtype, dtype, self._held(slot, INDEX), address=Address(0, span=self._last_run))

    def operation(self, name: str, dtype: np.dtype, result: np.dtype, *operands: Node) -> Node:
        kinds = (BOOL, dtype, dtype) if name == "select" else [dtype] * len(operands)
        return self._set(name, dtype, result, *map(self._held, operands, kinds))

    def extreme(self, largest: bool, dtype: np.dtype, a: Node, b: Node) -> Node:
        if dtype.kind != "f" or is_constant(a) or is_constant(b):
            return super().extreme(largest, dtype, a, b)
        return self._reused("max" if largest else "min", dtype, dtype, a, b)

    def library(self, name: str, dtype: np.dtype, *operands: Node) -> Node:
        if all(map(is_constant, operands)) and name != "lgamma":
            return super().library(name, dtype, *operands)
        return self._reused(name, dtype, dtype, *operands)

    @contextlib.contextmanager
    def when(self, mask: Node, rarely: bool = False) -> Iterator[None]:
        with self._block(Statement("if", (self._held(mask, BOOL),))):
            yield

    @contextlib.contextmanager
    def loop(self) -> Iterator[Callable[[Node], None]]:
        with self._block(Statement("while")):
            yield lambda mask: self._add(Statement("leave", (self._held(mask, BOOL),)))

    @contextlib.contextmanager
    def repeat(self, count: int | Index) -> Iterator[Any]:
        counter = Counter(int(count.values.max()), count) if isinstance(count, Index) else Counter(int(count))
        with self._block(Statement("for", counter=counter)):
            yield Index(counter, np.arange(counter.count))

    @contextlib.contextmanager
    def accumulate(self, count: int | Index, start: list[Node], dtype: np.dtype) -> Iterator[tuple[Any, list[Node]]]:
        totals = [self.operation("copy", dtype, dtype, node) for node in start]
        with self.repeat(count) as counter:
            sums = [self._set("copy", dtype, dtype, total) for total in totals]
            yield counter, sums
            for total, node in zip(totals, sums, strict=True):
                self._add(Statement("set", (self._held(node, dtype),), dtype, dtype, "copy", total))
        sums[:] = totals

    @contextlib.contextmanager
    def _block(self, opening: Statement) -> Iterator[None]:
        self._add(opening)
        with self.scope():
            yield
        self._add(Statement("end"))

    def _held(self, node: Node, dtype: np.dtype) -> Node:
        return self.load(self.address(node), dtype) if node >= 0 else node

    def _set(self, name: str, dtype: np.dtype, result: np.dtype, *operands: Node, address: Any = None) -> Node:
        self.registers += 1
        self._add(Statement("set", operands, dtype, result, name, -2 * self.registers, address))
        return -2 * self.registers

    def _add(self, statement: Statement) -> None:
        if len(self._statements) > _MOST_STATEMENTS:
            raise TooLong("it is too long")
        self.lines.append(str(len(self._statements)))
        self._statements.append(statement)
