"""Rules for the primitives that compute: elementwise operations, reductions and products."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxmpc.compiler.lanes.arrays import Arrays, as_rows
from jaxmpc.compiler.lanes.code import BOOL, Node, Unsupported, is_constant
from jaxmpc.compiler.lanes.interpreter import RULES, dtype_of, rule, shape_of
from jaxmpc.compiler.lanes.parameters import Equation

Operation = Callable[..., Node]  # operation(code, dtype of the operands, *nodes)


def _binary(name: str) -> Operation:
    return lambda code, dtype, a, b: code.binary(name, dtype, a, b)


def _intrinsic(name: str) -> Operation:
    return lambda code, dtype, a: code.intrinsic(name, dtype, a)


def _library(name: str) -> Operation:
    return lambda code, dtype, *operands: code.library(name, dtype, *operands)


def _quotient(name: str) -> Operation:
    def divide(code: Arrays, dtype: np.dtype, a: Node, b: Node) -> Node:
        if dtype.kind != "f" and not (is_constant(b) and code.value(b) > 0):
            # The processor traps on these two divisors, where XLA defines a result.
            zero, one, ones = (code.constant(v, dtype) for v in (0, 1, ~dtype.type(0)))
            by_zero = code.binary("eq", dtype, b, zero)
            by_minus_one = code.binary("eq", dtype, b, ones) if dtype.kind == "i" else code.false
            safe = code.binary(
                name, dtype, a, code.select(dtype, code.binary("or", BOOL, by_zero, by_minus_one), one, b)
            )
            safe = code.select(dtype, by_minus_one, code.negate(dtype, safe), safe)
            return code.select(dtype, by_zero, ones if name == "div" else a, safe)
        return code.binary(name, dtype, a, b)

    return divide


def _shift(name: str, kind: str) -> Operation:
    """On the bits as signed ("i") or unsigned ("u"). LLVM leaves a shift by the whole width undefined; XLA does not."""

    def shift(code: Arrays, dtype: np.dtype, a: Node, count: Node) -> Node:
        bits, unsigned = np.dtype(f"{kind}{dtype.itemsize}"), np.dtype(f"u{dtype.itemsize}")
        count, most = code.convert(dtype, unsigned, count), code.constant(8 * dtype.itemsize - 1, unsigned)
        bounded = code.convert(unsigned, bits, code.extreme(False, unsigned, count, most))
        shifted = code.convert(bits, dtype, code.binary(name, bits, code.convert(dtype, bits, a), bounded))
        defined = code.true if kind == "i" else code.binary("le", unsigned, count, most)
        return code.select(dtype, defined, shifted, code.constant(0, dtype))

    return shift


def _absolute(code: Arrays, dtype: np.dtype, a: Node) -> Node:
    return (
        code.intrinsic("fabs", dtype, a) if dtype.kind == "f" else code.extreme(True, dtype, a, code.negate(dtype, a))
    )


def _sign(code: Arrays, dtype: np.dtype, a: Node) -> Node:
    zero, one = code.constant(0, dtype), code.constant(1, dtype)
    unless_positive = code.select(dtype, code.binary("lt", dtype, a, zero), code.negate(dtype, one), a)
    return code.select(dtype, code.binary("lt", dtype, zero, a), one, unless_positive)


def _reciprocal(code: Arrays, dtype: np.dtype, a: Node) -> Node:
    return code.binary("div", dtype, code.constant(1, dtype), a)


def _one_minus_square(code: Arrays, dtype: np.dtype, a: Node) -> Node:
    one = code.constant(1, dtype)
    return code.binary("mul", dtype, code.binary("add", dtype, one, a), code.binary("sub", dtype, one, a))


def _logistic(code: Arrays, dtype: np.dtype, a: Node) -> Node:
    decay = code.library("exp", dtype, code.negate(dtype, a))
    return _reciprocal(code, dtype, code.binary("add", dtype, code.constant(1, dtype), decay))


def _power(code: Arrays, dtype: np.dtype, a: Node, exponent: int) -> Node:
    if exponent < 0:
        return _reciprocal(code, dtype, _power(code, dtype, a, -exponent))
    if exponent == 0:
        return code.constant(1, dtype)
    root = _power(code, dtype, a, exponent // 2)
    square = code.binary("mul", dtype, root, root)
    return code.binary("mul", dtype, square, a) if exponent % 2 else square


def _nan_last(name: str) -> Operation:
    """The order that `searchsorted` uses."""

    def compare(code: Arrays, dtype: np.dtype, a: Node, b: Node) -> Node:
        tie = code.true if name == "le" else code.invert(BOOL, code.is_nan(dtype, a))
        return code.select(BOOL, code.is_nan(dtype, b), tie, code.binary(name, dtype, a, b))

    return compare


_OPERATIONS: dict[str, Operation] = {
    **{name: _binary(name) for name in ("add", "sub", "mul", "and", "or", "xor", "eq", "ne", "lt", "le")},
    **{name: _intrinsic(name) for name in ("sqrt", "floor", "ceil")},
    **{name: _library(name) for name in ("exp", "exp2", "expm1", "log", "log2", "log1p", "cbrt", "erf", "erfc")},
    **{name: _library(name) for name in ("sin", "cos", "tan", "asin", "acos", "atan", "atan2")},
    **{name: _library(name) for name in ("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "lgamma")},
    "add_any": _binary("add"),
    "fmuladd": lambda code, dtype, a, b, rest: code.multiply_add(dtype, a, b, rest),
    "div": _quotient("div"),
    "rem": _quotient("rem"),
    "shift_left": _shift("shl", "u"),
    "shift_right_logical": _shift("shr", "u"),
    "shift_right_arithmetic": _shift("shr", "i"),
    "gt": lambda code, dtype, a, b: code.binary("lt", dtype, b, a),
    "ge": lambda code, dtype, a, b: code.binary("le", dtype, b, a),
    "lt_to": _nan_last("lt"),
    "le_to": _nan_last("le"),
    "max": lambda code, dtype, a, b: code.extreme(True, dtype, a, b),
    "min": lambda code, dtype, a, b: code.extreme(False, dtype, a, b),
    "clamp": lambda code, dtype, low, a, high: code.extreme(False, dtype, code.extreme(True, dtype, a, low), high),
    "neg": lambda code, dtype, a: code.negate(dtype, a),
    "not": lambda code, dtype, a: code.invert(dtype, a),
    "abs": _absolute,
    "sign": _sign,
    "square": lambda code, dtype, a: code.binary("mul", dtype, a, a),
    "rsqrt": lambda code, dtype, a: _reciprocal(code, dtype, code.intrinsic("sqrt", dtype, a)),
    "logistic": _logistic,
    "one_minus_square": _one_minus_square,
    "is_finite": lambda code, dtype, a: code.binary(
        "lt", dtype, _absolute(code, dtype, a), code.constant(np.inf, dtype)
    ),
}


def apply(code: Arrays, name: str, dtype: np.dtype, *operands: Any, result: np.dtype | None = None) -> np.ndarray:
    """An elementwise operation on arrays of nodes."""
    if dtype == BOOL and name in ("add", "add_any", "sub"):
        raise Unsupported("it adds booleans")
    rows, shape = as_rows(operands)
    # A row with a zero simplifies away, and must stay out of a loop so that the zero is remembered.
    sparse = name in ("add", "add_any", "sub", "mul", "and") and not code.is_few(len(rows))
    work = ~np.any(code.is_zero(rows, dtype), axis=1) if sparse else None
    function = functools.partial(_OPERATIONS[name], code, dtype)
    return code.each_row(function, result or dtype, rows, [dtype] * len(operands), work).reshape(shape)


def choose(code: Arrays, dtype: np.dtype, condition: Any, if_true: Any, if_false: Any) -> np.ndarray:
    condition, if_true, if_false = np.broadcast_arrays(condition, if_true, if_false)
    result = np.where(condition == code.true, if_true, if_false)
    open_ = ~is_constant(condition) & (if_true != if_false)
    if open_.any():
        operands = [condition[open_], if_true[open_], if_false[open_]]
        result[open_] = code.each(functools.partial(code.select, dtype), dtype, operands, [BOOL, dtype, dtype])
    return result


def convert(code: Arrays, nodes: np.ndarray, source: np.dtype, target: np.dtype) -> np.ndarray:
    return (
        nodes
        if source == target
        else code.each(functools.partial(code.convert, source, target), target, [nodes], [source])
    )


@rule(*_OPERATIONS)
def _elementwise(code: Arrays, equation: Equation, *operands: np.ndarray) -> np.ndarray:
    dtype, result = dtype_of(equation.invars[0]), dtype_of(equation.outvars[0])
    if result not in (dtype, BOOL) or any(dtype_of(variable) != dtype for variable in equation.invars):
        raise Unsupported(f"it uses `{equation.primitive.name}` on mixed types")
    return apply(code, equation.primitive.name, dtype, *operands, result=result)


def add_product(
    code: Arrays, name: str, dtype: np.dtype, rest: np.ndarray, a: np.ndarray, b: np.ndarray, fused: bool = False
) -> np.ndarray:
    """rest ± a b in one pass, where `name` is "add" or "sub"."""
    rows, shape = as_rows([rest, a, b])

    def both(rest: Node, a: Node, b: Node) -> Node:
        if fused:
            return code.multiply_add(dtype, code.negate(dtype, a) if name == "sub" else a, b, rest)
        return code.binary(name, dtype, rest, code.binary("mul", dtype, a, b))

    work = None if code.is_few(len(rows)) else ~np.any(code.is_zero(rows[:, 1:], dtype), axis=1)
    return code.each_row(both, dtype, rows, [dtype] * 3, work).reshape(shape)


@rule("multiply_add")
def _multiply_add(code: Arrays, equation: Equation, rest: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Rounded twice unless it is `fusible`. The interpreter makes it of two equations."""
    dtype = dtype_of(equation.outvars[0])
    return add_product(code, equation.primitive.name, dtype, rest, a, b, equation.params["fusible"])


