"""The Riccati terminal weight on a nonlinear model: what the weights would cost after the horizon."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmpc.models.base import Estimate
from jaxmpc.models.state_space import state_space
from jaxmpc.planners.base import Request
from jaxmpc.planners.tracking.terminal import CostToGo, cost_to_go
from jaxmpc.planners.tree.problem import AbstractTreeProblem


def linear_tail(planner: AbstractTreeProblem) -> CostToGo:
    """Of the model's slopes at its operating point."""
    model, space, n = planner.model, state_space(planner.model), len(planner.model.process.states)
    on_inputs = jnp.zeros_like(model.u0) if planner.input_weight is None else planner.input_weight
    weights = planner.tracking_weight / model.y_scale, on_inputs / model.u_scale, planner.move_weight / model.u_scale
    return cost_to_go(space.a[:n, :n], space.b[:n], space.c[:, :n], weights)


def tail_cost(
    planner: AbstractTreeProblem, estimate: Estimate, request: Request
) -> Callable[[Float[Array, "x"], Float[Array, "u"]], Float[Array, ""]]:
    """Of a leaf's state and last input, but for a constant.

    The linear model is made to agree with the nonlinear one at the present state, so that it causes no offset.
    """
    model, n, d = planner.model, len(planner.model.process.states), request.d[-1]
    tail = linear_tail(planner) if planner.tail is None else planner.tail
    push = model.state_difference(model.advance(estimate.x, request.u, d).x, estimate.x)
    push = push if estimate.state_bias is None else push + estimate.state_bias
    y = model.observe(estimate.x, d) + (0 if estimate.output_bias is None else estimate.output_bias)
    error = jnp.append(model.output_difference(y, request.setpoint[-1]), request.u - planner.resting_input)
    slope = tail.of_push @ push[:n] + tail.of_error @ error

    def cost(x: Array, u: Array) -> Array:
        z = jnp.append(x[:n] - estimate.x[:n], u - request.u)
        return z @ (tail.curvature @ z + 2 * slope)

    return cost
