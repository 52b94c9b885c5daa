"""Primitives as JAX functions of those that have rules. Derivatives were taken earlier, so only values count here.

A definition takes the primitive's operands and its parameters by name. One that it does not name is declined.
"""

import functools
import inspect
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxmpc.compiler.lanes.code import Unsupported

Definition = Callable[..., Any]
DEFINITIONS: dict[str, Definition] = {}

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)  # B₂, B₄, …
_ASYMPTOTIC = 12  # from here on, series with those reach the last digit


def defines(primitive: str) -> Callable[[Definition], Definition]:
    def register(function: Definition) -> Definition:
        def checked(*operands: Array, **params: Any) -> Any:
            named = inspect.signature(function).parameters
            if unknown := [key for key, value in params.items() if value is not None and key not in named]:
                raise Unsupported(f"it uses `{primitive}` with the parameter `{unknown[0]}`")
            return function(*operands, **{key: value for key, value in params.items() if key in named})

        DEFINITIONS[primitive] = checked
        return function

    return register


@defines("nextafter")
def _next_after(x: Array, target: Array) -> Array:
    x, target = jnp.broadcast_arrays(x, target)
    whole = np.dtype(f"i{x.dtype.itemsize}")
    bits, sign = lax.bitcast_convert_type(x, whole), lax.bitcast_convert_type(target, whole) & np.iinfo(whole).min
    bits = jnp.where(x == 0, sign + 1, jnp.where((target > x) == (x > 0), bits + 1, bits - 1))
    moved = jnp.where(x == target, target, lax.bitcast_convert_type(bits, x.dtype))
    return jnp.where(jnp.isnan(x) | jnp.isnan(target), np.nan, moved)


@defines("erf_inv")
def _erf_inverse(y: Array) -> Array:
    """Winitzki's approximation, good to 0.2 %, and three steps of Halley's method."""
    size = jnp.abs(y)
    logarithm = jnp.log((1 - size) * (1 + size))
    middle = 2 / (math.pi * 0.147) + logarithm / 2
    x = jnp.sqrt(jnp.sqrt(middle**2 - jnp.minimum(logarithm, 0) / 0.147) - middle)
    x = jnp.where(size < 1e-3, size, x)
    for _ in range(3):
        step = jnp.where(size < 0.5, lax.erf(x) - size, (1 - size) - lax.erfc(x)) * jnp.exp(x * x) * (math.pi**0.5 / 2)
        x -= step / (1 + x * step)
    return jnp.sign(y) * jnp.where(size == 1, np.inf, x)


@defines("digamma")
def _digamma(x: Array) -> Array:
    """By reflection, ψ(z) = ψ(z + 1) − 1/z, and the asymptotic series."""
    z = jnp.where(x < 0, 1 - x, x)
    far = z + _ASYMPTOTIC
    series = functools.reduce(lambda s, k: (s + _BERNOULLI[k - 1] / (2 * k)) / far**2, range(len(_BERNOULLI), 0, -1), 0)
    value = jnp.log(far) - 0.5 / far - series - sum(1 / (z + k) for k in range(_ASYMPTOTIC))
    fraction = x - jnp.round(x)
    value = jnp.where(x < 0, value - math.pi / jnp.tan(math.pi * fraction), value)
    return jnp.where((x <= 0) & (fraction == 0), np.nan, value)


