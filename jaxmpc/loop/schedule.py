"""The limits of a run: the controller's own, but for those that the scenario sets."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmpc.loop.scenario import Scenario
from jaxmpc.models import signals
from jaxmpc.planners.base import AbstractPlanner
from jaxmpc.planners.limits import Limits, no_limit, row, varies
from jaxmpc.support.pytrees import is_traced, with_fields


def check_limits(planner: AbstractPlanner, scenario: Scenario) -> None:
    """Refuse a scenario whose limits contradict each other or the planner's, at any sample."""
    if scenario.limits:
        try:
            _in_force(planner, scenario)._check_settings()
        except ValueError as error:
            raise ValueError(f"The scenario's `limits` do not suit the controller. {error}") from None


def limits_in_force(planner: AbstractPlanner, scenario: Scenario) -> Limits:
    """Those that vary have a row for each sample of the run. Of a planner's rows, only the first ever applies."""
    return _in_force(planner, scenario).limits


def limits_ahead(planner: AbstractPlanner, scenario: Scenario) -> dict[str, Float[Array, "steps *horizon n"]]:
    """For each sample, the planner's limits that the scenario changes, as far as the planner can see them."""
    found = {}
    for name, series in _series(planner, scenario).items():
        own, series = getattr(planner, name), jnp.broadcast_to(series, (scenario.steps, series.shape[1]))
        if scenario.previews("limits"):  # inputs are planned from this sample on, and the others from the next
            series = windows(series, np.arange(planner.horizon) + name.startswith(("x", "y")))
        elif varies(own):
            series = series[:, None]
        found[name] = _merged(name, series, own)
    return found


def windows(series: Float[Array, "steps n"], ahead: np.ndarray) -> Float[Array, "steps ahead n"]:
    """For each sample, the rows that lie so many samples `ahead`. The last row is held."""
    held = jnp.concatenate([series, jnp.tile(series[-1], (ahead[-1], 1))])
    return jnp.stack([held[offset : offset + len(series)] for offset in ahead], axis=1)


def _in_force(planner: AbstractPlanner, scenario: Scenario) -> AbstractPlanner:
    limits = {name: row(own, 0) for name in Limits._fields if (own := getattr(planner, name, None)) is not None}
    for name, series in _series(planner, scenario).items():
        limits[name] = _merged(name, series[0] if len(series) == 1 else series, limits.get(name))
    return with_fields(planner, **limits)


def _series(planner: AbstractPlanner, scenario: Scenario) -> dict[str, Float[Array, "rows n"]]:
    """One row for a constant. NaN for the signals that the scenario leaves to the planner."""
    found = {}
    for name, value in (scenario.limits or {}).items():
        if not hasattr(planner, name):
            raise ValueError(
                f"A {type(planner).__name__} has no `{name}`. Make the state an output, or use jm.NonlinearMPC."
            )
        given = value, planner.settings()[name].names or (), f"limits[{name!r}]", np.nan
        series = signals.per_sample(*given, None)
        found[name] = series if len(series) == 1 else signals.per_sample(*given, scenario.steps)
    return found


def _merged(name: str, series: Any, own: Any) -> Any:
    if own is None:
        own = np.nan if name == "du_min" else no_limit(name)
    xp = jnp if is_traced(series, own) else np
    return xp.where(xp.isnan(series), own, series)
