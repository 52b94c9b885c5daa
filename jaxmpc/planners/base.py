"""What a controller may ask of any planner."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmpc.models import signals
from jaxmpc.models.base import AbstractModel, Estimate
from jaxmpc.models.settings import Configurable, setting
from jaxmpc.support.counts import whole_number
from jaxmpc.support.pytrees import is_traced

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
    """None stands for no limit of that kind. The states are those of the process."""

    u_min: Float[Array, "u"] | None = None
    u_max: Float[Array, "u"] | None = None
    du_max: Float[Array, "u"] | None = None
    y_min: Float[Array, "y"] | None = None
    y_max: Float[Array, "y"] | None = None
    x_min: Float[Array, "x"] | None = None
    x_max: Float[Array, "x"] | None = None


class AbstractPlanner(Configurable):
    """`init` gives a state of fixed shape, usually a warm start, and `plan` is a pure step on it."""

    model: AbstractModel
    horizon: int = eqx.field(static=True)
    u_min: Float[Array, "u"] | None = setting("lower", "inputs")
    u_max: Float[Array, "u"] | None = setting("upper", "inputs")
    du_max: Float[Array, "u"] | None = setting("upper", "inputs")

    @abc.abstractmethod
    def init(self) -> Any:
        """The state before the first plan."""

    @abc.abstractmethod
    def plan(self, state: Any, estimate: Estimate, request: Request) -> tuple[Any, Plan]:
        """Choose the inputs over the horizon. Returns the next state and the plan."""

    @property
    def limits(self) -> Limits:
        """The limits on inputs, moves, outputs and states."""
        return Limits(*(getattr(self, name, None) for name in Limits._fields))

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

    def _check_settings(self) -> None:
        signals.require_ordered(self.u_min, self.u_max, self.model.inputs, "u")
        if self.du_max is not None and not is_traced(self.du_max):
            complaint = "`du_max` is negative for {}; it is the largest size of a move, up or down."
            signals.require(np.asarray(self.du_max) >= 0, self.model.inputs, complaint)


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
    lower, upper = both_bounds(limits.u_min, limits.u_max, last)
    rate = both_bounds(None, limits.du_max, last)[1]
    return jnp.where(upper - last < -rate, upper - last, -rate), jnp.where(lower - last > rate, lower - last, rate)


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
