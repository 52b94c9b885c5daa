"""A tree planner's problem as seen from its root, in the signals' own units: what their sizes are found from."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmpc.models.base import Estimate
from jaxmpc.models.functions import as_vector
from jaxmpc.planners.base import Request
from jaxmpc.planners.tree.problem import AbstractTreeProblem, Edge, process_arguments


class Situation(NamedTuple):
    """The root of the tree. The functions take z = (x, u)."""

    x: Float[Array, "x"]
    u: Float[Array, "u"]
    d: Float[Array, "d"]
    setpoint: Float[Array, "horizon y"]
    drift: Float[Array, "x"]  # the furthest that each state moves in a sample with the input held
    outputs: Callable[[Array], Float[Array, "y"]]
    cost: Callable[[Array], Float[Array, ""]]  # the user's functions alone
    breaches: Callable[[Array], Float[Array, "rows"]]  # of the limits that have a price


def situation(planner: AbstractTreeProblem, estimate: Estimate, request: Request, edges: Edge) -> Situation:
    model, x, u, d = planner.model, estimate.x, request.u, request.d[0]

    def outputs(z: Array) -> Array:
        y = model.observe(z[: len(x)], d)
        return y if estimate.output_bias is None else y + estimate.output_bias

    def users(stage: Callable | None, terminal: Callable | None, z: Array) -> list[Array]:
        state, *rest = process_arguments(model, z[: len(x)], d)
        calls = ((stage, (state, z[len(x) :], *rest)), (terminal, (state, *rest)))
        return [z[:0], *(as_vector(function(*given), z) for function, given in calls if function is not None)]

    def cost(z: Array) -> Array:
        return jnp.sum(jnp.concatenate(users(planner.stage_cost, planner.terminal_cost, z)))

    def breaches(z: Array) -> Array:
        states, y = z[: len(model.process.states)], outputs(z)
        limits = (
            (states, planner.x_min, -1),
            (states, planner.x_max, 1),
            (y, planner.y_min, -1),
            (y, planner.y_max, 1),
        )
        rows = [sign * (value - bound) for value, bound, sign in limits if bound is not None]
        return jnp.concatenate(rows + users(planner.constraints, planner.terminal_constraints, z))

    if not model.disturbances:  # the edges then differ only by their branch
        edges = jax.tree.map(lambda leaf: leaf[planner.tree.stage == 0], edges)
    drift = peaks(jax.lax.map(lambda edge: planner.next_state(x, u, edge, estimate).x - x, edges))
    drift += jnp.where(drift < 0, -1, 1) * planner.uncertainty(estimate)
    return Situation(x, u, d, request.setpoint, drift, outputs, cost, breaches)


def peaks(series: Float[Array, "horizon *shape"]) -> Float[Array, "*shape"]:
    """The value that is furthest from zero."""
    highest, lowest = jnp.max(series, axis=0), jnp.min(series, axis=0)
    return jnp.where(highest >= -lowest, highest, lowest)
