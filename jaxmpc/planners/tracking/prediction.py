"""Predictions that are affine in the QP's variables v: Y = Y⁰ + S v (Lee & Ricker 1994, eq. 53).

The variables are the moves themselves, or, under a `Feedback`, what is added to that feedback's moves.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmpc.models import signals
from jaxmpc.numerics.qp import Dynamics as Dynamics


class Linearized(NamedTuple):
    """The model about a trajectory, with the last input held."""

    dynamics: Dynamics
    push: Float[Array, "horizon x"]  # added to each update of δx
    outputs: Float[Array, "horizon y"]  # at δx = 0


class Feedback(NamedTuple):
    """Δu = spread v − gain (δx, the last δu). Both are zero at a sample without a move."""

    gain: Float[Array, "horizon u x+u"]
    spread: Float[Array, "horizon u u"]


class Response(NamedTuple):
    """A trajectory, or with a last axis the effect of each variable on it."""

    states: Float[Array, "horizon x *n"]  # δx at samples k + 1 to k + p
    outputs: Float[Array, "horizon y *n"]
    inputs: Float[Array, "horizon u *n"]  # uₖ₊ₗ − uₖ₋₁
    moves: Float[Array, "moves u *n"]


class Prediction(NamedTuple):
    free: Response  # Y⁰, with v = 0
    forced: Response  # S
    feedback: Feedback | None
    stabilized: Bool[Array, ""] | bool  # if not, the variables are the moves

    def at(self, v: Float[Array, "n"]) -> Response:
        return Response(*(free + forced @ v for free, forced in zip(self.free, self.forced, strict=True)))


def move_numbers(offsets: tuple[int, ...], horizon: int) -> Int[np.ndarray, "horizon"]:
    """Which move is made at each sample, or −1 for none."""
    numbers = np.full(horizon, -1, np.int32)
    numbers[list(offsets)] = range(len(offsets))
    return numbers


def free_response(
    dynamics: Dynamics,
    feedback: Feedback | None,
    offsets: tuple[int, ...],
    push: Float[Array, "horizon x"],
    outputs: Float[Array, "horizon y"],
) -> Response:
    """With v = 0, from δx = 0. `push` is added to each update of δx, and `outputs` are those at δx = 0."""
    held = jnp.zeros((len(push), dynamics.b.shape[-1]), push.dtype)

    def step(carry: tuple[Array, Array], now: Dynamics, sample: tuple[Any, Array]) -> tuple[Any, Response]:
        (x, u), (gain, push) = carry, sample
        if gain is None:
            x = now.a @ x + push
            return (x, u), Response(x, now.c @ x, u, u)
        return _advance(now, x, u, -gain @ jnp.concatenate([x, u]), push)

    found = dynamics.scan(step, (jnp.zeros_like(push[0]), held[0]), (feedback and feedback.gain, push))
    inputs, moves = (held, held) if feedback is None else (found.inputs, found.moves)
    seen = (dynamics.c @ found.states[..., None])[..., 0]  # after the scan, as in `forced_response`
    return Response(found.states, outputs + seen, inputs, at_moves(moves, offsets))


def forced_response(dynamics: Dynamics, feedback: Feedback | None, offsets: tuple[int, ...], horizon: int) -> Response:
    """S, by eq. 41, or by eq. 44 for constant sensitivities."""
    (n, m), dtype = dynamics.b.shape[-2:], signals.float_dtype()
    owner = np.repeat(np.arange(len(offsets), dtype=np.int32), m)  # the move to which each variable belongs

    def step(carry: tuple[Array, Array], now: Dynamics, sample: tuple[Any, Array]) -> tuple[Any, Response]:
        (x, u), (law, number) = carry, sample
        spread = np.eye(m, dtype=dtype) if law is None else law.spread
        move = jnp.where(owner == number, jnp.tile(spread, len(offsets)), 0)
        return _advance(now, x, u, move if law is None else move - law.gain @ jnp.concatenate([x, u]), 0)

    if feedback is None and dynamics.a.ndim == 2:  # the step response, delayed to each move
        steps = jax.lax.scan(lambda x, _: (dynamics.a @ x + dynamics.b, x), dynamics.b, length=horizon)[1]
        states, outputs = _delayed(steps, offsets), _delayed(dynamics.c @ steps, offsets)
    else:
        rest = (jnp.zeros((n, len(owner)), dtype), jnp.zeros((m, len(owner)), dtype))
        states, _, inputs, moves = dynamics.scan(step, rest, (feedback, move_numbers(offsets, horizon)))
        outputs = dynamics.c @ states  # after the scan: jax 0.10 cannot transpose one whose result has no cotangent
        if feedback is not None:
            return Response(states, outputs, inputs, at_moves(moves, offsets))
    made = np.kron(np.arange(horizon)[:, None] >= np.array(offsets), np.eye(m)).reshape(horizon, m, -1)
    each = np.eye(len(owner)).reshape(len(offsets), m, -1)
    return Response(states, outputs, jnp.asarray(made, dtype), jnp.asarray(each, dtype))


def _advance(now: Dynamics, x: Array, u: Array, move: Array, push: Any) -> tuple[tuple[Array, Array], Response]:
    u = u + move
    x = now.a @ x + now.b @ u + push
    return (x, u), Response(x, now.c @ x, u, move)


def _delayed(steps: Float[Array, "horizon h u"], offsets: tuple[int, ...]) -> Float[Array, "horizon h moves*u"]:
    return jnp.concatenate([jnp.pad(steps[: len(steps) - k], ((k, 0), (0, 0), (0, 0))) for k in offsets], axis=2)


def at_moves(series: Array, offsets: tuple[int, ...]) -> Array:
    return series[: len(offsets)] if offsets[-1] == len(offsets) - 1 else series[np.array(offsets)]
