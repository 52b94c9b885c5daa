"""The uncertain numbers of a closed loop as one vector: parameters, initial states and sizes of disturbances."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmpc.loop.scenario import Scenario
from jaxmpc.models import labels, signals
from jaxmpc.models.base import AbstractProcess
from jaxmpc.models.parameters import Element, choose_elements, element_names, longest_delays
from jaxmpc.models.signals import Names
from jaxmpc.studies.perturb import Distribution, check_distribution, element_spreads
from jaxmpc.support.pytrees import with_fields

Relative = float | Mapping[str, float]
Bounds = Mapping[str, tuple[float, float]]
Vector = Float[np.ndarray, "n"]

# The arguments of a scenario that may be uncertain, and the plant's signals that each has a column for.
_SIGNALS = {
    "x0": "states",
    "disturbance": "disturbances",
    "input_disturbance": "inputs",
    "output_disturbance": "outputs",
}


class Places(eqx.Module):
    """Where the numbers go: first some elements of the parameters, then some columns of the scenario's arguments."""

    elements: tuple[Element, ...] = eqx.field(static=True)
    columns: tuple[tuple[str, int], ...] = eqx.field(static=True)

    def fill(
        self, plant: AbstractProcess, scenario: Scenario, values: Float[Any, "n"]
    ) -> tuple[AbstractProcess, Scenario]:
        values, (leaves, structure) = jnp.asarray(values, plant.x0.dtype), jax.tree.flatten(plant.params)
        for index in {element.leaf for element in self.elements}:
            source = np.full(leaves[index].shape, -1)
            for k, element in enumerate(self.elements):
                if element.leaf == index:
                    source.flat[element.offset] = k
            leaves[index] = jnp.where(source >= 0, values[np.maximum(source, 0)], leaves[index])
        for k, (argument, column) in enumerate(self.columns, len(self.elements)):
            table, rest = _table(plant, scenario, argument)
            shape, _ = _shape_and_peak(table[:, column], rest[column])
            series = rest[column] * (1 - shape) + values[k] * shape
            table = jnp.where(np.arange(table.shape[1]) == column, series[:, None], table)
            scenario = with_fields(scenario, **{argument: table[0] if argument == "x0" else table})
        return plant.with_params(structure.unflatten(leaves)), scenario


@dataclasses.dataclass(frozen=True)
class Uncertainty:
    """Each number is either `nominal` times a factor with some `spread`, or lies between `low` and `high`."""

    places: Places
    names: Names
    nominal: Vector
    spread: Vector
    bounded: Bool[np.ndarray, "n"]
    low: Vector
    high: Vector
    distribution: Distribution
    longest: Vector  # that a dead time may be, and infinity for any other number

    @classmethod
    def of(
        cls,
        plant: AbstractProcess,
        scenario: Scenario,
        relative: Relative,
        only: Sequence[str] | None,
        distribution: Distribution,
        bounds: Bounds | None,
    ) -> Self:
        check_distribution(distribution)
        leaves = [np.ravel(leaf) if eqx.is_inexact_array(leaf) else () for leaf in jax.tree.leaves(plant.params)]
        ranges, columns = _read_bounds(plant, bounds)
        spreads = element_spreads(plant, relative, only)
        spreads = {e: float(s) for e, s in spreads.items() if s and leaves[e.leaf][e.offset] and e not in ranges}
        elements = tuple(sorted([*spreads, *ranges], key=lambda e: (e.leaf, e.offset)))
        names = (*element_names(elements), *(f"{a}[{getattr(plant, _SIGNALS[a])[k]}]" for a, k in columns))
        nominal = [leaves[e.leaf][e.offset] for e in elements]
        for argument, column in columns:
            table, rest = _table(plant, scenario, argument)
            nominal.append(_shape_and_peak(table[:, column], rest[column])[1])
        keys, both = [*elements, *columns], ranges | columns
        low, high = np.array([both.get(key, (0, 0)) for key in keys], float).reshape(-1, 2).T
        spread, bounded = np.array([spreads.get(key, 0.0) for key in keys]), np.array([k in both for k in keys], bool)
        places = Places(elements, tuple(columns))
        delays = {
            element: np.ravel(table)[element.offset]
            for name, table in longest_delays(plant).items()
            for element in choose_elements(plant.params, [name], "bounds")
        }
        longest = np.array([delays.get(key, np.inf) for key in keys], float)
        return cls(places, names, np.array(nominal, float), spread, bounded, low, high, distribution, longest)

    def __len__(self) -> int:
        return len(self.names)

    def in_box(self, points: Float[np.ndarray, "*runs n"], scale: Any = 1.0) -> Float[np.ndarray, "*runs n"]:
        """The numbers at points of [−1, 1]ⁿ. `scale` stretches the box about the nominal values."""
        between, centre = self._between((1 + points) / 2), np.clip(self.nominal, self.low, self.high)
        return np.where(self.bounded, between + (scale - 1) * (between - centre), self._times(scale * points))

    def from_normal(self, z: Float[np.ndarray, "*runs n"]) -> Float[np.ndarray, "*runs n"]:
        """The numbers for standard normal draws. Those with bounds are uniform between them."""
        from scipy.special import ndtr

        values = self._times(2 * ndtr(z) - 1 if self.distribution == "uniform" else z)
        return np.where(self.bounded, self._between(ndtr(z)), values) if self.bounded.any() else values

    def require_room(self, deviations: float | None = None) -> None:
        """Refuse dead times that the model cannot hold, within the box or within so many standard deviations."""
        ends = np.array([[-1.0], [1.0]]) * np.ones(len(self))
        low, high = self.in_box(ends) if deviations is None else self.from_normal(deviations * ends)
        for k in np.flatnonzero(self._beyond(low) | self._beyond(high)):
            remedy = "Raise `max_delay`" if low[k] >= 0 else "Use `bounds` or distribution='lognormal'"
            raise ValueError(
                f"The dead time {self.names[k]!r} would be tried from {low[k]:.4g} to {high[k]:.4g}, but must lie "
                f"between 0 and its `max_delay`, {self.longest[k]:.4g}. {remedy}, or narrow its range."
            )

    def largest_scale(self) -> float:
        """Of the box: until a factor reaches zero, a dead time its end, or the ranges a hundred times their width."""
        scales = np.geomspace(1, max(1 / np.max(self.spread, initial=0.01), 1), 500)
        ends = self.in_box(np.array([-1.0, 1.0])[:, None, None], scales[:, None])
        return float(np.max(scales[~self._beyond(ends).any(axis=(0, 2))], initial=1))

    def clipped(self, values: Float[np.ndarray, "*runs n"]) -> Float[np.ndarray, "*runs n"]:
        """Past what `require_room` checked, a dead time stays at its end, where it would otherwise fail the run."""
        delay = np.isfinite(self.longest)
        return np.where(delay, np.clip(values, 0, self.longest), values) if delay.any() else values

    def changes(self, values: Vector, order: Sequence[int], most: int = 6) -> str:
        """Such as "k +10 %, x0[level] = 2.5", for the first few numbers in `order`."""
        words = [
            f"{self.names[k]} = {values[k]:.4g}"
            if self.bounded[k]
            else f"{self.names[k]} {100 * (values[k] / self.nominal[k] - 1):+.3g} %"
            for k in order[:most]
        ]
        return ", ".join(words) + (f", and {len(order) - most} more" if len(order) > most else "")

    def _beyond(self, values: np.ndarray) -> np.ndarray:
        return np.abs(values - self.clipped(values)) > 1e-12 * np.abs(self.nominal)

    def _between(self, share: np.ndarray) -> np.ndarray:
        return (1 - share) * self.low + share * self.high

    def _times(self, draws: np.ndarray) -> np.ndarray:
        error = self.spread * draws
        return self.nominal * (np.exp(error) if self.distribution == "lognormal" else 1 + error)


