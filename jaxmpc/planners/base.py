"""What a controller may ask of any planner."""

import abc
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmpc.models import labels, signals
from jaxmpc.models.base import AbstractModel, Estimate
from jaxmpc.models.settings import Configurable, setting
from jaxmpc.models.state_names import free, spoken_of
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


class Limits(NamedTuple):
    """None stands for no limit of that kind, but `du_min` is then −`du_max`. The states are those of the process.

    A limit that varies has a row for each sample: in a planner, for each row of `Plan.inputs` or `Plan.outputs`.
    """

    u_min: Float[Array, "*samples u"] | None = None
    u_max: Float[Array, "*samples u"] | None = None
    du_max: Float[Array, "*samples u"] | None = None
    y_min: Float[Array, "*samples y"] | None = None
    y_max: Float[Array, "*samples y"] | None = None
    x_min: Float[Array, "*samples x"] | None = None
    x_max: Float[Array, "*samples x"] | None = None
    du_min: Float[Array, "*samples u"] | None = None

    @property
    def has_rates(self) -> bool:
        return self.du_min is not None or self.du_max is not None

    @property
    def inputs_vary(self) -> bool:
        """Whether a limit on the inputs or on their moves has rows."""
        return any(map(varies, (self.u_min, self.u_max, self.du_min, self.du_max)))

    @property
    def first(self) -> "Limits":
        """Those of the first sample, as vectors."""
        return Limits(*(row(limit, 0) for limit in self))

    def rates(self, like: Float[Array, "u"]) -> tuple[Float[Array, "*samples u"], Float[Array, "*samples u"]]:
        """The lowest and the highest move, with infinity for the absent ones."""
        up = both_bounds(None, self.du_max, like)[1]
        return -up if self.du_min is None else self.du_min, up


class MoveBounds(NamedTuple):
    """What a plan's inputs must keep at each move. A pair is None if there is no limit of its kind."""

    lower: Float[Array, "*moves u"] | None
    upper: Float[Array, "*moves u"] | None
    down: Float[Array, "moves u"] | None
    up: Float[Array, "moves u"] | None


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


def no_limit(name: str) -> float:
    """The value of the limit of this name that never binds."""
    return -np.inf if name.endswith("min") else np.inf


def varies(limit: Any) -> bool:
    """Whether a limit has a row for each sample."""
    return limit is not None and limit.ndim == 2


def row(limit: Any, sample: Any) -> Any:
    """A limit at one sample, whether it varies or not."""
    return limit[sample] if varies(limit) else limit


def extreme(reduce: Callable[..., Array], limit: Any) -> Any:
    """The `jnp.min` or `jnp.max` of a limit over its samples, if it varies."""
    return reduce(limit, axis=0) if varies(limit) else limit


def _has_rows(value: Any, names: signals.Names) -> bool:
    """Whether a value for these signals is given as series."""
    if isinstance(value, Mapping):
        return any(map(_rank, value.values()))
    lone = len(free(names)) == 1
    return _rank(value) > 1 or (_rank(value) == 1 and lone and 0 < len(value) != len(spoken_of(names, len(value))))


def _rank(value: Any) -> int:
    return 1 + max(map(_rank, value), default=0) if isinstance(value, list | tuple) else getattr(value, "ndim", 0)


def both_bounds(lower: Array | None, upper: Array | None, like: Array) -> tuple[Array, Array]:
    """A pair of bounds, with infinity for the absent ones."""
    return (
        jnp.full_like(like, -jnp.inf) if lower is None else lower,
        jnp.full_like(like, jnp.inf) if upper is None else upper,
    )


def clip(value: Array, lower: Array, upper: Array) -> Array:
    """Unlike `jnp.clip`, this passes the whole derivative to one side at a tie."""
    return jnp.where(value < lower, lower, jnp.where(value > upper, upper, value))


def first_move_bounds(limits: Limits, last: Float[Array, "u"]) -> tuple[Float[Array, "u"], Float[Array, "u"]]:
    """The rate limit of the next move. It gives way where `last` is too far outside the input limits to return."""
    limits = limits.first
    return _widened(*limits.rates(last), *both_bounds(limits.u_min, limits.u_max, last), last, last)


def move_bounds(limits: Limits, offsets: tuple[int, ...], last: Float[Array, "u"]) -> MoveBounds:
    """Bounds that some plan can always keep, if only by moving as fast as it may.

    An input that is held keeps the limits of all its samples, and of the earlier ones where they contradict each
    other. A rate limit gives way at a move whose input limits cannot be reached otherwise.
    """
    limited = limits.u_min is not None or limits.u_max is not None
    levels = both_bounds(limits.u_min, limits.u_max, last) if limited else (None, None)
    if limits.inputs_vary:
        found = _varying_bounds(limits, offsets, last)
        return MoveBounds(*(found[:2] if limited else levels), *(found[2:] if limits.has_rates else (None, None)))
    if not limits.has_rates:
        return MoveBounds(*levels, None, None)
    pairs = zip(first_move_bounds(limits, last), limits.rates(last), strict=True)
    return MoveBounds(*levels, *(jnp.vstack([first, jnp.tile(later, (len(offsets) - 1, 1))]) for first, later in pairs))


def _varying_bounds(limits: Limits, offsets: tuple[int, ...], last: Float[Array, "u"]) -> tuple[Array, ...]:
    lower, upper, down, up = jnp.broadcast_arrays(*both_bounds(limits.u_min, limits.u_max, last), *limits.rates(last))

    def hold(block: tuple[Array, Array], sample: tuple[Any, ...]) -> tuple[Any, Any]:
        begins, *own = sample
        lower, upper = (jnp.where(begins, bound, clip(bound, *block)) for bound in own)
        return (lower, upper), (lower, upper)

    def move(reach: tuple[Array, Array], bounds: tuple[Array, Array, Array, Array]) -> tuple[Any, Any]:
        down, up = _widened(*bounds, *reach)
        return (clip(reach[0] + down, *bounds[2:]), clip(reach[1] + up, *bounds[2:])), (down, up)

    if len(offsets) < len(lower):
        starts, ends = np.array(offsets), np.array([*offsets[1:], len(lower)]) - 1
        held = jax.lax.scan(hold, (lower[0], upper[0]), (np.isin(np.arange(len(lower)), starts), lower, upper))[1]
        lower, upper, down, up = held[0][ends], held[1][ends], down[starts], up[starts]
    if limits.has_rates:
        down, up = jax.lax.scan(move, (jnp.asarray(last),) * 2, (down, up, lower, upper))[1]
    return lower, upper, down, up


def _widened(down: Array, up: Array, lower: Array, upper: Array, lowest: Array, highest: Array) -> tuple[Array, Array]:
    """The rate limits with which some input from `lowest` to `highest` can move to within `lower` and `upper`."""
    return jnp.where(upper - lowest < down, upper - lowest, down), jnp.where(lower - highest > up, lower - highest, up)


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
