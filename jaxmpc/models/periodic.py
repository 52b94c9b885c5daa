"""Signals that come round, such as angles: 359° and 1° are 2° apart."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxmpc.models import labels, signals
from jaxmpc.models.signals import Names
from jaxmpc.support.pytrees import is_traced

Periods: TypeAlias = tuple[tuple[str, float], ...]


def as_periods(periodic: Mapping[str, float] | None, states: Names, outputs: Names, same: bool = False) -> Periods:
    """The checked argument. If the outputs are the `same` as the states, either name speaks for both."""
    given = labels.by_name(periodic, "periodic")
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise TypeError(f"`periodic` must be a dict of periods by name, such as {{'heading': 360}}, not {given!r}.")
    signals.positions(given, tuple(dict.fromkeys(states + outputs)), "periodic")
    periods = {}
    for name, value in given.items():
        period = signals.numbers(value, "periodic")
        if is_traced(period) or period.ndim or isinstance(value, bool) or not 0 < period < np.inf:
            raise ValueError(
                f"`periodic` has {value!r} for {name!r}; give its period, a positive number that is not traced, "
                "such as 360 or 2 * math.pi."
            )
        periods[name] = float(value)
    for pair in zip(states, outputs, strict=True) if same else ():
        found = {periods[name] for name in pair if name in periods}
        if len(found) > 1:
            raise ValueError(f"`periodic` gives {pair[0]!r} and {pair[1]!r}, which are one signal, two periods.")
        periods |= {name: period for name in pair for period in found}
    return tuple(sorted(periods.items()))


def shortest(difference: Float[Any, "*batch n"], periods: Periods, names: Names) -> Float[Any, "*batch n"]:
    """`difference` less the whole periods in it. NumPy stays NumPy, and the derivative is one."""
    period = np.array([dict(periods).get(name, 0) for name in names], float)
    if not period.any():
        return difference
    xp = jnp if isinstance(difference, jax.Array) else np
    period = period.astype(difference.dtype)
    turns = xp.round(difference / np.where(period > 0, period, 1))
    return difference - xp.where((period > 0) & xp.isfinite(turns), turns, 0) * period
