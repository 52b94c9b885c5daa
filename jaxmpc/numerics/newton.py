"""The solution of g(z) = 0 on a chosen branch, by the damped Newton method of Deuflhard, Newton Methods for Nonlinear
Problems, section 3.3.

No decision depends on the units of z or g. Optimistix's Newton method has no damping, so it fails on a titration curve,
and its tolerance is in the equations' own units.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmpc.numerics.blocks import Block, Inverse, invert
from jaxmpc.numerics.rounding import rounding_of

Function = Callable[[Array], Array]

_MOST_ITERATIONS, _LEAST_DAMPING = 200, 1e-30
_TOWARDS_ZERO = 0.01  # the share that a step leaves of an unknown that keeps its sign
_LEAST_SHARE = 1e-30  # and the share at which it is taken to be heading for a root of the other sign
_RESTARTS = (1.0, 1e3, 1e-3, 1e6)  # multiples of the branch's home


class Branch(NamedTuple):
    """What is known of some equations, and which of their solutions is meant. It holds no arrays."""

    blocks: tuple[Block, ...]
    linear: bool
    home: tuple[float, ...]  # a start from which the branch was once found, without zeros
    keeps_sign: tuple[bool, ...]  # the unknowns that cannot pass through zero
    orientation: tuple[bool, ...] | None  # of each block. It cannot change along a branch without a singular point


class Iterate(NamedTuple):
    z: Float[Array, "z"]
    found: Bool[Array, ""]
    orientation: Bool[Array, "blocks"]


class Root(NamedTuple):
    z: Float[Array, "z"]  # to the last digit, or where the search ended
    found: Bool[Array, ""]  # and regular
    orientation: Bool[Array, "blocks"]
    uncertainty: Float[Array, "z"]  # about how far off a search may end
    rounding: Float[Array, "z"]  # how far the rounding of g may move z


class _Tangent(NamedTuple):
    value: Float[Array, "z"]
    rounding: Float[Array, "z"]  # of the value
    inverse: Inverse
    allowed: Callable[[Array], Array]  # the residual that counts as zero near the point


class _Progress(NamedTuple):
    root: Iterate
    before: Float[Array, "z"]
    left: Int[Array, ""]  # iterations


def solve(g: Function, guess: Float[Array, "z"], branch: Branch) -> Root:
    """A search, and two more steps that confirm its root and find the last digits. It cannot be differentiated."""
    root = _search(g, guess, branch)
    value, rounding, inverse, allowed = _tangent(g, root.z, branch.blocks)
    z, bound = root.z - inverse.solve(value), allowed(root.z)
    value = g(z)
    found = root.found & jnp.all(inverse.regular) & jnp.all(jnp.abs(value) <= 10 * bound)
    correction, uncertainty, rounding = jax.vmap(inverse.solve)(jnp.stack([value, bound, rounding]))
    return Root(jnp.where(found, z - correction, root.z), found, root.orientation, jnp.abs(uncertainty), rounding)


def _search(g: Function, guess: Float[Array, "z"], branch: Branch) -> Iterate:
    """From the guess and then from other starts, until the root is on the branch. Failing that, any root will do."""
    if branch.linear:
        value, _, inverse, _ = _tangent(g, jnp.zeros_like(guess), branch.blocks)
        return Iterate(-inverse.solve(value), jnp.all(inverse.regular), inverse.orientation)
    home, keeps_sign = np.array(branch.home, guess.dtype), np.array(branch.keeps_sign)
    guess = jnp.where(jnp.isfinite(guess) & ~(keeps_sign & (guess * np.sign(home) <= 0)), guess, home)
    last = len(_RESTARTS) + 2

    def attempt(carry: tuple[Iterate, Array]) -> tuple[Iterate, Array]:
        k = carry[1]
        multiple = jnp.select([k == j + 1 for j in range(len(_RESTARTS))], list(np.array(_RESTARTS, home.dtype)), 1)
        start, strict = jnp.where((k == 0) | (k == last - 1), guess, multiple * home), k < last - 1
        root = iterate(g, start, branch.blocks, keeps_sign & strict)
        on_branch = branch.orientation is None or jnp.all(root.orientation == np.array(branch.orientation))
        return root._replace(found=root.found & (on_branch | ~strict)), k + 1

    first = _unfound(guess, branch.blocks), jnp.int32(0)
    return jax.lax.while_loop(lambda carry: ~carry[0].found & (carry[1] <= last), attempt, first)[0]


def iterate(g: Function, z: Float[Array, "z"], blocks: tuple[Block, ...], keeps_sign: Any) -> Iterate:
    """Damped Newton steps from `z`. It cannot be differentiated."""
    least = _LEAST_SHARE * jnp.abs(z)

    def step(now: _Progress) -> _Progress:
        z = now.root.z
        value, _, inverse, allowed = _tangent(g, z, blocks)
        correction = -inverse.solve(value)
        usable = jnp.all(inverse.regular) & jnp.all(jnp.isfinite(correction))
        solved = jnp.all(jnp.abs(value) <= allowed(z))
        later, value = _damped(g, z, correction, inverse, keeps_sign, usable & ~solved)
        found = usable & (solved | jnp.all(jnp.abs(value) <= allowed(later)))
        # A step may have ended where the equations are flat, or overflow. Most of it is then taken back.
        later = jnp.where(usable, later, now.before + (z - now.before) / 8)
        moves = jnp.any(jnp.abs(later - z) > 0) & ~jnp.any(keeps_sign & (jnp.abs(later) <= least))
        left = jnp.where(moves, now.left - 1, 0)
        return _Progress(Iterate(later, found, inverse.orientation), jnp.where(usable, z, now.before), left)

    first = _Progress(_unfound(z, blocks), z, jnp.int32(_MOST_ITERATIONS))
    return jax.lax.while_loop(lambda now: ~now.root.found & (now.left > 0), step, first).root


def _damped(
    g: Function, z: Array, correction: Array, inverse: Inverse, keeps_sign: Array, wanted: Array
) -> tuple[Array, ...]:
    """The longest step after which the same Jacobian asks for less of a correction, and the residual there."""
    size = jnp.abs(z) + jnp.abs(correction)
    weight = jnp.where(size > 0, 1 / size, 0)
    before = jnp.max(weight * jnp.abs(correction))

    def attempt(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        damping = carry[0]
        free = z + damping * correction
        stopped = keeps_sign & (free * jnp.sign(z) < _TOWARDS_ZERO * jnp.abs(z))
        trial = jnp.where(stopped, _TOWARDS_ZERO * z, free)
        value, share = g(trial), jnp.min(jnp.where(stopped, (trial - z) / correction, damping))
        passes = jnp.all(weight * jnp.abs(inverse.solve(value)) <= (1 - share / 4) * before)
        return jnp.where(passes, 0, damping / 4), jnp.where(passes, trial, z), jnp.where(passes, value, jnp.nan)

    first = jnp.where(wanted, 1, 0).astype(z.dtype), z, jnp.full_like(z, jnp.nan)
    return jax.lax.while_loop(lambda carry: carry[0] > _LEAST_DAMPING, attempt, first)[1:]


def _tangent(g: Function, z: Array, blocks: tuple[Block, ...]) -> _Tangent:
    jacobian, value = jax.jacfwd(lambda z: (g(z),) * 2, has_aux=True)(z)
    rounding, tolerance = rounding_of(g, z, value=value), float(jnp.finfo(z.dtype).eps) ** 0.6
    rounding = jnp.where(jnp.isfinite(rounding), rounding, 0)

    def reach(near: Array) -> Array:
        return jnp.abs(jacobian) @ jnp.minimum(jnp.abs(z), jnp.abs(near))

    inverse = invert(jacobian, blocks, reach(z))
    return _Tangent(value, rounding, inverse, lambda near: tolerance * reach(near) + rounding)


def _unfound(z: Array, blocks: tuple[Block, ...]) -> Iterate:
    return Iterate(z, jnp.array(False), jnp.zeros(len(blocks), bool))
