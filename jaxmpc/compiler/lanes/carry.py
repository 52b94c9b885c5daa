"""Write the results of a loop's body to its carry, in place where the body only adds a product to a large array."""

import collections
import math
from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from jaxmpc.compiler.lanes.arrays import Arrays
from jaxmpc.compiler.lanes.code import Node
from jaxmpc.compiler.lanes.interpreter import added_products, interpret

_LEAST_IN_PLACE = 25  # a smaller array stays in registers


class Increment(NamedTuple):
    """A part of the carry becomes itself ± a b, as in a rank-one update."""

    operation: str
    a: np.ndarray
    b: np.ndarray


def interpret_body(code: Arrays, closed: Any, operands: Sequence[np.ndarray]) -> list[Any]:
    """`interpret` for a body that returns its last operands' new values. Those that it can it leaves as increments."""
    jaxpr = getattr(closed, "jaxpr", closed)
    products, makers = added_products(jaxpr, _LEAST_IN_PLACE), {id(e.outvars[0]): e for e in jaxpr.eqns if e.outvars}
    uses = collections.Counter(map(id, [*(v for equation in jaxpr.eqns for v in equation.invars), *jaxpr.outvars]))
    sums, wanted = {}, []
    for k, (old, new) in enumerate(
        zip(jaxpr.invars[len(jaxpr.invars) - len(jaxpr.outvars) :], jaxpr.outvars, strict=True)
    ):
        maker = makers.get(id(new))
        if maker and uses[id(new)] == 1 and len(maker.invars) == 2 and maker.invars[0] is old:
            product = makers.get(id(maker.invars[1]))
            if product and product.outvars[0] in products and math.prod(old.aval.shape) >= _LEAST_IN_PLACE:
                sums[k] = maker, product
        wanted += sums[k][1].invars if k in sums else [new]
    deferred = {id(equation) for pair in sums.values() for equation in pair}
    equations = [equation for equation in jaxpr.eqns if id(equation) not in deferred]
    rest = SimpleNamespace(invars=jaxpr.invars, constvars=jaxpr.constvars, eqns=equations, outvars=wanted)
    nodes = iter(interpret(code, SimpleNamespace(jaxpr=rest, consts=getattr(closed, "consts", ())), operands))
    return [
        Increment(sums[k][0].primitive.name, next(nodes), next(nodes)) if k in sums else next(nodes)
        for k in range(len(jaxpr.outvars))
    ]


def update(
    code: Arrays, carry: Sequence[np.ndarray], results: Sequence[Any], dtypes: Sequence[np.dtype], mask: Node | None
) -> None:
    """In the lanes of `mask`. Whatever the results take from the carry itself is set aside first."""
    carried = np.concatenate([np.zeros(0, np.int64), *(slots.ravel() for slots in carry)])

    def set_aside(nodes: np.ndarray, dtype: np.dtype) -> np.ndarray:
        nodes, at_risk = np.array(nodes), np.isin(nodes, carried)
        if at_risk.any():
            nodes[at_risk] = code.fresh_copy(nodes[at_risk], dtype)
        return nodes

    moves, increments = [], []
    for slots, result, dtype in zip(carry, results, dtypes, strict=False):
        if isinstance(result, Increment):
            increments.append(
                (slots, result._replace(a=set_aside(result.a, dtype), b=set_aside(result.b, dtype)), dtype)
            )
        else:
            changed = slots.ravel() != result.ravel()
            moves.append((slots.ravel()[changed], set_aside(result.ravel()[changed], dtype), dtype))
    with code.overwriting(carried):
        for slots, nodes, dtype in moves:
            code.copy(slots, nodes, dtype, mask)
        for slots, increment, dtype in increments:
            _add_in_place(code, slots, increment, dtype, mask)


def _add_in_place(code: Arrays, slots: np.ndarray, increment: Increment, dtype: np.dtype, mask: Node | None) -> None:
    """A pass takes a few neighbouring elements, which mostly share one factor."""
    slots, a, b = (nodes.ravel() for nodes in np.broadcast_arrays(slots, increment.a, increment.b))
    live = ~code.is_zero(a, dtype) & ~code.is_zero(b, dtype)
    if not live.any():
        return
    size = max(k for k in range(1, 11) if live.sum() % k == 0) if live.all() else 1
    slots, a, b = (nodes[live].reshape(-1, size) for nodes in (slots, a, b))
    assert np.all(np.diff(slots) == 1), "the elements of a pass are not neighbours"
    read = code.row_reader(np.hstack([a, b]), [dtype] * 2 * size)
    with code.repeat(len(slots)) as counter:
        factors, first = read(counter), code.address(code.look_up(slots[:, 0], counter))
        for k in range(size):
            address = code.address(k, first)
            old = code.load(address, dtype, volatile=True)
            product = code.binary("mul", dtype, factors[k], factors[size + k])
            new = code.binary(increment.operation, dtype, old, product)
            code.store(new if mask is None else code.select(dtype, mask, new, old), address, dtype)
