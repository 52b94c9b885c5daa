"""What a controller may ask of any planner."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmpc.models import labels, signals
from jaxmpc.models.base import AbstractModel, Estimate
from jaxmpc.models.settings import Configurable, setting
from jaxmpc.models.state_names import free, spoken_of
from jaxmpc.planners.limits import Limits, no_limit, varies
from jaxmpc.support.counts import whole_number

DEFAULT_VIOLATION_PRICE = 1e4


class Request(NamedTuple):
    """What a planner knows at sample k, besides the estimate."""

    u: Float[Array, "u"]  # the input of sample k − 1
    setpoint: Float[Array, "horizon y"]  # for samples k + 1 to k + p
    d: Float[Array, "horizon+1 d"]  # for samples k to k + p


class Plan(NamedTuple):
    inputs: Float[Array, "horizon u"]  # for samples k to k + p − 1
    outputs: Float[Array, "horizon y"]  # predicted for samples k + 1 to k + p
    violation: Float[Array, "limits"]  # the largest predicted breach of each of the planner's `limit_names`
    status: Int[Array, ""]
    iterations: Int[Array, ""]
    details: Any = None  # whatever else this planner has to show


class AbstractPlanner(Configurable):
    """`init` gives a state of fixed shape, usually a warm start, and `plan` is a pure step on it."""

    model: AbstractModel
    horizon: int = eqx.field(static=True)
    u_min: Float[Array, "*horizon u"] | None = setting("lower", "inputs")
    u_max: Float[Array, "*horizon u"] | None = setting("upper", "inputs")
    du_max: Float[Array, "*horizon u"] | None = setting("upper", "inputs")
    du_min: Float[Array, "*horizon u"] | None = setting("lower", "inputs")  # NaN where it follows `du_max`

    @abc.abstractmethod
    def init(self) -> Any:
        """The state before the first plan."""

    @abc.abstractmethod
    def plan(self, state: Any, estimate: Estimate, request: Request) -> tuple[Any, Plan]:
        """Choose the inputs over the horizon. Returns the next state and the plan."""

    @property
    def limits(self) -> Limits:
        """The limits on inputs, moves, outputs and states."""
        limits = Limits(*(getattr(self, name, None) for name in Limits._fields))
        if self.du_min is None:
            return limits
        mirrored = -np.inf if self.du_max is None else -self.du_max
        return limits._replace(du_min=jnp.where(jnp.isnan(self.du_min), mirrored, self.du_min))

    @property
    def limit_names(self) -> signals.Names:
        """The limits that a plan may fail to keep, such as "y_max[T]"."""
        return ()

    @property
    def tracking_weight(self) -> Float[Array, "y"]:
        """How much each output's scaled distance from its setpoint matters. Studies report those above zero."""
        return jnp.zeros_like(self.model.y_scale)

    def with_estimator_settings(self, **values: Any) -> Self:
        """A planner that runs a copy of the estimator gives it the settings that `Controller.replace` changes."""
        return self

    def _assign(self, **values: Any) -> None:
        super()._assign(**{"du_min": getattr(self, "du_min", None)} | values)

    def _read(self, name: str, value: Any) -> Array | None:
        if name not in Limits._fields or value is None:
            return super()._read(name, value)
        names, none = self._describe(name)[1] or (), no_limit(name)
        remedy = f" A limit that changes during a run goes in jm.Scenario(..., limits={{{name!r}: ...}})."
        limit = self._along_horizon(name, value, np.nan if name == "du_min" else none, remedy)
        usable = limit != -none if name == "du_min" else (limit != -none) & (limit == limit)
        signals.require(usable, names, f"`{name}` is NaN or {-none} for {{}}; leave it out or use {none} for no limit.")
        return jnp.asarray(limit)

    def _along_horizon(self, name: str, value: Any, missing: Any, remedy: str = "") -> Any:
        """A vector, or from series a row for each sample. The last row is held."""
        names = self._describe(name)[1] or ()
        if not _has_rows(value := labels.by_name(value, name), names):
            vector = signals.per_signal(value, names, name, missing)
            keeps_rows = varies(getattr(self, name, None))  # so that nothing is compiled again
            return vector[None][np.zeros(self.horizon, int)] if keeps_rows else vector
        table = signals.per_sample(value, names, name, missing, None)
        if len(table) > self.horizon:
            raise ValueError(
                f"`{name}` has {len(table)} rows, more than the `horizon` of {self.horizon}. Give one for each coming "
                f"sample at most, or one number for each of {signals.listing(names)}.{remedy}"
            )
        return table[np.minimum(np.arange(self.horizon), len(table) - 1)]

    def _check_settings(self) -> None:
        signals.require_ordered(self.u_min, self.u_max, self.model.inputs, "u")
        if self.du_max is not None:
            complaint = "`du_max` is negative for {}; it is the largest size of a move. `du_min` limits the moves down."
            signals.require(signals.numbers(self.du_max, "du_max") >= 0, self.model.inputs, complaint)
        if self.du_min is not None:
            complaint = "`du_min` is positive for {}; it is the lowest move, so write a fall of 2 at most as -2."
            signals.require(~(signals.numbers(self.du_min, "du_min") > 0), self.model.inputs, complaint)


def _has_rows(value: Any, names: signals.Names) -> bool:
    """Whether a value for these signals is given as series."""
    if isinstance(value, Mapping):
        return any(map(_rank, value.values()))
    lone = len(free(names)) == 1
    return _rank(value) > 1 or (_rank(value) == 1 and lone and 0 < len(value) != len(spoken_of(names, len(value))))


def _rank(value: Any) -> int:
    return 1 + max(map(_rank, value), default=0) if isinstance(value, list | tuple) else getattr(value, "ndim", 0)


def move_offsets(moves: int | Sequence[int] | None, horizon: int) -> tuple[int, ...]:
    """The samples at which the input may change, from a control horizon or from the lengths of blocks."""
    if moves is None:
        return tuple(range(horizon))
    if not isinstance(moves, Sequence | np.ndarray):
        if whole_number(moves, "moves") > horizon:
            raise ValueError(f"`moves` is {moves}, more than the `horizon` of {horizon}; lower one or raise the other.")
        return tuple(range(moves))
    blocks = [whole_number(block, "moves") for block in moves]
    if not 0 < sum(blocks) <= horizon:
        raise ValueError(f"The blocks in `moves` add up to {sum(blocks)}; they must fit the `horizon` of {horizon}.")
    return tuple(sum(blocks[:k]) for k in range(len(blocks)))
