"""Find the `while` loops that count to a constant, as the solvers' iterations do."""

import collections
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxmpc.compiler.c.statements import Counter, Statement
from jaxmpc.compiler.lanes.code import Node, is_constant


def bound_loops(statements: list[Statement], value: Callable[[Node], Any]) -> None:
    """Give a counter to each loop that must stop when a count, which moves by one a pass, reaches a constant."""
    made = {statement.target: statement for statement in statements if statement.kind == "set"}
    stores = collections.defaultdict(list)
    for statement in statements:
        if statement.kind == "store" and statement.address and statement.dtype.kind in "iu":
            for slot in statement.address.reach.tolist():
                stores[slot].append(statement)

    def operands(node: Node, operation: str) -> tuple[Node, ...]:
        return made[node].operands if node in made and made[node].operation == operation else ()

    def slot_of(node: Node) -> int | None:
        address = made[node].address if node in made else None
        return int(address.reach[0]) if address and len(address.reach) == 1 else None

    def conditions(node: Node) -> Iterator[tuple[Node, int, int]]:
        """A count, the direction in which it must move to end the loop, and the first value that does."""
        for name, inclusive in (("lt", 0), ("le", 1)):
            if (pair := operands(node, name)) and made[node].dtype.kind in "iu":
                for count, limit, direction in ((*pair, 1), (*pair[::-1], -1)):
                    if is_constant(limit):
                        end, ends = int(value(limit)) + direction * inclusive, np.iinfo(made[node].dtype)
                        yield from [(count, direction, end)] * (ends.min <= end <= ends.max)
        for part in operands(node, "and"):
            yield from conditions(part)

    def change(node: Node, slot: int | None) -> int:
        """By how much it is above that slot, or 0 if that is not known."""
        for name, sign in (("add", 1), ("sub", -1)):
            if (pair := operands(node, name)) and slot_of(pair[0]) == slot and is_constant(pair[1]):
                return sign * int(value(pair[1]))
        return 0

    for leave in statements:
        if leave.kind != "leave" or (loop := leave.block) is None:
            continue
        for count, direction, end in conditions(leave.operands[0]):
            if len(stores[slot := slot_of(count)]) != 2:
                continue
            start, step = stores[slot]
            counts = step.block is loop and change(step.operands[0], slot) == direction
            if counts and start.block is loop.block and is_constant(start.operands[0]):
                passes = max(direction * (end - int(value(start.operands[0]))), 0)
                if passes < (loop.counter.count if loop.counter else 2**31):
                    loop.counter = Counter(passes)
