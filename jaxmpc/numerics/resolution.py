"""How small a change a function can tell from its own rounding.

A model in deviation variables often adds a large constant inside and takes it off again. Its signals may then be far
smaller than its rounding errors allow, and only an experiment shows it.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_GROWTH, _MOST_TRIES = 30.0, 56


def irregular(size: Float[Array, "n"]) -> Float[Array, "n"]:
    """Between a half and the whole of each size, in proportions that no symmetry of a model cancels."""
    return size * (1 - np.sqrt(np.arange(2, len(size) + 2) * np.pi) % 0.5).astype(size.dtype)


def least_size(like: Array) -> float:
    """Below this, products of a few sizes underflow."""
    return float(jnp.finfo(like.dtype).tiny) ** 0.25


def coarseness(
    function: Callable[[Array], Array], z: Float[Array, "n"], size: Float[Array, "n"], effect: Float[Array, "m"]
) -> Float[Array, "m"]:
    """For each result, by what factor `size` must grow before a difference over a small part of it matches the slope.

    `effect` is how far each result moves over `size`. The factor is 1 where rounding is not what keeps them apart.
    """
    eps, direction = float(jnp.finfo(z.dtype).eps), irregular(size)

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        found, factor, count = carry
        start, step = z + 1e-3 * factor * direction, eps**0.6 * factor * direction  # off any kink at z
        value, change = jax.jvp(function, (start,), (step,))
        coarse = jnp.abs(function(start + step) - value - change) > eps**0.8 * (factor * effect + jnp.abs(value))
        return jnp.where((found == 0) & ~coarse, factor, found), _GROWTH * factor, count + 1

    first = (jnp.zeros_like(effect), jnp.ones((), z.dtype), jnp.int32(0))
    found = jax.lax.while_loop(lambda c: jnp.any(c[0] == 0) & (c[2] < _MOST_TRIES), attempt, first)[0]
    return jnp.where((found > 0) & (found < jnp.inf), found, 1)
