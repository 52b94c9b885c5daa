"""Linear processes, in engineering units about an operating point."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmpc.compiler.programs import compiled, to_jax
from jaxmpc.models import dead_time, linear_arguments, signals
from jaxmpc.models.base import AbstractProcess, require_single
from jaxmpc.models.dead_time import DeadTimes
from jaxmpc.models.integration import Discrete
from jaxmpc.models.params_tree import as_params
from jaxmpc.models.signals import PerSignal
from jaxmpc.models.state_space import StateSpace
from jaxmpc.numerics.expm import zero_order_hold
from jaxmpc.support.pytrees import is_traced, with_fields

Matrix = Any  # a number, a nested sequence or an array


def _sampled_matrix(field: str, meaning: str) -> Any:
    return property(lambda self: getattr(self.matrices, field), doc=f"{meaning}, with the dead times' states.")


class LinearModel(AbstractProcess):
    """A discrete linear process in deviations δ from its operating point (x0, u0, d0, y0):

        δx⁺ = A δx + B δu + Bd δd + drift,    δy = C δx + D δu + Dd δd.

    The matrices that are given are its `params`, so `perturb` varies those and nothing else.

    Args:
        C: Without it, y = x.
        D: Only for channels with a dead time, as an input is chosen after the output is read.
        continuous: The first equation gives dx/dt. It is sampled exactly, with inputs and disturbances held.
        delay: Dead times in units of time: one number, a dict by input, disturbance or output name, or a matrix
            with a row for each output and a column for each input, then each disturbance. Those of a continuous
            model may be fractions of a sample. They add states such as "u1[k-2]".
        y0: C x0 + D u0 + Dd d0 by default.
        drift: Not zero if the operating point is not a steady state.

    The other arguments are those of `Model`. Signals that are not named are numbered.
    """

    form: Literal["discrete", "continuous", "first order"] = eqx.field(static=True)
    dead_times: DeadTimes = eqx.field(static=True)
    nominal_output: Float[Array, "y"]
    drift: Float[Array, "n"] | None
    sampled: StateSpace | None  # held only by a prepared copy

    def __init__(
        self,
        A: Matrix,
        B: Matrix,
        C: Matrix | None = None,
        D: Matrix | None = None,
        *,
        dt: float = 1.0,
        Bd: Matrix | None = None,
        Dd: Matrix | None = None,
        continuous: bool = False,
        delay: Any = None,
        states: int | Sequence[str] | None = None,
        inputs: int | Sequence[str] | None = None,
        outputs: int | Sequence[str] | None = None,
        disturbances: int | Sequence[str] | None = None,
        measured_disturbances: Sequence[str] = (),
        unmeasured_outputs: Sequence[str] = (),
        x0: PerSignal | None = None,
        u0: PerSignal | None = None,
        d0: PerSignal | None = None,
        y0: PerSignal | None = None,
        drift: PerSignal | None = None,
        scales: Mapping[str, Any] | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        given = {"A": A, "B": B, "C": C, "D": D, "Bd": Bd, "Dd": Dd}
        params, names = linear_arguments.read_matrices(given, states, inputs, outputs, disturbances)
        self._name_signals(names[0], names[1], names[2], names[3], measured_disturbances, unmeasured_outputs)
        self._set_operating_point(x0, u0, d0)
        self._set_measures(dt, scales, units)
        self.form, self.stepper, self.sampled = "continuous" if continuous else "discrete", Discrete(), None
        self.drift = None if drift is None else signals.finite_vector(drift, self.states, "drift")
        _, _, c, d = linear_arguments.joined(params, len(self.outputs), len(self.disturbances))
        xp = jnp if is_traced(params, self.x0, self.u0, self.d0) else np
        at_rest = c @ xp.asarray(self.x0) + d @ xp.concatenate([xp.asarray(self.u0), xp.asarray(self.d0)])
        self.nominal_output = signals.finite_vector(y0, self.outputs, "y0", at_rest)
        delays = linear_arguments.read_delays(delay, self, d, bool(continuous))
        self._set_params(as_params(self._add_dead_times(params, delays)))

    @classmethod
    def from_first_order(
        cls, gain: Matrix, time_constant: Matrix, delay: Any = None, *, dt: float, **options: Any
    ) -> "LinearModel":
        """Each channel is  gain · exp(−delay s)/(time_constant s + 1).  The `params` are those two matrices.

        They have a row for each output and a column for each input, then each of the named `disturbances`.
        The `options` are the constructor's.
        """
        gain, lag, delay = linear_arguments.read_first_order(gain, time_constant, delay, options)
        named = options.get("disturbances")
        inputs = gain.shape[1] - (0 if named is None else len(signals.as_names(named, "disturbances", "d")))
        # Laid out from unit channels, so that each keeps its state whatever its gain.
        a, b, c = linear_arguments.first_order_matrices(np.ones(gain.shape), np.ones(gain.shape))
        bd = b[:, inputs:] if inputs < gain.shape[1] else None
        pattern = cls(a, b[:, :inputs], c, dt=dt, Bd=bd, continuous=True, delay=delay, **options)
        params = to_jax({"gain": gain, "time_constant": lag})
        return with_fields(pattern, form="first order", param_arrays=params, param_shapes=(gain.shape, gain.shape))

    @classmethod
    def from_model(cls, model: AbstractProcess) -> "LinearModel":
        """The linearization of `model` at its operating point, with the same signals, scales and units."""
        from jaxmpc.models.linearization import linearized_arguments

        return cls(**linearized_arguments(model))

    @classmethod
    def from_control(cls, system: Any, *, dt: float | None = None, **options: Any) -> "LinearModel":
        """From a python-control `StateSpace` or `TransferFunction`; a continuous one needs `dt`.

        `disturbances` names those of the system's inputs that are not manipulated. The other `options`, such as
        `delay`, are the constructor's.
        """
        from jaxmpc.models.python_control import arguments_from_control

        return cls(**arguments_from_control(system, dt, options))

    def to_control(self) -> Any:
        """The sampled deviation model as a python-control `StateSpace`, with the disturbances as its last inputs."""
        from jaxmpc.models.python_control import control_system

        return control_system(self, self.matrices)

    A = _sampled_matrix("a", "The discrete state matrix")
    B = _sampled_matrix("b", "The discrete input matrix")
    C = _sampled_matrix("c", "The output matrix")
    Bd = _sampled_matrix("bd", "The discrete disturbance matrix")
    Dd = _sampled_matrix("dd", "The disturbances' feedthrough")

    @property
    def matrices(self) -> StateSpace:
        """The sampled state-space matrices, with dead times as states."""
        if self.sampled is not None:
            return self.sampled
        require_single(self, "model")
        return _sample(self) if is_traced(self) else to_jax(_sample_on_host(self))

    @property
    def y0(self) -> Float[Array, "y"]:
        return self.nominal_output

    def rhs(self, x: Float[Array, "x"], u: Float[Array, "u"], d: Float[Array, "d"]) -> Float[Array, "x"]:
        return self.matrices.advance(x, u, d)

    def observe(self, x: Float[Array, "x"], d: Float[Array, "d"]) -> Float[Array, "y"]:
        return self.matrices.observe(x, d)

    def prepare(self) -> Self:
        """A copy that is sampled once and for all, for use inside a loop."""
        return with_fields(self, sampled=self.matrices)

    def with_params(self, params: PyTree) -> Self:
        if isinstance(params, dict) and params.keys() == self.params.keys():
            states = self.states[: len(self.states) - len(self.dead_times.registers)]
            named = {"x": states, "u": self.inputs, "y": self.outputs, "d": self.disturbances}
            params = linear_arguments.in_one_order(params, named | {"h": self.inputs + self.disturbances})
        return with_fields(super().with_params(params), sampled=None)

    def _add_dead_times(self, params: dict[str, Any], delay: np.ndarray) -> dict[str, Any]:
        """Lay out the states that the dead times need. Returns the matrices on the states before the registers."""
        _, b, _, d = linear_arguments.joined(params, len(self.outputs), len(self.disturbances))
        source, names, to_states = np.arange(len(b)), self.states, np.tile(delay[0], (len(b), 1))
        if np.any(delay != delay[0]) and len(b):
            params, source, names, to_states = linear_arguments.separated(params, delay, self)
        direct = np.ones(d.shape, bool) if is_traced(d) else d != 0
        self.dead_times = DeadTimes(dead_time.as_table(to_states), dead_time.as_table(np.where(direct, delay, 0)))
        registers, held = self.dead_times.registers, self.inputs + self.disturbances
        if registers:
            order = np.concatenate([source, [len(self.states) + j for j, _ in registers]]).astype(int)
            self.states = names + tuple(f"{held[j]}[k-{age}]" for j, age in registers)
            self.x0 = linear_arguments.gathered((self.x0, self.u0, self.d0), order)
            self.x_scale = linear_arguments.gathered((self.x_scale, self.u_scale, self.d_scale), order)
            self.drift = None if self.drift is None else linear_arguments.gathered((self.drift,), source)
        return params


def _sample(model: LinearModel) -> StateSpace:
    params, dt, inputs = model.params, model.dt, len(model.inputs)
    if model.form == "first order":
        a, b, c = linear_arguments.first_order_matrices(params["gain"], params["time_constant"])
        d = jnp.zeros(params["gain"].shape, b.dtype)
    else:
        a, b, c, d = linear_arguments.joined(params, len(model.outputs), len(model.disturbances))

    def hold(samples: float) -> tuple[Array, Array]:
        if model.form == "discrete":
            return a, jnp.eye(len(a), dtype=a.dtype)
        if model.form == "continuous":
            return zero_order_hold(jnp.asarray(a), samples * dt)[:2]
        lag = params["time_constant"].ravel()
        return jnp.diag(jnp.exp(-samples * dt / lag)), jnp.diag(-lag * jnp.expm1(-samples * dt / lag))

    full_a, full_b, full_c, full_d = dead_time.sample(hold, b, c, d, model.dead_times)
    drift = jnp.zeros_like(model.x0)
    if model.drift is not None:
        drift = jnp.pad(hold(1.0)[1] @ model.drift, (0, len(drift) - len(a)))
    point = (model.x0, model.u0, model.d0, model.y0)
    return StateSpace(full_a, full_b[:, :inputs], full_b[:, inputs:], full_c, full_d[:, inputs:], drift, *point)


_sample_on_host = compiled(_sample)
