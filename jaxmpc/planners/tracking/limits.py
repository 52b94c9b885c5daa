"""The limits as rows of the QP (Lee & Ricker 1994, eqs. 56–58), and how far a plan breaks them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmpc.planners.limits import Limits, both_bounds, move_bounds
from jaxmpc.planners.tracking.accuracy import size
from jaxmpc.planners.tracking.prediction import Prediction, at_moves


class Layout(NamedTuple):
    """The order of the rows: the inputs at each move, the moves, and the outputs at each sample."""

    kinds: tuple[bool, bool, bool]  # which of those have limits
    offsets: tuple[int, ...]
    horizon: int
    inputs: int
    outputs: int

    @property
    def shapes(self) -> list[tuple[int, int]]:
        at_moves = len(self.offsets), self.inputs
        return [at_moves] * sum(self.kinds[:2]) + [(self.horizon, self.outputs)] * self.kinds[2]

    def split(self, rows: Array) -> list[Array]:
        """A table for each kind. Elements beyond the last row are left out."""
        parts = jnp.split(rows, np.cumsum([samples * count for samples, count in self.shapes], dtype=int))
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=False)]

    def shifted(self, binding: Int[Array, "rows"]) -> Int[Array, "rows"]:
        """The last sample's binding limits, one sample on."""
        later = np.minimum(np.arange(self.horizon) + 1, self.horizon - 1)
        moves = np.searchsorted(self.offsets, later[list(self.offsets)], "right") - 1
        groups = [group[later if len(group) == self.horizon else moves].ravel() for group in self.split(binding)]
        return jnp.concatenate([*groups, binding[sum(map(len, groups)) :]])


def limit_rows(
    limits: Limits, offsets: tuple[int, ...], prediction: Prediction, last: Float[Array, "u"], price: Float[Array, "y"]
) -> tuple[Array, Array, Array, Array]:
    """The rows, their lower and upper bounds, and the price of the last ones, which are the outputs'."""
    free, forced = prediction.free, prediction.forced
    n, none = forced.outputs.shape[-1], jnp.zeros(0, last.dtype)
    groups, prices = [(jnp.zeros((0, n), last.dtype), none, none, none)], none
    lower, upper, down, up = move_bounds(limits, offsets, last)
    if lower is not None and upper is not None:  # eq. 56
        groups.append((at_moves(forced.inputs, offsets), at_moves(free.inputs, offsets), lower - last, upper - last))
    if down is not None and up is not None:  # eq. 57
        groups.append((forced.moves, free.moves, down, up))
    if limits.y_min is not None or limits.y_max is not None:  # eq. 58
        groups.append((forced.outputs, free.outputs, *both_bounds(limits.y_min, limits.y_max, price)))
        prices = jnp.tile(price, len(free.outputs))
    parts = ((rows.reshape(-1, n), (low - at).ravel(), (high - at).ravel()) for rows, at, low, high in groups)
    rows, lower, upper = (jnp.concatenate(part) for part in zip(*parts, strict=True))
    return rows, lower, upper, prices


def violation(limits: Limits, outputs: Float[Array, "horizon y"], *near: Float[Array, "_ y"]) -> Float[Array, "limits"]:
    """Zero where it is rounding, beside the outputs and the values `near` them from which they were computed."""
    breaches = [jnp.zeros(0, outputs.dtype)]
    if limits.y_min is not None:
        breaches.append(jnp.max(limits.y_min - outputs, axis=0))
    if limits.y_max is not None:
        breaches.append(jnp.max(outputs - limits.y_max, axis=0))
    breach, rounding = jnp.concatenate(breaches), jnp.finfo(outputs.dtype).eps ** 0.65 * size(outputs, *near)
    return jnp.where(breach <= jnp.tile(rounding, len(breaches) - 1), 0, breach)
