"""What tuning reads off one run: its cost, and how near it comes to breaking each constraint."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmpc.loop.controller import Controller
from jaxmpc.loop.run import Run
from jaxmpc.loop.wiring import wire
from jaxmpc.models.base import AbstractProcess
from jaxmpc.models.signals import spread
from jaxmpc.studies.metrics import breaks_limits, measure
from jaxmpc.support.pytrees import with_fields
from jaxmpc.support.status import Status, has_flag

Margin = Callable[[Run], Any]


class Flags(NamedTuple):
    ok: Bool[Any, "*runs"]
    violated: Bool[Any, "*runs"]  # as in a study


class Objective(eqx.Module):
    """The user's function of a run, or else tracking error plus a price on input movement.

    The weights are those of the controller before tuning: one that could lower them would have nothing to track.
    `margins` are positive where a constraint is broken, and None stands for the controller's own limits.
    """

    function: Callable[[Run], Any] | None = eqx.field(static=True)
    weight: Float[Array, "y"]
    move_price: Float[Array, "*u"]
    margins: tuple[Margin | None, ...] = eqx.field(static=True, default=())

    def __call__(self, run: Run) -> Float[Array, ""]:
        if self.function is None:
            error, moves = self.weight * (run.y - run.setpoint) / run.y_scale, run.du / run.u_scale
            return (jnp.sum(error**2) + jnp.sum(self.move_price * moves**2)) / len(error)
        cost = jnp.asarray(self.function(run), run.y.dtype)
        if cost.shape:
            raise ValueError(f"`objective` returns shape {cost.shape}; it must return one number for a run.")
        return cost

    def judge(self, run: Run, start: Controller, plant: AbstractProcess) -> tuple[Float[Array, "1+margins"], Flags]:
        """The cost followed by the margins. Limits are those of `start`, since a tuned limit is only a back-off."""
        held = _with_limits_of(start, run, plant)
        margins = [_limit_margin(held) if margin is None else jnp.max(margin(held)) for margin in self.margins]
        violated = breaks_limits(held, measure(held, ()), plant) | has_flag(run.status[-1], Status.DIVERGED)
        return jnp.stack([self(run), *margins], dtype=run.y.dtype), Flags(jnp.all(run.status == 0), violated)


def has_limits(run: Run) -> bool:
    """Whether a run of this structure can count as violated other than by diverging."""
    limits = run.limits
    return any(
        v is not None for v in (limits.y_min, limits.y_max, limits.x_min, limits.x_max, run.constraint_violation)
    )


def _with_limits_of(controller: Controller, run: Run, plant: AbstractProcess) -> Run:
    wiring, own = wire(controller, plant), controller.planner.limits
    names: dict[str, tuple[Any, Any]] = {"y": (wiring.outputs, plant.outputs), "x": (wiring.states, plant.states)}
    limits = {
        f"{signal}_{side}": spread(limit, *names[signal], none)
        for signal in names
        for side, none in (("min", -np.inf), ("max", np.inf))
        if (limit := getattr(own, f"{signal}_{side}")) is not None
    }
    return with_fields(run, limits=run.limits._replace(**limits))


def _limit_margin(run: Run) -> Float[Array, ""]:
    """The nearest approach to any limit from sample 1 on, in units of the distance from it at the start."""
    limits, margins = run.limits, []
    for values, lower, upper in ((run.y, limits.y_min, limits.y_max), (run.x, limits.x_min, limits.x_max)):
        for sign, limit in ((-1, lower), (1, upper)):
            if limit is not None:
                finite = jnp.isfinite(limit)
                limit = jnp.where(finite, limit, 0)
                unit = jnp.abs(limit - values[0]) + 0.01 * jnp.abs(limit)
                beyond = jnp.max(sign * (values[1:] - limit), axis=0, initial=-np.inf) / jnp.where(unit > 0, unit, 1)
                margins.append(jnp.where(finite, beyond, -np.inf))
    if run.constraint_violation is not None:  # these are zero wherever they hold
        breach = jnp.max(run.constraint_violation, axis=0)
        margins.append(jnp.where(breach > 0, breach, -np.inf))
    return jnp.max(jnp.concatenate(margins), initial=-1)
