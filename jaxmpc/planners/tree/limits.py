"""The limits of a tree planner as rows of its nonlinear program: each row is a breach divided by its size."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmpc.models.functions import as_vector
from jaxmpc.models.signals import Names
from jaxmpc.numerics.resolution import irregular
from jaxmpc.planners.limits import both_bounds, extreme
from jaxmpc.planners.tree.sizes import Sizes

_SPAN = 1e4  # how much smaller than its signal a row's size may be


class RowGroup(NamedTuple):
    """One kind of limit. `breach(point)` is positive where it is broken, and −∞ where it does not apply.

    The rows of an equality should be zero.
    """

    names: Names  # of the limits, or none for those on the inputs
    signals: Names  # which `violation_price` and `hard_limits` go by
    breach: Callable[[Any], Float[Array, "rows"]]
    size: Float[Array, "rows"]
    scale: Float[Array, "rows"]  # the unit that is priced
    equal: bool = False

    def rows(self, point: Any) -> Float[Array, "rows"]:
        breach = self.breach(point)
        return jnp.where(breach == -jnp.inf, 0 if self.equal else -1, breach / self.size)

    def broken(self, point: Any) -> Float[Array, "rows"]:
        """The rows, positive wherever they do not hold."""
        return jnp.abs(self.rows(point)) if self.equal else self.rows(point)


def limit_size(value: Array, usual: Array, reach: Array, lower: Array | None, upper: Array | None) -> Array:
    """The signal's `usual` size, or less if its limits are close together or close to zero.

    It is no more than the inputs' `reach` either, so that the price of a breach outweighs the cost of avoiding it.
    """
    lower, upper = both_bounds(extreme(jnp.max, lower), extreme(jnp.min, upper), value)
    nearest = jnp.minimum(*(jnp.where(bound == 0, jnp.inf, jnp.abs(bound)) for bound in (lower, upper)))
    size = jnp.minimum(jnp.where(upper > lower, upper - lower, jnp.inf), jnp.maximum(jnp.abs(value), nearest))
    return jax.lax.stop_gradient(jnp.clip(jnp.minimum(size, jnp.where(reach > 0, reach, size)), usual / _SPAN, usual))


def excess(value: Array, bound: Array, sign: float, applies: Any = True) -> Array:
    """How far `value` is beyond an upper (`sign` 1) or lower (−1) bound, which may be infinite."""
    finite = jnp.isfinite(bound)
    return jnp.where(finite & applies, sign * (value - jnp.where(finite, bound, 0)), -jnp.inf)


def survey(
    function: Callable[[Array, Array], Any], x: Array, u: Array, sizes: Sizes
) -> tuple[Float[Array, "rows"], Bool[Array, "rows"]]:
    """The size of each of a user's constraints near (x, u), and whether it depends on the input."""

    def rows(z: Array) -> Array:
        return as_vector(function(z[: len(x)], z[len(x) :]), x)

    z, size, reach = (jnp.append(v[: len(x)], w) for v, w in ((x, u), (sizes.x, sizes.u), (sizes.x_reach, sizes.u)))
    # At an irregular point nearby too, since x u or u² has no slope in u at zero.
    here, nearby = jnp.abs(jax.vmap(jax.jacfwd(rows))(jnp.stack([z, z + 1e-3 * irregular(size)])))
    uses_input = jnp.any((here[:, len(x) :] != 0) | (nearby[:, len(x) :] != 0), axis=1)
    usual, moved = jnp.maximum(jnp.max(here * size, axis=1), jnp.abs(rows(z))), here @ reach
    usual = jnp.where(usual > 0, usual, 1e3 * jnp.max(nearby * size, axis=1))
    size = jnp.clip(jnp.where(moved > 0, moved, usual), usual / _SPAN, usual)
    return jax.lax.stop_gradient(jnp.where((size > 0) & (size < jnp.inf), size, 1)), uses_input
