"""Iterative refinement of a plan (Lee & Ricker 1994, §2.5): Gauss–Newton steps with a line search."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmpc.models.base import Estimate
from jaxmpc.planners.base import Plan, Request, both_bounds
from jaxmpc.planners.tracking.base import AbstractTrackingMPC
from jaxmpc.planners.tracking.prediction import accumulation, predict_along, simulate_outputs
from jaxmpc.support.pytrees import select
from jaxmpc.support.status import Status, flag_if, has_flag

_MOST_HALVINGS = 16
_PROMISE_KEPT = 0.25  # the share of the QP's predicted improvement that a step must deliver
_HARD_EMPHASIS = 1e6  # how far above `violation_price` the line search may price a hard limit


class Refinement(NamedTuple):
    """`info.details`, with one entry for each QP. The plan has converged when `change` is negligible."""

    cost: Float[Array, "qps"]  # eq. 54 on the nonlinear model, after the step
    change: Float[Array, "qps"]  # the largest scaled change of a move that the QP asked for
    step_size: Float[Array, "qps"]  # the share of it that was taken


class _Iterate(NamedTuple):
    moves: Float[Array, "n"]
    outputs: Float[Array, "horizon y"]


def refine(
    mpc: AbstractTrackingMPC, state: Array, estimate: Estimate, request: Request, refinements: int, exact: bool
) -> tuple[Array, Plan]:
    """Solve the QP about the held input, then `refinements` more times about the best plan so far.

    Every iteration runs, converged or not, so that the plan's derivatives converge along with it.
    """
    model, last = mpc.model, request.u
    reach = accumulation(mpc.offsets, mpc.horizon, len(last))

    def simulate(moves: Array) -> tuple[Array, Bool[Array, ""]]:
        return simulate_outputs(model, estimate, last + reach @ moves, request.d)

    def iterate(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, Array, Array], tuple[Array, ...]]:
        state, moves, emphasis = carry
        along, accurate = predict_along(model, estimate, last + reach @ moves, request.d, mpc.offsets, exact)
        prediction = along._replace(free=along.free - along.forced @ moves)
        next_state, target, plan = mpc.optimize(state, mpc.cost(prediction, request), prediction, last)
        solved = ~has_flag(plan.status, Status.PLANNER_FAILED)
        now, promised = _Iterate(moves, along.free), _Iterate(target, plan.outputs)
        emphasis = _raise_emphasis(mpc, request, emphasis, now, promised, plan.status)

        def merit(point: _Iterate) -> Float[Array, ""]:
            return jax.lax.stop_gradient(_cost(mpc, request, point) + emphasis * _penalty(mpc, point.outputs))

        ceiling = merit(now) + _rounding(mpc, request, now, emphasis)
        gain = jnp.maximum(merit(now) - merit(promised), 0)

        def search(progress: tuple[Array, Array]) -> tuple[Array, Array]:
            size = progress[0] / 2
            trial = moves + size * (target - moves)
            return size, merit(_Iterate(trial, simulate(trial)[0])) <= ceiling - _PROMISE_KEPT * size * gain

        size, accepted = jax.lax.while_loop(
            lambda progress: solved & ~progress[1] & (progress[0] > 0.5**_MOST_HALVINGS),
            search,
            (jnp.array(2, moves.dtype), jnp.array(False)),
        )
        stepped = jnp.where(accepted, moves + size * (target - moves), moves)
        change = jnp.max(jnp.abs(target - moves).reshape(-1, len(last)) / model.u_scale)
        status = plan.status | flag_if(~accurate, Status.STEP_TOO_LONG)
        record = (_cost(mpc, request, now), change, jnp.where(accepted, size, 0), status, plan.iterations)
        return (select(solved, next_state, state), stepped, emphasis), record

    # Input limits are linear, so from a start that keeps them every shortened step keeps them too.
    start = jnp.pad(_into_limits(mpc, last) - last, (0, reach.shape[-1] - len(last)))
    carry = (state, start, jnp.zeros((), last.dtype))
    (state, moves, _), (costs, changes, sizes, statuses, counts) = jax.lax.scan(iterate, carry, length=refinements + 1)
    outputs, accurate = simulate(moves)
    costs = jnp.append(costs[1:], _cost(mpc, request, _Iterate(moves, outputs)))
    status = _verdict(statuses, sizes) | flag_if(~accurate, Status.STEP_TOO_LONG)
    details = Refinement(costs, changes, sizes)
    return state, Plan(last + reach @ moves, outputs, mpc._violation(outputs), status, jnp.sum(counts), details)


def _into_limits(mpc: AbstractTrackingMPC, u: Float[Array, "u"]) -> Float[Array, "u"]:
    lower, upper = both_bounds(mpc.u_min, mpc.u_max, u)
    return jnp.where(u < lower, lower, jnp.where(u > upper, upper, u))


def _cost(mpc: AbstractTrackingMPC, request: Request, point: _Iterate) -> Float[Array, ""]:
    """Eq. 54."""
    model, inputs = mpc.model, len(request.u)
    total = jnp.sum((mpc.output_weight / model.y_scale * (point.outputs - request.setpoint)) ** 2)
    total += jnp.sum((mpc.move_weight / model.u_scale * point.moves.reshape(-1, inputs)) ** 2)
    if mpc.input_weight is None:
        return total
    u = request.u + accumulation(mpc.offsets, mpc.horizon, inputs) @ point.moves
    target = model.u0 if mpc.input_target is None else mpc.input_target
    return total + jnp.sum((mpc.input_weight / model.u_scale * (u - target)) ** 2)


def _price(mpc: AbstractTrackingMPC, outputs: Float[Array, "horizon y"]) -> Float[Array, "horizon y"]:
    """What eq. 54 gains for each unit by which an output breaks a limit; the QP works with half of both."""
    price = mpc._bounds(outputs, mpc.model.u0)[2]
    return 2 * price.reshape(outputs.shape) if len(price) else jnp.zeros_like(outputs)


def _penalty(mpc: AbstractTrackingMPC, outputs: Float[Array, "horizon y"]) -> Float[Array, ""]:
    lower, upper = both_bounds(mpc.y_min, mpc.y_max, outputs[0])
    return jnp.sum(_price(mpc, outputs) * jnp.maximum(jnp.maximum(lower - outputs, outputs - upper), 0))


def _raise_emphasis(
    mpc: AbstractTrackingMPC, request: Request, emphasis: Array, now: _Iterate, promised: _Iterate, status: Array
) -> Float[Array, ""]:
    """The share of the violation's price that the line search charges: just enough for the QP's step to lead down.

    At the full price, the slight breach made by a straight step along a curved limit would stall the search.
    """
    if mpc.y_min is None and mpc.y_max is None:
        return emphasis
    paid = _cost(mpc, request, promised) - _cost(mpc, request, now)
    saved = _penalty(mpc, now.outputs) - _penalty(mpc, promised.outputs)
    needed = jnp.where((paid > 0) & (saved > 0), 2 * paid / saved, 0)
    most = jnp.where(mpc.hard_output_limits & ~has_flag(status, Status.INFEASIBLE), _HARD_EMPHASIS, 1)
    return jax.lax.stop_gradient(jnp.minimum(jnp.maximum(emphasis, needed), most))


def _rounding(mpc: AbstractTrackingMPC, request: Request, point: _Iterate, emphasis: Array) -> Float[Array, ""]:
    """How much of the merit is rounding. A step lost in it is taken, or a converged plan would have no derivative."""
    scale, eps = mpc.model.y_scale, jnp.finfo(point.moves.dtype).eps
    blur = 16 * eps * (jnp.abs(point.outputs) + scale)
    slope = (mpc.output_weight / scale) ** 2 * (2 * jnp.abs(point.outputs - request.setpoint) + blur)
    total = jnp.sum(blur * (slope + emphasis * _price(mpc, point.outputs))) + 16 * eps * _cost(mpc, request, point)
    return jax.lax.stop_gradient(total)


def _verdict(statuses: Int[Array, "qps"], sizes: Float[Array, "qps"]) -> Int[Array, ""]:
    """The last QP's status. Its failure only ends the refinement early, unless no step was ever taken."""
    failed, moved = has_flag(statuses[-1], Status.PLANNER_FAILED), jnp.any(sizes > 0)
    status = jnp.where(moved, statuses[-1] & ~Status.PLANNER_FAILED.value, statuses[-1])
    return status | flag_if(jnp.where(moved, failed, ~failed), Status.NOT_CONVERGED)
