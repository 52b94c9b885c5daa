"""The free response of a constant linear model (Tatjewski 2014, eqs. 15–18)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxmpc.models import signals
from jaxmpc.models.base import AbstractModel
from jaxmpc.models.state_space import StateSpace
from jaxmpc.planners.tracking.prediction import Dynamics, Feedback, Linearized, Response, free_response


class Known(NamedTuple):
    """What the free response is linear in, as deviations from the operating point."""

    x: Float[Array, "x"]
    u: Float[Array, "u"]
    d: Float[Array, "horizon+1 measured"]
    push: Float[Array, "x"]  # added to every state update


def any_known(model: AbstractModel, space: StateSpace, horizon: int) -> Known:
    return Known(
        space.x0, space.u0, jnp.zeros((horizon + 1, len(model.measured_disturbances)), space.a.dtype), space.x0
    )


def measured(model: AbstractModel, of_disturbances: Float[Array, "k d"]) -> Float[Array, "k measured"]:
    return signals.pick(of_disturbances, map(model.disturbances.index, model.measured_disturbances))


def process_dynamics(model: AbstractModel, space: StateSpace) -> Dynamics:
    n = len(model.process.states)  # the moves reach only the process states
    return Dynamics(space.a[:n, :n], space.b[:n], space.c[:, :n])


def staying(model: AbstractModel, space: StateSpace, known: Known) -> tuple[Float[Array, "horizon x"], Linearized]:
    """The process is kept where it is, so that δx starts from zero. The disturbance states move on."""
    n, bd, dd = len(model.process.states), measured(model, space.bd), measured(model, space.dd)

    def stay(x: Array, d: Array) -> tuple[Array, tuple[Array, Array]]:
        reached = space.a @ x + space.b @ known.u + bd @ d + known.push
        x = jnp.concatenate([x[:n], reached[n:]])
        return x, (x, (reached - x)[:n])

    states, gaps = jax.lax.scan(stay, known.x, known.d[:-1])[1]
    return states, Linearized(process_dynamics(model, space), gaps, states @ space.c.T + known.d[1:] @ dd.T)


def free_matrices(
    model: AbstractModel, space: StateSpace, feedback: Feedback | None, offsets: tuple[int, ...], horizon: int
) -> Response:
    """The response to each element of `Known`, with only the last state, and that one whole."""

    def respond(known: Known) -> Response:
        states, (dynamics, gaps, outputs) = staying(model, space, known)
        free = free_response(dynamics, feedback, offsets, gaps, outputs)
        return free._replace(states=states[-1:] + jnp.pad(free.states[-1], (0, len(known.x) - len(dynamics.a))))

    flat, unflatten = ravel_pytree(any_known(model, space, horizon))
    return jax.vmap(lambda unit: respond(unflatten(unit)), out_axes=-1)(jnp.eye(len(flat), dtype=flat.dtype))
