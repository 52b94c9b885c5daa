"""Iterative refinement of a plan (Lee & Ricker 1994, §2.5): Gauss–Newton steps with a line search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmpc.models.base import Estimate
from jaxmpc.planners.base import Plan, Request
from jaxmpc.planners.limits import both_bounds, clip, move_bounds
from jaxmpc.planners.tracking.base import AbstractTrackingMPC, Optimum
from jaxmpc.planners.tracking.limits import violation
from jaxmpc.planners.tracking.prediction import Feedback, move_numbers
from jaxmpc.planners.tracking.trajectory import Trajectory, advance, observe
from jaxmpc.support.pytrees import select
from jaxmpc.support.status import Status, flag_if, has_flag

_MOST_HALVINGS = 16
_PROMISE_KEPT = 0.25  # the share of the QP's predicted improvement that a step must deliver


class Refinement(NamedTuple):
    """`info.details`, with one entry for each QP. The plan has converged when `change` is negligible."""

    cost: Float[Array, "qps"]  # eq. 54 on the nonlinear model, after the step
    change: Float[Array, "qps"]  # the largest scaled change of a move that the QP asked for
    step_size: Float[Array, "qps"]  # the share of it that was taken


class Situation(NamedTuple):
    mpc: AbstractTrackingMPC
    estimate: Estimate
    request: Request
    unstable: Bool[Array, ""]


class _Iterate(NamedTuple):
    inputs: Float[Array, "horizon u"]
    outputs: Float[Array, "horizon y"]


def refine(
    situation: Situation,
    optimize: Callable[[Int[Array, "rows"], Trajectory], tuple[Optimum, Bool[Array, ""]]],
    binding: Int[Array, "rows"],
    start: Trajectory,
    refinements: int,
) -> tuple[Int[Array, "rows"], Float[Array, "horizon x"], Plan]:
    """Solve the QP about `start`, then `refinements` more times about the best plan so far.

    Every iteration runs, converged or not, so that the plan's derivatives converge along with it.
    """
    mpc, estimate, request, _ = situation

    def seen(along: Trajectory) -> _Iterate:
        return _Iterate(along.inputs, observe(mpc.model, estimate, along.states, request.d[1:]))

    def iterate(carry: tuple[Array, Trajectory, Array, Array], _: None) -> tuple[Any, tuple[Array, ...]]:
        binding, along, simulated, charge = carry
        best, accurate = optimize(binding, along)
        now = seen(along)
        request = mpc._aimed(situation.request, now.outputs)
        solved = ~has_flag(best.plan.status, Status.PLANNER_FAILED)
        promised = _Iterate(best.plan.inputs, best.plan.outputs)
        charge = _raise_charge(mpc, request, charge, now, promised, best.forces)

        def merit(point: _Iterate) -> Float[Array, ""]:
            return jax.lax.stop_gradient(_cost(mpc, request, point) + charge @ _breach(mpc, point.outputs))

        def step(size: Array) -> Trajectory:
            inputs = along.inputs + size * (promised.inputs - along.inputs)
            states = along.states[:, : along.gaps.shape[1]] + size * best.response.states
            return _follow(situation, inputs, states, best.feedback)

        # A start that does not obey the model has no cost to compare with, and any finite step is better.
        ceiling = jnp.where(simulated, merit(now) + _rounding(mpc, request, now, charge), jnp.finfo(charge.dtype).max)
        gain = jnp.maximum(merit(now) - merit(promised), 0)

        def search(progress: tuple[Array, Array]) -> tuple[Array, Array]:
            size = progress[0] / 2
            return size, merit(seen(step(size))) <= ceiling - _PROMISE_KEPT * size * gain

        size, accepted = jax.lax.while_loop(
            lambda progress: solved & ~progress[1] & (progress[0] > 0.5**_MOST_HALVINGS),
            search,
            (jnp.array(2, charge.dtype), jnp.array(False)),
        )
        stepped = jax.lax.cond(accepted, lambda: step(size), lambda: along)
        change = jnp.max(jnp.abs(_moves(request, promised) - _moves(request, now)) / mpc.model.u_scale)
        status = best.plan.status | flag_if(~accurate, Status.STEP_TOO_LONG)
        record = (_cost(mpc, request, now), change, jnp.where(accepted, size, 0), status, best.plan.iterations)
        return (select(solved, best.binding, binding), stepped, simulated | accepted, charge), record

    # A shifted plan may break the blocks or the limits, so it never counts as a plan.
    simulated = jnp.all(start.gaps == 0) & jnp.all(start.inputs == start.inputs[0])
    if mpc.limits.inputs_vary:  # nor does a held input that a later limit forbids
        simulated &= jnp.all(start.inputs == clip(start.inputs, *both_bounds(mpc.u_min, mpc.u_max, request.u)))
    carry = (binding, start, simulated, jnp.zeros_like(mpc.model.y_scale))
    (binding, along, *_), (costs, changes, sizes, statuses, counts) = jax.lax.scan(
        iterate, carry, length=refinements + 1
    )
    final = seen(along)
    status = _verdict(statuses, sizes) | flag_if(~along.accurate, Status.STEP_TOO_LONG)
    details = Refinement(jnp.append(costs[1:], _cost(mpc, request, final)), changes, sizes)
    breach = violation(mpc.limits, final.outputs, request.setpoint)
    return binding, along.states, Plan(*final, breach, status, jnp.sum(counts), details)


def _follow(situation: Situation, inputs: Array, states: Array, feedback: Feedback | None) -> Trajectory:
    """Apply `inputs` to the model. An unstable one would magnify the QP's error, so feedback holds it near `states`."""
    (mpc, estimate, request, unstable), n = situation, states.shape[1]
    bounds, numbers = move_bounds(mpc.limits, mpc.offsets, request.u), move_numbers(mpc.offsets, mpc.horizon)
    bounds = *both_bounds(*bounds[:2], request.u), *both_bounds(*bounds[2:], request.u)
    bounds = [jnp.broadcast_to(bound, (len(mpc.offsets), len(request.u)))[numbers] for bound in bounds]

    def step(carry: tuple[Array, Array, Array], sample: tuple[Any, ...]) -> tuple[Any, tuple[Array, Array, Array]]:
        (x, last, error), (planned, expected, gain, number, d, (lower, upper, down, up)) = carry, sample
        u = planned
        if gain is not None:
            corrected = clip(clip(planned + error[n:] - gain @ error, last + down, last + up), lower, upper)
            u = jnp.where(unstable, corrected, planned)
        u = jnp.where(number >= 0, u, last)
        x, accurate = advance(mpc.model, estimate, x, u, d)
        return (x, u, jnp.concatenate([x[:n] - expected, u - planned])), (u, x, accurate)

    first = (estimate.x, request.u, jnp.zeros(n + len(request.u), states.dtype))
    series = (inputs, states, feedback and feedback.gain, numbers, request.d[:-1], bounds)
    inputs, followed, accurate = jax.lax.scan(step, first, series)[1]
    return Trajectory(inputs, followed, jnp.zeros_like(states), jnp.all(accurate))


