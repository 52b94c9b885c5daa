"""The steady-state Kalman filter, in the form of MATLAB's "Controller State Estimation"."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmpc.compiler.programs import compiled, to_jax
from jaxmpc.estimators.base import Correction
from jaxmpc.estimators.gaussian import innovation_of, only_present
from jaxmpc.estimators.linear_noise import AbstractKalmanFilter
from jaxmpc.models.base import AbstractModel, Estimate
from jaxmpc.models.signals import PerSignal
from jaxmpc.models.state_space import StateSpace, state_space
from jaxmpc.numerics.linalg import solve_psd
from jaxmpc.numerics.riccati import KalmanGains, steady_kalman_gains
from jaxmpc.support.status import all_clear


class SteadyState(NamedTuple):
    x: Float[Array, "n"]
    innovation: Float[Array, "m"]


class _Constants(NamedTuple):
    space: StateSpace
    sensed: StateSpace
    gains: KalmanGains
    foresight: Float[Array, "n m"] | None  # L − A M, which is zero without correlated noise


class SteadyStateKalmanFilter(AbstractKalmanFilter):
    """The Kalman filter with the constant `gains` of the Riccati equation. For the innovation e,

        x̂ₖ|ₖ = x̂ₖ|ₖ₋₁ + M e,    x̂ₖ₊₁|ₖ = A x̂ₖ|ₖ₋₁ + B u + Bd d + L e.

    A nonlinear model is linearized at its operating point, and an undetectable one is refused. Covariances are
    written as for `EKF`, and those that are left out are zero.

    Args:
        process_cov: Of the white noise that drives the disturbance states; 1 by default.
        measurement_cov: Of white noise on the measurements.
        state_cov, input_cov, disturbance_cov: Of white noise on the process states, inputs and disturbances.
        cross_cov: N, between the noise that enters the next state (rows) and the present measurement (columns).
        feedthrough: Dʷ, by which that driving noise also reaches the channels of `augment` directly.
        noise_model: Coloured measurement noise, as a filter of unit white noise: discrete (A, B, C, D) or a
            python-control system. Its states are estimated, and left out of predictions.
        initial_estimate: The prior at sample 0; the model's `x0` by default.
    """

    def __init__(
        self,
        model: AbstractModel,
        process_cov: PerSignal | None = None,
        measurement_cov: PerSignal = 1.0,
        *,
        state_cov: PerSignal | None = None,
        input_cov: PerSignal | None = None,
        disturbance_cov: PerSignal | None = None,
        cross_cov: Any = None,
        feedthrough: Any = None,
        noise_model: Any = None,
        initial_estimate: PerSignal | None = None,
    ) -> None:
        self._set_noises(
            model,
            cross_cov,
            feedthrough,
            noise_model,
            process_cov=process_cov,
            measurement_cov=measurement_cov,
            state_cov=state_cov,
            input_cov=input_cov,
            disturbance_cov=disturbance_cov,
            initial_estimate=initial_estimate,
        )

    @property
    def gains(self) -> KalmanGains:
        """L, M and the covariances, in engineering units."""
        return to_jax(_gains(self))

    def init(self) -> SteadyState:
        return SteadyState(self._start(), jnp.zeros(len(self.measured), self.model.x0.dtype))

    def correct(self, state: SteadyState, y: Float[Array, "m"], d: Float[Array, "d"]) -> tuple[SteadyState, Correction]:
        (_, sensed, gains, _), n = self.constants, len(self.model.states)
        innovation, present = innovation_of(y, sensed.observe(state.x, d), self.model.measured_difference)
        spread = only_present(gains.innovation_cov, present)
        # The missing innovations' means, given the others, make the gains those of the sensors that are present.
        whole = jax.lax.cond(
            jnp.all(present), lambda: innovation, lambda: gains.innovation_cov @ solve_psd(spread, innovation)
        )
        x = state.x + gains.M @ whole
        return SteadyState(x, whole), Correction(Estimate(x[:n], gains.posterior_cov[:n, :n]), innovation, spread)

    def predict(self, state: SteadyState, u: Float[Array, "u"], d: Array) -> tuple[SteadyState, Int[Array, ""]]:
        _, sensed, _, foresight = self.constants
        x = sensed.advance(state.x, u, d)  # with the input that was applied, which is MATLAB's revision step
        return state._replace(x=x if foresight is None else x + foresight @ state.innovation), all_clear()

    def _constants(self) -> _Constants:
        space = state_space(self.model)
        sensed, q, r, cross = self.noisy_system(space)
        gains = steady_kalman_gains(sensed.a, sensed.c, q, r, cross)
        foresight = None if cross is None else solve_psd(gains.innovation_cov, cross.T).T
        return _Constants(space, sensed, gains, foresight)


@compiled
def _gains(estimator: SteadyStateKalmanFilter) -> KalmanGains:
    return estimator.constants.gains
