"""What can be read from a trace without running it, and simple changes to one."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxprs_in_params
from jax.interpreters import partial_eval

from jaxmpc.compiler.lanes import equations

_TRIPS = 4  # a guess, for a loop whose length is not known


def pruned(closed: Any) -> Any:
    """The jaxpr without the equations that no result needs."""
    if hasattr(partial_eval, "lower_jaxpr2") and closed.jaxpr.is_high:  # newer JAX has operations made of others
        closed = partial_eval.lower_jaxpr2(closed)  # pyright: ignore[reportAttributeAccessIssue]
    jaxpr, _ = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.jaxpr.outvars), instantiate=True)
    return ClosedJaxpr(jaxpr, closed.consts)


def reached(closed: Any, marked: Sequence[bool]) -> list[bool]:
    """Which results may depend on the `marked` arguments. It never misses one, and may name too many."""
    tainted = {variable for variable, mark in zip(closed.jaxpr.invars, marked, strict=True) if mark}

    def marks(variables: Sequence[Any]) -> list[bool]:
        return [not isinstance(variable, Literal) and variable in tainted for variable in variables]

    for equation in closed.jaxpr.eqns:
        if not any(operands := marks(equation.invars)):
            continue
        is_call = equation.primitive.name == "jit"
        results = reached(equation.params["jaxpr"], operands) if is_call else [True] * len(equation.outvars)
        tainted.update(variable for variable, mark in zip(equation.outvars, results, strict=True) if mark)
    return marks(closed.jaxpr.outvars)


def operation_count(jaxpr: Any, counted: dict[int, int] | None = None) -> int:
    """Roughly how many numbers an open jaxpr computes."""
    counted = {} if counted is None else counted
    if id(jaxpr) not in counted:
        counted[id(jaxpr)] = sum(
            sum(operation_count(inner, counted) for inner in jaxprs_in_params(equation.params))
            * equation.params.get("length", _TRIPS if equation.primitive.name == "while" else 1)
            or sum(math.prod(getattr(variable.aval, "shape", ())) for variable in equation.outvars)
            for equation in jaxpr.eqns
        )
    return counted[id(jaxpr)]


def rewritten(value: Any, primitive: Any, rewrite: Callable[[JaxprEqn], JaxprEqn]) -> Any:
    """A jaxpr, or an equation's parameter, with `rewrite` applied to each use of `primitive` at any depth."""
    if isinstance(value, tuple):
        items = [rewritten(item, primitive, rewrite) for item in value]
        same = all(new is old for new, old in zip(items, value, strict=True))
        return value if same else getattr(type(value), "_make", tuple)(items)
    if not hasattr(value, "eqns") or all(equation.primitive is not primitive for equation in equations(value)):
        return value
    if getattr(value, "jaxpr", value) is not value:
        return ClosedJaxpr(rewritten(value.jaxpr, primitive, rewrite), value.consts)
    changed = (rewrite(equation) if equation.primitive is primitive else equation for equation in value.eqns)
    return value.replace(
        eqns=[e.replace(params={k: rewritten(v, primitive, rewrite) for k, v in e.params.items()}) for e in changed]
    )
