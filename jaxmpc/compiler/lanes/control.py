"""Rules for calls, branches and loops. A block runs if any lane needs it, and the other lanes keep their values."""

import contextlib
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxmpc.compiler.lanes.arithmetic import choose
from jaxmpc.compiler.lanes.arrays import Arrays, first_of_each
from jaxmpc.compiler.lanes.carry import interpret_body, update
from jaxmpc.compiler.lanes.code import BOOL, Node, is_constant, window_of
from jaxmpc.compiler.lanes.interpreter import dtype_of, interpret, rule, shape_of
from jaxmpc.compiler.lanes.mapping import passes_in_lanes, suits_lanes
from jaxmpc.compiler.lanes.parameters import Equation
from jaxmpc.compiler.lanes.subroutines import call_subroutine
from jaxmpc.compiler.lanes.vectors import Vectors


@rule("jit", "pjit", "closed_call", "eval_jaxpr", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call")
def _call(code: Arrays, equation: Equation, *operands: np.ndarray) -> list[np.ndarray]:
    params = equation.params
    if params.get("subroutine"):
        return call_subroutine(code, params["jaxpr"], operands)
    return interpret(code, params["jaxpr"] if "jaxpr" in params else params["call_jaxpr"], operands)


@rule("platform_index")
def _platform(code: Arrays, equation: Equation) -> Node:
    platforms = equation.params["platforms"]
    index = next((k for k, names in enumerate(platforms) if names is None or "cpu" in names), len(platforms))
    return code.constant(index, dtype_of(equation.outvars[0]))


@rule("cond")
def _cond(code: Arrays, equation: Equation, index: np.ndarray, *operands: np.ndarray) -> list[np.ndarray]:
    branches, kind, which = equation.params["branches"], dtype_of(equation.invars[0]), int(index)
    if is_constant(which):
        return interpret(code, branches[int(code.value(which))], operands)
    results = [code.allocate(math.prod(shape_of(v))).reshape(shape_of(v)) for v in equation.outvars]
    for number, branch in enumerate(branches):
        taken = code.binary("and", BOOL, code.active, code.binary("eq", kind, which, code.constant(number, kind)))
        # Work that stands against doing nothing is taken for a remedy, so that its spills stay off the usual path.
        with code.when(taken, rarely=bool(branch.eqns) and not all(b.eqns for b in branches)):
            code.active = taken if code.width > 1 else code.true
            for slots, nodes, variable in zip(
                results, interpret(code, branch, operands), equation.outvars, strict=True
            ):
                code.copy(slots, nodes, dtype_of(variable), code.active if number else None)
    return results


@rule("while")
def _while(code: Arrays, equation: Equation, *operands: np.ndarray) -> list[np.ndarray]:
    params, dtypes = equation.params, [dtype_of(variable) for variable in equation.outvars]
    tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    with code.entrance():
        carry = [code.fresh_copy(nodes, dtype) for nodes, dtype in zip(operands[fixed:], dtypes, strict=True)]
        with code.loop() as go_on_if:
            (tests,) = interpret(code, params["cond_jaxpr"], [*operands[:tested], *carry])
            going = functools.reduce(functools.partial(code.binary, "or", BOOL), tests.ravel().tolist(), code.false)
            going = code.binary("and", BOOL, code.active, going)
            if going >= 0:  # it may be a slot of the carry, which changes while it serves as the mask
                going = code.load(code.locate(going), BOOL)
            go_on_if(going)
            code.active = going if code.width > 1 else code.true
            body = (params["body_jaxpr"], [*operands[tested:fixed], *carry])
            if tests.size <= 1:
                results = interpret_body(code, *body)
            else:  # under vmap, each test governs its own part of the carry's leading axes
                results = [
                    choose(code, dtype, tests.T, new.T, old.T).T
                    for new, old, dtype in zip(interpret(code, *body), carry, dtypes, strict=True)
                ]
            update(code, carry, results, dtypes, code.active)
    return carry


@rule("scan")
def _scan(code: Arrays, equation: Equation, *operands: np.ndarray) -> list[np.ndarray]:
    params = equation.params
    body, length, fixed, carried = (params[key] for key in ("jaxpr", "length", "num_consts", "num_carry"))
    consts, carry, series = operands[:fixed], list(operands[fixed : fixed + carried]), operands[fixed + carried :]
    dtypes = [dtype_of(variable) for variable in equation.outvars]
    kinds = [dtype_of(variable) for variable in (*equation.invars[:fixed], *equation.invars[fixed + carried :])]
    direction = slice(None, None, -1 if params["reverse"] else 1)
    series = [nodes[direction] for nodes in series]

    # A loop over constant masks, as in numerics.linalg, folds to a fraction of its size when unrolled.
    masked = any(
        dtype == BOOL and np.all(is_constant(nodes)) for nodes, dtype in zip(series, kinds[fixed:], strict=True)
    )
    if length <= 1 or (masked and length <= 64) or (length <= 8 and _is_tiny(body)):
        rows = []
        for k in range(length):
            results = interpret(code, body, [*consts, *carry, *(nodes[k] for nodes in series)])
            carry = results[:carried]
            rows.append(results[carried:])
        stacked = [np.stack(column)[direction] for column in zip(*rows, strict=True)]
        return carry + (stacked or [np.array(0)] * (len(dtypes) - carried))

    def loop(
        length: int, consts: Sequence[np.ndarray], series: Sequence[np.ndarray]
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        readers = [_series_reader(code, nodes, dtype) for nodes, dtype in zip(series, kinds[fixed:], strict=True)]
        with code.entrance() as entrance:
            held = [code.fresh_copy(nodes, dtype) for nodes, dtype in zip(carry, dtypes, strict=False)]
            with code.repeat(length) as counter, contextlib.nullcontext() if carried else code.afresh():
                results = interpret(code, body, [*consts, *held, *(read(counter) for read in readers)])
                stacked = [
                    _stack(code, nodes, dtype, entrance.precedes(nodes), length, counter)
                    for nodes, dtype in zip(results[carried:], dtypes[carried:], strict=True)
                ]
                update(code, held, results[:carried], dtypes, None)
        return held, stacked

    if not carried and isinstance(code, Vectors) and suits_lanes(code, length, body):
        stacked = passes_in_lanes(code, lambda *given: loop(*given)[1], length, consts, series, kinds, dtypes)
    else:
        carry, stacked = loop(length, consts, series)
    return carry + [nodes[direction] for nodes in stacked]


def _stack(
    code: Arrays, nodes: np.ndarray, dtype: np.dtype, varies: np.ndarray, length: int, counter: str
) -> np.ndarray:
    """Store this pass's row of a result; returns the nodes of all its rows."""
    first, where = first_of_each(nodes[varies][:, None])
    slots = code.allocate(length * len(first)).reshape(length, -1)
    code.copy(slots[0], nodes[varies][first], dtype, into=code.row_address(counter, len(first)))
    table = np.repeat(nodes[None], length, axis=0)
    table.reshape(length, -1)[:, varies.ravel()] = slots[:, where]
    return table


def _is_tiny(body: Any) -> bool:
    equations = body.jaxpr.eqns
    small = all(math.prod(shape_of(variable)) <= 32 for equation in equations for variable in equation.outvars)
    return small and len(equations) <= 4 and not any("jaxpr" in key for e in equations for key in e.params)


def _series_reader(code: Arrays, nodes: np.ndarray, dtype: np.dtype) -> Callable[[str], np.ndarray]:
    """Call before the loop. The result, called inside it with the counter, gives that row of the series."""
    rows = nodes.reshape(len(nodes), -1)
    varies = np.any(rows != rows[0], axis=0)
    if not varies.any():
        return lambda counter: nodes[0]
    first, where = first_of_each(rows[:, varies].T)
    distinct = rows[:, varies][:, first]
    is_long = not code.is_few(len(first))
    if is_long and not (code.in_place and _moves_as_one(distinct)):
        distinct = code.contiguous(distinct, dtype) + np.arange(distinct.size).reshape(distinct.shape)
    read = None if is_long and not code.in_place else code.row_reader(distinct, [dtype] * len(first), code.in_place)

    def row_at(counter: str) -> np.ndarray:
        if read:
            found = np.array(read(counter), np.int64)
        else:
            found = code.allocate(len(first))  # inside the loop, as older slots count as not changing in it
            code.move(found, distinct[0], dtype, None, "%ws", code.row_address(counter, len(first)))
        row = rows[0].copy()
        row[varies] = found[where]
        return row.reshape(nodes.shape[1:])

    return row_at


def _moves_as_one(rows: np.ndarray) -> bool:
    """Whether a few windows can show these rows."""
    if rows.min() < 0 or np.any(window_of(rows) != window_of(rows[0])):
        return False
    return len(first_of_each((rows - rows[0]).T)[0]) <= 4
