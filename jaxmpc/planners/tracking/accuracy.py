"""Whether rounding has taken more than about two thirds of a plan's digits."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmpc.planners.base import Request
from jaxmpc.planners.limits import Limits, move_bounds
from jaxmpc.planners.tracking.prediction import Prediction, Response, at_moves
from jaxmpc.planners.tracking.prestabilize import SHORT_HORIZON


def most_magnification(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps) ** (-2 / 3)


def lost_in_holding(prediction: Prediction, best: Response, request: Request) -> Bool[Array, ""]:
    """No feedback acts while the input is held, so the plan may be a small difference of huge responses."""
    free = prediction.free.outputs
    return jnp.any(
        jnp.abs(free) > most_magnification(free) * size(free[:SHORT_HORIZON], best.outputs, request.setpoint)
    )


def lost_in_saturation(
    prediction: Prediction, best: Response, request: Request, limits: Limits, offsets: tuple[int, ...]
) -> Bool[Array, ""]:
    """Nor does it while the input is on a limit. The rounding then shows as a plan that does not keep to it."""
    bounds, inputs = move_bounds(limits, offsets, request.u), request.u + best.inputs
    kinds = (at_moves(inputs, offsets), bounds.lower, bounds.upper), (best.moves, bounds.down, bounds.up)
    breaches = jnp.vstack([jnp.abs(value - jnp.clip(value, low, high)) for value, low, high in kinds])
    # An input that rests on a limit of zero is rounded like those that move, in terms of their effect on the cost.
    reach = jnp.sqrt(jnp.sum(prediction.forced.inputs[0] ** 2, axis=1))
    usual = size(inputs, request.u[None], prediction.free.inputs[:SHORT_HORIZON])
    usual = reach * jnp.max(usual / reach)
    return jnp.any(breaches > jnp.finfo(inputs.dtype).eps ** 0.4 * usual)


def size(*series: Float[Array, "_ signals"]) -> Float[Array, "signals"]:
    return jnp.max(jnp.abs(jnp.vstack(series)), axis=0)
