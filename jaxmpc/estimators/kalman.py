"""The Kalman filter of a constant linear model, with a gain that varies in time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float, Int

from jaxmpc.estimators.base import Correction
from jaxmpc.estimators.gaussian import innovation_of, only_present
from jaxmpc.estimators.linear_noise import AbstractKalmanFilter, NoisySystem
from jaxmpc.models.base import AbstractModel, Estimate
from jaxmpc.models.settings import setting
from jaxmpc.models.signals import PerSignal
from jaxmpc.models.state_space import StateSpace, state_space
from jaxmpc.numerics.linalg import solve_psd, symmetrize
from jaxmpc.support.status import all_clear


class KalmanState(NamedTuple):
    """With correlated noise, a measurement also tells something of the noise that is about to enter the state."""

    x: Float[Array, "n"]
    cov: Float[Array, "n n"]
    coming: Float[Array, "n"] | None  # the mean of that noise
    explained: Float[Array, "n n"] | None  # what this takes off the next covariance


class _Constants(NamedTuple):
    space: StateSpace
    system: NoisySystem


class KalmanFilter(AbstractKalmanFilter):
    """Time-varying Kalman filter. It takes `SteadyStateKalmanFilter`'s arguments, and the prior's `initial_cov`."""

    initial_cov: Float[Array, "x x"] = setting("covariance", "states")

    def __init__(
        self,
        model: AbstractModel,
        process_cov: PerSignal | None = None,
        measurement_cov: PerSignal = 1.0,
        initial_cov: PerSignal = 1.0,
        *,
        state_cov: PerSignal | None = None,
        input_cov: PerSignal | None = None,
        disturbance_cov: PerSignal | None = None,
        cross_cov: Any = None,
        feedthrough: Any = None,
        noise_model: Any = None,
        initial_estimate: PerSignal | None = None,
    ) -> None:
        prior = {"initial_estimate": initial_estimate, "initial_cov": initial_cov}
        white = {"state_cov": state_cov, "input_cov": input_cov, "disturbance_cov": disturbance_cov}
        usual = {"process_cov": process_cov, "measurement_cov": measurement_cov}
        self._set_noises(model, cross_cov, feedthrough, noise_model, **usual, **white, **prior)

    def init(self) -> KalmanState:
        system, n = self.constants.system, len(self.model.states)
        x, cov = self._start(), block_diag(self.model.initial_spread(self.initial_cov), system.q[n:, n:])
        return KalmanState(x, cov, *((None, None) if system.cross is None else map(jnp.zeros_like, (x, cov))))

    def correct(self, state: KalmanState, y: Float[Array, "m"], d: Float[Array, "d"]) -> tuple[KalmanState, Correction]:
        (sensed, _, r, cross), n = self.constants.system, len(self.model.states)
        innovation, present = innovation_of(y, sensed.observe(state.x, d), self.model.measured_difference)
        c, r = jnp.where(present[:, None], sensed.c, 0), only_present(r, present)
        innovation_cov = symmetrize(c @ state.cov @ c.T + r)
        gain = solve_psd(innovation_cov, c @ state.cov).T
        kept = jnp.eye(len(gain), dtype=gain.dtype) - gain @ c
        x, cov = state.x + gain @ innovation, symmetrize(kept @ state.cov @ kept.T + gain @ r @ gain.T)
        coming = explained = None
        if cross is not None:
            cross = jnp.where(present, cross, 0)
            share, mixed = solve_psd(innovation_cov, cross.T).T, sensed.a @ gain @ cross.T
            coming, explained = share @ innovation, symmetrize(share @ cross.T + mixed + mixed.T)
        correction = Correction(Estimate(x[:n], cov[:n, :n]), innovation, innovation_cov)
        return KalmanState(x, cov, coming, explained), correction

    def predict(self, state: KalmanState, u: Float[Array, "u"], d: Array) -> tuple[KalmanState, Int[Array, ""]]:
        sensed, q, _, _ = self.constants.system
        x, cov = sensed.advance(state.x, u, d), sensed.a @ state.cov @ sensed.a.T + q
        if state.coming is not None:
            x, cov = x + state.coming, cov - state.explained
        return state._replace(x=x, cov=symmetrize(cov)), all_clear()

    def _constants(self) -> _Constants:
        space = state_space(self.model)
        return _Constants(space, self.noisy_system(space))
