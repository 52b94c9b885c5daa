"""Processes written as plain functions, in continuous or discrete time."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Self

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmpc.compiler.frozen import Frozen, is_argument
from jaxmpc.models import signals
from jaxmpc.models.base import AbstractProcess
from jaxmpc.models.functions import as_vector, freeze, require_one_each
from jaxmpc.models.integration import Discrete, choose_stepper
from jaxmpc.models.params_tree import FixedParams, as_params, whole_places, with_fewest
from jaxmpc.models.signals import PerSignal
from jaxmpc.numerics.roots import with_finite_slopes
from jaxmpc.support.pytrees import is_traced, with_fields


class AbstractFunctionModel(AbstractProcess):
    """A process given by two functions of the user's."""

    dynamics: Frozen = eqx.field(static=True)
    output: Frozen | None = eqx.field(static=True)

    def rhs(self, x: Float[Array, "x"], u: Float[Array, "u"], d: Float[Array, "d"]) -> Float[Array, "x"]:
        return as_vector(self.dynamics(x, u, d, self.params), x)

    def observe(self, x: Float[Array, "x"], d: Float[Array, "d"]) -> Float[Array, "y"]:
        if (output := self.output) is None:
            return x
        return with_finite_slopes(lambda x, d: as_vector(output(x, d, self.params), x), x, d)(x, d)

    def _outputs_for(self, states: Any, outputs: Any) -> Any:
        """Outputs that are not named take the states' names, or are numbered."""
        states = signals.as_names(states, "states", "x")
        if self.output is None:
            if outputs is not None and len(signals.as_names(outputs, "outputs", "y")) != len(states):
                raise ValueError("`outputs` does not match the states; give an `output(x, d, p)` that computes them.")
            return states if outputs is None else outputs
        return self.output.result.size if outputs is None else outputs

    def _set_functions(self, argument: str, dynamics: Any, output: Any, params: PyTree, *names: Any) -> None:
        """`names` are the states, inputs and disturbances."""
        kinds = zip(names, ("states", "inputs", "disturbances"), "xud", strict=True)
        x, u, d = (np.zeros(len(signals.as_names(*kind)), signals.float_dtype()) for kind in kinds)
        for group, vector in (("states", x), ("inputs", u)):
            if not len(vector):
                raise ValueError(f"`{group}` is empty; a model needs at least one.")

        def attempt(whole: Collection[int]) -> tuple[PyTree, Frozen, Frozen | None]:
            p = as_params(params, whole)
            f = freeze(dynamics, argument, "(x, u, d, p)", x, u, d, p)
            return p, f, None if output is None else freeze(output, "output", "(x, d, p)", x, d, p)

        p, self.dynamics, self.output = with_fewest(whole_places(params), attempt)
        self._set_params(p)

    def _for_fixed_params(self) -> Self:
        leaves, structure = jax.tree.flatten(self.params)
        pairs = zip(leaves, self.param_shapes, strict=True)
        p = structure.unflatten(jax.ShapeDtypeStruct(shape, a.dtype) if is_argument(a) else a for a, shape in pairs)
        try:
            dynamics = self.dynamics.retraced((self.x0, self.u0, self.d0, p))
            output = None if self.output is None else self.output.retraced((self.x0, self.d0, p))
        except (TypeError, IndexError) as error:
            raise ValueError(
                "The model's functions fail on these `params`. One that they need as a plain Python value, such as "
                f"a count, can neither be traced nor differ within a population. {type(error).__name__}: {error}"
            ) from error
        changed = with_fields(self, dynamics=dynamics, output=output)
        changed._check_functions("dynamics")
        return changed

    def _check_functions(self, argument: str) -> None:
        require_one_each(self.dynamics.result.shape, self.states, argument, "states")
        if self.output is not None:
            require_one_each(self.output.result.shape, self.outputs, "output", "outputs")


