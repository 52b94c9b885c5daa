"""SIMD for a lone run: its loops take four neighbouring elements at a time, each with the operations it had alone.

A vector may overhang the elements that it is for. It then reads stray slots, and the workspace ends with some spare.
It writes stray results only where a later vector overwrites them, or to spare slots of its own.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxmpc.compiler.lanes.arrays import Arrays, Loop, Track
from jaxmpc.compiler.lanes.code import BOOL, DOUBLE, INDEX, Node, element_type, is_constant

SPAN = 4  # more would mostly overhang the matrices of a controller
_MOST_GATHERED = 6  # tracks whose elements are collected one by one; with more, a scalar loop is as quick


class Vectors(Arrays):
    """Of any width. With more than one lane it differs from `Arrays` only in reading a scan's rows in place."""

    in_place = True

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.span = SPAN if width == 1 else 1
        self._word_apart = False  # whether a vector's elements have 8 bytes each, whatever their type
        self.subroutines: dict[Any, Any] = {}
        self.borrowed: dict[int, Node] | None = None  # under `in_lanes`, the constants of subroutines, by slot

    def allocate(self, count: int) -> np.ndarray:
        if count >= 4 * self.span:  # so that few vectors straddle two cache lines
            self.slots += -self.slots % self.span
        return super().allocate(count)

    @contextlib.contextmanager
    def across(self) -> Iterator[None]:
        """Inside, a register holds `span` elements, and none from outside may be used."""
        if self.span == 1:
            yield
            return
        outer = self.width, self._types, self._word_apart
        self.width, self._types, self._word_apart = self.span, {}, True
        with self.afresh():
            yield
        self.width, self._types, self._word_apart = outer

    @contextlib.contextmanager
    def in_lanes(self) -> Iterator[None]:
        """Inside, this is the code of a batch, whose slot s is the outer slots from `SPAN` s on. Nodes do not cross."""
        outer = self.windows, self.constant_slots, self._loops
        start = len(self.lines)
        self.lines.append("")
        with self.across():
            self.windows, self.constant_slots, self._loops, self.borrowed = {0: "%ws"}, {}, [], {}
            self.words, self.span, self.slots = SPAN, 1, -(-self.slots // SPAN)
            yield
            lines, self.lines = self.lines, []
            for slot, node in ({slot: node for node, slot in self.constant_slots.items()} | self.borrowed).items():
                self.store(node, self.address(slot), self.value(node).dtype)
            lines[start], self.lines = "\n".join(self.lines), lines
            self.words, self.span, self.slots = 1, SPAN, self.slots * SPAN
        self.windows, self.constant_slots, self._loops, self.borrowed = *outer, None

    def lane_bytes(self, dtype: np.dtype) -> int:
        return 8 if self._word_apart else super().lane_bytes(dtype)

    def load(self, address: str, dtype: np.dtype, volatile: bool = False) -> Node:
        if not self._word_apart or dtype.itemsize == 8 or dtype == BOOL:
            return super().load(address, dtype, volatile)
        return self._from_words(self.text(super().load(address, INDEX, volatile), INDEX), dtype)

    def store(self, node: Node, address: str, dtype: np.dtype) -> None:
        if not self._word_apart or dtype.itemsize == 8 or dtype == BOOL:
            return super().store(node, address, dtype)
        bits = self.type(np.dtype(f"i{dtype.itemsize}"))
        narrow = self.emit(f"bitcast {self.type(dtype)} {self.text(node, dtype)} to {bits}")
        super().store(self.define(f"zext {bits} {narrow} to {self.type(INDEX)}"), address, INDEX)

    def load_for_all(self, address: str, dtype: np.dtype) -> Node:
        if self.span == 1:
            return self.load(address, dtype)
        if dtype == BOOL:
            return self._from_words(self.text(self.load_for_all(address, INDEX), INDEX), BOOL)
        return self._spread(self.emit(f"load <1 x {element_type(dtype)}>, ptr {address}, align 8"), dtype)

    def fill(self, slots: np.ndarray, loop: Loop) -> None:
        """The slots ascend, and the few after each are either among them or never read."""
        function, dtype, rows, dtypes, harmless = loop
        if self.span == 1 or not harmless:
            return super().fill(slots, loop)
        tracks = self.tracks(rows, dtypes)
        steps, starts = _runs(tracks, np.diff(slots) != 1)
        if steps.count(None) > _MOST_GATHERED:
            return super().fill(slots, loop)
        nodes = rows[0].tolist()
        fixed = set(range(len(nodes))).difference(*(track.columns.tolist() for track in tracks))

        with self.repeat(len(starts)) as counter:
            shared = {(nodes[k], dtypes[k]) for k in fixed if not is_constant(nodes[k])}
            texts = {pair: self.text(*pair) for pair in sorted(shared, key=lambda pair: pair[0])}
            with self.across():
                spread = {pair: self._spread(text, pair[1]) for pair, text in texts.items()}
                for k in fixed:
                    nodes[k] = spread.get((nodes[k], dtypes[k]), nodes[k])
                for track, step in zip(tracks, steps, strict=True):
                    kinds = dict(zip(track.starts.tolist(), (dtypes[k] for k in track.columns), strict=True))
                    found = self._read(track, step, starts, counter, kinds)
                    for k, start in zip(track.columns.tolist(), track.starts.tolist(), strict=True):
                        nodes[k] = found[start]
                self.store(function(*nodes), self.address(self.look_up(slots[starts], counter)), dtype)

    def move(
        self, slots: np.ndarray, sources: np.ndarray, dtype: np.dtype, mask: Node | None, into: str, out_of: str
    ) -> None:
        if self.span == 1 or mask is not None or len(slots) < min(2 * SPAN, self.most_unrolled):
            return super().move(slots, sources, dtype, mask, into, out_of)
        # Nothing stray may be written here, so the last vector of a run steps back.
        begins = np.flatnonzero(np.diff(slots, prepend=slots[0] - 2) != 1)
        lengths = np.diff(begins, append=len(slots))
        is_long = lengths >= SPAN
        starts, ends = _vectors_of(begins[is_long], lengths[is_long])
        groups = np.minimum(starts, ends - SPAN)[:, None] + np.arange(SPAN)
        whole = np.all(np.diff(sources[groups], axis=1) == 1, axis=1)
        with self.across():
            for chosen, lanes in ((groups[whole], 1), (groups[~whole], SPAN)):
                for entry in self._passes(len(chosen), self.most_unrolled // (32 * lanes)):
                    ends = [self.address(entry(sources[chosen[:, lane]]), out_of) for lane in range(lanes)]
                    words = self.load(ends[0], DOUBLE) if lanes == 1 else self._gather(ends, DOUBLE)
                    self.store(words, self.address(entry(slots[chosen[:, 0]]), into), DOUBLE)
        if not is_long.all():
            rest = np.repeat(~is_long, lengths)
            super().move(slots[rest], sources[rest], dtype, mask, into, out_of)

    def _passes(self, count: int, most_unrolled: int) -> Iterator[Callable[[np.ndarray], int | str]]:
        """Unrolled or as a loop. Each item picks this pass's entry of an array."""
        if count <= most_unrolled:
            yield from (lambda entries, k=k: int(entries[k]) for k in range(count))
            return
        with self.repeat(count) as counter:
            yield lambda entries: self.look_up(entries, counter)

    def _read(
        self, track: Track, step: int | None, starts: np.ndarray, counter: str, kinds: dict[int, np.dtype]
    ) -> dict[int, Node]:
        """The vectors of a track's columns, by their starts."""
        lanes = range(SPAN if step is None else 1)
        offsets = (track.offsets[np.minimum(starts + lane, len(track.offsets) - 1)] for lane in lanes)
        bases, found = [self.address(self.look_up(each, counter), track.base) for each in offsets], {}
        for start, dtype in sorted(kinds.items()):
            if start in found:
                continue
            addresses = [self.address(start, base) for base in bases]
            if step is not None:
                found[start] = (self.load if step else self.load_for_all)(addresses[0], dtype)
            elif dtype == DOUBLE and kinds.get(start + 1, BOOL) == DOUBLE:
                found[start], found[start + 1] = self._gather_pairs(addresses)
            else:
                found[start] = self._gather(addresses, dtype)
        return found

    def _gather(self, addresses: Sequence[str], dtype: np.dtype) -> Node:
        stored = INDEX if dtype == BOOL else dtype
        vector, element, instruction = self.type(stored), element_type(stored), ""
        for lane, address in enumerate(addresses):
            so_far, value = self.emit(instruction) if lane else "poison", self.emit(f"load {element}, ptr {address}")
            instruction = f"insertelement {vector} {so_far}, {element} {value}, i32 {lane}"
        return self._from_words(self.emit(instruction), BOOL) if dtype == BOOL else self.define(instruction)

    def _gather_pairs(self, addresses: Sequence[str]) -> tuple[Node, Node]:
        """Two neighbouring columns of four rows, as in a matrix times a vector."""
        pairs = [self.emit(f"load <2 x double>, ptr {address}, align 8") for address in addresses]
        even, odd = (self.emit(_shuffle("<2 x double>", pairs[k], pairs[k + 2], (0, 1, 2, 3))) for k in (0, 1))
        first, second = (self.define(_shuffle("<4 x double>", even, odd, (k, k + 4, k + 2, k + 6))) for k in (0, 1))
        return first, second

    def _spread(self, text: str, dtype: np.dtype) -> Node:
        return self.define(_shuffle(f"<1 x {element_type(dtype)}>", text, "poison", (0,) * SPAN))

    def _from_words(self, words: str, dtype: np.dtype) -> Node:
        if dtype == BOOL:
            return self.define(f"icmp slt {self.type(INDEX)} {words}, zeroinitializer")
        bits = self.type(np.dtype(f"i{dtype.itemsize}"))
        narrow = self.emit(f"trunc {self.type(INDEX)} {words} to {bits}")
        return self.define(f"bitcast {bits} {narrow} to {self.type(dtype)}")


def _shuffle(kind: str, a: str, b: str, order: Sequence[int]) -> str:
    return f"shufflevector {kind} {a}, {kind} {b}, <{len(order)} x i32> <{', '.join(f'i32 {k}' for k in order)}>"


def _runs(tracks: Sequence[Track], gaps: np.ndarray) -> tuple[list[int | None], np.ndarray]:
    """Each track's step within a vector (1, 0, or None if it is gathered), and the rows at which vectors start."""
    moves = [np.diff(track.offsets) for track in tracks]
    usual = [max((1, 0), key=lambda step: np.count_nonzero(move == step)) for move in moves]
    breaks = [move != step for move, step in zip(moves, usual, strict=True)]
    order = sorted(range(len(tracks)), key=lambda k: np.count_nonzero(breaks[k]))
    count, broken, best = len(gaps) + 1, gaps.copy(), (np.inf, [], np.zeros(0, int))
    # A track that is read whole saves loads, and ends a vector wherever it leaves its step.
    for regular in range(len(tracks) + 1):
        if regular:
            broken |= breaks[order[regular - 1]]
        begins = np.flatnonzero(np.append(True, broken))
        starts, _ = _vectors_of(begins, np.diff(begins, append=count))
        loads = sum((1 + len(tracks[k].columns)) * (1 if n < regular else SPAN) for n, k in enumerate(order))
        if (cost := len(starts) * (4 + loads)) <= best[0]:
            best = cost, order[:regular], starts
    return [step if k in best[1] else None for k, step in enumerate(usual)], best[2]


def _vectors_of(begins: np.ndarray, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where the vectors that cover some runs start, and where the run of each ends."""
    counts = -(-lengths // SPAN)
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    return np.repeat(begins, counts) + SPAN * within, np.repeat(begins + lengths, counts)
