"""What the Kalman filters share: how they take in or leave out a measurement."""

import abc
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmpc.estimators.base import Correction
from jaxmpc.estimators.stochastic import AbstractStochasticEstimator
from jaxmpc.models.base import Estimate
from jaxmpc.models.state_names import Algebraic

_PASSES = 4


class Gaussian(NamedTuple):
    x: Float[Array, "x"]
    cov: Float[Array, "x x"]


class Expectation(NamedTuple):
    """The part of a measurement update that does not depend on the measured value: x⁺ = x + gain (y − self.y)."""

    y: Float[Array, "measured"]
    innovation_cov: Float[Array, "measured measured"]
    gain: Float[Array, "x measured"]
    cov: Float[Array, "x x"]  # of x⁺


class AbstractGaussianFilter(AbstractStochasticEstimator):
    """A prior may lie beyond the bounds. Clipping it would hide how wrong it is, and wind up the disturbance states."""

    def init(self) -> Gaussian:
        return Gaussian(self.model.x0, self.model.initial_spread(self.initial_cov))

    @abc.abstractmethod
    def expect(self, state: Gaussian, d: Float[Array, "d"], present: Bool[Array, "m"] | None = None) -> Expectation:
        """What a measurement will do to the prior `state`, if it has the `present` channels (all by default)."""

    def correct(
        self, state: Gaussian, y: Float[Array, "measured"], d: Float[Array, "d"]
    ) -> tuple[Gaussian, Correction]:
        expected = self.expect(state, d, ~jnp.isnan(y))
        innovation, _ = innovation_of(y, expected.y, self.model.measured_difference)
        if self._algebraic.any():  # they follow a disturbance at once, and the prior has them for the last sample's
            state = state._replace(
                x=jnp.where(self._algebraic, self.model.consistent(self._inside(state.x), d), state.x)
            )
        x = state.x + expected.gain @ innovation  # Lee & Ricker's eq. 27
        posterior = Gaussian(self._admissible(x, expected.cov, d), expected.cov)
        told = state if self.delayed else posterior
        return posterior, Correction(Estimate(self._inside(told.x), told.cov), innovation, expected.innovation_cov)

    @property
    def _algebraic(self) -> Bool[np.ndarray, "x"]:
        return np.array([isinstance(name, Algebraic) for name in self.model.states])

    def _admissible(self, x: Float[Array, "x"], cov: Float[Array, "x x"], d: Float[Array, "d"]) -> Float[Array, "x"]:
        """Within the bounds, and with the algebraic states solved."""
        if (box := self.box) is None:
            return self.model.consistent(x, d)
        if not self._algebraic.any():
            return box.project(x, cov)
        # The covariance knows how they follow the others only to first order.
        return box.clip(jax.lax.fori_loop(0, _PASSES, lambda _, x: self.model.consistent(box.project(x, cov), d), x))


def innovation_of(
    y: Float[Array, "m"], expected: Float[Array, "m"], difference: Callable[[Array, Array], Array] = operator.sub
) -> tuple[Float[Array, "m"], Bool[Array, "m"]]:
    """y − expected, zero where y is missing, and which elements are present.

    `difference` is one of the model's, which know the periodic signals.
    """
    present = ~jnp.isnan(y)
    return jnp.where(present, difference(y, expected), 0), present


def only_present(cov: Float[Array, "m m"], present: Bool[Array, "m"]) -> Float[Array, "m m"]:
    """Make the missing channels independent, with unit variance, so that they drop out of a gain and a likelihood."""
    return jnp.where(present[:, None] & present, cov, np.eye(len(cov), dtype=cov.dtype))
