"""A jaxpr that is marked as a `subroutine` is translated once, and called. No result changes by a bit."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxmpc.compiler.lanes.arrays import Arrays
from jaxmpc.compiler.lanes.code import BOOL, Node, is_constant, window_of
from jaxmpc.compiler.lanes.interpreter import dtype_of, interpret
from jaxmpc.compiler.lanes.vectors import Vectors

_MOST_COPIED = 64  # a longer operand, such as a table of parameters, is read where it lies
_PASSED = -2  # no constant and no slot


class _Subroutine(NamedTuple):
    closed: Any  # holding it keeps its id from being used again
    call: str
    operands: list[np.ndarray]  # the lanes that count, and then the jaxpr's
    results: list[np.ndarray]
    constants: dict[int, Node]  # by slot, for each caller under `in_lanes` to store, as no other may have run


def call_subroutine(code: Arrays, closed: Any, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """`interpret`. A call that the block has made before is not repeated."""
    key = ("subroutine", id(closed), code.active, *(nodes.tobytes() for nodes in operands))
    if key not in code.known:
        results = _call(code, closed, operands) if isinstance(code, Vectors) else interpret(code, closed, operands)
        code.known[key] = results
    return code.known[key]


def _call(code: Vectors, closed: Any, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    jaxpr = getattr(closed, "jaxpr", closed)
    operands, dtypes = [np.array(code.active), *operands], [BOOL, *map(dtype_of, jaxpr.invars)]
    forms = [_form(nodes) for nodes in operands]
    if code.width > 1:  # so that one translation serves inside and outside of branches
        forms[0] = np.array(_PASSED)
    key = (id(closed), code.width, *(form.tobytes() for form in forms))
    if key not in code.subroutines:
        code.subroutines[key] = _translate(code, closed, forms)
    found: _Subroutine = code.subroutines[key]
    for slots, nodes, form, dtype in zip(found.operands, operands, forms, dtypes, strict=True):
        code.copy(slots[form == _PASSED], nodes[form == _PASSED], dtype)
    code.lines.append(found.call)
    if code.borrowed is not None:
        code.borrowed |= found.constants
    return [_copied(code, nodes, dtype_of(v)) for nodes, v in zip(found.results, jaxpr.outvars, strict=True)]


def _form(nodes: np.ndarray) -> np.ndarray:
    """The nodes that a translation has built in. Each of the others is passed in a slot."""
    stays = (nodes >= 0) & (window_of(nodes) == 0) & (nodes.size > _MOST_COPIED)
    return np.where(is_constant(nodes) | stays, nodes, _PASSED)


def _translate(code: Vectors, closed: Any, forms: Sequence[np.ndarray]) -> _Subroutine:
    operands = [form.copy() for form in forms]
    for nodes in operands:
        nodes[nodes == _PASSED] = code.allocate(int(np.sum(nodes == _PASSED)))
    outer = code.constant_slots
    code.constant_slots = outer if code.borrowed is None else {}
    with code.function() as call:
        code.active = int(operands[0])
        results = zip(interpret(code, closed, operands[1:]), getattr(closed, "jaxpr", closed).outvars, strict=True)
        results = [_copied(code, nodes, dtype_of(variable)) for nodes, variable in results]
    own, code.constant_slots = code.constant_slots, outer
    return _Subroutine(closed, call, operands, results, {slot: node for node, slot in own.items()})


def _copied(code: Vectors, nodes: np.ndarray, dtype: np.dtype) -> np.ndarray:
    nodes = np.array(nodes)
    if (varies := ~is_constant(nodes)).any():
        nodes[varies] = code.fresh_copy(nodes[varies], dtype)
    return nodes