def _moves(request: Request, point: _Iterate) -> Float[Array, "horizon u"]:
    return point.inputs - jnp.concatenate([request.u[None], point.inputs[:-1]])


def _cost(mpc: AbstractTrackingMPC, request: Request, point: _Iterate) -> Float[Array, ""]:
    """Eq. 54."""
    weights = mpc._weights
    total = jnp.sum((weights.outputs * (point.outputs - mpc._aimed(request, point.outputs).setpoint)) ** 2)
    total += jnp.sum((weights.moves * _moves(request, point)) ** 2)
    if weights.inputs is None:
        return total
    return total + jnp.sum((weights.inputs * (point.inputs - mpc._input_target)) ** 2)


def _breach(mpc: AbstractTrackingMPC, outputs: Float[Array, "horizon y"]) -> Float[Array, "y"]:
    lower, upper = both_bounds(mpc.y_min, mpc.y_max, outputs[0])
    return jnp.sum(jnp.maximum(jnp.maximum(lower - outputs, outputs - upper), 0), axis=0)


def _raise_charge(
    mpc: AbstractTrackingMPC, request: Request, charge: Array, now: _Iterate, promised: _Iterate, forces: Array
) -> Float[Array, "y"]:
    """What the line search charges for a unit of violation: just enough for the QP's step to lead down.

    At the full price, the slight breach made by a straight step along a curved limit would stall the search.
    """
    if mpc.y_min is None and mpc.y_max is None:
        return charge
    # The QP works with half of the cost. Any price above its multipliers would have given the same step.
    priced = mpc.violation_price is not None and not mpc.hard_output_limits
    price = 2 * (mpc._price() if priced else 2 * forces)
    paid = _cost(mpc, request, promised) - _cost(mpc, request, now)
    saved = price @ (_breach(mpc, now.outputs) - _breach(mpc, promised.outputs))
    share = jnp.where((paid > 0) & (saved > 0), jnp.minimum(2 * paid / saved, 1), 0)
    return jax.lax.stop_gradient(jnp.maximum(charge, share * price))


def _rounding(mpc: AbstractTrackingMPC, request: Request, point: _Iterate, charge: Array) -> Float[Array, ""]:
    """How much of the merit is rounding. A step lost in it is taken, or a converged plan would have no derivative."""
    eps, weights = jnp.finfo(charge.dtype).eps, mpc._weights
    blur = 32 * eps * jnp.max(jnp.abs(point.outputs) + jnp.abs(request.setpoint), axis=0)
    slope = weights.outputs**2 * (2 * jnp.abs(point.outputs - request.setpoint) + blur)
    total = jnp.sum(blur * (slope + charge)) + 16 * eps * _cost(mpc, request, point)
    total += 4 * eps * jnp.sum(weights.moves**2 * jnp.abs(point.inputs * _moves(request, point)))
    return jax.lax.stop_gradient(total)


def _verdict(statuses: Int[Array, "qps"], sizes: Float[Array, "qps"]) -> Int[Array, ""]:
    """The last QP's status. Its failure only ends the refinement early, unless no step was ever taken."""
    failed, moved = has_flag(statuses[-1], Status.PLANNER_FAILED), jnp.any(sizes > 0)
    status = jnp.where(moved, statuses[-1] & ~Status.PLANNER_FAILED.value, statuses[-1])
    return status | flag_if(jnp.where(moved, failed, ~failed), Status.NOT_CONVERGED)
