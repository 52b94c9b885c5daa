"""Rows held at their bounds by stiff springs, so that any set of them can be solved for, even a contradictory one.

The springs' stretch is removed by repeating `correct`, which adds their forces to the multipliers (the method of
multipliers). The same repetition removes the rounding that their stiffness causes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxmpc.numerics.linalg import symmetrize
from jaxmpc.numerics.qp.recursion import factorize
from jaxmpc.numerics.qp.stages import Dynamics, Factor, Gauge, Path, Signals, StageQP, correction

HELD, BROKEN = 1, 2  # a row's state, with the sign of its side; 0 is free

Rows = Float[Array, "horizon rows"]


class Bounds(NamedTuple):
    """Of the rows' deviations."""

    lower: Rows
    upper: Rows
    blur: Rows  # the rounding in those
    price: Rows  # the largest multiplier, with which a soft row pulls when it is broken; infinite for the hard rows


class Candidate(NamedTuple):
    path: Path
    multipliers: Rows
    state: Rows
    solved: Bool[Array, ""]
    iterations: Int[Array, ""]
    growth: Float[Array, ""]  # of the root of an input's curvature along the horizon

    @staticmethod
    def unstarted(qp: StageQP, state: Rows) -> "Candidate":
        one = jnp.ones((), state.dtype)
        return Candidate(qp.nowhere, jnp.zeros_like(state), state, jnp.array(False), jnp.int32(0), one)


class Scales(NamedTuple):
    """What makes rows comparable, whatever their units."""

    root: Rows  # a force over this is a step in units of the cost's root
    unit: Rows  # and so is a violation times this


class Springs(NamedTuple):
    factor: Factor
    stiffness: Rows
    scales: Scales


def springs_for(qp: StageQP, state: Rows) -> Springs:
    held = qp.signals(jnp.where(jnp.abs(state) == HELD, 1, jnp.zeros_like(state)))
    stiffness, ceiling, on_outputs = stiffness_for(state.dtype), None, held.outputs
    if qp.lower.outputs is not None and qp.gauge is not None:
        on_outputs = held.outputs * output_springs(qp.gauge)
        # An input's spring must not be sized against an output's.
        ceiling = jnp.where(jnp.any(held.outputs > 0), 100.0, jnp.inf) * qp.gauge.free.root**2

    def anew() -> Factor:
        held_outputs = qp.stiffened(Signals(0, 0, on_outputs))
        return factorize(held_outputs, (stiffness * held.inputs, stiffness * held.moves), ceiling)

    known = qp.gauge and qp.gauge.free
    factor = anew() if known is None else jax.lax.cond(jnp.any(jnp.abs(state) == HELD), anew, lambda: known)
    on_inputs = (stiffness * part * factor.root**2 for part in held[:2])
    return Springs(factor, qp.rows((*on_inputs, on_outputs)), scales_of(qp, factor))


def correct(qp: StageQP, springs: Springs, path: Path, multipliers: Rows, gap: Rows) -> tuple[Path, Rows]:
    """The changes of the path and the multipliers that close the `gap` of each held row, but for its stretch."""
    change = correction(qp, springs.factor, path, multipliers + springs.stiffness * gap)
    return change, springs.stiffness * (gap + qp.rows(change.signals))


def scales_of(qp: StageQP, factor: Factor) -> Scales:
    root, unit = (None, None) if qp.gauge is None else (qp.gauge.root, qp.gauge.unit)
    return Scales(*(qp.rows(Signals(factor.root, factor.root, of_outputs)) for of_outputs in (root, unit)))


def output_springs(gauge: Gauge) -> Float[Array, "horizon y"]:
    return stiffness_for(gauge.root.dtype) * gauge.root**2


def gauge_of(qp: StageQP) -> Gauge:
    """An output's reach is the most that a step of unit cost can change it: its deviation if e^−cost is a density."""
    qp = jax.lax.stop_gradient(qp)
    (n, m), dtype, free = qp.dynamics.b.shape[-2:], qp.push.dtype, factorize(qp)

    def step(carry: tuple[Array, Array], now: Dynamics, sample: tuple[Array, ...]) -> tuple[Any, Any]:
        (cov, alone), (gain, w, first) = carry, sample
        of_input = jnp.vstack([now.b, np.eye(m, dtype=dtype)])
        closed, spread = jnp.pad(now.a, (0, m)) + of_input @ gain, w @ of_input.T
        cov = symmetrize(closed @ cov @ closed.T + spread.T @ spread)
        alone = closed @ alone + first * of_input / free.root[0]  # the response to each input on its own
        return (cov, alone), (jnp.sum((now.c @ cov[:n, :n]) * now.c, axis=1), jnp.sum((now.c @ alone[:n]) ** 2, axis=1))

    rest = jnp.zeros((n + m, n + m), dtype), jnp.zeros((n + m, m), dtype)
    variance, alone = qp.dynamics.scan(step, rest, (free.gain, free.w, np.eye(1, len(free.w), dtype=dtype)[0]))
    reach, eps, worst = jnp.sqrt(jnp.maximum(variance, 0)), float(jnp.finfo(dtype).eps), jnp.max(free.condition)
    longest = jnp.max(reach, axis=0)
    longest = jnp.where(longest > 0, longest, 1)
    # A combination of inputs that costs next to nothing stops helping as soon as one of them is at a limit.
    dearer = jnp.clip(longest * jax.lax.rsqrt(jnp.sum(alone, axis=0)), 1, jnp.sqrt(jnp.maximum(worst, 1)))
    root, unit = dearer / jnp.maximum(reach, eps**0.25 * longest), jnp.broadcast_to(dearer / longest, reach.shape)
    delicate = (worst > eps**-0.15) | jnp.any(qp.weight.inputs + qp.weight.moves < eps**0.3 * free.root**2)
    return Gauge(free, 1 / longest, root, unit, reach <= 64 * eps * longest, delicate)


def stiffness_for(dtype: Any) -> float:
    """A spring's, as a multiple of the curvature. A correction then gains about half the digits."""
    return float(jnp.finfo(dtype).eps) ** -0.6
