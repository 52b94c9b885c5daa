"""A function as a flat list of statements, between the rules and the text."""

import dataclasses
import functools
from typing import Literal, NamedTuple

import numpy as np

from jaxmpc.compiler.lanes.code import BOOL, Node


@dataclasses.dataclass(eq=False)
class Counter:
    """Of a loop. It stays below `count`, and below `limit` if that is given."""

    count: int
    limit: "Index | None" = None


class Index(NamedTuple):
    """The integer values[counter]."""

    counter: Counter
    values: np.ndarray


@dataclasses.dataclass(eq=False)
class Address:
    """The slot `first` + the sum of `terms`. Or else one of `span`, which a computed number chooses."""

    first: int
    terms: tuple[Index, ...] = ()
    span: range | None = None

    def plus(self, offset: int | Index) -> "Address":
        if not isinstance(offset, Index):
            return Address(self.first + int(offset), self.terms)
        same = sum(term.values for term in self.terms if term.counter is offset.counter)
        others = (term for term in self.terms if term.counter is not offset.counter)
        return Address(self.first, (*others, Index(offset.counter, offset.values + same)))

    def grid(self) -> np.ndarray:
        """The slot for each value of the counters, an axis each, and −1 for values that do not occur together."""
        axes = dict(
            zip((t.counter for t in self.terms), np.ix_(*(range(len(t.values)) for t in self.terms)), strict=True)
        )
        slots = np.asarray(self.first + sum(term.values[axes[term.counter]] for term in self.terms))
        for counter, axis in axes.items():
            if counter.limit and counter.limit.counter in axes:
                slots = np.where(axis < counter.limit.values[axes[counter.limit.counter]], slots, -1)
        return slots

    @functools.cached_property
    def reach(self) -> np.ndarray:
        """Every slot that it can be."""
        if not self.terms:
            return np.array(self.span or [self.first])
        slots = np.unique(self.grid())
        return slots[slots >= 0]


@dataclasses.dataclass(eq=False, slots=True)
class Statement:
    """One of these, where an operand is a register or a constant:

    set      target = operation(operands), of type `result`. The operation "load" reads `address`.
    store    address = the operand
    if, for, while    open a block, and `end` closes it. A `while` has a counter if its bound is known.
    leave    the innermost `while`, unless the operand is true
    """

    kind: Literal["set", "store", "if", "for", "while", "leave", "end"]
    operands: tuple[Node, ...] = ()
    dtype: np.dtype = BOOL
    result: np.dtype = BOOL
    operation: str = ""
    target: Node = 0
    address: Address | None = None
    counter: Counter | None = None
    block: "Statement | None" = None  # the one that opened the block around it, or that it ends


def link_blocks(statements: list[Statement]) -> list[Statement]:
    """The same, each with its `block` set."""
    blocks: list[Statement | None] = [None]
    for statement in statements:
        statement.block = blocks.pop() if statement.kind == "end" else blocks[-1]
        if statement.kind in ("if", "for", "while"):
            blocks.append(statement)
    return statements


def is_register(node: Node) -> bool:
    return node < 0 and not node & 1
