"""From a right-hand side to one sample: the next state and its sensitivities."""

import abc
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmpc.compiler.lanes import fusible
from jaxmpc.numerics.expm import zero_order_hold
from jaxmpc.numerics.roots import Rooted, with_finite_slopes, with_slope_of
from jaxmpc.support.counts import whole_number

# rhs(x, v), where v gathers whatever is held constant over the sample.
RightHandSide = Callable[[Float[Array, "x"], Float[Array, "v"]], Float[Array, "x"]]

_MOST_DEFAULT_SUBSTEPS = 64


class Transition(NamedTuple):
    """`accurate` is False when the integrator cannot vouch for `x`."""

    x: Float[Array, "x"]
    accurate: Bool[Array, ""]


class Sensitivities(NamedTuple):
    """δx⁺ = a δx + b δv."""

    a: Float[Array, "x x"]
    b: Float[Array, "x v"]
    accurate: Bool[Array, ""]


class AbstractStepper(eqx.Module):
    """A way to cross one sample. Steppers hold no arrays, so models keep them static."""

    @abc.abstractmethod
    def advance(self, rhs: RightHandSide, x: Float[Array, "x"], v: Array, scale: Float[Array, "x"]) -> Transition:
        """The state a sample later. `scale` is each state's typical size."""

    @abc.abstractmethod
    def linearize(self, rhs: RightHandSide, x: Float[Array, "x"], v: Float[Array, "v"]) -> Sensitivities:
        """The sensitivities if the Jacobians stayed as they are at x (Lee & Ricker eqs. 13, 14, 34, 35)."""

    def differentiate(self, rhs: RightHandSide, x: Array, v: Array, scale: Array) -> Sensitivities:
        """The exact sensitivities of `advance`."""
        (a, b), accurate = jax.jacfwd(lambda x, v: tuple(self.advance(rhs, x, v, scale)), (0, 1), has_aux=True)(x, v)
        return Sensitivities(a, b, accurate)


class Discrete(AbstractStepper):
    """The right-hand side is already the next state."""

    def advance(self, rhs: RightHandSide, x: Array, v: Array, scale: Array) -> Transition:
        return Transition(with_finite_slopes(rhs, x, v)(x, v), jnp.array(True))

    def linearize(self, rhs: RightHandSide, x: Array, v: Array) -> Sensitivities:
        return Sensitivities(*_jacobians(with_finite_slopes(rhs, x, v), x, v), jnp.array(True))


class FixedStep(AbstractStepper):
    """Equal steps of an explicit diffrax solver, each checked against an estimate of its error."""

    solver: diffrax.AbstractSolver
    dt: float
    substeps: int
    tolerance: float

    def advance(self, rhs: RightHandSide, x: Array, v: Array, scale: Array) -> Transition:
        h = self.dt / self.substeps
        step = _run_tableau if isinstance(self.solver, diffrax.AbstractERK) else _step_twice
        rhs = with_finite_slopes(rhs, x, v)

        def substep(start: Transition, _: None) -> tuple[Transition, None]:
            if isinstance(rhs, Rooted):
                end, error, motion = _step_within_domain(lambda f: step(self.solver, f, start.x, h), rhs, start.x, v, h)
            else:
                end, error, motion = step(self.solver, lambda x: rhs(x, v), start.x, h)
            # Motion counts most, so that a large constant part (a temperature in kelvin) does not hide the error.
            allowed = self.tolerance * (10 * motion + jnp.abs(start.x) + 0.1 * scale)
            return Transition(end, start.accurate & ~jnp.any(jnp.abs(error) > allowed)), None

        start = Transition(x, jnp.array(True))
        return substep(start, None)[0] if self.substeps == 1 else jax.lax.scan(substep, start, length=self.substeps)[0]

    def linearize(self, rhs: RightHandSide, x: Array, v: Array) -> Sensitivities:
        # An explicit step is stable only while |λ| h stays below about 4, which bounds the squarings needed.
        # Near a root's zero nothing bounds λ.
        rooted = with_finite_slopes(rhs, x, v)
        squarings = math.ceil(math.log2(self.substeps)) + 1 if rooted is rhs else None
        return _hold_jacobians(rooted, x, v, self.dt, squarings)


class Adaptive(AbstractStepper):
    """Any diffrax solver with an error estimate, stiff ones included, under step-size control."""

    solver: diffrax.AbstractSolver
    dt: float
    tolerance: float
    max_steps: int

    def advance(self, rhs: RightHandSide, x: Array, v: Array, scale: Array) -> Transition:
        rhs, scale = with_finite_slopes(rhs, x, v), jax.lax.stop_gradient(scale)
        tolerance = max(self.tolerance, 100 * float(jnp.finfo(x.dtype).eps))
        usable = jnp.all(jnp.isfinite(rhs(x, v)))
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(lambda t, scaled, v: rhs(scaled * scale, v) / scale),
            self.solver,
            t0=jnp.zeros((), x.dtype),
            # A state that is already lost takes no steps, so that it does not hold up the rest of a batch.
            t1=jnp.where(usable, self.dt, 0).astype(x.dtype),
            dt0=None,
            y0=x / scale,
            args=v,
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
            adjoint=diffrax.DirectAdjoint(),  # the only one that allows the gradient of a Jacobian
            max_steps=self.max_steps,
            throw=False,
        )
        end = jnp.where(usable, jnp.asarray(solution.ys)[0] * scale, jnp.nan)
        return Transition(end, jnp.asarray(solution.result == diffrax.RESULTS.successful))

    def linearize(self, rhs: RightHandSide, x: Array, v: Array) -> Sensitivities:
        return _hold_jacobians(with_finite_slopes(rhs, x, v), x, v, self.dt, squarings=None)


