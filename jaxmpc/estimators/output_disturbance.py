"""The steady-state filter of an output disturbance model (Lee & Ricker 1994, §3.1.2 and §3.1.3)."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmpc.estimators.base import AbstractEstimator, Correction
from jaxmpc.estimators.gaussian import innovation_of
from jaxmpc.models import signals
from jaxmpc.models.augmented import AugmentedModel
from jaxmpc.models.base import AbstractModel, Estimate, require_single
from jaxmpc.models.settings import setting
from jaxmpc.models.signals import PerSignal
from jaxmpc.numerics.linalg import diagonal
from jaxmpc.numerics.riccati import steady_kalman_gains
from jaxmpc.support.pytrees import is_traced, with_fields
from jaxmpc.support.status import Status, flag_if


class OutputDisturbanceFilter(AbstractEstimator):
    """Runs the process model open loop, and corrects only the disturbances on its outputs, with a constant gain.

    On a stable process, however nonlinear, the EKF of the same model settles to this gain. Give either the
    covariances (eqs. 64, 65) or `filter_gain` (eq. 69). A missing measurement corrects nothing.

    Args:
        model: `augment(process, outputs=[...])`, with `alpha` or `dynamics` if wanted.
        process_cov, measurement_cov: Rʷ and Rᵛ, each 1 by default.
        filter_gain: fᵃ for each disturbance, from 0 (no feedback) to 1 (no noise, as in NLQDMC). If `replace` or
            `tune` takes it beyond 1, it acts as 1.
    """

    model: AugmentedModel
    prepared_gain: Float[Array, "x measured"] | None
    process_cov: Float[Array, "w w"] | None = setting("covariance", "noises")
    measurement_cov: Float[Array, "measured measured"] | None = setting("covariance", "measured_outputs")
    filter_gain: Float[Array, "channels"] | None = setting("weight", "channels")

    def __init__(
        self,
        model: AbstractModel,
        process_cov: PerSignal | None = None,
        measurement_cov: PerSignal | None = None,
        *,
        filter_gain: PerSignal | None = None,
    ) -> None:
        require_single(model, "model")
        if not isinstance(model, AugmentedModel) or model.disturbed("outputs") != model.channels:
            raise ValueError(
                "`model` must have disturbances on its outputs and nowhere else, as jm.augment(model, outputs=[...]) "
                "gives. For other disturbances use jm.EKF."
            )
        if unseen := [name for name in model.channels if name not in model.measured_outputs]:
            raise ValueError(f"`model` has a disturbance on {signals.listing(unseen)}, without a sensor; remove it.")
        if filter_gain is None:
            process_cov, measurement_cov = (1.0 if cov is None else cov for cov in (process_cov, measurement_cov))
        self.model, self.prepared_gain = model, None
        self._assign(process_cov=process_cov, measurement_cov=measurement_cov, filter_gain=filter_gain)
        if self.filter_gain is not None and not is_traced(self.filter_gain):
            complaint = "`filter_gain` must be between 0 and 1; check {}."
            signals.require(np.asarray(self.filter_gain) <= 1, model.channels, complaint)

    @property
    def gain(self) -> Float[Array, "x measured"]:
        """L̄, whose rows for the process states are zero."""
        model, (aw, bw, cw) = self.model, self.model.disturbance_matrices
        sensor_of = jnp.array([[name == sensor for sensor in self.measured] for name in model.channels], aw.dtype)
        if self.filter_gain is None:
            assert self.process_cov is not None and self.measurement_cov is not None
            noise = bw @ self.process_cov @ bw.T
            gain = steady_kalman_gains(_driven_part(aw, noise), sensor_of.T @ cw, noise, self.measurement_cov).M
        else:
            alpha, fa = model.alpha, jnp.where(self.filter_gain > 1, 1, self.filter_gain)
            assert alpha is not None
            fb = fa**2 / (1 + alpha - alpha * fa)  # eq. 69
            gain = jnp.vstack([fa[:, None] * sensor_of, fb[:, None] * sensor_of])[: len(aw)]
        return jnp.pad(gain, ((len(model.process.states), 0), (0, 0)))  # eq. 64

    def prepare(self) -> Self:
        return with_fields(self, prepared_gain=self.gain)

    def init(self) -> Float[Array, "x"]:
        return self.model.x0

    def correct(self, state: Float[Array, "x"], y: Float[Array, "measured"], d: Array) -> tuple[Array, Correction]:
        innovation, _ = innovation_of(y, self.model.measure(state, d), self.model.measured_difference)
        x = state + (self.gain if self.prepared_gain is None else self.prepared_gain) @ innovation
        return x, Correction(Estimate(x), innovation)

    def predict(self, state: Float[Array, "x"], u: Array, d: Array) -> tuple[Array, Int[Array, ""]]:
        x, accurate = self.model.advance(state, u, d)  # eq. 62
        return x, flag_if(~accurate, Status.STEP_TOO_LONG)

    def _check_settings(self) -> None:
        if any((cov is None) == (self.filter_gain is None) for cov in (self.process_cov, self.measurement_cov)):
            raise ValueError("Give either `filter_gain`, or `process_cov` and `measurement_cov`; set the rest to None.")
        if self.filter_gain is not None and self.model.alpha is None:
            raise ValueError(
                "`filter_gain` is for integrators, with or without `alpha`. With `dynamics`, give covariances."
            )


def _driven_part(a: Float[Array, "n n"], noise: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Without the states that no noise reaches. Their gain tends to zero, which no Riccati solver takes as stable."""
    driven = jax.lax.fori_loop(0, len(a), lambda _, on: on | jnp.any((a != 0) & on, axis=1), diagonal(noise) > 0)
    return jnp.where(driven[:, None] & driven, a, 0)
