"""A tree planner's problem as seen from its root, in the signals' own units: what their sizes are found from."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmpc.models.base import Estimate
from jaxmpc.models.signals import Names
from jaxmpc.planners.base import Request
from jaxmpc.planners.limits import extreme
from jaxmpc.planners.tree.functions import CONSTRAINTS, COSTS
from jaxmpc.planners.tree.problem import AbstractTreeProblem, Edge, process_arguments


class Situation(NamedTuple):
    """The root of the tree. The functions take z = (x, u)."""

    x: Float[Array, "x"]
    u: Float[Array, "u"]
    d: Float[Array, "d"]
    setpoint: Float[Array, "horizon y"]
    drift: Float[Array, "x"]  # the furthest that each state moves in a sample with the input held
    outputs: Callable[[Array], Float[Array, "y"]]
    cost: Callable[[Array], Float[Array, ""]]  # the user's functions, and the inputs' distance from their target
    breaches: Callable[[Array], Float[Array, "rows"]]  # of the limits that have a price


def situation(planner: AbstractTreeProblem, estimate: Estimate, request: Request, edges: Edge) -> Situation:
    model, x, u, d = planner.model, estimate.x, request.u, request.d[0]

    def outputs(z: Array) -> Array:
        y = model.observe(z[: len(x)], d)
        return y if estimate.output_bias is None else y + estimate.output_bias

    # The furthest of the setpoints, and the tightest of the limits, stand for all.
    setpoint = peaks(request.setpoint - (y := outputs(jnp.append(x, u)))) + y if any(planner.setpoints_read) else None

    def users(kinds: Names, z: Array) -> list[Array]:
        given = process_arguments(model, z[: len(x)], z[len(x) :], d, setpoint)
        values = [(name, function.on(given)) for name, function in planner.functions.items() if name in kinds]
        return [z[:0], *(jnp.append(value, -value) if "equalities" in name else value for name, value in values)]

    def cost(z: Array) -> Array:
        return jnp.sum(jnp.concatenate(users(COSTS, z))) + planner.input_cost(z[len(x) :])

    def breaches(z: Array) -> Array:
        states, y = z[: len(model.process.states)], outputs(z)
        limits = (
            (states, extreme(jnp.max, planner.x_min), -1),
            (states, extreme(jnp.min, planner.x_max), 1),
            (y, extreme(jnp.max, planner.y_min), -1),
            (y, extreme(jnp.min, planner.y_max), 1),
        )
        rows = [sign * (value - bound) for value, bound, sign in limits if bound is not None]
        return jnp.concatenate(rows + users(CONSTRAINTS, z))

    if not model.disturbances:  # the edges then differ only by their branch
        edges = jax.tree.map(lambda leaf: leaf[planner.tree.stage == 0], edges)
    drift = peaks(jax.lax.map(lambda edge: planner.next_state(x, u, edge, estimate).x - x, edges))
    drift += jnp.where(drift < 0, -1, 1) * planner.uncertainty(estimate)
    return Situation(x, u, d, request.setpoint, drift, outputs, cost, breaches)


def peaks(series: Float[Array, "horizon *shape"]) -> Float[Array, "*shape"]:
    """The value that is furthest from zero."""
    highest, lowest = jnp.max(series, axis=0), jnp.min(series, axis=0)
    return jnp.where(highest >= -lowest, highest, lowest)
