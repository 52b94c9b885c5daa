"""The constant matrices that linear estimators and planners work with."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmpc.compiler.programs import compiled
from jaxmpc.models.base import AbstractModel


class StateSpace(NamedTuple):
    """δx⁺ = a δx + b δu + bd δd + drift,  δy = c δx + dd δd,  in deviations from the operating point."""

    a: Float[Array, "x x"]
    b: Float[Array, "x u"]
    bd: Float[Array, "x d"]
    c: Float[Array, "y x"]
    dd: Float[Array, "y d"]
    drift: Float[Array, "x"]  # zero if the operating point is a steady state
    x0: Float[Array, "x"]
    u0: Float[Array, "u"]
    d0: Float[Array, "d"]
    y0: Float[Array, "y"]

    def advance(self, x: Float[Array, "x"], u: Float[Array, "u"], d: Float[Array, "d"]) -> Float[Array, "x"]:
        return self.x0 + (self.a @ (x - self.x0) + self.b @ (u - self.u0) + self.bd @ (d - self.d0) + self.drift)

    def observe(self, x: Float[Array, "x"], d: Float[Array, "d"]) -> Float[Array, "y"]:
        return self.y0 + (self.c @ (x - self.x0) + self.dd @ (d - self.d0))

    def only_outputs(self, rows: list[int]) -> "StateSpace":
        chosen = jnp.array(rows, int)
        return self._replace(c=self.c[chosen], dd=self.dd[chosen], y0=self.y0[chosen])


def state_space(model: AbstractModel) -> StateSpace:
    """Any model, augmented or not, linearized at its operating point. NaN if it cannot be integrated there."""
    x0, u0, d0 = model.x0, model.u0, model.d0

    def sample(*point: Array) -> tuple[tuple[Array, Array], tuple]:
        step, y = model.advance(*point), model.observe(point[0], point[2])
        return (step.x, y), (step, y)

    ((a, b, bd), (c, _, dd)), (step, y0) = jax.jacfwd(sample, (0, 1, 2), has_aux=True)(x0, u0, d0)
    return StateSpace(a, b, bd, c, dd, jnp.where(step.accurate, step.x - x0, jnp.nan), x0, u0, d0, y0)


concrete_state_space = compiled(state_space)


def measured_rows(model: AbstractModel) -> list[int]:
    return [model.outputs.index(name) for name in model.measured_outputs]
