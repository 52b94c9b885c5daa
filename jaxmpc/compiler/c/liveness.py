"""Which statements matter, which can be written inside the one that uses them, and when each value is needed."""

import collections
from collections.abc import Callable, Hashable, Iterable, Iterator

import numpy as np

from jaxmpc.compiler.c.statements import Address, Statement, is_register
from jaxmpc.compiler.lanes.code import Node

_MOST_NESTED = 12  # operations in one statement


def without_dead(statements: list[Statement], wanted: np.ndarray) -> list[Statement]:
    """Those on which the slots marked in `wanted` depend."""
    slots, registers, live, count = wanted.copy(), set(), set(), -1
    while len(live) > count:  # a loop's later statements feed its earlier ones
        count = len(live)
        for statement in reversed(statements):
            if statement in live:
                needed = statement.kind in ("if", "for", "while")
            elif statement.kind == "set":
                needed = statement.target in registers
            elif statement.address:
                needed = slots[statement.address.reach].any()
            else:
                needed = statement.kind in ("leave", "end") and statement.block in live
            if needed:
                live.update((statement, statement.block))
                registers.update(statement.operands)
                if statement.kind == "set" and statement.address:
                    slots[statement.address.reach] = True
    return [statement for statement in statements if statement in live]


def nest(statements: list[Statement]) -> tuple[list[Statement], dict[Node, Statement]]:
    """The statements that stay, and by register those that move into their one use."""
    uses = collections.Counter(node for statement in statements for node in statement.operands)
    definitions = collections.Counter(statement.target for statement in statements)
    waiting: dict[Node, tuple[Statement, int, set[int]]] = {}  # with their size, and the slots and totals they read
    readers: dict[int, list[Node]] = collections.defaultdict(list)
    nested = {}
    for statement in statements:
        size, read = 1, {node for node in statement.operands if definitions[node] > 1}
        for node in statement.operands:
            if node in waiting and size + waiting[node][1] <= _MOST_NESTED:
                nested[node], more, also = waiting.pop(node)
                size, read = size + more, read | also
        reach = statement.address.reach.tolist() if statement.address else []
        if statement.kind == "store" or (statement.kind == "set" and definitions[statement.target] > 1):
            for written in reach if statement.kind == "store" else [statement.target]:
                for node in readers.pop(written, ()):  # it must read before this writes
                    waiting.pop(node, None)
        elif statement.kind != "set":
            waiting.clear()
            readers.clear()
        elif uses[statement.target] == 1:
            waiting[statement.target] = statement, size, read.union(reach)
            for source in waiting[statement.target][2]:
                readers[source].append(statement.target)
    return [statement for statement in statements if statement.target not in nested], nested


def parts(statement: Statement, nested: dict[Node, Statement]) -> Iterator[Statement]:
    """A statement and those that are nested in it."""
    yield statement
    for node in statement.operands:
        if node in nested:
            yield from parts(nested[node], nested)


def lifetimes(
    statements: list[Statement],
    nested: dict[Node, Statement],
    arrays: Callable[[Address, np.dtype], Iterable[Hashable]],
) -> tuple[dict[Node, tuple[int, int]], dict[Hashable, tuple[int, int]]]:
    """The first and last place at which each register is needed, and each of the `arrays` that an address reaches."""
    registers, reached, extents = {}, {}, {}
    for place, statement in enumerate(statements):
        if statement.kind == "end":
            extents[statement.block] = (extents[statement.block][0], place)
        elif statement.kind in ("if", "for", "while"):
            extents[statement] = (place, place)
        for part in parts(statement, nested):
            for node in (*part.operands, part.target):
                if is_register(node) and node not in nested:
                    registers.setdefault(node, [place, place])[1] = place
            for array in arrays(part.address, part.dtype) if part.address else ():
                reached.setdefault(array, [place, place])[1] = place

    def widened(first: int, last: int) -> tuple[int, int]:
        """What enters or leaves a loop lives through all of it."""
        start, stop = first, last
        for block in (statements[first].block, statements[last].block):
            while block and not (extents[block][0] <= first and last <= extents[block][1]):
                if block.kind != "if":
                    start, stop = min(start, extents[block][0]), max(stop, extents[block][1])
                block = block.block
        return start, stop

    return {key: widened(*ends) for key, ends in registers.items()}, {k: widened(*ends) for k, ends in reached.items()}
