"""The text of an LLVM function and the workspace that it computes in.

An element is known by an integer, its node. A node that is not negative is a slot of the workspace, with 8 bytes for
each lane. An odd negative one is a constant, and an even negative one is an LLVM register. A slot is written once
each time its block runs, so a node always stands for one value. The rules that keep this true:

- A slot is read where it is used, so nothing may read a loop's carry once its update has begun (`overwriting`).
- What a block computed is forgotten when it ends (`scope`). LLVM's verifier checks this for registers.
- A slot that a loop writes is allocated after the loop's `entrance`, so older nodes do not change in it, and work
  on them alone may be `hoisted`. `overwriting` checks this.
- A subroutine's slots are written at each call, so its caller copies the results at once.
- A scan reads its rows through a `window`, an address that moves at each pass. The upper half of such a node names the
  window, and the lower half is a slot counted from it. Nothing is written through a window.
"""

import contextlib
import re
import struct
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

Node = int
BOOL, INDEX, DOUBLE = np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64)

# Beyond these, compiling would take longer than XLA needs to compile and run.
_MOST_LINES = 400_000
_MOST_SLOTS = 16_000_000
_HALF = 32
_STALE = "a loop's carry is read while it is being overwritten"


class Unsupported(Exception):
    """The function needs something that the lane compiler lacks."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.equations: list[Any] = []  # the one that needs it, and then those around it


class TooLong(Unsupported):
    """No one operation is to blame."""


def is_constant(node: Any) -> Any:
    return (node < 0) & (node & 1 == 1)


def window_of(nodes: np.ndarray) -> np.ndarray:
    """Zero for those that are in none."""
    return np.maximum(nodes, 0) >> _HALF


def within_window(slots: Any) -> Any:
    return slots & (1 << _HALF) - 1


def element_type(dtype: np.dtype) -> str:
    if dtype.kind in "iu":
        return f"i{8 * dtype.itemsize}"
    return {"bool": "i1", "float64": "double", "float32": "float"}[dtype.name]


def stored_dtype(dtype: np.dtype) -> np.dtype:
    """A boolean is stored as 0 or −1 in 64 bits, the form that vector comparisons produce."""
    return INDEX if dtype == BOOL else dtype


class Entrance(NamedTuple):
    """A point just before a loop: its place among the lines, and how many slots and registers existed then."""

    line: int
    slots: int
    registers: int

    def precedes(self, nodes: np.ndarray) -> np.ndarray:
        """Which nodes are made after this point, and so may change from pass to pass."""
        windows = window_of(nodes)
        nodes = np.where(windows, windows - 1, nodes)
        return (nodes >= self.slots) | (~is_constant(nodes) & (nodes < -2 * self.registers))


class Code:
    def __init__(self, width: int) -> None:
        self.width = self.words = width  # the elements of a vector, and the words of a slot
        self.windows = {0: "%ws"}
        self.lines: list[str] = []
        self.declarations: set[str] = set()
        self.functions: list[tuple[str, str]] = []  # the name and the body of each subroutine
        self.slots = 0
        self.registers = 0
        self.constants: list[np.generic] = []
        self.constant_slots: dict[Node, int] = {}
        self.tables: list[np.ndarray] = []
        self.known: dict[Any, Any] = {}  # results that the present block may use again
        self._constant_nodes: dict[tuple[np.dtype, bytes], Node] = {}
        self._constant_texts: list[str] = []
        self._table_size = 0
        self._types: dict[np.dtype, str] = {}
        self._names = 0
        self._loops: list[Entrance] = []
        self._overwritten: set[Node] = set()
        self.true, self.false = self.constant(True, BOOL), self.constant(False, BOOL)
        self.active = self.true  # the lanes for which the present block counts

    def type(self, dtype: np.dtype) -> str:
        if dtype not in self._types:
            self._types[dtype] = f"<{self.width} x {element_type(dtype)}>"
        return self._types[dtype]

    def constant(self, value: Any, dtype: np.dtype) -> Node:
        value = dtype.type(value)
        key = (dtype, value.tobytes())
        if key not in self._constant_nodes:
            self._constant_nodes[key] = -2 * len(self.constants) - 1
            self.constants.append(value)
            if dtype.kind == "f":
                literal = "0x" + struct.pack(">d", float(value)).hex()
            else:
                literal = str(value).lower() if dtype == BOOL else str(value.view(f"i{dtype.itemsize}"))
            self._constant_texts.append(f"splat ({element_type(dtype)} {literal})")
        return self._constant_nodes[key]

    def value(self, node: Node) -> Any:
        """A constant's value."""
        return self.constants[(-node - 1) >> 1]

    def allocate(self, count: int) -> np.ndarray:
        self.slots += count
        if self.slots > _MOST_SLOTS:
            raise Unsupported("its arrays are too large")
        return np.arange(self.slots - count, self.slots)

    def table(self, entries: np.ndarray) -> int:
        """Store integers for the kernel to look up; returns where they start."""
        self.tables.append(entries.astype(np.int32))
        self._table_size += len(entries)
        return self._table_size - len(entries)

    def emit(self, instruction: str) -> str:
        """Add an instruction; returns the name of its result."""
        self._names += 1
        self.lines.append(f"%t{self._names} = {instruction}")
        return f"%t{self._names}"

    def define(self, instruction: str) -> Node:
        """Add an instruction whose result is an element."""
        self.registers += 1
        if len(self.lines) > _MOST_LINES:
            raise TooLong("it is too long")
        self.lines.append(f"%v{self.registers} = {instruction}")
        return -2 * self.registers

    def call(self, name: str, result: str, *arguments: tuple[str, str]) -> str:
        """The instruction that calls a function on (type, text) pairs."""
        self.declarations.add(f"declare {result} @{name}({', '.join(kind for kind, _ in arguments)})")
        return f"call {result} @{name}({', '.join(f'{kind} {text}' for kind, text in arguments)})"

    def text(self, node: Node, dtype: np.dtype) -> str:
        """An element as an operand. A slot is loaded at each use, which keeps registers free."""
        if node >= 0:
            assert node not in self._overwritten, _STALE
            return f"%v{-self.load(self.locate(node), dtype) >> 1}"
        return self._constant_texts[(-node - 1) >> 1] if node & 1 else f"%v{-node >> 1}"

    def address(self, slot: int | str, base: str = "%ws") -> str:
        return self.emit(f"getelementptr [{self.words} x i64], ptr {base}, i64 {slot}")

    def locate(self, slot: Node) -> str:
        """The address of a slot that may be in a window."""
        return self.address(within_window(slot), self.windows[slot >> _HALF])

    def window(self, base: str) -> int:
        """What to add to slots so that they count from `base`. A slot of its own gives the window its age."""
        number = int(self.allocate(1)[0]) + 1
        self.windows[number] = base
        return number << _HALF

    def row_address(self, counter: str, length: int | str, base: str = "%ws") -> str:
        """Where that row begins, among rows of `length` slots."""
        return self.address(self.emit(f"mul i64 {counter}, {length}"), base)

    def look_up(self, entries: np.ndarray, counter: str) -> str:
        """entries[counter], by arithmetic where they are evenly spaced."""
        steps = np.diff(entries)
        if np.all(steps == steps[:1]):
            return self.emit(
                f"add i64 {self.emit(f'mul i64 {counter}, {steps[0] if len(steps) else 0}')}, {entries[0]}"
            )
        place = self.emit(f"add i64 {counter}, {self.table(entries)}")
        entry = self.emit(f"load i32, ptr {self.emit(f'getelementptr i32, ptr %tables, i64 {place}')}")
        return self.emit(f"sext i32 {entry} to i64")

    def plus(self, a: str, b: str) -> str:
        return self.emit(f"add i64 {a}, {b}")

    def lane_bytes(self, dtype: np.dtype) -> int:
        """How far apart the lanes of a slot lie."""
        return stored_dtype(dtype).itemsize

    def load(self, address: str, dtype: np.dtype, volatile: bool = False) -> Node:
        """`volatile` keeps LLVM from making a masked store, which is slow on AMD, of a load, select and store."""
        instruction = f"load {'volatile ' * volatile}{self.type(stored_dtype(dtype))}, ptr {address}, align 8"
        if dtype == BOOL:
            instruction = f"icmp slt {self.type(INDEX)} {self.emit(instruction)}, zeroinitializer"
        return self.define(instruction)

    def store(self, node: Node, address: str, dtype: np.dtype) -> None:
        text = self.text(node, dtype)
        if dtype == BOOL:
            text = self.emit(f"sext {self.type(BOOL)} {text} to {self.type(INDEX)}")
        self.lines.append(f"store {self.type(stored_dtype(dtype))} {text}, ptr {address}, align 8")

    def any_lane(self, mask: Node) -> str:
        operand = (self.type(BOOL), self.text(mask, BOOL))
        return self.emit(self.call(f"llvm.vector.reduce.or.v{self.width}i1", "i1", operand))

    def label(self) -> str:
        self._names += 1
        return f"b{self._names}"

    def begin(self, label: str) -> None:
        """End the present block and fall into a new one."""
        self.jump(label, label)

    def jump(self, target: str, following: str) -> None:
        """End the present block with a jump, and open another."""
        self.lines += [f"br label %{target}", f"{following}:"]

    def continue_if(self, condition: str, otherwise: str, rarely: bool = False) -> None:
        label, weights = self.label(), ', !prof !{!"branch_weights", i32 1, i32 200}' * rarely
        self.lines += [f"br i1 {condition}, label %{label}, label %{otherwise}{weights}", f"{label}:"]

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        """Forget, at the end, what was computed inside: it may not have run."""
        count, active = len(self.known), self.active
        yield
        while len(self.known) > count:
            self.known.popitem()
        self.active = active

    @contextlib.contextmanager
    def afresh(self) -> Iterator[None]:
        """Use no result from outside, and leave none."""
        known, self.known = self.known, {}
        yield
        self.known = known

    @contextlib.contextmanager
    def function(self) -> Iterator[str]:
        """Emit a function that shares the workspace, but no register or window. Yields its call."""
        name, outer = self.label(), (self.lines, self._loops)
        self.lines, self._loops = [], []
        with self.afresh(), self.scope():
            yield f"call void @{name}(ptr %ws, ptr %tables)"
        self.functions.append((name, "\n".join(self.lines)))
        self.lines, self._loops = outer

    @contextlib.contextmanager
    def when(self, mask: Node, rarely: bool = False) -> Iterator[None]:
        """A block that runs if any lane of `mask` is set."""
        after = self.label()
        self.continue_if(self.any_lane(mask), after, rarely)
        with self.scope():
            yield
        self.begin(after)

    @contextlib.contextmanager
    def loop(self) -> Iterator[Callable[[Node], None]]:
        """A block that repeats. Yields the function that leaves it, unless some lane of a mask is set."""
        head, after = self.label(), self.label()
        self.begin(head)
        with self.scope():
            yield lambda mask: self.continue_if(self.any_lane(mask), after)
        self.jump(head, after)

    @contextlib.contextmanager
    def overwriting(self, slots: np.ndarray) -> Iterator[None]:
        """Surround the update of the innermost loop's carry, whose nodes stand for no value meanwhile."""
        assert np.all(slots >= self._loops[-1].slots), "a loop writes a slot that counts as unchanged in it"
        self._overwritten = set(slots.tolist())
        yield
        self._overwritten = set()

    def reading(self, nodes: np.ndarray) -> None:
        """Whatever reads slots other than through `locate` must say so here."""
        assert not self._overwritten or self._overwritten.isdisjoint(nodes.ravel().tolist()), _STALE

    @contextlib.contextmanager
    def entrance(self) -> Iterator[Entrance]:
        """Surround a loop and the setting up of its carry, so that `hoisted` can move work in front of it."""
        self.lines.append("")
        self._loops.append(Entrance(len(self.lines) - 1, self.slots, self.registers))
        yield self._loops[-1]
        self._loops.pop()

    @contextlib.contextmanager
    def hoisted(self, nodes: np.ndarray) -> Iterator[None]:
        """Emit in front of the outermost loop in which `nodes` do not change."""
        target = next((loop for loop in self._loops if not loop.precedes(nodes).any()), None)
        if target is None:
            yield
            return
        lines, known, self.lines, self.known = self.lines, self.known, [], {}
        yield
        lines[target.line] = "\n".join([lines[target.line], *self.lines])
        self.lines, self.known = lines, known

    @contextlib.contextmanager
    def repeat(self, count: int | str) -> Iterator[str]:
        """A loop that runs at least once; yields its counter."""
        before, head, last, after = (self.label() for _ in range(4))
        self.begin(before)
        self.begin(head)
        counter = self.emit(f"phi i64 [0, %{before}], [%{last}.next, %{last}]")
        with self.scope():
            yield counter
        self.begin(last)
        self.lines.append(f"%{last}.next = add nuw nsw i64 {counter}, 1")
        more = self.emit(f"icmp ult i64 %{last}.next, {count}")
        self.lines += [f"br i1 {more}, label %{head}, label %{after}", f"{after}:"]

    @contextlib.contextmanager
    def accumulate(self, count: str, start: list[Node], dtype: np.dtype) -> Iterator[tuple[str, list[Node]]]:
        """`repeat` with values carried in registers, from constants or registers. The body updates the list."""
        with self.repeat(count) as counter:
            first = len(self.lines)
            before, last = re.findall(r"%(b\d+)\]", self.lines[-1])
            sums = [self.define(f"phi {self.type(dtype)} [{self.text(node, dtype)}, %{before}]") for node in start]
            yield counter, sums
            for k, node in enumerate(sums):
                self.lines[first + k] += f", [{self.text(node, dtype)}, %{last}]"
