"""The free response of a constant linear model as a few matrix products (Tatjewski 2014, eqs. 15–18)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxmpc.models.state_space import StateSpace


class FreeResponse(NamedTuple):
    """What each known quantity adds to h δx at samples k + 1 to k + p, with the last input held."""

    of_state: Float[Array, "horizon h x"]  # C̃ Ã
    of_bias: Float[Array, "horizon h x"]  # C̃ V
    of_input: Float[Array, "horizon h u"]  # C̃ V B
    of_disturbance: Float[Array, "horizon h horizon*measured"]
    of_drift: Float[Array, "horizon h"]

    def __call__(
        self,
        x: Float[Array, "x"],
        u: Float[Array, "u"],
        d: Float[Array, "horizon measured"],
        bias: Float[Array, "x"] | None,
    ) -> Float[Array, "horizon h"]:
        """Eq. 15, on deviations from the operating point."""
        free = self.of_state @ x + self.of_input @ u + self.of_disturbance @ d.ravel() + self.of_drift
        return free if bias is None else free + self.of_bias @ bias


def free_response(space: StateSpace, h: Float[Array, "h x"], measured: list[int], horizon: int) -> FreeResponse:
    """`measured` lists the disturbances that can be previewed; the others stay at the operating point."""

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        power, total = carry[0] @ space.a, carry[1] + carry[0]
        pulse = carry[0] @ space.bd[:, jnp.array(measured, int)]
        return (power, total), (power, total, total @ space.b, pulse, total @ space.drift)

    of_state, of_bias, of_input, pulses, of_drift = jax.lax.scan(step, (h, jnp.zeros_like(h)), length=horizon)[1]
    if measured:
        pulses = jnp.concatenate([jnp.pad(pulses[: horizon - k], ((k, 0), (0, 0), (0, 0))) for k in range(horizon)], 2)
    return FreeResponse(of_state, of_bias, of_input, pulses, of_drift)
