"""The unscented Kalman filter, as Algorithm 1 of Subramanian, Lucia & Engell 2015 states it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmpc.estimators.base import Correction
from jaxmpc.estimators.domain import confined
from jaxmpc.estimators.gaussian import AbstractGaussianFilter, Expectation, Gaussian, only_present
from jaxmpc.estimators.stochastic import require_set
from jaxmpc.models.base import AbstractModel
from jaxmpc.models.settings import setting
from jaxmpc.models.signals import PerSignal
from jaxmpc.numerics.linalg import cholesky, solve_psd, symmetrize
from jaxmpc.support.pytrees import is_traced
from jaxmpc.support.status import Status, flag_if

_LEGS = 8  # in which a periodic output is followed from the central sigma point to an outer one


class SampledGaussian(NamedTuple):
    """The state of a filter that keeps its sigma points from the prediction to the correction."""

    x: Float[Array, "x"]
    cov: Float[Array, "x x"]
    points: Float[Array, "points x"]


class UKF(AbstractGaussianFilter):
    """Unscented Kalman filter. It takes `EKF`'s arguments, and covariances may be singular.

    The sigma points lie α √(n + κ) standard deviations from the estimate, for n states, and the model must be defined
    there, unless `x_min` or `x_max` says that it is not: the model is never called beyond those. The defaults give no
    point a negative weight, so rounding errors are not amplified, even in float32.

    Args:
        alpha, beta, kappa: α, β and κ of eqs. 3 and 4.
        redraw: Draw new sigma points once the process noise is added, which makes this the Kalman filter on a linear
            model. Algorithm 1 does not, so its gain ignores the latest sample's process noise.
        exact_sensitivities: Has no effect, as the sigma points always pass through the integrator.
    """

    alpha: Float[Array, ""] = setting("weight")
    beta: Float[Array, ""] = setting("value")
    kappa: Float[Array, ""] = setting("value")
    redraw: bool = eqx.field(static=True, kw_only=True)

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
        alpha: float | Array = 1.0,
        beta: float | Array = 2.0,
        kappa: float | Array = 0.0,
        redraw: bool = True,
    ) -> None:
        self.redraw = bool(redraw)
        others = {"estimate_min": x_min, "estimate_max": x_max, "alpha": alpha, "beta": beta, "kappa": kappa}
        self._set_covariances(model, process_cov, measurement_cov, initial_cov, state_cov, delayed, **others)

    def init(self) -> Any:
        return self._as_state(super().init())

    def predict(self, state: Any, u: Float[Array, "u"], d: Float[Array, "d"]) -> tuple[Any, Int[Array, ""]]:
        def advance(points: Array) -> tuple[Array, Array]:
            """A loop, not a vmap, so that the integrator is compiled once."""
            return jax.lax.map(lambda x: model.advance(x, u, d), points)

        model, starts = confined(self.model, self.box), self._points(state)
        points, accurate = self._through(advance, starts, model.state_difference)  # step 5
        if model.periods:  # a model that wraps a state must not tear the points apart
            carried = points[0] + (starts - starts[0])
            points = carried + model.state_difference(points, carried)
        x, spread = self._moments(points)  # step 8
        cov = symmetrize(self._covariance(spread, spread) + self.noise_cov(self._inside(x), d))  # step 10
        prior = Gaussian(x, cov) if self.redraw else SampledGaussian(x, cov, points)
        return prior, flag_if(~jnp.all(accurate), Status.STEP_TOO_LONG)

    def expect(self, state: Any, d: Float[Array, "d"], present: Bool[Array, "m"] | None = None) -> Expectation:
        points, noise = self._points(state), self.measurement_cov
        y, dy = self._moments(self._measured(points, d))  # steps 6 and 9
        dx = self._moments(points)[1]
        if present is not None:
            dy, noise = jnp.where(present, dy, 0), only_present(noise, present)
        innovation_cov = symmetrize(self._covariance(dy, dy) + noise)  # step 11
        gain = solve_psd(innovation_cov, self._covariance(dy, dx)).T  # steps 12 and 13
        # Step 15 as a sum of squares, which unlike the difference cannot turn negative by rounding.
        left = dx - dy @ gain.T
        cov = self._covariance(left, left) + gain @ noise @ gain.T
        if isinstance(state, SampledGaussian):
            cov += state.cov - self._covariance(dx, dx)  # the process noise, which these points lack
        return Expectation(y, innovation_cov, gain, symmetrize(cov))

    def correct(self, state: Any, y: Float[Array, "measured"], d: Float[Array, "d"]) -> tuple[Any, Correction]:
        posterior, correction = super().correct(state, y, d)  # step 14
        return self._as_state(posterior), correction

    @property
    def _reach(self) -> Float[Array, ""]:
        """n + λ of eq. 3a. A long dead time must not push the points out, so only the free states count."""
        return self.alpha**2 * (len(self.model.free_states) + self.kappa)

    def _points(self, state: Gaussian | SampledGaussian) -> Float[Array, "points x"]:
        """Eq. 3. A direction without variance leaves its two points at the centre."""
        if isinstance(state, SampledGaussian):
            return state.points
        steps = jnp.sqrt(self._reach) * cholesky(state.cov).T
        return jnp.concatenate([state.x[None], state.x + steps, state.x - steps])

    def _through(self, function: Callable, points: Float[Array, "points x"], difference: Callable) -> tuple[Array, Any]:
        """`function` of the points, without calling it beyond the bounds."""
        return function(points) if (box := self.box) is None else box.continued(function, points, difference)

    def _measured(self, points: Float[Array, "points x"], d: Float[Array, "d"]) -> Float[Array, "points measured"]:
        """Periodic outputs are unwrapped along the way from the central point, which may be over half a turn."""
        model = self.model

        def measure(points: Array) -> Array:
            each = jax.vmap(model.measure, (0, None))
            return self._through(lambda points: (each(points, d), None), points, model.measured_difference)[0]

        if not dict(model.periods).keys() & set(model.measured_outputs):
            return measure(points)
        way = jax.lax.map(measure, jnp.linspace(jnp.broadcast_to(points[0], points.shape), points, _LEGS + 1))
        unwrapped = way[0] + jnp.sum(model.measured_difference(way[1:], way[:-1]), axis=0)
        periodic = np.array([name in dict(model.periods) for name in model.measured_outputs])
        return jnp.where(periodic, unwrapped, way[-1])

    def _moments(self, points: Float[Array, "points n"]) -> tuple[Float[Array, "n"], Float[Array, "points n"]]:
        """The weighted mean, and how far it and each outer point are from the central one."""
        outer = points[1:] - points[0]
        shift = jnp.sum(outer, axis=0) / (2 * self._reach)  # eqs. 4a and 4b
        return points[0] + shift, jnp.concatenate([shift[None], outer])

    def _covariance(self, a: Float[Array, "points m"], b: Float[Array, "points n"]) -> Float[Array, "m n"]:
        """The sum with the weights of eqs. 4c and 4d, rearranged about the central point.

        That point's weight, near −1/α² for a small α, then drops out, and no term is negative if β ≥ α².
        """
        return a[1:].T @ b[1:] / (2 * self._reach) + (self.beta - self.alpha**2) * jnp.outer(a[0], b[0])

    def _as_state(self, gaussian: Gaussian) -> Gaussian | SampledGaussian:
        return gaussian if self.redraw else SampledGaussian(*gaussian, self._points(gaussian))

    def _check_settings(self) -> None:
        super()._check_settings()
        require_set(self, "alpha", "beta", "kappa")
        if not is_traced(self.alpha) and np.asarray(self.alpha) == 0:
            raise ValueError("`alpha` must be positive; it is usually between 0.001 and 1.")
        n = len(self.model.free_states)
        if not is_traced(self.kappa) and np.asarray(self.kappa) <= -n:
            raise ValueError(f"`kappa` must be above −{n}, for this model's {n} states; 0 is usual.")
