"""Rules for calls, branches and loops. A block runs if any lane needs it, and the other lanes keep their values."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmpc.compiler.lanes.arithmetic import choose
from jaxmpc.compiler.lanes.arrays import MOST_UNROLLED, Arrays
from jaxmpc.compiler.lanes.carry import interpret_body, update
from jaxmpc.compiler.lanes.code import BOOL, Node, is_constant
from jaxmpc.compiler.lanes.interpreter import dtype_of, interpret, rule, shape_of
from jaxmpc.compiler.lanes.parameters import Equation


@rule("jit", "pjit", "closed_call", "eval_jaxpr", "checkpoint", "remat2", "custom_jvp_call", "custom_vjp_call")
def _call(code: Arrays, equation: Equation, *operands: np.ndarray) -> list[np.ndarray]:
    params = equation.params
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
                going = code.load(code.address(going), BOOL)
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
    series_dtypes = [dtype_of(variable) for variable in equation.invars[fixed + carried :]]
    direction = slice(None, None, -1 if params["reverse"] else 1)
    series = [nodes[direction] for nodes in series]

    # A loop over constant masks, as in numerics.linalg, folds to a fraction of its size when unrolled.
    masked = any(
        dtype == BOOL and np.all(is_constant(nodes)) for nodes, dtype in zip(series, series_dtypes, strict=True)
    )
    if length <= 1 or (masked and length <= 64) or (length <= 8 and _is_tiny(body)):
        rows = []
        for k in range(length):
            results = interpret(code, body, [*consts, *carry, *(nodes[k] for nodes in series)])
            carry = results[:carried]
            rows.append(results[carried:])
        stacked = [np.stack(column)[direction] for column in zip(*rows, strict=True)]
        return carry + (stacked or [np.array(0)] * (len(dtypes) - carried))

    readers = [_series_reader(code, nodes, dtype) for nodes, dtype in zip(series, series_dtypes, strict=True)]
    with code.entrance() as entrance:
        carry = [code.fresh_copy(nodes, dtype) for nodes, dtype in zip(carry, dtypes, strict=False)]
        stacked = []
        with code.repeat(length) as counter:
            results = interpret(code, body, [*consts, *carry, *(read(counter) for read in readers)])
            for nodes, dtype in zip(results[carried:], dtypes[carried:], strict=True):
                varies = entrance.precedes(nodes)
                distinct, where = np.unique(nodes[varies], return_inverse=True)
                slots = code.allocate(length * len(distinct)).reshape(length, -1)
                code.copy(slots[0], distinct, dtype, into=code.row_address(counter, len(distinct)))
                table = np.repeat(nodes[None], length, axis=0)
                table.reshape(length, -1)[:, varies.ravel()] = slots[:, where]
                stacked.append(table[direction])
            update(code, carry, results[:carried], dtypes, None)
    return carry + stacked


def _is_tiny(body: Any) -> bool:
    equations = body.jaxpr.eqns
    small = all(math.prod(shape_of(variable)) <= 32 for equation in equations for variable in equation.outvars)
    return small and len(equations) <= 4 and not any("jaxpr" in key for e in equations for key in e.params)


def _series_reader(code: Arrays, nodes: np.ndarray, dtype: np.dtype) -> Callable[[str], np.ndarray]:
    """Call before the loop. The result, called inside it with the counter, gives that row of the series."""
    rows = nodes.reshape(len(nodes), -1)
    if rows.shape[1] <= MOST_UNROLLED:
        read = code.row_reader(rows, [dtype] * rows.shape[1])
        return lambda counter: np.array(read(counter), np.int64).reshape(nodes.shape[1:])
    first = code.contiguous(rows, dtype)

    def copy_row(counter: str) -> np.ndarray:
        row = code.allocate(rows.shape[1])  # inside the loop, as older slots count as not changing in it
        origin = code.row_address(counter, len(row))
        code.copy(row, first + np.arange(len(row)), dtype, out_of=origin)
        return row.reshape(nodes.shape[1:])

    return copy_row
