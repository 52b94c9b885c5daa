"""The least-squares problem of a moving horizon, as a nonlinear program on a chain of samples.

    minimize    ½ ‖v‖² + ½ Σ ‖wₖ‖² + ½ Σ ‖yₖ − g(xₖ)‖² in the metric of R⁻¹
    subject to  x₀ = x̄ + P̄^½ v,    xₖ₊₁ = f(xₖ, uₖ) + Q^½ wₖ,    lower ≤ xₖ ≤ upper.

The unknowns v and w are white, so that P̄ and Q are never inverted and may be singular.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmpc.estimators.bounds import Box
from jaxmpc.estimators.domain import confined, takes_roots
from jaxmpc.estimators.gaussian import Gaussian, only_present
from jaxmpc.estimators.stochastic import AbstractStochasticEstimator
from jaxmpc.numerics.linalg import cholesky, diagonal, diagonal_matrix, whitener
from jaxmpc.numerics.nlp import HARD, Expansion, Guess, TreeNLP, expand_exactly, scenario_tree, solve_nlp

_WARM_BARRIER = 1e-9  # any positive level marks a guess as worth using
_MARGIN = 1e-3  # in standard deviations; straightening a smooth function there errs by its square


class Window(NamedTuple):
    """A row for each sample, the oldest first. The rows before the first that `follows` leads from are blank."""

    follows: Bool[Array, "*k"]  # whether the model links it to the row before
    u: Float[Array, "*k u"]  # held since that row
    held_d: Float[Array, "*k d"]  # likewise
    d: Float[Array, "*k d"]
    y: Float[Array, "*k measured"]
    present: Bool[Array, "*k measured"]
    deviation: Float[Array, "*k x"]  # of the state's prediction when the row was new
    # The last solution.
    x: Float[Array, "*k x"]
    costate: Float[Array, "*k x"]
    force: Float[Array, "*k 2*x"]  # of the lower and then the upper bounds


class Fitted(NamedTuple):
    window: Window
    solved: Bool[Array, ""]
    accurate: Bool[Array, ""]


class _Edge(NamedTuple):
    row: Window
    centre: Float[Array, "x"]  # of the state, if it follows nothing
    whitener: Float[Array, "measured measured"]
    row_scale: Float[Array, "rows"]  # zero for a bound that does not apply


class WindowProblem:
    """Edge k leads to row k. One that follows nothing draws its state from `arrival`, or is blank and stays put."""

    def __init__(self, estimator: AbstractStochasticEstimator, window: Window, arrival: Gaussian) -> None:
        self.estimator, self.model, self.box = estimator, confined(estimator.model, estimator.box), estimator.box
        self.window, self.arrival, self.n = window, arrival, len(arrival.x)
        self.factors = cholesky(estimator.driving_cov()), cholesky(arrival.cov)
        self.used = jnp.append(window.follows[1:], True)
        sides = np.repeat([estimator.estimate_min is not None, estimator.estimate_max is not None], self.n)
        self.rows = np.flatnonzero(sides)
        self.smooth = self._smooth_part(self.box) if self.box is not None and takes_roots(self.model) else None

    def solve(self, tolerance: float, iterations: int) -> Fitted:
        window, fixed = self.window, jax.lax.stop_gradient(self.window)
        noise, cost_unit = self._sensor_noise(fixed)

        def edge(inputs: tuple[Window, Array]) -> _Edge:
            row, used = inputs
            weight = jnp.where(row.present & used, whitener(only_present(noise, row.present)), 0)
            return _Edge(
                row, jnp.where(used, self.arrival.x, row.x), weight, jax.lax.stop_gradient(self._row_scale(row, used))
            )

        guessed = window._replace(deviation=fixed.deviation, x=fixed.x, costate=fixed.costate, force=fixed.force)
        edges, ones = jax.lax.map(edge, (guessed, self.used)), jnp.ones(self.n, window.x.dtype)
        size = jnp.max(fixed.deviation, axis=0) + 1e-6 * jnp.sqrt(diagonal(self.estimator.initial_cov))
        problem = TreeNLP(
            tree=scenario_tree(1, 0, len(window.x)),
            transition=self._transition,
            leave=lambda x, w, edge: (w @ w / 2, w[:0]),
            arrive=self._arrive,
            expand=self._expand,
            edges=edges,
            root=fixed.x[0],
            price=jnp.zeros(len(self.rows), ones.dtype),
            relative_price=jnp.full(len(self.rows), HARD, ones.dtype),
            x_size=jax.lax.stop_gradient(jnp.where(size > 0, size, self.model.x_scale)),
            u_size=ones,
            u_range=(-np.inf * ones, np.inf * ones),
            u_cold=0 * ones,
            cost_unit=cost_unit,
        )
        costate, applies = jnp.where(self.used[:, None], fixed.costate, 0), edges.row_scale > 0
        w = jnp.where(window.follows[:, None], *(-costate @ factor for factor in self.factors))  # as at a minimum
        force = jnp.where(applies, fixed.force[:, self.rows] / jnp.where(applies, edges.row_scale, 1), 0)
        guess = Guess(fixed.x, w, costate, force, jnp.asarray(_WARM_BARRIER, ones.dtype))
        solution = solve_nlp(problem, guess, tolerance, iterations, False)

        found = solution.iterate
        x, breach = jax.lax.map(lambda inputs: self._on_bounds(*inputs), (found.x, found.rows.force, edges))
        force = jnp.zeros_like(window.force).at[:, self.rows].set(found.rows.force * edges.row_scale)
        kept = jnp.all(breach <= 100 * max(tolerance, 1000 * float(jnp.finfo(x.dtype).eps)))
        window = window._replace(x=x, costate=found.costate, force=jax.lax.stop_gradient(force))
        return Fitted(window, solution.converged & kept, solution.accurate)

    def _transition(self, x: Array, w: Array, edge: _Edge) -> tuple[Array, Array]:
        row = edge.row
        reached, accurate = self._straightened(lambda x: tuple(self.model.advance(x, row.u, row.held_d)), x)
        return self._with_noise(reached, w, edge), accurate | ~row.follows

    def _expand(self, x: Array, w: Array, costate: Array, edge: _Edge) -> Expansion:
        """The noise only adds, so the model is differentiated by the state alone."""
        row, n, inside = edge.row, self.n, x if self.smooth is None else self.smooth.clip(x)
        reached, jacobian, hessian = self.model.expand(inside, row.u, row.held_d, costate) or expand_exactly(
            lambda x: self.model.advance(x, row.u, row.held_d).x, inside, costate
        )
        if self.smooth is not None:
            reached += jacobian[:, :n] @ (x - inside)
            hessian = jnp.where((x == inside)[:, None] & (x == inside), hessian[:n, :n], 0)
        jacobian, hessian = (jnp.where(row.follows, matrix[:n, :n], 0) for matrix in (jacobian, hessian))
        jacobian = jnp.hstack([jacobian, jnp.where(row.follows, *self.factors)])
        return Expansion(self._with_noise(reached, w, edge), jacobian, jnp.pad(hessian, (0, n)))

    def _with_noise(self, reached: Array, w: Array, edge: _Edge) -> Array:
        row = edge.row
        if self.model.periods:  # a model that wraps a state would make the equation jump
            reached = row.x + self.model.state_difference(reached, row.x)
        return jnp.where(row.follows, reached + self.factors[0] @ w, edge.centre + self.factors[1] @ w)

    def _arrive(self, x: Array, edge: _Edge) -> tuple[Array, Array]:
        expected, _ = self._straightened(lambda x: (self.model.measure(x, edge.row.d), None), x)
        residual = edge.whitener @ jnp.where(edge.row.present, self.model.measured_difference(edge.row.y, expected), 0)
        return residual @ residual / 2, self._scaled_breach(x, edge)

    def _straightened(self, function: Callable[[Array], tuple[Array, Any]], x: Array) -> tuple[Array, Any]:
        """`function`, whose first result goes on in a straight line beyond the smooth part of the box."""
        if self.smooth is None:
            return function(x)
        inside = self.smooth.clip(x)
        value, change, rest = jax.jvp(function, (inside,), (x - inside,), has_aux=True)
        return value + change, rest

    def _smooth_part(self, box: Box) -> Box:
        """The box less a thin margin. A minimum on a root's zero has no finite multiplier, and would never be found."""
        window, eps = self.window, jnp.finfo(self.window.x.dtype).eps
        visited, deviation = jnp.vstack([window.x, self.model.x0]), jnp.max(window.deviation, axis=0)

        def margin(bound: Array) -> Array:
            farthest = jnp.max(jnp.abs(visited - bound), axis=0)
            size = jnp.minimum(jnp.minimum(deviation, box.upper - box.lower), farthest + eps**0.25 * deviation)
            return jax.lax.stop_gradient(_MARGIN * size)

        return Box(box.lower + margin(box.lower), box.upper - margin(box.upper))

    def _breach(self, x: Array) -> Float[Array, "rows"]:
        return x[:0] if self.box is None else jnp.append(self.box.lower - x, x - self.box.upper)[self.rows]

    def _scaled_breach(self, x: Array, edge: _Edge) -> Float[Array, "rows"]:
        applies = edge.row_scale > 0
        if (
            len(self.rows) and self.model.free_states != self.model.states
        ):  # the noise has not moved the algebraic states
            x, _ = self._straightened(lambda x: (self.model.consistent(x, edge.row.d), None), x)
        return jnp.where(applies, jnp.where(applies, self._breach(x), 0) * edge.row_scale, -1)

    def _row_scale(self, row: Window, used: Array) -> Float[Array, "rows"]:
        """Bounds count in standard deviations. A state that is known exactly has no use for any."""
        deviation, x = (jnp.tile(values, 2)[self.rows] for values in (row.deviation, row.x))
        movable = deviation > 1000 * jnp.finfo(x.dtype).eps * jnp.abs(x)
        return jnp.where(used & movable, 1 / (deviation + 1e-3 * jnp.abs(self._breach(row.x))), 0)

    def _on_bounds(self, x: Array, force: Array, edge: _Edge) -> tuple[Array, Array]:
        """The state, exactly on the bounds that the barrier kept it just short of, and how far it broke them."""
        breach = self._scaled_breach(x, edge)
        if self.box is None:
            return self.model.consistent(x, edge.row.d), breach
        binds = jnp.zeros(2 * self.n, bool).at[self.rows].set((force > -breach) & (edge.row_scale > 0))
        lower, upper = jnp.split(binds, 2)
        x = self.box.clip(jnp.where(lower, self.box.lower, jnp.where(upper, self.box.upper, x)))
        return self.box.clip(self.model.consistent(x, edge.row.d)), breach

    def _sensor_noise(self, window: Window) -> tuple[Float[Array, "measured measured"], Float[Array, ""]]:
        """R, made just regular enough to be inverted, and a size for the cost that allows for its rounding errors.

        A sensor without noise gets a sliver of the variance that the states give its reading.
        """
        cov, eps = self.estimator.measurement_cov, float(jnp.finfo(window.x.dtype).eps)
        slope = jax.jacfwd(self.model.measure)(window.x[-1], window.d[-1])
        variance, reading = diagonal(cov), jnp.max(jnp.abs(window.y), axis=0)
        spread = slope**2 @ (diagonal(self.arrival.cov) + window.deviation[-1] ** 2) + eps * reading**2
        shared = jnp.where(jnp.sum(cov != 0, axis=1) > 1, variance, 0)  # noise that two sensors share can cancel
        floor = jnp.where(
            variance > 0, jnp.maximum(eps**0.6 * shared, eps**0.85 * spread - variance), eps**0.6 * spread
        )
        usual = jnp.where(variance > 0, variance + floor, spread)
        unit = 1 + 1e-2 * jnp.max(reading * jnp.where(usual > 0, jax.lax.rsqrt(usual), 0), initial=0)
        return cov + diagonal_matrix(jax.lax.stop_gradient(floor)), jax.lax.stop_gradient(unit)