@rule("bitcast_convert_type")
def _bitcast(code: Arrays, equation: Equation, a: np.ndarray) -> np.ndarray:
    source, target = dtype_of(equation.invars[0]), dtype_of(equation.outvars[0])
    if source.itemsize != target.itemsize or BOOL in (source, target):
        raise Unsupported("it reinterprets bits as a type of another size")
    return code.each(functools.partial(code.reinterpret, source, target), target, [a], [source])


@rule("convert_element_type")
def _convert(code: Arrays, equation: Equation, a: np.ndarray) -> np.ndarray:
    return convert(code, a, dtype_of(equation.invars[0]), dtype_of(equation.outvars[0]))


@rule("select_n")
def _select(code: Arrays, equation: Equation, which: np.ndarray, *cases: np.ndarray) -> np.ndarray:
    kind, result = dtype_of(equation.invars[0]), cases[0]
    for number, case in enumerate(cases[1:], 1):
        chosen = which if kind == BOOL else apply(code, "le", kind, code.constant(number, kind), which, result=BOOL)
        result = choose(code, dtype_of(equation.outvars[0]), chosen, case, result)
    return result


@rule("integer_pow")
def _integer_pow(code: Arrays, equation: Equation, a: np.ndarray) -> np.ndarray:
    dtype = dtype_of(equation.invars[0])
    return code.each(lambda node: _power(code, dtype, node, equation.params["y"]), dtype, [a], [dtype])


