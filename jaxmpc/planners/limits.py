"""Limits, constant or with a row for each sample, and the bounds that they put on a plan's moves."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float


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