def choose_stepper(
    dt: float,
    solver: diffrax.AbstractSolver | None,
    substeps: int | None,
    adaptive: bool,
    tolerance: float | None,
    max_steps: int,
    fastest_rate: float | None,
) -> AbstractStepper:
    """`fastest_rate` is the spectral radius of ∂f/∂x at the operating point, where that is known."""
    solver = diffrax.Tsit5() if solver is None else solver
    if not isinstance(solver, diffrax.AbstractSolver):
        raise TypeError(f"`solver` must be an instance of a diffrax solver, such as diffrax.Tsit5(), not {solver!r}.")
    if solver.term_structure is not diffrax.AbstractTerm:
        raise ValueError(f"`solver` {type(solver).__name__} needs a split right-hand side; try diffrax.Kvaerno5().")
    if tolerance is not None and not tolerance > 0:
        raise ValueError(f"`tolerance` must be positive, not {tolerance!r}.")
    if substeps is not None:
        substeps = whole_number(substeps, "substeps")
    if adaptive or isinstance(solver, diffrax.AbstractImplicitSolver):
        if not isinstance(solver, diffrax.AbstractAdaptiveSolver):
            raise ValueError(f"`solver` {type(solver).__name__} cannot adapt its step; try diffrax.Tsit5().")
        return Adaptive(solver, dt, tolerance or 1e-8, whole_number(max_steps, "max_steps"))
    if substeps is None:
        order = solver.order(diffrax.ODETerm(lambda t, x, args: x)) or 1
        longest = 0.35 if order >= 4 else 1e-3 ** (1 / max(order - 1, 1))  # in time constants of the fastest mode
        needed = 4 if fastest_rate is None else fastest_rate * dt / longest
        # Powers of two, so that nearby parameter values share one compiled program.
        substeps = 2 ** math.ceil(math.log2(min(max(needed, 1), _MOST_DEFAULT_SUBSTEPS)))
    return FixedStep(solver, dt, int(substeps or 1), tolerance or 1e-4)


def _jacobians(rhs: RightHandSide, x: Array, v: Array) -> tuple[Array, Array]:
    both = jax.jacfwd(lambda xv: rhs(xv[: len(x)], xv[len(x) :]))(jnp.concatenate([x, v]))
    return both[:, : len(x)], both[:, len(x) :]


def _hold_jacobians(rhs: RightHandSide, x: Array, v: Array, dt: float, squarings: int | None) -> Sensitivities:
    a, b = _jacobians(rhs, x, v)
    exponential, integral, accurate = zero_order_hold(a, dt, squarings)
    return Sensitivities(exponential, integral @ b, accurate)


def _step_within_domain(step: Callable[..., Any], rhs: Rooted, x: Array, v: Array, h: float) -> tuple[Array, ...]:
    """`step(f)`, unless it overshoots the zero of a root, as it does when a tank is nearly empty.

    Euler's step then stands in, with an infinite error, and a state that would change sign stops at zero. A state that
    is driven on from there does leave the model's domain, and the next step is NaN.
    """
    stages = []

    def defined(x: Array) -> Array:
        stages.append(rhs.counted(x, v))
        return jnp.where(jnp.isnan(stages[-1][0]), 0, stages[-1][0])

    end, error, motion = step(defined)
    slopes, zeros = map(jnp.stack, zip(*stages, strict=True))
    euler = x + h * slopes[0]
    crosses = jnp.sign(euler) * jnp.sign(x) < 0
    # A root of max(x, 0) is defined beyond its zero, but a step across it can come to rest where the state would not.
    clipped = jnp.any(zeros > zeros[0]) & jnp.any(crosses & (jnp.abs(error) > 1e-3 * motion))
    strayed = clipped | jnp.any(jnp.isnan(slopes))
    # A state that stops forgets where it was, but an input still has its effect.
    stopped = with_slope_of(h * rhs(jax.lax.stop_gradient(x), v), jnp.zeros_like(x))
    return jnp.where(strayed, jnp.where(crosses, stopped, euler), end), jnp.where(strayed, jnp.inf, error), motion


def _run_tableau(solver: Any, f: Callable[[Array], Array], x: Array, h: float) -> tuple[Array, Array, Array]:
    """One Runge–Kutta step, its error estimate and the size of its motion.

    Written out from the tableau because `diffeqsolve` cannot be differentiated twice at this cost.
    """
    tableau = solver.tableau

    def combine(start: Array, weights: np.ndarray) -> Array:
        for weight, slope in zip(weights, slopes, strict=False):
            if weight != 0:
                with fusible():
                    start = start + float(h * weight) * slope
        return start

    slopes, stage = [f(x)], x
    for weights in tableau.a_lower:
        stage = combine(x, weights)
        slopes.append(f(stage))
    end = stage if tableau.ssal else combine(x, tableau.b_sol)
    motion = h * jnp.maximum(jnp.abs(slopes[0]), jnp.abs(slopes[-1]))
    return end, combine(jnp.zeros_like(x), tableau.b_error), motion


def _step_twice(solver: Any, f: Callable[[Array], Array], x: Array, h: float) -> tuple[Array, Array, Array]:
    """The same for solvers without a tableau, such as Euler's: two half steps estimate the error."""
    term = diffrax.ODETerm(lambda t, x, args: f(x))

    def step(x: Array, h: float) -> Array:
        return solver.step(term, 0.0, h, x, None, solver.init(term, 0.0, h, x, None), False)[0]

    end = step(x, h)
    return end, 2 * (end - step(step(x, h / 2), h / 2)), jnp.abs(end - x)
