"""The limits of a tree planner as rows of its nonlinear program: each row is a breach divided by its size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxmpc.models.functions import as_vector
from jaxmpc.models.signals import Names
from jaxmpc.planners.base import both_bounds

_SPAN = 1e4  # how far a range may be from a signal's magnitude and still be taken for its size


class RowGroup(NamedTuple):
    """One kind of limit. `breach(point)` is positive where it is broken, and −∞ where it does not apply."""

    names: Names  # of the limits, or none for those on the inputs
    signals: Names  # which `violation_price` and `hard_limits` go by
    breach: Callable[[Any], Float[Array, "rows"]]
    size: Float[Array, "rows"]
    scale: Float[Array, "rows"]  # the unit that is priced

    def rows(self, point: Any) -> Float[Array, "rows"]:
        breach = self.breach(point)
        return jnp.where(breach == -jnp.inf, -1, breach / self.size)


def magnitude(value: Array, scale: Array) -> Array:
    return jax.lax.stop_gradient(jnp.maximum(scale, jnp.abs(value)))


def input_size(last: Array, scale: Array, lower: Array | None, upper: Array | None) -> Float[Array, "u"]:
    """An input's range, where it has a believable one, so that `scales` are seldom needed."""
    lower, upper = both_bounds(lower, upper, last)
    usual, span = magnitude(last, scale), jax.lax.stop_gradient(upper - lower)
    return jnp.where((span > 0) & (span < jnp.inf), jnp.clip(span, usual / _SPAN**2, usual * _SPAN), usual)


def limit_size(value: Array, scale: Array, lower: Array | None, upper: Array | None) -> Array:
    """The signal's magnitude, or less if its limits are close together or close to zero."""
    lower, upper = both_bounds(lower, upper, value)
    usual = magnitude(value, scale)
    nearest = jnp.minimum(*(jnp.where(bound == 0, jnp.inf, jnp.abs(bound)) for bound in (lower, upper)))
    size = jnp.minimum(jnp.where(upper > lower, upper - lower, jnp.inf), magnitude(value, nearest))
    return jax.lax.stop_gradient(jnp.clip(size, usual / _SPAN, usual))


def excess(value: Array, bound: Array, sign: float, applies: Any = True) -> Array:
    """How far `value` is beyond an upper (`sign` 1) or lower (−1) bound, which may be infinite."""
    finite = jnp.isfinite(bound)
    return jnp.where(finite & applies, sign * (value - jnp.where(finite, bound, 0)), -jnp.inf)


def survey(
    function: Callable[[Array, Array], Any], x: Array, u: Array, x_size: Array, u_size: Array
) -> tuple[Float[Array, "rows"], Bool[Array, "rows"]]:
    """The size of each of a user's constraints near (x, u), and whether it depends on the input."""

    def rows(x: Array, u: Array) -> Array:
        return as_vector(function(x, u), x)

    by_x, by_u = jax.jacfwd(rows, (0, 1))(x, u)
    size = jnp.max(jnp.abs(jnp.hstack([by_x * x_size, by_u * u_size, rows(x, u)[:, None]])), axis=1)
    # At an irregular point nearby too, since x u or u² has no slope in u at zero.
    nearby = (v + 1e-3 * s * np.sqrt(np.arange(2, len(v) + 2), dtype=v.dtype) for v, s in ((x, x_size), (u, u_size)))
    uses_input = jnp.any((by_u != 0) | (jax.jacfwd(rows, 1)(*nearby) != 0), axis=1)
    return jax.lax.stop_gradient(jnp.where((size > 0) & (size < jnp.inf), size, 1)), uses_input
