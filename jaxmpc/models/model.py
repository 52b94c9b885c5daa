"""Processes written as plain functions, in continuous or discrete time."""

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Literal, Self

import diffrax
import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmpc.compiler.frozen import Frozen, is_argument
from jaxmpc.models import signals
from jaxmpc.models.base import AbstractProcess
from jaxmpc.models.choosing import Speed, choose_stepper, measure_speed
from jaxmpc.models.functions import as_vector, freeze, require_one_each
from jaxmpc.models.integration import Discrete
from jaxmpc.models.params_tree import as_params, whole_places, with_fewest
from jaxmpc.models.periodic import as_periods
from jaxmpc.models.signals import PerSignal
from jaxmpc.numerics.roots import with_finite_slopes
from jaxmpc.support.pytrees import with_fields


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
        periodic: The period of each state or output that comes round, such as ``{"heading": 360}``. Its innovations
            and tracking errors are taken the short way.
        solver: "stiff", an L-stable method that halves a step until it is accurate, or a diffrax solver, of which an
            implicit one adapts its step. By default `Tsit5()`, or "stiff" if that would need over 64 steps.
        substeps: Equal steps in a sample. By default, enough for the fastest mode at the operating point, up to 64,
            or 1 for "stiff".
        adaptive: Let an explicit solver adapt its step too.
        tolerance: The relative error above which a step of "stiff" is halved (1e-5) or an explicit one is reported
            as too long (1e-4), or that an adaptive solver aims for (1e-8).
        max_steps: How many steps an adaptive solver may try in a sample. "stiff" may try four times as many.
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
        periodic: Mapping[str, float] | None = None,
        solver: diffrax.AbstractSolver | Literal["stiff"] | None = None,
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
        self.periods = as_periods(periodic, self.states, self.outputs, same=output is None)
        self._check_functions("dynamics")
        at_rest = functools.partial(self._speed_at, self.x0, self.u0, self.d0)
        self.stepper = choose_stepper(self.dt, solver, substeps, adaptive, tolerance, max_steps, at_rest)

    def _speed_at(self, x: Array, u: Array, d: Array) -> Speed:
        return measure_speed(self.dynamics, self.fixed_params, self.dt, x, u, d, self.param_arrays)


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
        periodic: Mapping[str, float] | None = None,
    ) -> None:
        self.stepper = Discrete()
        self._set_functions("step", step, output, params, states, inputs, disturbances)
        named = self._outputs_for(states, outputs)
        self._name_signals(states, inputs, named, disturbances, measured_disturbances, unmeasured_outputs)
        self._set_operating_point(x0, u0, d0)
        self._set_measures(dt, scales, units)
        self.periods = as_periods(periodic, self.states, self.outputs, same=output is None)
        self._check_functions("step")
