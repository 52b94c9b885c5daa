"""Linear processes, in engineering units about an operating point."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmpc.compiler.programs import compiled, to_jax
from jaxmpc.models import channels, dead_time, linear_arguments, signals
from jaxmpc.models.base import AbstractProcess, require_single
from jaxmpc.models.channels import Channels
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
        max_delay: The longest that each dead time may become, written like `delay`. With it, `params["delay"]` is a
            matrix that can be fitted and differentiated, and that `perturb` varies when it is named. It has one row if
            both were given by input. A discrete model then interpolates between samples.
        y0: C x0 + D u0 + Dd d0 by default.
        drift: Not zero if the operating point is not a steady state.

    The other arguments are those of `Model`. Signals that are not named are numbered.
    """

    form: Literal["discrete", "continuous", "first order", "channels"] = eqx.field(static=True)
    channels: Channels | None = eqx.field(static=True)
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
        max_delay: Any = None,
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
        self.periods = ()
        self.form, self.stepper, self.sampled = "continuous" if continuous else "discrete", Discrete(), None
        self.channels = None
        self.drift = None if drift is None else signals.finite_vector(drift, self.states, "drift")
        _, _, c, d = linear_arguments.joined(params, len(self.outputs), len(self.disturbances))
        xp = jnp if is_traced(params, self.x0, self.u0, self.d0) else np
        at_rest = c @ xp.asarray(self.x0) + d @ xp.concatenate([xp.asarray(self.u0), xp.asarray(self.d0)])
        self.nominal_output = signals.finite_vector(y0, self.outputs, "y0", at_rest)
        self._set_params(as_params(self._add_dead_times(params, delay, max_delay)))

    @classmethod
    def from_first_order(
        cls, gain: Matrix, time_constant: Matrix, delay: Any = None, *, dt: float, **options: Any
    ) -> "LinearModel":
        """Each channel is  gain · exp(−delay s)/(time_constant s + 1).  The `params` are those two matrices.

        They have a row for each output and a column for each input, then each of the named `disturbances`.
        The `options` are the constructor's.
        """
        given = {"gain": gain, "time_constant": time_constant}
        params, options = linear_arguments.read_channels(given, options | {"delay": delay})
        if not is_traced(params["time_constant"]) and np.any(params["time_constant"] <= 0):
            raise ValueError("`time_constant` must be positive. For other dynamics use LinearModel.from_channels.")
        # Laid out from unit channels, so that each keeps its state whatever its gain.
        unit = np.ones(params["gain"].shape)
        pattern = cls._pattern(*linear_arguments.first_order_matrices(unit, unit), params, dt, options)
        return with_fields(pattern, form="first order")

    @classmethod
    def from_channels(
        cls,
        gain: Matrix,
        time_constant: Matrix,
        delay: Any = None,
        *,
        dt: float,
        damping: Matrix | None = None,
        lead: Matrix | None = None,
        integrating: Matrix = False,
        **options: Any,
    ) -> "LinearModel":
        """Like `from_first_order`, with channels of other kinds among them. It is the model that `identify` finds.

        Args:
            time_constant: τ; zero for a pure integrator, and for a pair without any effect.
            damping: Where this ζ is not zero, the denominator is τ²s² + 2ζτs + 1.
            lead: Multiplies a channel that has two poles by (lead s + 1). A negative one gives an inverse response.
            integrating: Where true, the channel is divided by s, and its gain is a rate.
        """
        given = {"gain": gain, "time_constant": time_constant, "damping": damping, "lead": lead}
        given = {name: value for name, value in given.items() if value is not None} | {"integrating": integrating}
        params, options = linear_arguments.read_channels(given, options | {"delay": delay})
        layout = channels.lay_out(params, params.pop("integrating") != 0)
        (outputs, held), rows = params["gain"].shape, layout.outputs
        c = np.eye(outputs)[:, rows]
        pattern = cls._pattern(-np.eye(len(rows)), np.ones((len(rows), held)), c, params, dt, options)
        if options.get("states") is None:
            names = layout.state_names(pattern.outputs, pattern.inputs + pattern.disturbances)
            x_scale = np.concatenate([np.asarray(pattern.y_scale)[rows], np.asarray(pattern.x_scale)[len(rows) :]])
            pattern = with_fields(pattern, states=names + pattern.states[len(rows) :], x_scale=to_jax(x_scale))
        return with_fields(pattern, form="channels", channels=layout)

    @classmethod
    def _pattern(
        cls, a: Any, b: Any, c: Any, params: dict[str, Any], dt: float, options: dict[str, Any]
    ) -> "LinearModel":
        """The states and registers of a model in which each state feeds one output, with `params` for its matrices."""
        named = options.get("disturbances")
        inputs = b.shape[1] - (0 if named is None else len(signals.as_names(named, "disturbances", "d")))
        bd = b[:, inputs:] if inputs < b.shape[1] else None
        pattern = cls(a, b[:, :inputs], c, dt=dt, Bd=bd, continuous=True, **options)
        if (layout := pattern.dead_times).longest is not None:
            shape, delay = params["gain"].shape, pattern.params["delay"]
            params = params | {"delay": (jnp if is_traced(delay) else np).broadcast_to(delay, shape)}
            longest, rows = dead_time.as_table(np.broadcast_to(layout.longest, shape)), np.argmax(c, axis=0).tolist()
            pattern = with_fields(pattern, dead_times=layout._replace(longest=longest, rows=tuple(rows)))
        return with_fields(pattern, param_arrays=to_jax(params), param_shapes=(params["gain"].shape,) * len(params))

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

    @property
    def dead_time(self) -> int:
        return max([super().dead_time, *(age for _, age in self.dead_times.registers)])

    @property
    def max_delay(self) -> dict[str, np.ndarray]:
        """The longest value of each parameter that is a dead time, by its name."""
        longest = self.dead_times.longest
        return {} if longest is None else {"delay": np.array(longest) * self.dt}

    def rhs(self, x: Float[Array, "x"], u: Float[Array, "u"], d: Float[Array, "d"]) -> Float[Array, "x"]:
        return self.matrices.advance(x, u, d)

    def equations(self, x: Float[Array, "n"], u: Float[Array, "u"], d: Float[Array, "d"]) -> Float[Array, "n"]:
        return self.rhs(x, u, d)

    def read(self, x: Float[Array, "n"], u: Float[Array, "u"], d: Float[Array, "d"]) -> Float[Array, "y"]:
        return self.observe(x, d)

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
        changed = with_fields(super().with_params(params), sampled=None)
        if self.dead_times.longest is not None:
            linear_arguments.refuse_long_delays(changed.params["delay"], self)
        if self.channels is not None:
            self.channels.check(changed.params)
        return changed

    def _add_dead_times(self, params: dict[str, Any], delay: Any, max_delay: Any) -> dict[str, Any]:
        """Lay out the states that the dead times need. Returns the matrices on the states before the registers."""
        _, b, _, d = linear_arguments.joined(params, len(self.outputs), len(self.disturbances))
        varies, argument = max_delay is not None, "delay" if max_delay is None else "max_delay"
        delay = linear_arguments.delay_table(delay, "delay", self)
        longest = linear_arguments.delay_table(max_delay, argument, self) if varies else delay
        samples = linear_arguments.stored_samples(longest, argument, self, varies or self.form == "continuous")
        if varies and not samples.any():
            raise ValueError("`max_delay` is zero everywhere. Leave it out, or give the longest dead time to allow.")
        linear_arguments.refuse_feedthrough(delay, d, self.inputs)
        # Outputs share states as long as their dead times are equal, or are the same row of the parameter.
        rows = np.arange(len(samples)) % max(len(delay), len(longest))
        kinds = np.broadcast_to(rows[:, None], samples.shape) if varies else samples
        source, names, to_states = np.arange(len(b)), self.states, np.tile(kinds[0], (len(b), 1))
        if np.any(kinds != kinds[0]) and len(b):
            params, source, names, to_states = linear_arguments.separated(params, kinds, self)
        direct = dead_time.as_table(np.where(True if is_traced(d) else d != 0, samples, 0))
        if varies:
            own, longest = np.max(to_states, axis=1), dead_time.as_table(samples[: rows[-1] + 1])
            self.dead_times = DeadTimes(dead_time.as_table(samples[own]), direct, longest, tuple(own.tolist()))
            params = params | {"delay": delay + np.zeros(np.shape(longest), delay.dtype)}
            linear_arguments.refuse_long_delays(params["delay"], self)
        else:
            self.dead_times = DeadTimes(dead_time.as_table(to_states), direct)
        registers, held = self.dead_times.registers, self.inputs + self.disturbances
        if registers:
            order = np.concatenate([source, [len(self.states) + j for j, _ in registers]]).astype(int)
            self.states = names + tuple(f"{held[j]}[k-{age}]" for j, age in registers)
            self.x0 = linear_arguments.gathered((self.x0, self.u0, self.d0), order)
            self.x_scale = linear_arguments.gathered((self.x_scale, self.u_scale, self.d_scale), order)
            self.drift = None if self.drift is None else linear_arguments.gathered((self.drift,), source)
        return params