@defines("polygamma")
def _polygamma(m: Array, x: Array) -> Array:
    """±m! Σ (x + k)^−(m + 1), whose tail is summed by Euler and Maclaurin's formula. NaN below −10⁶."""
    m, x = jnp.broadcast_arrays(m, x)

    def is_near(z: Array) -> Array:
        return (z < _ASYMPTOTIC + m) & (z > -1e6) & (m < 1000)

    def add_term(state: tuple[Array, Array]) -> tuple[Array, Array]:
        z, total = state
        return jnp.where(is_near(z), z + 1, z), jnp.where(is_near(z), total + z ** -(m + 1), total)

    z, total = lax.while_loop(lambda state: jnp.any(is_near(state[0])), add_term, (x, jnp.zeros_like(x)))
    tail, term = 1 / m + 0.5 / z, (m + 1) / (2 * z * z)
    for k, bernoulli in enumerate(_BERNOULLI, 1):
        tail, term = tail + bernoulli * term, term * (m + 2 * k) * (m + 2 * k + 1) / ((2 * k + 1) * (2 * k + 2) * z * z)
    value = (2 * (m % 2) - 1) * jnp.exp(lax.lgamma(m + 1)) * (total + tail * z**-m)
    return jnp.where(m == 0, lax.digamma(x), jnp.where((z > 0) & (m > 0) & (m % 1 == 0), value, np.nan))


@defines("top_k")
def _top_k(x: Array, *, k: int, axis: int = -1, is_stable: bool = True) -> list[Array]:
    """A stable sort of the reversed array, reversed, puts the first of equal values first."""
    places = lax.broadcasted_iota(np.int32, x.shape, axis % x.ndim)
    ordered = lax.sort((jnp.flip(x, axis), jnp.flip(places, axis)), axis)
    return [lax.slice_in_dim(jnp.flip(a, axis), 0, k, axis=axis) for a in ordered]


@defines("tridiagonal_solve")
def _tridiagonal_solve(below: Array, on: Array, above: Array, b: Array, *, perturb_singular: bool = False) -> Array:
    """As a full matrix, whose structural zeros cost nothing."""
    if perturb_singular:
        raise Unsupported("it uses `tridiagonal_solve` with the parameter `perturb_singular`")
    bands = enumerate((below, on, above), -1)
    matrix = sum(jnp.where(np.eye(on.shape[-1], k=k, dtype=bool), band[..., None], 0) for k, band in bands)
    return jnp.linalg.solve(matrix, b)


@defines("conv_general_dilated")
def _convolution(
    signal: Array,
    kernel: Array,
    *,
    window_strides: tuple[int, ...],
    padding: tuple[tuple[int, int], ...],
    lhs_dilation: tuple[int, ...],
    rhs_dilation: tuple[int, ...],
    dimension_numbers: Any,
    feature_group_count: int,
    batch_group_count: int,
    precision: Any,
    preferred_element_type: Any,
) -> Array:
    """Each window of the signal, gathered, times the kernel."""
    dtype = preferred_element_type or signal.dtype
    signal = signal.astype(dtype).transpose(dimension_numbers.lhs_spec)  # (batch, feature, *space)
    kernel = kernel.astype(dtype).transpose(dimension_numbers.rhs_spec)  # (feature out, feature, *window)
    edges = [(*ends, gap - 1) for ends, gap in zip(padding, lhs_dilation, strict=True)]
    signal = lax.pad(signal, np.zeros((), dtype), [(0, 0, 0), (0, 0, 0), *edges])

    space, starts, offsets = [], np.zeros(1, int), np.zeros(1, int)
    for size, width, stride, gap in zip(signal.shape[2:], kernel.shape[2:], window_strides, rhs_dilation, strict=True):
        along = np.arange(0, size - (width - 1) * gap, stride)
        space.append(len(along))
        starts, offsets = np.add.outer(starts * size, along), np.add.outer(offsets * size, gap * np.arange(width))
    groups = (batch_group_count, len(signal) // batch_group_count, feature_group_count, kernel.shape[1])
    windows = signal.reshape(*groups, -1)[..., np.add.outer(starts.ravel(), offsets.ravel())]
    kernel = kernel.reshape(batch_group_count, feature_group_count, -1, kernel.shape[1], offsets.size)
    result = jnp.einsum("gbhfsw,ghofw->bghos", windows, kernel, precision=precision)
    return result.reshape(groups[1], -1, *space).transpose(np.argsort(dimension_numbers.out_spec))
