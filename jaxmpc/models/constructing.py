"""The steps that every process's constructor takes: names, operating point, measures and parameters, each checked."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxmpc.models import labels, signals
from jaxmpc.models.base import AbstractProcess
from jaxmpc.models.params_tree import split_params
from jaxmpc.models.signals import PerSignal
from jaxmpc.support.pytrees import is_traced


class AbstractConstructed(AbstractProcess):
    """A process whose fields come from a user's arguments."""

    def _name_signals(
        self,
        states: int | Sequence[str],
        inputs: int | Sequence[str],
        outputs: int | Sequence[str],
        disturbances: int | Sequence[str],
        measured_disturbances: Sequence[str],
        unmeasured_outputs: Sequence[str],
    ) -> None:
        self.states = signals.as_names(states, "states", "x")
        self.inputs = signals.as_names(inputs, "inputs", "u")
        self.outputs = signals.as_names(outputs, "outputs", "y")
        self.disturbances = signals.as_names(disturbances, "disturbances", "d")
        for argument in ("states", "inputs", "outputs"):
            if not getattr(self, argument):
                raise ValueError(f"`{argument}` is empty; a model needs at least one.")
        # An output may be a state or a disturbance, and then shares its name. Nothing else may.
        signals.as_names(self.states + self.inputs + self.disturbances, "states`, `inputs` or `disturbances")
        signals.as_names(self.inputs + self.outputs, "inputs` or `outputs")
        self.measured_disturbances = signals.as_names(measured_disturbances, "measured_disturbances")
        self.unmeasured_outputs = signals.as_names(unmeasured_outputs, "unmeasured_outputs")
        signals.positions(self.measured_disturbances, self.disturbances, "measured_disturbances")
        signals.positions(self.unmeasured_outputs, self.outputs, "unmeasured_outputs")

    def _set_operating_point(self, x0: PerSignal | None, u0: PerSignal | None, d0: PerSignal | None) -> None:
        self.x0 = signals.finite_vector(x0, self.states, "x0")
        self.u0 = signals.finite_vector(u0, self.inputs, "u0")
        self.d0 = signals.finite_vector(d0, self.disturbances, "d0")

    def _set_measures(self, dt: float, scales: Mapping[str, Any] | None, units: Mapping[str, str] | None) -> None:
        if is_traced(dt) or np.ndim(dt) or not 0 < signals.numbers(dt, "dt") < np.inf:
            raise ValueError(f"`dt` must be a positive number that is not traced, not {dt!r}.")
        self.dt = float(dt)
        scales, units = labels.by_name(scales, "scales"), labels.by_name(units, "units")
        scales, units = {} if scales is None else scales, {} if units is None else units
        for argument, value in (("scales", scales), ("units", units)):
            if not isinstance(value, Mapping):
                raise TypeError(f"`{argument}` must be a dict by signal name, not {value!r}.")
        names = tuple(dict.fromkeys(self.states + self.inputs + self.outputs + self.disturbances))
        signals.positions(units, (*names, "time"), "units")
        self.units = tuple(sorted((name, str(unit)) for name, unit in units.items()))
        scale = signals.per_signal(scales, names, "scales", 1.0)
        signals.require((scale > 0) & (scale < np.inf), names, "`scales` must be positive and finite; check {}.")
        self.x_scale, self.u_scale, self.y_scale, self.d_scale = (
            jnp.asarray(scale[signals.positions(group, names, "scales")])
            for group in (self.states, self.inputs, self.outputs, self.disturbances)
        )

    def _set_params(self, params: PyTree) -> None:
        """`params` come from `as_params`."""
        self.param_arrays, self.fixed_params = split_params(params)
        self.param_shapes = tuple(np.shape(leaf) for leaf in jax.tree.leaves(params))
        self.memory = None
