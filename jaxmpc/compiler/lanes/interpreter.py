"""Walk a jaxpr, turning each equation into operations on nodes."""

import collections
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxmpc.compiler.lanes.arrays import Arrays
from jaxmpc.compiler.lanes.code import Unsupported, is_constant
from jaxmpc.compiler.lanes.parameters import Equation, known_parameters

Rule = Callable[..., Any]  # rule(code, equation, *operands) gives the nodes of one result, or a list for several
RULES: dict[str, Rule] = {}

_DTYPES = {np.dtype(name) for name in ("bool", "f4", "f8", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8")}
_MOST_ELEMENTS = 4_000_000


def rule(*primitives: str) -> Callable[[Rule], Rule]:
    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(primitives, function))
        return function

    return register


def dtype_of(variable: Any) -> np.dtype:
    dtype = getattr(variable.aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or dtype not in _DTYPES:
        raise Unsupported(f"it has values of type {dtype}")
    return dtype


def shape_of(variable: Any) -> tuple[int, ...]:
    return variable.aval.shape


def interpret(code: Arrays, closed: Any, operands: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The nodes of a jaxpr's results. The jaxpr may be closed or open."""
    jaxpr = getattr(closed, "jaxpr", closed)
    nodes = dict(zip(jaxpr.invars, operands, strict=True))
    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        nodes[variable] = code.constants_of(value, dtype_of(variable))

    def read(variable: Any) -> np.ndarray:
        if not isinstance(variable, Literal):
            return nodes[variable]
        if shape_of(variable):
            return code.constants_of(np.asarray(variable.val), dtype_of(variable))
        return np.array(code.constant(np.asarray(variable.val)[()], dtype_of(variable)))

    products = added_products(jaxpr)
    for equation in jaxpr.eqns:
        if equation.outvars and equation.outvars[0] in products:
            continue
        if all(map(_is_void, equation.outvars)):  # such as an integer's tangent, which JAX leaves in a while loop
            nodes.update((variable, np.full(shape_of(variable), code.false)) for variable in equation.outvars)
            continue
        product = None if len(equation.invars) != 2 or isinstance(equation.invars[1], Literal) else equation.invars[1]
        if product in products:
            operands = [read(variable) for variable in (equation.invars[0], *products[product].invars)]
            both = Equation(equation.primitive, known_parameters(products[product]), equation.invars, equation.outvars)
            results = [RULES["multiply_add"](code, both, *operands)]
        else:
            operands = [read(variable) for variable in equation.invars]
            for k in _written_zeros(equation):
                if not np.all(is_constant(operands[1 - k])):
                    operands[k] = np.array(code.opaque(dtype_of(equation.invars[k]), int(operands[k])))
            try:
                results = _apply(code, equation, operands)
            except Unsupported as reason:
                reason.equations.append(equation)
                raise
        for variable, result in zip(equation.outvars, results, strict=True):
            result, shape = np.asarray(result, np.int64), shape_of(variable)
            nodes[variable] = result if result.shape == shape else np.broadcast_to(result, shape)
    return [read(variable) for variable in jaxpr.outvars]


def added_products(jaxpr: Any, least: int = 101) -> dict[Any, JaxprEqn]:
    """Products that are only added to or taken from something, and are `fusible` or have `least` elements or more."""
    operands = [variable for equation in jaxpr.eqns for variable in equation.invars]
    uses = collections.Counter(map(id, operands + list(jaxpr.outvars)))
    added = {id(equation.invars[1]) for equation in jaxpr.eqns if equation.primitive.name in ("add", "sub")}
    return {
        result: equation
        for equation in jaxpr.eqns
        if equation.primitive.name == "mul"
        and id(result := equation.outvars[0]) in added
        and uses[id(result)] == 1
        and not _written_zeros(equation)
        and (math.prod(shape_of(result)) >= least or known_parameters(equation)["fusible"])
        and math.prod(shape_of(result)) > 0
        and all(dtype_of(variable) == dtype_of(result) for variable in equation.invars)
    }


def equations(closed: Any, seen: set[int] | None = None) -> Iterator[JaxprEqn]:
    """Every equation of a jaxpr and of those nested in it."""
    seen = set() if seen is None else seen
    for equation in getattr(closed, "jaxpr", closed).eqns:
        yield equation
        for value in equation.params.values():
            for inner in value if isinstance(value, tuple) else (value,):
                if hasattr(inner, "eqns") and id(inner) not in seen:
                    seen.add(id(inner))
                    yield from equations(inner, seen)


def _is_void(variable: Any) -> bool:
    return getattr(variable.aval, "dtype", None) == jax.dtypes.float0


def _written_zeros(equation: JaxprEqn) -> list[int]:
    """The operands that are a plain 0.0, as in `0.0 * x`. Such a zero is a number like any other, not structure."""
    if equation.primitive.name not in ("add", "sub", "mul", "div"):
        return []
    literals = ((k, v) for k, v in enumerate(equation.invars) if isinstance(v, Literal) and not shape_of(v))
    return [k for k, literal in literals if dtype_of(literal).kind == "f" and float(literal.val) == 0]


def _apply(code: Arrays, equation: JaxprEqn, operands: list[np.ndarray]) -> list[Any]:
    sizes = [math.prod(shape_of(variable)) for variable in equation.outvars]
    if max(sizes, default=0) > _MOST_ELEMENTS:
        raise Unsupported("its arrays are too large")
    if not any(sizes):
        return [0] * len(sizes)
    known = Equation(equation.primitive, known_parameters(equation), equation.invars, equation.outvars)
    results = RULES[equation.primitive.name](code, known, *operands)
    return results if equation.primitive.multiple_results else [results]
