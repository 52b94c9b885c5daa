"""Which rows a tree planner's limits and constraints make, and what it costs to break them."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmpc.models.base import Estimate
from jaxmpc.numerics.nlp import FIRM, HARD, SOFT
from jaxmpc.planners.limits import extreme, first_move_bounds
from jaxmpc.planners.tree.functions import CONSTRAINTS, UserFunction
from jaxmpc.planners.tree.limits import RowGroup, excess, limit_size, survey
from jaxmpc.planners.tree.point import Point
from jaxmpc.planners.tree.problem import AbstractTreeProblem
from jaxmpc.planners.tree.sizes import Sizes


def row_groups(
    planner: AbstractTreeProblem, estimate: Estimate, now: Point, sizes: Sizes
) -> tuple[list[RowGroup], list[RowGroup]]:
    """Those at the start of an edge and those at its end. `now` is the root, with the last input."""
    leaving, arriving = _input_limits(planner, now.u, sizes.u), _signal_limits(planner, estimate, now, sizes)
    for kind in CONSTRAINTS:
        if kind in planner.functions:
            *at_start, at_end = _constraints(planner, kind, now, sizes)
            leaving, arriving = leaving + at_start, [*arriving, at_end]
    return leaving, arriving


def prices(planner: AbstractTreeProblem, group: RowGroup) -> tuple[Array, Array, Array]:
    """Of a unit of each row: in the user's terms, as a multiple of the cost's size, and of its square."""
    nothing = jnp.zeros_like(group.size)
    if not group.names:
        return nothing, nothing + FIRM, nothing
    hard = np.array([name in planner.hard_limits for name in group.signals])
    places, soft, quadratic = np.array([planner.limited_signals.index(name) for name in group.signals]), SOFT, nothing
    if planner.quadratic_price is not None:
        quadratic = planner.quadratic_price[places] * (group.size / group.scale) ** 2
        soft = jnp.where(quadratic > 0, 0, SOFT)
    if planner.violation_price is None:
        return nothing, nothing + jnp.where(hard, HARD, soft), quadratic
    return planner.violation_price[places] * group.size / group.scale, nothing + jnp.where(hard, HARD, 0), quadratic


def _bound(name: str, constant: Array, point: Point) -> Array:
    return constant if (varying := getattr(point.edge.limits, name)) is None else varying


def _input_limits(planner: AbstractTreeProblem, last: Array, size: Array) -> list[RowGroup]:
    limits, groups = planner.limits, []

    def level(name: str, sign: float, point: Point) -> Array:
        return excess(point.u, _bound(name, getattr(limits, name), point), sign, point.edge.free > 0)

    def rate(name: str, first: Array, later: Array, sign: float, point: Point) -> Array:
        bound = _bound(name, jnp.where(point.edge.stage == 0, first, later), point)
        return excess(point.move, bound, sign, point.edge.free > 0)

    for name, sign in (("u_min", -1), ("u_max", 1)):
        if getattr(limits, name) is not None:
            groups.append(RowGroup((), (), functools.partial(level, name, sign), size, size))
    if limits.has_rates:
        sides = zip(("du_min", "du_max"), first_move_bounds(limits, last), limits.rates(last), (-1, 1), strict=True)
        own = size
        for name, first, later, sign in sides:
            if sign < 0 or limits.du_min is not None:  # equal rates share a size
                own = limit_size(jnp.zeros_like(size), size, size, None, extreme(jnp.max, sign * later))
            groups.append(RowGroup((), (), functools.partial(rate, name, first, later, sign), own, own))
    return groups


def _signal_limits(planner: AbstractTreeProblem, estimate: Estimate, now: Point, sizes: Sizes) -> list[RowGroup]:
    model, groups = planner.model, []

    def states(point: Point) -> Array:
        return point.belief[: len(model.process.states)]

    def breach(read: Any, name: str, sign: float, point: Point) -> Array:
        margin = planner.margin(lambda x: read(point._replace(belief=x)), point.belief)
        return excess(read(point) + sign * margin, _bound(name, getattr(planner, name), point), sign)

    for kind, read, names, scale, usual, reach in (
        ("x", states, model.process.states, model.process.x_scale, sizes.x, sizes.x_reach),
        ("y", lambda point: point.outputs(estimate), model.outputs, model.y_scale, sizes.y, sizes.y_reach),
    ):
        bounds = getattr(planner, f"{kind}_min"), getattr(planner, f"{kind}_max")
        for bound, limit, sign in zip(bounds, (f"{kind}_min", f"{kind}_max"), (-1, 1), strict=True):
            if bound is not None:
                size = limit_size(read(now), usual[: len(names)], reach[: len(names)], *bounds)
                labels = tuple(f"{limit}[{name}]" for name in names)
                groups.append(RowGroup(labels, names, functools.partial(breach, read, limit, sign), size, scale))
    return groups


def _constraints(planner: AbstractTreeProblem, kind: str, now: Point, sizes: Sizes) -> list[RowGroup]:
    """A row that involves the input holds at samples 0 to p − 1, and one that does not at 1 to p."""
    function: UserFunction = planner.functions[kind]
    given = now.arguments
    size, uses_input = survey(lambda x, u: function.on(given._replace(x=x, u=u)), given.x, given.u, sizes)

    def group(breach: Any) -> RowGroup:
        names = tuple(f"{kind}[{k}]" for k in range(len(size)))
        return RowGroup(names, ("constraints",) * len(size), breach, size, jnp.ones_like(size), "equalities" in kind)

    def breach(applies: Array, point: Point) -> Array:
        return jnp.where(applies, function.on(point.arguments), -jnp.inf)

    if "terminal" in kind:
        return [group(lambda point: point.at_leaf(planner, function, -np.inf))]
    return [group(functools.partial(breach, applies)) for applies in (uses_input, ~uses_input)]
