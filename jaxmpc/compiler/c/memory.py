"""Give each slot a place in the array of its type. What is kept between calls comes first, and the rest is shared."""

import collections
import heapq
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxmpc.compiler.c.recorder import Recorder
from jaxmpc.compiler.c.statements import Address, Statement
from jaxmpc.compiler.lanes.code import Node


class Memory:
    """`kept` has the first value of each slot that outlives a call."""

    def __init__(self, code: Recorder, kept: dict[int, np.generic], statements: Iterable[Statement]) -> None:
        nodes = code.fixed | {slot: node for node, slot in code.constant_slots.items()}
        self.constants = {slot: code.value(node) for slot, node in nodes.items()}
        self._is_constant = np.isin(np.arange(code.slots), list(self.constants))
        kept = kept.copy()
        addresses = [s.address for s in statements if s.address and not self.is_table(s.address)]
        for reach in (address.reach for address in addresses):  # a constant that is read among variables lies there
            kept.update((slot, self.constants[slot]) for slot in reach[self._is_constant[reach]].tolist())

        self.places = np.full(code.slots, -1)
        self.initial: dict[np.dtype, list[np.generic]] = collections.defaultdict(list)
        for slot, value in sorted(kept.items()):
            self.places[slot] = len(self.initial[value.dtype])
            self.initial[value.dtype].append(value)
        self.sizes = collections.Counter({dtype: len(values) for dtype, values in self.initial.items()})

        begins = np.isin(np.arange(code.slots), code.starts)
        for tie in code.ties + [range(a.reach[0], a.reach[-1] + 1) for a in addresses if len(a.terms) > 1]:
            begins[tie.start + 1 : tie.stop] = False
        self._arrays = np.where(self._is_constant | (self.places >= 0), -1, np.cumsum(begins))
        self._members: dict[Any, set[int]] = collections.defaultdict(set)

    def is_table(self, address: Address) -> bool:
        """Whether it reaches only constants, which then take no RAM."""
        return bool(self._is_constant[address.reach].all())

    def arrays(self, address: Address, dtype: np.dtype) -> list[Any]:
        """The temporary arrays that it reaches. Each will have room for what it was asked about here."""
        owners, found = self._arrays[address.reach], []
        for array in set(owners.tolist()) - {-1}:
            self._members[array, dtype].update(address.reach[owners == array].tolist())
            found.append((array, dtype))
        return found

    def lay_out(self, lifetimes: dict[Any, tuple[int, int]]) -> None:
        """For one function: the largest array first, each in the lowest gap that is free for all its life."""
        placed, members = (
            collections.defaultdict(list),
            {key: np.array(sorted(self._members[key])) for key in lifetimes},
        )
        for key in sorted(lifetimes, key=lambda key: (-np.ptp(members[key]), key[0])):
            (born, dies), slots, dtype = lifetimes[key], members[key], key[1]
            start, size = len(self.initial.get(dtype, ())), int(np.ptp(slots)) + 1
            for low, high in sorted((low, high) for low, high, a, b in placed[dtype] if a <= dies and born <= b):
                if low - start >= size:
                    break
                start = max(start, high)
            placed[dtype].append((start, start + size, born, dies))
            self.places[slots] = start + slots - slots[0]
            self.sizes[dtype] = max(self.sizes[dtype], start + size)


def share_variables(
    lifetimes: dict[Node, tuple[int, int]], statements: Sequence[Statement]
) -> dict[Node, tuple[np.dtype, int]]:
    """A numbered variable for each register. They are used again, so that even unoptimized code needs little stack."""
    dtypes = {statement.target: statement.result for statement in statements}
    variables, counts = {}, collections.Counter()
    busy, free = [], collections.defaultdict(list)
    for node in sorted(lifetimes, key=lifetimes.__getitem__):
        (born, dies), dtype = lifetimes[node], dtypes[node]
        while busy and busy[0][0] <= born:
            kind, number = variables[heapq.heappop(busy)[1]]
            heapq.heappush(free[kind], number)
        if not free[dtype]:
            free[dtype].append(counts[dtype])
            counts[dtype] += 1
        variables[node] = dtype, heapq.heappop(free[dtype])
        heapq.heappush(busy, (dies, node))
    return variables
