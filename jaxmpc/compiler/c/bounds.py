"""Find the `while` loops that count to a constant, as the solvers' iterations do."""

import collections
from collections.abc import Callable, Iterator
from typing import Any

from jaxmpc.compiler.c.statements import Counter, Statement
from jaxmpc.compiler.lanes.code import Node, is_constant


def bound_loops(statements: list[Statement], value: Callable[[Node], Any]) -> None:
    """Give a counter to each loop that needs `count < constant` to go on, where `count` rises by one a pass."""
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

    def conditions(node: Node) -> Iterator[tuple[Node, ...]]:
        if pair := operands(node, "lt"):
            yield pair
        for part in operands(node, "and"):
            yield from conditions(part)

    for leave in statements:
        if leave.kind != "leave" or (loop := leave.block) is None:
            continue
        for count, limit in conditions(leave.operands[0]):
            if not is_constant(limit) or len(stores[slot := slot_of(count)]) != 2:
                continue
            start, step = stores[slot]
            rise = operands(step.operands[0], "add")
            rises = rise and slot_of(rise[0]) == slot and is_constant(rise[1]) and value(rise[1]) == 1
            if rises and step.block is loop and start.block is loop.block and is_constant(start.operands[0]):
                passes = max(int(value(limit)) - int(value(start.operands[0])), 0)
                if passes < (loop.counter.count if loop.counter else 2**31):
                    loop.counter = Counter(passes)
