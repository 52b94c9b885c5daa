"""The interior-point iteration: Newton steps on a barrier problem whose μ falls whenever it is nearly solved.

A descent that stalls is followed by another from a different kind of start. The loops are nested so that the model's
second derivatives appear once in the trace.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmpc.numerics.nlp.line_search import Merit, empty_filter, moved, search
from jaxmpc.numerics.nlp.newton import Step, newton_step
from jaxmpc.numerics.nlp.problem import HARD, Barrier, Guess, Iterate, NLPSolution, Rows, TreeNLP, rounding
from jaxmpc.numerics.nlp.rows import breaches, multipliers
from jaxmpc.numerics.nlp.starting import barrier_unit, cost_size, first_iterate
from jaxmpc.support.pytrees import select, with_fields

# The starts, in the order in which they are tried. Without a guess the first is COLD.
WARM = 0  # the guess with its multipliers, and a small μ
RECENTRED = 1  # the last iterate, with a large μ
PENALIZED = 2  # the same with every broken row paid for, and a μ to match the penalties
RESTORED = 3  # the same with simulated states, so that every equation holds
COLD = 4  # the problem's own first guess
RESTORED_AGAIN = 5
ELSEWHERE = 6  # as COLD with another input, for a model that is not defined around the last one
_MOST_DESCENTS = 8
_DEARER = 1e4

_LEVELS = (1e-5, 1e-2, 1e-1, 1e-1, 1e-2, 1e-1, 1e-2)  # of the barrier, for each start
_PATIENCE = (3, 25, 40, 40, 25, 100, 25)  # short steps in a row


class _Search(NamedTuple):
    best: NLPSolution
    start: Int[Array, ""]  # of the next descent
    count: Int[Array, ""]
    emphasis: Float[Array, ""]  # multiplies the relative prices
    dearer: Bool[Array, ""]  # whether it has just been raised
    done: Bool[Array, ""]


class _Descent(NamedTuple):
    iterate: Iterate
    merit: Merit
    barrier: Barrier
    seen: Float[Array, "remembered 2"]
    least_damping: Float[Array, ""]
    last_damping: Float[Array, ""]
    short_steps: Int[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    usable: Bool[Array, ""]
    jammed: Bool[Array, ""]  # by limits that turn out to be broken, whose forces are far too large for μ


def minimize(problem: TreeNLP, guess: Guess, tolerance: float, most: int, real_time: bool) -> NLPSolution:
    """At most `most` iterations in all. In `real_time` the barrier carries on from where the guess left it."""
    tolerance, false = max(tolerance, 1000 * rounding(problem.root)), jnp.array(False)
    # Slightly off the cold input, which is often a point of symmetry where a maximum would pass for a solution.
    cold_u = jnp.broadcast_to(problem.u_cold + 1e-4 * problem.u_size, guess.u.shape)
    cold_x = jnp.broadcast_to(problem.root if problem.x_cold is None else problem.x_cold, guess.x.shape)
    missing = False if problem.x_cold is None else jnp.isnan(cold_x)
    cold = (jnp.where(missing, problem.root, cold_x), jnp.clip(cold_u, *problem.u_range))
    lower, upper = problem.u_range
    inward = jnp.where(upper - problem.u_cold >= problem.u_cold - lower, 0.5, -0.5) * problem.u_size

    def attempt(search: _Search) -> _Search:
        last, start, emphasis = search.best, search.start, search.emphasis
        x, u = select((start == COLD) | (start == ELSEWHERE), cold, (last.iterate.x, last.iterate.u))
        u = jnp.where(start == ELSEWHERE, jnp.clip(u + inward, lower, upper), u)
        warm, simulated = start == WARM, (start == RESTORED) | (start == RESTORED_AGAIN)
        size, penalized = cost_size(problem, x, u), simulated | (start == PENALIZED)
        level = jnp.maximum(jnp.array(_LEVELS, x.dtype)[start], jnp.where(warm & real_time, guess.barrier, 0))
        price = jnp.maximum(problem.price + emphasis * problem.relative_price * size, 1e-12 * size)
        priced = with_fields(problem, price=price)
        simulated |= missing & (start == COLD)
        first = first_iterate(priced, last.guess._replace(x=x, u=u, barrier=level), size, warm, simulated, penalized)
        may_jam = (start < PENALIZED) | (search.count == 0)

        def goes_on(now: _Descent) -> Bool[Array, ""]:
            stalled = (now.short_steps >= jnp.array(_PATIENCE, jnp.int32)[start]) | (now.jammed & may_jam)
            return now.usable & ~now.converged & (now.iterations < most) & ~stalled

        end = _descend(problem, first, size, tolerance, last.iterations, goes_on)
        point = end.iterate, multipliers(problem, end.iterate.rows, problem.tree.share[:, None]), end.barrier
        found = NLPSolution(*point, end.converged, end.usable, end.merit.accurate, end.iterations)
        # A limit whose price is left to the solver is to be kept if it can be. A higher price shows whether it can.
        breach, before = (_breach(problem, solution.iterate, tolerance) for solution in (found, last))
        in_vain = search.dearer & ~(end.converged & (breach < (1 - 100 * tolerance) * before))
        keep = (end.converged | (end.usable & ~last.converged)) & ~in_vain
        dearer = end.converged & (breach > 0) & ~in_vain & (emphasis < _DEARER**2) & (not real_time)
        # Prices and tolerances were set by the cost's size at the start. If that misled, they are set again.
        ratio = cost_size(problem, end.iterate.x, end.iterate.u) / size
        misled = end.converged & ((ratio < 1e-4) | ((ratio > 10) & (end.barrier.unit > 10 * size)))
        dearer &= ~misled
        following = jnp.where(end.usable | (start >= COLD), start + 1, COLD)
        following = jnp.where((following == ELSEWHERE) & (end.usable | last.usable), ELSEWHERE + 1, following)
        following = jnp.where(misled, RECENTRED, jnp.where(dearer | (end.jammed & may_jam), PENALIZED, following))
        done = (end.converged & ~misled & ~dearer) | in_vain | (following > ELSEWHERE) | (end.iterations >= most)
        best = select(keep, found, last)._replace(iterations=end.iterations)
        return _Search(best, following, search.count + 1, jnp.where(dearer, _DEARER, 1) * emphasis, dearer, done)

    start, ones = jnp.where(guess.barrier > 0, WARM, COLD).astype(jnp.int32), jnp.ones_like(guess.force)
    iterate = Iterate(*select(start == COLD, cold, guess[:2]), guess.costate, Rows(ones, ones, ones, ones))
    nothing = NLPSolution(
        iterate, guess.force, Barrier(guess.barrier, guess.barrier), false, false, ~false, jnp.int32(0)
    )
    first = _Search(nothing, start, jnp.int32(0), jnp.ones_like(guess.barrier), false, false)
    return jax.lax.while_loop(lambda search: ~search.done & (search.count < _MOST_DESCENTS), attempt, first).best


def _breach(problem: TreeNLP, iterate: Iterate, tolerance: float) -> Float[Array, ""]:
    """By how much the rows with a relative price are broken in all, the hard ones counting for more."""
    excess = breaches(problem, iterate.rows)
    broken = (excess > 10 * tolerance) & (problem.relative_price <= HARD)
    return jnp.dot(problem.tree.share, jnp.where(broken, excess, 0) @ problem.relative_price)


def _descend(
    problem: TreeNLP,
    first: tuple[Iterate, Merit, Barrier],
    size: Float[Array, ""],
    tolerance: float,
    spent: Int[Array, ""],
    goes_on: Callable[[_Descent], Bool[Array, ""]],
) -> _Descent:
    _, merit, barrier = first
    final_level, ceiling = 1e-3 * tolerance, 1e3 * jnp.maximum(1, merit.infeasibility)

    def iteration(now: _Descent) -> _Descent:
        barrier = now.barrier
        step = newton_step(problem, now.iterate, barrier, now.least_damping, now.last_damping)
        length, merit, seen = search(problem, now.iterate, now.merit, step, barrier, now.seen, ceiling)
        taken, full = length > 0, jnp.minimum(length, step.dual)
        iterate, merit = select(taken, (moved(problem, now.iterate, step.change, length, step.dual), merit), now[:2])

        converged = (barrier.level <= final_level) & (full > 0.9) & (merit.worst <= tolerance)
        converged &= _is_negligible(problem, step, barrier, tolerance)
        centred = (full > 0.5) & (merit.worst <= jnp.maximum(jnp.sqrt(barrier.level), tolerance))
        centred &= step.decrement <= problem.tree.horizon * jnp.maximum(1e3 * barrier.mu, tolerance * barrier.unit)
        lower = jnp.maximum(
            final_level, barrier.level * jnp.minimum(jnp.where(full > 0.9, jnp.sqrt(barrier.level), 1), 0.1)
        )
        unit = barrier_unit(problem, size, multipliers(problem, iterate.rows, problem.tree.share[:, None]))
        falls = centred & (barrier.level > final_level)
        level, outgrown = jnp.where(falls, lower, barrier.level), unit > 10 * barrier.unit
        changes = (falls | outgrown) & ~converged

        # A step that the line search cuts short was too bold: damp the next, as a trust region would.
        cut = length < 0.1 * step.primal
        bolder = jnp.where(now.least_damping > 1e-7, now.least_damping / 10, 0)
        least = jnp.where(length < step.primal, now.least_damping, bolder)
        return _Descent(
            iterate=iterate,
            merit=merit,
            barrier=select(changes, Barrier(level, unit), barrier),
            seen=jnp.where(changes | ~taken, jnp.inf, seen),
            least_damping=jnp.where(cut, jnp.maximum(10 * step.damping, 1e-4), least),
            last_damping=jnp.where(step.damping > 0, step.damping, now.last_damping),
            short_steps=jnp.where(length < 0.1, now.short_steps + jnp.where(taken, 1, 5), 0).astype(jnp.int32),
            iterations=now.iterations + 1,
            converged=converged,
            usable=step.usable,
            jammed=outgrown & (length < 0.1),
        )

    zero, usable = jnp.zeros_like(size), jnp.isfinite(merit.value(barrier) + merit.infeasibility)
    start = _Descent(*first, empty_filter(size), zero, zero, jnp.int32(0), spent, zero > 0, usable, zero > 0)
    return jax.lax.while_loop(goes_on, iteration, start)


def _is_negligible(problem: TreeNLP, step: Step, barrier: Barrier, tolerance: float) -> Bool[Array, ""]:
    """Whether a Newton step is so short that what is left after it is within the tolerance."""
    fall = step.decrement * (1 + step.damping) / barrier.unit  # damping shortens a step without the goal being near
    longest = jnp.max(jnp.max(jnp.abs(step.change.u), axis=0) / problem.u_size)
    short = (longest <= 100 * tolerance) & (fall <= 100 * tolerance) & (step.damping == 0)
    return short | (fall <= 1e-4 * tolerance)