def _sample(model: LinearModel) -> StateSpace:
    params, dt, inputs, layout = model.params, model.dt, len(model.inputs), model.channels
    if "gain" in params:
        gain, lag = params["gain"], params["time_constant"]
        b, c = linear_arguments.first_order_matrices(gain, lag)[1:] if layout is None else layout.matrices(params)
        d = jnp.zeros(gain.shape, b.dtype)
    else:
        _, b, c, d = linear_arguments.joined(params, len(model.outputs), len(model.disturbances))

    def hold(samples: Any) -> tuple[Array, Array]:
        each = jnp.full(len(b), samples, b.dtype)
        if layout is not None:
            return layout.hold(params, each * dt)
        if model.form == "discrete":
            return params["A"], jnp.diag(each)
        if model.form == "continuous":
            if not np.ndim(samples):
                return zero_order_hold(jnp.asarray(params["A"]), samples * dt)[:2]
            transition, integral, _ = zero_order_hold(each[:, None] * params["A"], dt)
            return transition, each[:, None] * integral
        lag = params["time_constant"].ravel()
        return jnp.diag(jnp.exp(-samples * dt / lag)), jnp.diag(-lag * jnp.expm1(-samples * dt / lag))

    delay = params["delay"] / dt if "delay" in params else None
    full_a, full_b, full_c, full_d = dead_time.sample(hold, b, c, d, model.dead_times, delay)
    if delay is not None and "D" in params:  # without its dead time, an input would have to act before it is chosen
        full_c += jnp.where(jnp.any((delay[:, :inputs] <= 0) & (params["D"] != 0)), jnp.nan, 0)
    drift = jnp.zeros_like(model.x0)
    if model.drift is not None:
        drift = jnp.pad(hold(1.0)[1] @ model.drift, (0, len(drift) - len(b)))
    point = (model.x0, model.u0, model.d0, model.y0)
    return StateSpace(full_a, full_b[:, :inputs], full_b[:, inputs:], full_c, full_d[:, inputs:], drift, *point)


_sample_on_host = compiled(_sample)
