"""A descent that stalls is followed by another, from a different kind of start."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmpc.numerics.nlp.interior_point import Descent, descend, final_level
from jaxmpc.numerics.nlp.problem import HARD, Barrier, Guess, Iterate, NLPSolution, Rows, TreeNLP, rounding
from jaxmpc.numerics.nlp.rows import breaches, multipliers
from jaxmpc.numerics.nlp.starting import cost_size, first_iterate
from jaxmpc.support.pytrees import select, with_fields

# The starts, in the order in which they are tried. Without a guess the first is COLD.
BOLD = 0  # the guess with its multipliers, and the final μ
WARM = 1  # the same guess again, with a small μ
RECENTRED = 2  # the last iterate, with a large μ
PENALIZED = 3  # the same with every broken row paid for, and a μ to match the penalties
RESTORED = 4  # the same with simulated states, so that every equation holds
COLD = 5  # the problem's own first guess
RESTORED_AGAIN = 6
ELSEWHERE = 7  # as COLD with another input, for a model that is not defined around the last one
_MOST_DESCENTS, _MOST_BOLD_STEPS = 9, 20
_DEARER = 1e4

_LEVELS = (0, 1e-3, 1e-2, 1e-1, 1e-1, 1e-2, 1e-1, 1e-2)  # of the barrier, for each start
_NEAR_LEVEL = 1e-5  # for WARM, unless a bold descent has shown the guess to be far off
_PATIENCE = (5, 3, 25, 40, 40, 25, 100, 25)  # with poor steps


class _Search(NamedTuple):
    best: NLPSolution
    start: Int[Array, ""]  # of the next descent
    count: Int[Array, ""]
    emphasis: Float[Array, ""]  # multiplies the relative prices
    dearer: Bool[Array, ""]  # whether it has just been raised
    done: Bool[Array, ""]


def minimize(problem: TreeNLP, guess: Guess, tolerance: float, most: int, real_time: bool) -> NLPSolution:
    """At most `most` iterations in all. In `real_time` the barrier carries on from where the guess left it."""
    tolerance, false = max(tolerance, 1000 * rounding(problem.root)), jnp.array(False)
    # Bold and thrifty steps are cheap but many, and may be in vain. Where iterations are scarce, each must count.
    scarce = real_time or most < 2 * _MOST_BOLD_STEPS or not problem.bold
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
        bold, warm, simulated = start == BOLD, start <= WARM, (start == RESTORED) | (start == RESTORED_AGAIN)
        size, penalized = cost_size(problem, x, u), simulated | (start == PENALIZED)
        level = jnp.where(warm & scarce, _NEAR_LEVEL, jnp.array(_LEVELS, x.dtype)[start])
        level = jnp.maximum(jnp.maximum(level, jnp.where(warm & real_time, guess.barrier, 0)), final_level(tolerance))
        price = jnp.maximum(problem.price + emphasis * problem.relative_price * size, 1e-12 * size)
        priced = with_fields(problem, price=price)
        simulated |= missing & (start == COLD)
        first = first_iterate(
            priced, last.guess._replace(x=x, u=u, barrier=level), size, bold, warm, simulated, penalized
        )
        may_jam = (start < PENALIZED) | (search.count == 0)
        thrifty = (start <= PENALIZED) & (guess.barrier > 0) & (not scarce)  # only near a solution
        allowed = jnp.where(bold, _MOST_BOLD_STEPS, most)

        def goes_on(now: Descent) -> Bool[Array, ""]:
            stalled = (now.poor_steps >= jnp.array(_PATIENCE, jnp.int32)[start]) | (now.jammed & may_jam)
            return now.usable & ~now.converged & (now.iterations < allowed) & ~stalled

        end = descend(priced, first, size, tolerance, last.iterations, bold, thrifty, goes_on)
        point = end.iterate, multipliers(problem, end.iterate.rows, problem.tree.share[:, None]), end.barrier
        found = NLPSolution(*point, end.converged, end.usable, end.merit.accurate, end.iterations)
        # A limit whose price is left to the solver is to be kept if it can be. A higher price shows whether it can.
        breach, before = (_breach(problem, solution.iterate, tolerance) for solution in (found, last))
        in_vain = search.dearer & ~(end.converged & (breach < (1 - 100 * tolerance) * before))
        keep = (end.converged | (end.usable & ~last.converged & ~bold)) & ~in_vain
        dearer = end.converged & (breach > 0) & ~in_vain & (emphasis < _DEARER**2) & (not real_time)
        # Prices and tolerances were set by the cost's size at the start. If that misled, they are set again.
        ratio = cost_size(problem, end.iterate.x, end.iterate.u) / size
        misled = end.converged & ((ratio < 1e-4) | ((ratio > 10) & (end.barrier.unit > 10 * size)))
        dearer &= ~misled
        following = jnp.where(end.usable | (start >= COLD), start + 1, COLD)
        following = jnp.where((following == ELSEWHERE) & (end.usable | last.usable), ELSEWHERE + 1, following)
        following = jnp.where(misled, RECENTRED, jnp.where(dearer | (end.jammed & may_jam), PENALIZED, following))
        following = jnp.where(bold & ~end.converged, WARM, following)
        done = (end.converged & ~misled & ~dearer) | in_vain | (following > ELSEWHERE) | (end.iterations >= most)
        best = select(keep, found, last)._replace(iterations=end.iterations)
        return _Search(best, following, search.count + 1, jnp.where(dearer, _DEARER, 1) * emphasis, dearer, done)

    start = jnp.where(guess.barrier > 0, WARM if scarce else BOLD, COLD).astype(jnp.int32)
    ones = jnp.ones_like(guess.force)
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
