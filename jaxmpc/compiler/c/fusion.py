"""Join loops of the same length, and pass what one stores straight to where the next loads it.

The rules make a loop for each operation on an array. Joined, a chain of them costs one loop and no memory in between.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxmpc.compiler.c.statements import Address, Statement, is_register, link_blocks
from jaxmpc.compiler.lanes.code import Node

_FARTHEST = 300  # how many statements and blocks may lie between two loops that are joined
_LONGEST_BODY = 200


@dataclasses.dataclass
class _Piece:
    """A statement or a whole block, with the slots and registers that it reads and writes."""

    statements: list[Statement]
    reads: set[Node]
    writes: set[Node]

    @staticmethod
    def of(statements: list[Statement]) -> "_Piece":
        reads = {node for statement in statements for node in statement.operands if is_register(node)}
        writes = {statement.target for statement in statements if statement.kind == "set"}
        for statement in statements:
            if statement.address:
                (writes if statement.kind == "store" else reads).update(statement.address.reach.tolist())
        return _Piece(statements, reads, writes)

    def conflicts(self, reads: set[Node], writes: set[Node]) -> bool:
        return not (self.reads.isdisjoint(writes) and self.writes.isdisjoint(reads) and self.writes.isdisjoint(writes))

    @property
    def passes(self) -> int | None:
        """Of a loop of fixed length without blocks in it."""
        head, body = self.statements[0], self.statements[1:-1]
        is_plain = 0 < len(body) <= _LONGEST_BODY and all(statement.kind in ("set", "store") for statement in body)
        counter = head.counter if is_plain else None
        return counter.count if counter and not counter.limit else None


def fuse_loops(statements: list[Statement]) -> list[Statement]:
    blocks: list[list[_Piece]] = [[]]
    for statement in statements:
        if statement.kind in ("if", "for", "while"):
            blocks.append([])
        blocks[-1].append(_Piece.of([statement]))
        if statement.kind == "end":
            piece = _Piece.of([inner for piece in blocks.pop() for inner in piece.statements])
            if not _join(blocks[-1], piece):
                blocks[-1].append(piece)
    return link_blocks([statement for piece in blocks[0] for statement in piece.statements])


def _join(pieces: list[_Piece], loop: _Piece) -> bool:
    """With the latest loop of its length among `pieces`. What lies between goes before both or after both."""
    if (passes := loop.passes) is None:
        return False
    for k in reversed(range(max(len(pieces) - _FARTHEST, 0), len(pieces))):
        if pieces[k].statements[0].kind == "leave":
            return False
        if pieces[k].passes == passes:
            break
    else:
        return False
    earlier, before, after = pieces[k], [], []
    reads, writes = set(earlier.reads), set(earlier.writes)
    for piece in pieces[k + 1 :]:
        if not piece.conflicts(reads, writes):
            before.append(piece)
        elif piece.conflicts(loop.reads, loop.writes):
            return False
        else:
            after.append(piece)
            reads |= piece.reads
            writes |= piece.writes
    if not _keeps_order(earlier, loop):
        return False
    old, new = loop.statements[0].counter, earlier.statements[0].counter
    for statement in loop.statements:
        if (address := statement.address) and address.terms:
            terms = tuple(term._replace(counter=new) if term.counter is old else term for term in address.terms)
            statement.address = Address(address.first, terms)
    pieces[k:] = [*before, _Piece.of(_forwarded(earlier.statements[:-1] + loop.statements[1:])), *after]
    return True


def _keeps_order(earlier: _Piece, later: _Piece) -> bool:
    """Whether no pass of `later` touches what a later pass of `earlier` touches, where one of them writes."""
    shared = (earlier.writes & (later.reads | later.writes)) | (earlier.reads & later.writes)
    if any(map(is_register, shared)):
        return False
    last, first = _passes(earlier, shared, max), _passes(later, shared, min)
    return all(last[slot] <= first[slot] for slot in shared)


def _passes(loop: _Piece, slots: set[int], extreme: Callable[[int, int], int]) -> dict[int, int]:
    """The first or the last pass in which the loop may touch each of these slots."""
    counter, found = loop.statements[0].counter, {}
    assert counter
    for address in (statement.address for statement in loop.statements if statement.address):
        if [term.counter for term in address.terms] == [counter]:
            touches = zip(address.grid().tolist(), range(counter.count), strict=True)
        else:
            touches = ((slot, extreme(0, counter.count - 1)) for slot in address.reach.tolist())
        for slot, number in touches:
            if slot in slots:
                found[slot] = extreme(found.get(slot, number), number)
    return found


def _forwarded(loop: list[Statement]) -> list[Statement]:
    """Without the loads of what the same pass has just stored or loaded."""
    held: dict[tuple[object, ...], tuple[Node, np.ndarray]] = {}
    same: dict[Node, Node] = {}
    totals = {s.target for s in loop if s.operation == "copy"}  # which change, unlike other registers
    for statement in loop:
        statement.operands = tuple(same.get(node, node) for node in statement.operands)
        if not (address := statement.address):
            continue
        key = (*(term.counter for term in address.terms), address.grid().tobytes())
        if statement.kind == "store":
            written = set(address.reach.tolist())
            held = {other: entry for other, entry in held.items() if written.isdisjoint(entry[1].tolist())}
            if statement.operands[0] not in totals:
                held[key] = statement.operands[0], address.reach
        elif key in held and not address.span:
            same[statement.target] = held[key][0]
        elif not address.span:
            held[key] = statement.target, address.reach
    return [statement for statement in loop if statement.target not in same]