@rule("pow")
def _pow(code: Arrays, equation: Equation, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    dtype = dtype_of(equation.outvars[0])

    def power(a: Node, b: Node) -> Node:
        if is_constant(b) and code.value(b) in (0, 1, 2, 3, 4, -1, -2):
            return _power(code, dtype, a, int(code.value(b)))
        return code.library("pow", dtype, a, b)

    return code.each(power, dtype, [a, convert(code, b, dtype_of(equation.invars[1]), dtype)], [dtype, dtype])


@rule("round")
def _round(code: Arrays, equation: Equation, a: np.ndarray) -> np.ndarray:
    dtype, name = dtype_of(equation.invars[0]), "roundeven" if int(equation.params["rounding_method"]) else "round"
    return code.each(functools.partial(code.intrinsic, name, dtype), dtype, [a], [dtype])


def fold(code: Arrays, name: str, dtype: np.dtype, nodes: list[Node]) -> Node:
    """Combine the nodes; many in four interleaved chains, which the processor runs side by side."""
    combine = functools.partial(_OPERATIONS[name], code, dtype)
    if len(nodes) > 8:
        nodes = [functools.reduce(combine, nodes[k::4]) for k in range(4)]
    return functools.reduce(combine, nodes)


def reduce_rows(code: Arrays, name: str, dtype: np.dtype, rows: np.ndarray, is_piece: bool = False) -> np.ndarray:
    if rows.shape[1] > 48:  # in pieces, so that even a single long row becomes a loop
        whole = rows.shape[1] // 12 * 12
        partial = reduce_rows(code, name, dtype, rows[:, :whole].reshape(-1, 12), True).reshape(len(rows), -1)
        return reduce_rows(code, name, dtype, np.hstack([partial, rows[:, whole:]]))
    zero = code.constant(0, dtype)
    ignored = (rows == zero) & (name in ("add", "or"))

    def reduce(*nodes: Node) -> Node:
        return fold(code, name, dtype, [n for n in nodes if n != zero or name not in ("add", "or")] or [zero])

    # An extreme takes several instructions, and the pieces of a long row are seldom where the time goes.
    work = np.maximum(np.sum(~ignored, axis=1) - 1, 0) * (4 if is_piece or name in ("max", "min") else 1)
    return code.each_row(reduce, dtype, rows, [dtype] * rows.shape[1], work)


def _rows_along(a: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    kept = [axis for axis in range(a.ndim) if axis not in axes]
    return a.transpose(*kept, *axes).reshape(math.prod(a.shape[axis] for axis in kept), -1)


@rule("reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or")
def _reduce(code: Arrays, equation: Equation, a: np.ndarray) -> Any:
    name: str = equation.primitive.name.removeprefix("reduce_")
    name, dtype = {"sum": "add", "prod": "mul"}.get(name, name), dtype_of(equation.outvars[0])
    if a.size == 0:
        if name in ("max", "min") and dtype.kind != "f":
            raise Unsupported("it takes the extreme of no integers")
        if name == "and":
            return code.constant(~dtype.type(0), dtype)
        return code.constant({"add": 0, "mul": 1, "max": -np.inf, "min": np.inf, "or": 0}[name], dtype)
    return reduce_rows(code, name, dtype, _rows_along(a, equation.params["axes"])).reshape(
        shape_of(equation.outvars[0])
    )


@rule("argmax", "argmin")
def _argument(code: Arrays, equation: Equation, a: np.ndarray) -> np.ndarray:
    dtype, index = dtype_of(equation.invars[0]), dtype_of(equation.outvars[0])

    def locate(*nodes: Node) -> Node:
        best = fold(code, equation.primitive.name.removeprefix("arg"), dtype, list(nodes))
        place = code.constant(len(nodes) - 1, index)
        for k in range(len(nodes) - 2, -1, -1):
            found = code.binary("or", BOOL, code.binary("eq", dtype, nodes[k], best), code.is_nan(dtype, nodes[k]))
            place = code.select(index, found, code.constant(k, index), place)
        return place

    rows = _rows_along(a, equation.params["axes"])
    work = np.full(len(rows), 4 * rows.shape[1])
    return code.each_row(locate, index, rows, [dtype] * rows.shape[1], work).reshape(shape_of(equation.outvars[0]))


@rule("cumsum", "cumprod", "cummax", "cummin")
def _cumulative(code: Arrays, equation: Equation, a: np.ndarray) -> np.ndarray:
    name: str = equation.primitive.name.removeprefix("cum")
    name, axis = {"sum": "add", "prod": "mul"}.get(name, name), equation.params["axis"]
    direction = slice(None, None, -1 if equation.params["reverse"] else 1)
    totals = list(np.moveaxis(a, axis, 0)[direction])
    for k in range(1, len(totals)):
        totals[k] = apply(code, name, dtype_of(equation.outvars[0]), totals[k - 1], totals[k])
    return np.moveaxis(np.array(totals)[direction], 0, axis)


RULES.update(dict.fromkeys(("stop_gradient", "copy", "copy_p", "name"), lambda code, equation, a: a))
