"""The one entry to the QP solvers, and the derivative rule that they share."""

import functools
from typing import Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxmpc.numerics.linalg import whitener
from jaxmpc.numerics.qp.active_set import solve_active_set
from jaxmpc.numerics.qp.interior_point import solve_interior_point
from jaxmpc.numerics.qp.kkt import project_onto_binding
from jaxmpc.numerics.qp.problem import QP, Projection, QPResult, QPSolution, is_optimal

QPSolverName = Literal["auto", "active_set", "qpax"]


def check_solver_name(name: QPSolverName) -> QPSolverName:
    if name not in get_args(QPSolverName):
        raise ValueError(f"`qp_solver` is {name!r}; choose one of {', '.join(map(repr, get_args(QPSolverName)))}.")
    return name


def solve_qp(qp: QP, guess: Int[Array, "m"] | None = None, solver: QPSolverName = "auto") -> QPSolution:
    """Solve a convex QP. `guess` is the `binding` of a similar problem.

    Derivatives, forward and reverse, are those of the solution with its binding rows held binding.
    """
    if check_solver_name(solver) == "auto":
        solver = "active_set"  # benchmarks/qp_solvers.py finds no size at which qpax is quicker
    return _solve(solver, qp, jnp.zeros(len(qp.rows), jnp.int32) if guess is None else guess)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve(solver: str, qp: QP, guess: Int[Array, "m"]) -> QPSolution:
    w = whitener(qp.hessian, "stiffen")
    origin = -(w @ qp.gradient)
    z = w.T @ origin
    result = jnp.where(jnp.all(jnp.isfinite(z)), QPResult.SOLVED.value, QPResult.FAILED.value).astype(jnp.int32)
    free = QPSolution(z, jnp.zeros_like(qp.lower), jnp.zeros_like(guess), result, jnp.int32(0))
    if len(qp.rows) == 0:
        return free
    value = qp.rows @ z
    within = jnp.all((qp.lower <= value) & (value <= qp.upper))
    return jax.lax.cond(within, lambda: free, lambda: _solve_constrained(solver, qp, w, origin, guess))


def _solve_constrained(
    solver: str, qp: QP, w: Float[Array, "n n"], origin: Float[Array, "n"], guess: Int[Array, "m"]
) -> QPSolution:
    rows = qp.rows @ w.T
    length = jnp.sqrt(jnp.sum(rows * rows, axis=1))
    length = jnp.where(length > 0, length, 1)
    shrink = 1 / length
    price = jnp.concatenate([np.full(len(rows) - len(qp.price), np.inf, rows.dtype), qp.price]) * length
    problem = Projection(origin, rows * shrink[:, None], qp.lower * shrink, qp.upper * shrink, price)

    if solver == "active_set":
        solution = solve_active_set(problem, guess)
    else:
        # An interior point cannot prove infeasibility and can misjudge a degenerate row: the active set then finishes.
        first = solve_interior_point(problem, len(qp.price))
        solution = jax.lax.cond(is_optimal(problem, first), lambda: first, lambda: solve_active_set(problem, guess))

    wrong = (solution.result == QPResult.SOLVED.value) & ~is_optimal(problem, solution)
    empty = jnp.any((qp.lower > qp.upper) | (qp.lower == jnp.inf) | (qp.upper == -jnp.inf))
    result = jnp.where(empty, QPResult.INFEASIBLE.value, jnp.where(wrong, QPResult.FAILED.value, solution.result))
    return solution._replace(z=w.T @ solution.z, multipliers=solution.multipliers * shrink, result=result)


@_solve.defjvp
def _solve_jvp(solver: str, primals: tuple[QP, Array], tangents: tuple[QP, Array]) -> tuple[QPSolution, QPSolution]:
    """Differentiate  H z + g + Aᵀλ = 0,  A z = bound on binding rows,  λ = ±price on broken ones."""
    (qp, guess), (d, _) = primals, tangents
    solution = _solve(solver, qp, guess)
    z, multipliers, binding = solution.z, solution.multipliers, solution.binding
    w = whitener(qp.hessian, "stiffen")
    d_price = jnp.concatenate([jnp.zeros(len(qp.rows) - len(qp.price), z.dtype), d.price])
    d_paid = jnp.where(binding == 0, jnp.sign(multipliers), 0) * d_price
    dx = -(w @ (d.hessian @ z + d.gradient + d.rows.T @ multipliers + qp.rows.T @ d_paid))
    d_forces = jnp.zeros_like(multipliers)
    if len(qp.rows):
        targets = jnp.where(binding > 0, d.upper, d.lower) - d.rows @ z
        dx, d_forces = project_onto_binding(qp.rows @ w.T, binding != 0, dx, targets)
    constant = jax.tree.map(lambda leaf: np.zeros(leaf.shape, jax.dtypes.float0), solution)
    return solution, constant._replace(z=w.T @ dx, multipliers=d_forces + d_paid)