def _read_bounds(plant: AbstractProcess, bounds: Any) -> tuple[dict[Any, Any], dict[Any, Any]]:
    """The pairs (low, high) by element of the parameters, and by column of the scenario."""
    bounds = {} if bounds is None else labels.by_name(bounds, "bounds")
    if not isinstance(bounds, Mapping):
        raise TypeError("`bounds` must be a dict such as {'k': (0.5, 2), 'x0[level]': (0, 1)}.")
    ranges, columns = {}, {}
    for name, value in bounds.items():
        pair = signals.numbers(value, f"bounds[{name!r}]")
        if pair.shape != (2,) or not -np.inf < pair[0] <= pair[1] < np.inf:
            raise ValueError(f"`bounds` needs two finite numbers (low, high) for {name!r}, not {value!r}.")
        argument, _, signal = str(name).removesuffix("]").partition("[")
        known = getattr(plant, _SIGNALS[argument]) if argument in _SIGNALS else None
        if known is not None and (signal in known or signal[:1].isalpha()):  # "x0[1]" is an element of a parameter
            (column,) = signals.positions([signal], known, "bounds")
            columns[argument, int(column)] = pair
        else:
            ranges |= dict.fromkeys(choose_elements(plant.params, [name], "bounds"), pair)
    return ranges, columns


def _table(plant: AbstractProcess, scenario: Scenario, argument: str) -> tuple[Array, Array]:
    """An argument of the scenario as (samples, signals), and the values of those signals at rest."""
    names = getattr(plant, _SIGNALS[argument])
    if argument == "x0":
        return jnp.asarray(plant.stated_start(scenario.x0))[None], plant.x0
    rest = plant.d0 if argument == "disturbance" else jnp.zeros(len(names), plant.x0.dtype)
    return jnp.asarray(signals.per_sample(getattr(scenario, argument), names, argument, rest, None)), rest


def _shape_and_peak(series: Float[Array, "samples"], rest: Array) -> tuple[Float[Array, "samples"], Array]:
    """The departure from rest as a share of the furthest, or ones if there is none; and the value at the furthest."""
    up, down = jnp.max(series - rest), jnp.min(series - rest)
    furthest = jnp.where(up >= -down, up, down)
    return jnp.where(furthest == 0, 1, (series - rest) / jnp.where(furthest == 0, 1, furthest)), rest + furthest
