"""A lone run's scan without a carry, such as `lax.map`, as a batch: each lane takes a pass.

Equal nodes stay equal and constants stay constant on the way in and out, so the body is simplified as in any kernel.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxmpc.compiler.jaxprs import operation_count
from jaxmpc.compiler.lanes.arrays import first_of_each
from jaxmpc.compiler.lanes.code import is_constant
from jaxmpc.compiler.lanes.vectors import SPAN, Vectors

_LEAST_WORK = 4  # operations for each number that goes in or out, which pay for transposing it

Loop = Callable[[int, Sequence[np.ndarray], Sequence[np.ndarray]], list[np.ndarray]]  # of length, consts and series


def suits_lanes(code: Vectors, length: int, body: Any) -> bool:
    moved = sum(variable.aval.size for variable in body.jaxpr.outvars)
    return code.span > 1 and length > SPAN and operation_count(body.jaxpr) >= _LEAST_WORK * moved


def passes_in_lanes(
    code: Vectors,
    loop: Loop,
    length: int,
    consts: Sequence[np.ndarray],
    series: Sequence[np.ndarray],
    kinds: Sequence[np.dtype],
    dtypes: Sequence[np.dtype],
) -> list[np.ndarray]:
    """The stacked results of `loop`. `kinds` are the types of the consts and series, and `dtypes` the results'."""
    passes = np.minimum(np.arange(-(-length // SPAN) * SPAN), length - 1).reshape(-1, SPAN)  # the last one repeats
    tables = [nodes.reshape(1, -1) for nodes in consts] + [nodes.reshape(length, -1) for nodes in series]
    moving = [np.any(table != table[0], axis=0) for table in tables]
    inner = [np.repeat(table[:1], len(passes) if len(table) > 1 else 1, axis=0) for table in tables]

    originals = {}  # of the nodes that all passes share
    for dtype in dict.fromkeys(kinds):
        own = [k for k, kind in enumerate(kinds) if kind == dtype]
        places = {k: ~moving[k] & ~is_constant(tables[k][0]) for k in own}
        shared = np.concatenate([tables[k][0, places[k]] for k in own])
        first, where = first_of_each(shared[:, None])
        slots = _widened(code, np.repeat(shared[first, None], SPAN, axis=1), dtype)
        originals.update(zip(slots.tolist(), shared[first].tolist(), strict=True))
        for k, part in zip(own, np.split(where, np.cumsum([places[k].sum() for k in own])), strict=False):
            inner[k][:, places[k]] = slots[part]
    for table, varies, nodes, dtype in zip(tables, moving, inner, kinds, strict=True):
        if varies.any():
            first, where = first_of_each(table[:, varies].T)
            nodes[:, varies] = _widened(code, table[:, varies][:, first][passes].transpose(0, 2, 1), dtype)[:, where]

    with code.in_lanes():
        stacked = loop(
            len(passes),
            [nodes.reshape(outer.shape) for nodes, outer in zip(inner, consts, strict=False)],
            [n.reshape(len(passes), *outer.shape[1:]) for n, outer in zip(inner[len(consts) :], series, strict=True)],
        )

    results = []
    for nodes, dtype in zip(stacked, dtypes, strict=True):
        rows = nodes.reshape(len(passes), -1)
        varies = rows[0] != rows[1]
        table = np.empty((length, rows.shape[1]), np.int64)
        table[:, ~varies] = [node if is_constant(node) else originals[node] for node in rows[0, ~varies].tolist()]
        first, where = first_of_each(rows[0, varies, None])
        lanes = SPAN * rows[:, None, varies][..., first] + np.arange(SPAN)[:, None]
        table[:, varies] = code.fresh_copy(lanes.reshape(passes.size, -1)[:length], dtype)[:, where]
        results.append(table.reshape(length, *nodes.shape[1:]))
    return results


def _widened(code: Vectors, nodes: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Inner slots that hold nodes whose last axis is that of the lanes."""
    with code.hoisted(nodes):
        code.slots += -code.slots % SPAN
        return code.fresh_copy(nodes, dtype)[..., 0] // SPAN