class Model(AbstractFunctionModel):
    """A continuous process  dx/dt = dynamics(x, u, d, p),  y = output(x, d, p),  sampled every `dt`.

    Args:
        dynamics, output: Pure JAX functions of vectors and of `params`, any pytree. Without `output`, y = x.
            They mean what they mean now, whatever later becomes of the globals, attributes and arrays they read.
        states, inputs, outputs, disturbances: The signals' names in vector order, or how many there are.
        measured_disturbances, unmeasured_outputs: Which of them the controller can and cannot read.
        x0, u0, d0: The operating point, zeros by default. Plants and estimators start there.
        scales: Each signal's typical range, by name. Weights act on errors divided by it.
        units: Each signal's unit, and that of "time", for plots.
        solver: A diffrax solver, `Tsit5()` by default. An implicit one, for stiff models, adapts its step.
        substeps: Equal steps of an explicit solver in a sample. By default, enough for the fastest mode at the
            operating point, up to 64.
        adaptive: Let an explicit solver adapt its step too, taking at most `max_steps` in a sample.
        tolerance: The relative error that an adaptive solver aims for (1e-8), or above which a fixed step is
            reported as too long (1e-4).
    """

    def __init__(
        self,
        dynamics: Callable[..., Any],
        output: Callable[..., Any] | None = None,
        *,
        dt: float,
        states: int | Sequence[str],
        inputs: int | Sequence[str],
        outputs: int | Sequence[str] | None = None,
        disturbances: int | Sequence[str] = (),
        measured_disturbances: Sequence[str] = (),
        unmeasured_outputs: Sequence[str] = (),
        params: PyTree = None,
        x0: PerSignal | None = None,
        u0: PerSignal | None = None,
        d0: PerSignal | None = None,
        scales: Mapping[str, Any] | None = None,
        units: Mapping[str, str] | None = None,
        solver: diffrax.AbstractSolver | None = None,
        substeps: int | None = None,
        adaptive: bool = False,
        tolerance: float | None = None,
        max_steps: int = 256,
    ) -> None:
        self._set_functions("dynamics", dynamics, output, params, states, inputs, disturbances)
        named = self._outputs_for(states, outputs)
        self._name_signals(states, inputs, named, disturbances, measured_disturbances, unmeasured_outputs)
        self._set_operating_point(x0, u0, d0)
        self._set_measures(dt, scales, units)
        self._check_functions("dynamics")
        point = (self.x0, self.u0, self.d0, self.param_arrays)
        rate = _fastest_rate(self.dynamics, self.fixed_params, *point) if substeps is None else None
        self.stepper = choose_stepper(self.dt, solver, substeps, adaptive, tolerance, max_steps, rate)


class DiscreteModel(AbstractFunctionModel):
    """A discrete process  x⁺ = step(x, u, d, p),  y = output(x, d, p).  The other arguments are those of `Model`."""

    def __init__(
        self,
        step: Callable[..., Any],
        output: Callable[..., Any] | None = None,
        *,
        dt: float = 1.0,
        states: int | Sequence[str],
        inputs: int | Sequence[str],
        outputs: int | Sequence[str] | None = None,
        disturbances: int | Sequence[str] = (),
        measured_disturbances: Sequence[str] = (),
        unmeasured_outputs: Sequence[str] = (),
        params: PyTree = None,
        x0: PerSignal | None = None,
        u0: PerSignal | None = None,
        d0: PerSignal | None = None,
        scales: Mapping[str, Any] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        self.stepper = Discrete()
        self._set_functions("step", step, output, params, states, inputs, disturbances)
        named = self._outputs_for(states, outputs)
        self._name_signals(states, inputs, named, disturbances, measured_disturbances, unmeasured_outputs)
        self._set_operating_point(x0, u0, d0)
        self._set_measures(dt, scales, units)
        self._check_functions("step")


def _fastest_rate(dynamics: Frozen, fixed: FixedParams | None, *point: Any) -> float | None:
    """The spectral radius of ∂f/∂x, or None if the point is traced or the Jacobian is not finite there."""
    if is_traced(point):
        point = jax.tree.map(lambda leaf: jax.lax.stop_gradient(leaf) if is_traced(leaf) else leaf, point)
    if is_traced(point):
        return None
    with jax.ensure_compile_time_eval():
        jacobian = _state_jacobian(dynamics, fixed, *point)
    if is_traced(jacobian) or not np.all(np.isfinite(jacobian)):
        return None
    return float(np.max(np.abs(np.linalg.eigvals(np.asarray(jacobian)))))


@eqx.filter_jit
def _state_jacobian(dynamics: Frozen, fixed: FixedParams | None, x: Array, u: Array, d: Array, arrays: PyTree) -> Array:
    p = arrays if fixed is None else fixed.joined(arrays)
    return jax.jacfwd(lambda x: as_vector(dynamics(x, u, d, p), x))(x)
