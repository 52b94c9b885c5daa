"""The extended Kalman filter of Lee & Ricker 1994, §2.2."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmpc.estimators.domain import confined
from jaxmpc.estimators.gaussian import AbstractGaussianFilter, Expectation, Gaussian, only_present
from jaxmpc.models.base import AbstractModel
from jaxmpc.models.signals import PerSignal
from jaxmpc.numerics.linalg import congruence, solve_psd, symmetrize
from jaxmpc.support.status import Status, flag_if


class EKF(AbstractGaussianFilter):
    """Extended Kalman filter. A NaN in a measurement means that this channel is missing.

    Each covariance is a scalar, variances (a sequence or a dict by name) or a matrix, in the signals' own units.

    Args:
        model: Usually the result of `augment`. The filter starts at its `x0`.
        process_cov: Rʷ, of the white noise that drives the disturbance states; 1 by default.
        measurement_cov: Rᵛ.
        initial_cov: Of the prior at sample 0.
        state_cov: Of white noise added to the process states at each sample; none by default.
        x_min, x_max: Bounds on the estimate, by the name of a state or of an estimated parameter; one number bounds all
            the process's states. An estimate beyond them is replaced by the most likely one within. Their settings
            are `estimate_min` and `estimate_max`.
        exact_sensitivities: Differentiate through the integrator, in place of the matrix exponential of eq. 13.
        delayed: Give the planner x̂ₖ|ₖ₋₁, so that uₖ does not wait for yₖ (the end of §2.2.3).
    """

    exact_sensitivities: bool = eqx.field(static=True, kw_only=True)

    def __init__(
        self,
        model: AbstractModel,
        process_cov: PerSignal | None = None,
        measurement_cov: PerSignal = 1.0,
        initial_cov: PerSignal = 1.0,
        *,
        state_cov: PerSignal | None = None,
        x_min: PerSignal | None = None,
        x_max: PerSignal | None = None,
        exact_sensitivities: bool = False,
        delayed: bool = False,
    ) -> None:
        self.exact_sensitivities = bool(exact_sensitivities)
        bounds = {"estimate_min": x_min, "estimate_max": x_max}
        self._set_covariances(model, process_cov, measurement_cov, initial_cov, state_cov, delayed, **bounds)

    def predict(self, state: Gaussian, u: Float[Array, "u"], d: Float[Array, "d"]) -> tuple[Gaussian, Int[Array, ""]]:
        model, start = confined(self.model, self.box), self._inside(state.x)
        x, integrated = model.advance(start, u, d)  # eq. 26
        phi, _, linearized = model.linearize(start, u, d, self.exact_sensitivities)  # eq. 12
        cov = congruence(phi, state.cov) + self.noise_cov(self._inside(x), d)  # eq. 29
        return Gaussian(x, symmetrize(cov)), flag_if(~(integrated & linearized), Status.STEP_TOO_LONG)

    def expect(self, state: Gaussian, d: Float[Array, "d"], present: Bool[Array, "m"] | None = None) -> Expectation:
        nearest = self._inside(state.x)
        xi, noise = jax.jacfwd(self.model.measure)(nearest, d), self.measurement_cov  # eq. 20
        y = self.model.measure(nearest, d)
        if self.box is not None:
            y += xi @ (state.x - nearest)
        if present is not None:
            xi, noise = jnp.where(present[:, None], xi, 0), only_present(noise, present)
        cross = xi @ state.cov
        innovation_cov = symmetrize(cross @ xi.T + noise)
        gain = solve_psd(innovation_cov, cross).T  # eq. 28
        # Eq. 30 in Joseph's form, a sum of two positive semidefinite terms whatever the rounding of the gain.
        kept = jnp.eye(len(gain), dtype=gain.dtype) - gain @ xi
        cov = symmetrize(congruence(kept, state.cov) + congruence(gain, noise))
        return Expectation(y, innovation_cov, gain, cov)
