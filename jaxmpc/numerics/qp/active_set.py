"""A dual active-set method (Goldfarb and Idnani 1983) in arrays of fixed shape.

It starts at the unconstrained optimum and pushes one violated row at a time to its bound, dropping rows whose
multipliers reach zero on the way. A soft row needs no slack variable: its price is an upper bound on its multiplier,
and a row that reaches it leaves the working set and goes on pushing with that constant force.

No JAX library has such a solver; benchmarks/qp_solvers.py measures it against the interior-point one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxmpc.numerics.qp.problem import Projection, QPResult, QPSolution
from jaxmpc.support.pytrees import select


class _WorkingSet(NamedTuple):
    """Up to n independent rows N, one in each slot."""

    row: Int[Array, "n"]
    side: Float[Array, "n"]  # +1 at the upper bound, −1 at the lower, 0 in an empty slot
    force: Float[Array, "n"]  # the multiplier's magnitude
    price: Float[Array, "n"]
    pseudoinverse: Float[Array, "n n"]  # (N Nᵀ)⁻¹ N
    projector: Float[Array, "n n"]  # onto the null space of N


class _Entering(NamedTuple):
    """The row that is being pushed to a bound."""

    row: Int[Array, ""]
    side: Float[Array, ""]
    direction: Float[Array, ""]  # the sign of the multiplier's change
    travelled: Float[Array, ""]
    exists: Bool[Array, ""]


class _State(NamedTuple):
    x: Float[Array, "n"]
    reach: Float[Array, ""]  # the largest |x| so far, which sets the rounding error
    working: _WorkingSet
    held: Bool[Array, "m"]  # in the working set
    implied: Bool[Array, "m"]  # met to rounding error because the working set is
    broken: Float[Array, "m"]  # the side on which a soft row pays its price
    entering: _Entering
    infeasible: Bool[Array, ""]
    iterations: Int[Array, ""]


def solve_active_set(problem: Projection, guess: Int[Array, "m"]) -> QPSolution:
    """Rows that are nonzero in `guess` enter first, which saves adding and dropping the wrong ones."""
    m, n = problem.rows.shape
    dtype = problem.origin.dtype
    zero, no, unused = jnp.zeros((), dtype), jnp.array(False), jnp.zeros(n, dtype)
    state = _State(
        x=problem.origin,
        reach=jnp.max(jnp.abs(problem.origin)),
        working=_WorkingSet(
            jnp.zeros(n, jnp.int32), unused, unused, unused, jnp.zeros((n, n), dtype), jnp.eye(n, dtype=dtype)
        ),
        held=jnp.zeros(m, bool),
        implied=jnp.zeros(m, bool),
        broken=jnp.zeros(m, dtype),
        entering=_Entering(jnp.int32(0), zero, zero, zero, no),
        infeasible=no,
        iterations=jnp.int32(0),
    )
    state = jax.lax.while_loop(
        lambda s: s.entering.exists & ~s.infeasible & (s.iterations < 10 * (m + n)),
        lambda s: _iterate(problem, guess, s),
        state._replace(entering=_most_violated(problem, guess, state)),
    )

    working = state.working
    slots = (working.row[:, None] == jnp.arange(m, dtype=jnp.int32)) & (working.side != 0)[:, None]
    binding = jnp.sum(jnp.where(slots, working.side[:, None], 0), axis=0)
    force = jnp.sum(jnp.where(slots, working.force[:, None], 0), axis=0)
    multipliers = binding * force + state.broken * jnp.where(state.broken != 0, problem.price, 0)
    # One step of refinement puts x back on the binding rows, after the rounding of the rank-one updates.
    miss = problem.rows @ state.x - jnp.where(binding > 0, problem.upper, problem.lower)
    x = state.x - working.pseudoinverse.T @ jnp.sum(jnp.where(slots, miss, 0), axis=1)
    unfinished = jnp.where(state.entering.exists, QPResult.FAILED.value, QPResult.SOLVED.value)
    result = jnp.where(state.infeasible, QPResult.INFEASIBLE.value, unfinished).astype(jnp.int32)
    return QPSolution(x, multipliers, binding.astype(jnp.int32), result, state.iterations)


def _most_violated(problem: Projection, guess: Int[Array, "m"], state: _State) -> _Entering:
    """A broken soft row counts as violated when it is no longer broken."""
    value = problem.rows @ state.x
    above, below = value - problem.upper, problem.lower - value
    excess = jnp.where(state.broken > 0, -above, jnp.where(state.broken < 0, -below, jnp.maximum(above, below)))
    violated = (excess > 32 * jnp.finfo(value.dtype).eps * state.reach) & ~state.held & ~state.implied
    score = jnp.where(violated, jnp.where(guess != 0, 1e6 * excess, excess), -1)
    row = jnp.argmax(score).astype(jnp.int32)
    broken = _at(state.broken, row)
    side = jnp.where(broken != 0, broken, jnp.where(_at(above, row) > 0, 1, -1))
    return _Entering(row, side, jnp.where(broken != 0, -side, side), jnp.zeros_like(side), jnp.any(violated))


def _iterate(problem: Projection, guess: Int[Array, "m"], state: _State) -> _State:
    m, n = problem.rows.shape
    eps = jnp.finfo(state.x.dtype).eps
    working, entering = state.working, state.entering
    normal, price = _at(problem.rows, entering.row), _at(problem.price, entering.row)
    bound = jnp.where(entering.side > 0, _at(problem.upper, entering.row), _at(problem.lower, entering.row))
    gap = entering.direction * (normal @ state.x - bound)

    # How x and the working forces change for each unit of the entering multiplier. Projecting twice keeps x's
    # direction accurate when the row nearly depends on the working set.
    once = working.projector @ normal
    motion = jax.lax.cond(once @ once < 1e-3, lambda: working.projector @ once, lambda: once)
    overlap = working.pseudoinverse @ normal
    rate = -entering.direction * working.side * overlap
    length = motion @ motion
    independent = length > eps**1.25
    rounding = 8 * eps**0.75 * jnp.max(jnp.abs(state.x)) + 64 * eps * state.reach
    implied = ~independent & (gap <= rounding * (1 + jnp.sum(jnp.abs(overlap)))) & (entering.travelled == 0)

    # The step ends when the row reaches its bound, a working force reaches a limit, or the row's own force does.
    to_bound = jnp.where(independent, jnp.maximum(gap, 0) / length, jnp.inf)
    room = jnp.maximum(jnp.where(rate < 0, working.force, working.price - working.force), 0)
    to_limits = jnp.where(jnp.abs(rate) > eps**0.75, room / jnp.abs(rate), jnp.inf)
    leaving = jnp.argmin(to_limits).astype(jnp.int32)
    to_limit, to_price = _at(to_limits, leaving), price - entering.travelled
    step = jnp.minimum(to_bound, jnp.minimum(to_limit, to_price))
    infeasible = ~implied & ~(step < jnp.inf)
    moves = ~implied & ~infeasible
    adds = moves & (to_bound <= step)
    drops = moves & ~adds & (to_limit <= step)
    flips = moves & ~adds & ~drops
    step = jnp.where(moves, step, 0)
    x = state.x - jnp.where(independent, entering.direction * step, 0) * motion
    travelled = entering.travelled + step

    # Adding and dropping are both a rank-one update, along `motion` or along the leaving row of the pseudoinverse.
    freed = _at(working.pseudoinverse, leaving)
    axis = jnp.where(adds, motion, freed)
    scaled = jnp.where(adds | drops, 1 / (axis @ axis), 0) * axis
    slot = jnp.arange(n, dtype=jnp.int32) == jnp.where(adds, jnp.argmin(jnp.abs(working.side)), leaving)
    filled, emptied = slot & adds, slot & drops
    shares = jax.lax.cond(adds, lambda: overlap - filled, lambda: working.pseudoinverse @ freed)
    own_force = jnp.where(entering.side == entering.direction, travelled, price - travelled)
    updated = _WorkingSet(
        row=jnp.where(filled, entering.row, working.row),
        side=jnp.where(filled, entering.side, jnp.where(emptied, 0, working.side)),
        force=jnp.where(filled, own_force, working.force + step * rate),
        price=jnp.where(filled, price, working.price),
        pseudoinverse=working.pseudoinverse - jnp.outer(shares, scaled),
        projector=working.projector + jnp.outer(jnp.where(adds, -scaled, scaled), axis),
    )

    changed = jnp.arange(m, dtype=jnp.int32) == jnp.where(drops, _at(working.row, leaving), entering.row)
    pays = jnp.where(drops, _at(rate, leaving) > 0, flips & (entering.side == entering.direction))
    paying_side = jnp.where(pays, jnp.where(drops, _at(working.side, leaving), entering.side), 0)
    state = _State(
        x=x,
        reach=jnp.maximum(state.reach, jnp.max(jnp.abs(x))),
        working=updated,
        held=jnp.where(changed, adds, state.held),
        implied=(state.implied | (changed & implied)) & ~drops,
        broken=jnp.where(changed & moves, paying_side, state.broken),
        entering=entering._replace(travelled=travelled),
        infeasible=infeasible,
        iterations=state.iterations + 1,
    )
    return state._replace(entering=select(drops, state.entering, _most_violated(problem, guess, state)))


def _at(array: Array, index: Int[Array, ""]) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
