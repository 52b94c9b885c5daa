"""A feedback under which predictions stay bounded, however unstable the model and long the horizon.

With the moves as variables, the QP's Hessian holds the square of Aᵖ, and rounding swamps all else. As corrections to
the best feedback without limits, the variables have a Hessian near I. This is only a change of variables: the plan
does not depend on the feedback, which therefore needs neither full accuracy nor a derivative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmpc.numerics.linalg import diagonal_matrix, solve, triangularize
from jaxmpc.planners.tracking.prediction import Dynamics, Feedback, move_numbers

SHORT_HORIZON = 10  # up to here no feedback is compiled; a pole at 2 then costs 6 digits
_RUNAWAY = 10  # the growth over the horizon from which a held input says little about the closed loop


class Weights(NamedTuple):
    """In engineering units, before squaring."""

    outputs: Float[Array, "y"]
    inputs: Float[Array, "u"] | None
    moves: Float[Array, "u"]


def growth(a: Float[Array, "x x"], samples: int) -> Float[Array, ""]:
    """About the factor by which the most unstable mode grows; at most 1 if there is none.

    Traces of powers sum the powers of the poles, so unlike a norm they do not depend on the states' units. A complex
    pair cannot cancel in both of these.
    """
    power = jnp.linalg.matrix_power(jax.lax.stop_gradient(a), samples)
    once, twice = jnp.sum(jnp.where(np.eye(len(a), dtype=bool), power, 0)), jnp.sum(power * power.T)
    return jnp.maximum(jnp.abs(once) - (len(a) - 1), jnp.sqrt(jnp.maximum(jnp.abs(twice) - (len(a) - 1), 0)))


def runs_away(a: Float[Array, "x x"], horizon: int) -> Bool[Array, ""]:
    return ~(growth(a, horizon) < _RUNAWAY)


def well_conditioned(dynamics: Dynamics, weights: Weights, horizon: int) -> Bool[Array, ""]:
    """Whether the moves serve as variables, which is quicker. The inputs' weights bound the Hessian from below."""

    def step(x: Array, now: Dynamics, _: Array) -> tuple[Array, Array]:
        x = now.a @ x + now.b
        return x, jnp.sum((weights.outputs[:, None] * (now.c @ x)) ** 2, axis=0)

    dynamics, weights = jax.lax.stop_gradient((dynamics, weights))
    curvature = jnp.sum(dynamics.scan(step, jnp.zeros(dynamics.b.shape[-2:], dynamics.b.dtype), np.arange(horizon)), 0)
    least = weights.moves**2 + (0 if weights.inputs is None else weights.inputs**2 / 4)  # a move is two inputs apart
    return jnp.all(curvature < float(jnp.finfo(curvature.dtype).eps) ** -0.4 * least)


def prestabilize(
    dynamics: Dynamics,
    weights: Weights,
    offsets: tuple[int, ...],
    horizon: int,
    terminal: Float[Array, "x+u x+u"] | None = None,
) -> Feedback:
    """By the Riccati recursion on z = (δx, the last δu), which ends with the cost ‖terminal z‖².

    The cost to go is carried as its square root, which has half the range where an unstable model's input is held.
    """
    dynamics, weights, terminal = jax.lax.stop_gradient((dynamics, weights, terminal))
    (n, m), dtype = dynamics.b.shape[-2:], dynamics.b.dtype

    def step(carry: tuple[Array, Array], now: Dynamics, number: Array) -> tuple[Any, Feedback]:
        root, least = carry
        # The residuals that follow this sample's move, as a function of z.
        on_next = jnp.vstack([root[:, :n], weights.outputs[:, None] * now.c])
        rows = jnp.hstack([on_next @ now.a, on_next @ now.b + jnp.pad(root[:, n:], ((0, len(now.c)), (0, 0)))])
        if weights.inputs is not None:
            rows = jnp.vstack([rows, jnp.pad(diagonal_matrix(weights.inputs), ((0, 0), (n, 0)))])
        # A move without a weight is given one like its least effect, so that the feedback is unique.
        effect = jnp.sqrt(jnp.sum(rows[:, n:] ** 2, axis=0))
        least = jnp.where((effect > 0) & (effect < least), effect, least)
        on_move = jnp.where(weights.moves > 0, weights.moves, jnp.where(least < jnp.inf, least, 1))
        of_move = jnp.vstack([jnp.where(number >= 0, rows[:, n:], 0), diagonal_matrix(on_move)])
        r = triangularize(jnp.hstack([of_move, jnp.pad(rows, ((0, m), (0, 0)))]))
        spread = jnp.where(number >= 0, solve(r[:m, :m], jnp.eye(m, dtype=dtype)), 0)
        return (r[m:, m:], least), Feedback(spread @ r[:m, m:], spread)

    last = (jnp.zeros((n + m, n + m), dtype) if terminal is None else terminal, jnp.full(m, jnp.inf, dtype))
    return dynamics.scan(step, last, move_numbers(offsets, horizon), reverse=True)
