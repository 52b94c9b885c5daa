"""The stochastic model behind the linear Kalman filters, with every noise source of MATLAB's MPC observer."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Float

from jaxmpc.estimators.base import AbstractEstimator
from jaxmpc.estimators.linear_base import AbstractLinearEstimator, require_detectable
from jaxmpc.models import signals
from jaxmpc.models.augmented import AugmentedModel
from jaxmpc.models.base import AbstractModel, require_single
from jaxmpc.models.linear_arguments import matrix, noise_shaping
from jaxmpc.models.settings import setting
from jaxmpc.models.signals import Names
from jaxmpc.models.state_space import StateSpace, concrete_state_space, measured_rows, state_space
from jaxmpc.numerics.linalg import symmetrize
from jaxmpc.support.pytrees import is_traced, with_fields


class NoisySystem(NamedTuple):
    """`sensed` has the measured outputs alone, and the states of the measurement noise after the model's."""

    sensed: StateSpace
    q: Float[Array, "n n"]
    r: Float[Array, "m m"]
    cross: Float[Array, "n m"] | None  # N; None where the structure rules it out


def _process_states(estimator: AbstractEstimator) -> Names:
    return estimator.model.process.states


class AbstractKalmanFilter(AbstractLinearEstimator):
    process_cov: Float[Array, "w w"] = setting("covariance", "noises")
    measurement_cov: Float[Array, "m m"] = setting("covariance", "measured_outputs")
    state_cov: Float[Array, "n n"] | None = setting("covariance", _process_states)
    input_cov: Float[Array, "u u"] | None = setting("covariance", "inputs")
    disturbance_cov: Float[Array, "d d"] | None = setting("covariance", "disturbances")
    cross_cov: Float[Array, "x m"] | None = eqx.field(kw_only=True)
    feedthrough: Float[Array, "channels w"] | None = eqx.field(kw_only=True)
    noise_model: tuple[Array, Array, Array, Array] | None = eqx.field(kw_only=True)

    def noisy_system(self, space: StateSpace) -> NoisySystem:
        """Each white noise w adds B w to the next state and D w to the measurement: Q = BBᵀ, R = DDᵀ, N = BDᵀ."""
        sensed, n = space.only_outputs(measured_rows(self.model)), len(space.a)
        sources = [
            (*self._process_noise_entries(), self.process_cov),
            (np.eye(n, len(self.model.process.states), dtype=space.a.dtype), None, self.state_cov),
            (sensed.b, None, self.input_cov),
            (sensed.bd, sensed.dd, self.disturbance_cov),
        ]
        q, r, cross = jnp.zeros_like(space.a), self.measurement_cov, self.cross_cov
        for b, d, cov in sources:
            if cov is not None and len(cov):
                q += b @ cov @ b.T
                if d is not None:
                    r, cross = r + d @ cov @ d.T, b @ cov @ d.T + (0 if cross is None else cross)
        if self.noise_model is not None:
            an, bn, cn, dn = self.noise_model
            sensed, q, r = _with_noise_states(sensed, an, cn), block_diag(q, bn @ bn.T), r + dn @ dn.T
            cross = jnp.vstack([jnp.zeros((n, len(r)), r.dtype) if cross is None else cross, bn @ dn.T])
        return NoisySystem(sensed, symmetrize(q), symmetrize(r), cross)

    def _process_noise_entries(self) -> tuple[Array, Array | None]:
        model: Any = self.model
        if self.feedthrough is None:
            return model.noise_input, None
        # With an integrator on each channel, the last columns of A and C show where the channels enter.
        n = len(model.process.states)
        direct = state_space(with_fields(model, dynamics=None, states=model.process.states + model.channels))
        b = jnp.pad(direct.a[:n, n:] @ self.feedthrough, ((0, len(model.states) - n), (0, 0)))
        return model.noise_input + b, direct.only_outputs(measured_rows(model)).c[:, n:] @ self.feedthrough

    def _start(self) -> Float[Array, "n"]:
        return jnp.pad(self._first_estimate(), (0, 0 if self.noise_model is None else len(self.noise_model[0])))

    def _set_noises(
        self, model: AbstractModel, cross_cov: Any, feedthrough: Any, noise_model: Any, **settings: Any
    ) -> None:
        require_single(model, "model")
        process_cov, measured = settings["process_cov"], len(model.measured_outputs)
        if not measured:
            raise ValueError("`model` has no measured output; take one out of its `unmeasured_outputs`.")
        if (
            not model.noises
            and process_cov is not None
            and not (isinstance(process_cov, int | float) and process_cov == 0)
        ):
            raise ValueError(
                "`process_cov` is for disturbance states, which this model lacks. Use `state_cov` or `input_cov` for "
                "noise on the process, or add disturbances with jm.augment."
            )
        self.model, self.prepared, self.cross_cov, self.feedthrough, self.noise_model = model, None, None, None, None
        if cross_cov is not None:
            meaning = "a row for each state and a column for each measured output"
            self.cross_cov = jnp.asarray(matrix(cross_cov, "cross_cov", len(model.states), measured, meaning))
        if feedthrough is not None:
            if not isinstance(model, AugmentedModel):
                raise ValueError("`feedthrough` belongs to a disturbance model; add one with jm.augment.")
            shape, meaning = (len(model.channels), len(model.noises)), "a row a channel and a column a noise"
            self.feedthrough = jnp.asarray(matrix(feedthrough, "feedthrough", *shape, meaning))
        if noise_model is not None:
            a, b, c, d = noise_shaping(noise_model, "noise_model", model.measured_outputs, model.dt)
            if not is_traced(a) and np.any(np.abs(np.linalg.eigvals(a)) >= 1):
                raise ValueError("`noise_model` must be stable. What drifts is an output disturbance, not noise.")
            self.noise_model = (jnp.asarray(a), jnp.asarray(b), jnp.asarray(c), jnp.asarray(d))
        self._assign(**settings | {"process_cov": 1.0 if process_cov is None or not model.noises else process_cov})
        require_detectable(model)

    def _check_settings(self) -> None:
        for name in {"process_cov", "measurement_cov", "initial_cov"} & set(self._declared()):
            if getattr(self, name) is None:
                raise ValueError(f"`{name}` cannot be None; give a number.")
        if self.cross_cov is not None and not is_traced(self):
            system = self.noisy_system(concrete_state_space(self.model))
            joint = jnp.block([[system.q, system.cross], [jnp.transpose(system.cross), system.r]])  # pyright: ignore
            try:
                signals.covariance(joint, signals.numbered("w", len(joint)), "cross_cov")
            except ValueError:
                raise ValueError(
                    "`cross_cov` implies a correlation above 1; shrink it or raise the variances."
                ) from None


def _with_noise_states(space: StateSpace, a: Array, c: Array) -> StateSpace:
    def padded(array: Array) -> Array:
        return jnp.pad(array, [(0, len(a))] + [(0, 0)] * (array.ndim - 1))

    longer = {name: padded(getattr(space, name)) for name in ("b", "bd", "drift", "x0")}
    return space._replace(a=block_diag(space.a, a), c=jnp.hstack([space.c, c]), **longer)
