"""Predictions that are affine in the input moves: Y = Y⁰ + S ΔU (Lee & Ricker 1994, eq. 53)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmpc.models import signals
from jaxmpc.models.base import AbstractModel, Estimate
from jaxmpc.numerics.shield import shield


class Prediction(NamedTuple):
    free: Float[Array, "horizon y"]  # Y⁰, with the last input held
    forced: Float[Array, "horizon y moves*u"]  # S


def accumulation(offsets: tuple[int, ...], horizon: int, inputs: int) -> Float[np.ndarray, "horizon u moves*u"]:
    """The matrix that turns the moves into uₖ₊ₗ − uₖ₋₁."""
    made = np.arange(horizon)[:, None] >= np.array(offsets)
    return np.kron(made, np.eye(inputs)).reshape(horizon, inputs, -1).astype(signals.float_dtype())


def roll_out(
    model: AbstractModel, estimate: Estimate, inputs: Float[Array, "horizon u"], d: Float[Array, "horizon d"]
) -> tuple[Float[Array, "horizon x"], Bool[Array, ""]]:
    """The states at samples k + 1 to k + p by nonlinear integration (eq. 52), and whether all are accurate."""

    def step(x: Array, held: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        x, accurate = model.advance(x, *held)
        x = x if estimate.state_bias is None else x + estimate.state_bias
        return x, (x, accurate)

    states, accurate = jax.lax.scan(step, estimate.x, (inputs, d))[1]
    return states, jnp.all(accurate)


def free_response(
    model: AbstractModel, estimate: Estimate, u: Float[Array, "u"], d: Float[Array, "horizon d"], a: Float[Array, "x x"]
) -> tuple[Float[Array, "horizon x"], Bool[Array, ""]]:
    """The states with the input held, and whether they are accurate.

    Held for a whole horizon, an input can drain a tank or ignite a reactor that the loop never would. Where the model
    cannot be followed that far, only the first sample is integrated, and the linearization `a` continues from it.
    """

    def nonlinear() -> tuple[Array, Array]:
        states, accurate = roll_out(model, estimate, jnp.tile(u, (len(d), 1)), d)
        return states, accurate & jnp.all(jnp.isfinite(states))

    def linearized() -> tuple[Array, Array]:
        def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            x, change = carry
            return (x + a @ change, a @ change), x

        (first,), accurate = roll_out(model, estimate, u[None], d[:1])
        return jax.lax.scan(step, (first, first - estimate.x), length=len(d))[1], accurate

    states, followed = shield(nonlinear, healthy=lambda result: result[1])
    return jax.lax.cond(followed, lambda: (states, followed), linearized)


def dynamic_matrix(
    a: Float[Array, "x x"], b: Float[Array, "x u"], h: Float[Array, "y x"], offsets: tuple[int, ...], horizon: int
) -> Float[Array, "horizon y moves*u"]:
    """S for constant sensitivities (eq. 44): the step response, delayed to each move."""

    def step(response: Array, _: None) -> tuple[Array, Array]:
        return a @ response + b, response

    response = h @ jax.lax.scan(step, b, length=horizon)[1]
    delayed = [jnp.pad(response[: horizon - offset], ((offset, 0), (0, 0), (0, 0))) for offset in offsets]
    return jnp.concatenate(delayed, axis=2)


def simulate_outputs(
    model: AbstractModel, estimate: Estimate, inputs: Float[Array, "horizon u"], d: Float[Array, "horizon+1 d"]
) -> tuple[Float[Array, "horizon y"], Bool[Array, ""]]:
    """The outputs at samples k + 1 to k + p, with nothing linearized, and whether all are accurate."""
    states, accurate = roll_out(model, estimate, inputs, d[:-1])
    return _outputs(model, estimate, states, d[1:]), accurate


def predict_along(
    model: AbstractModel,
    estimate: Estimate,
    inputs: Float[Array, "horizon u"],
    d: Float[Array, "horizon+1 d"],
    offsets: tuple[int, ...],
    exact: bool,
) -> tuple[Prediction, Bool[Array, ""]]:
    """The outputs that `inputs` give, and the effect of further moves, linearized anew at each sample (eq. 41)."""
    n = len(model.process.states)  # the moves do not reach the disturbance states
    reach = accumulation(offsets, len(inputs), len(model.inputs))
    states, integrated = roll_out(model, estimate, inputs, d[:-1])

    def step(response: Array, sample: tuple[Any, ...]) -> tuple[Array, tuple[Array, Array]]:
        x, u, d, moved, next_x, next_d = sample
        a, b, accurate = model.linearize(x, u, d, exact)  # eqs. 42, 43
        response = a[:n, :n] @ response + b[:n] @ moved
        return response, (jax.jacfwd(model.observe)(next_x, next_d)[:, :n] @ response, accurate)

    samples = (jnp.concatenate([estimate.x[None], states[:-1]]), inputs, d[:-1], reach, states, d[1:])
    forced, linearized = jax.lax.scan(step, jnp.zeros((n, reach.shape[-1]), inputs.dtype), samples)[1]
    return Prediction(_outputs(model, estimate, states, d[1:]), forced), integrated & jnp.all(linearized)


def _outputs(model: AbstractModel, estimate: Estimate, states: Array, d: Array) -> Float[Array, "horizon y"]:
    outputs = jax.vmap(model.observe)(states, d)
    return outputs if estimate.output_bias is None else outputs + estimate.output_bias
