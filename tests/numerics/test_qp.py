"""Every QP solver against DAQP, on seeded families of awkward problems."""

import daqp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.common import assert_gradient_matches_differences

from jaxmpc.compiler.programs import compiled
from jaxmpc.numerics.qp import QP, Dynamics, QPResult, Signals, Softness, StageQP, solve_qp
from jaxmpc.numerics.qp.interior_point import solve_interior_point
from jaxmpc.numerics.qp.problem import Projection, is_optimal

N, M, TRIALS = 6, 14, 150
SOLVERS = ["active_set", "qpax", "riccati"]
NO_GUESS, HARD = np.zeros(M, np.int32), np.zeros(0)


def solved(qp, guess, solver):
    """For "riccati" as a single stage, whose inputs are the variables and whose outputs are the rows."""
    if solver != "riccati":
        return solve_qp(qp, guess, solver)
    n, hard, boxed = len(qp.gradient), len(qp.lower) - len(qp.price), qp.rows is None
    rows = jnp.eye(n) if boxed else qp.rows
    zeros = Signals(jnp.zeros((1, n)), jnp.zeros((1, n)), jnp.zeros((1, len(rows))))
    bounds = [Signals(b[None], None, None) if boxed else Signals(None, None, b[None]) for b in (qp.lower, qp.upper)]
    price = jnp.concatenate([jnp.full(hard, 1e7), qp.price])
    cost = jnp.pad(qp.hessian, (0, n)), jnp.pad(qp.gradient, (0, n))
    dynamics = Dynamics(jnp.zeros((n, n)), jnp.eye(n), rows)
    stage = StageQP(dynamics, jnp.zeros((1, n)), jnp.ones(1, np.int32), zeros, zeros, zeros, *bounds, price, *cost)
    found = solve_qp(stage, guess[None], softness=Softness() if len(qp.price) else Softness(True, len(rows)))
    broken = jnp.any(jnp.abs(found.guess[0, :hard]) == 2) | qp.is_empty()
    result = jnp.where(broken, QPResult.INFEASIBLE.value, found.result)
    return found._replace(
        z=found.z.states[0], multipliers=found.multipliers[0], binding=found.binding[0], result=result
    )


solve = compiled(solved)


def random_problem(rng, kind="plain"):
    root, rows, inside = rng.normal(size=(N, N)), rng.normal(size=(M, N)), rng.normal(size=N)
    below, above = rng.uniform(0.05, 1.5, (2, M))
    if kind == "duplicate":
        rows[7:] = rows[:7] * rng.choice([1.0, -2.0], (7, 1))
        below[7:10], above[7:10] = below[:3], above[:3]
    if kind == "degenerate":  # more rows meet at a corner than there are variables
        above[:10], rows[13], rows[9] = 0, 0, rows[0] + rows[1]
    if kind == "equality":
        below[:3] = above[:3] = 0
    if kind == "infinite":
        below[rng.random(M) < 0.5], above[rng.random(M) < 0.3], above[0] = np.inf, np.inf, 1e12
    hessian = root @ root.T + 0.1 * np.eye(N)
    if kind == "ill_conditioned":
        basis = np.linalg.qr(root)[0]
        hessian = basis * np.geomspace(1e-6, 10, N) @ basis.T
    return QP(hessian, 8 * rng.normal(size=N), rows, rows @ inside - below, rows @ inside + above, HARD)


def by_daqp(qp):
    bounds = (np.clip(bound, -1e30, 1e30) for bound in (qp.upper, qp.lower))
    z, _, flag, _ = daqp.solve(
        qp.hessian, qp.gradient, qp.rows, *bounds, np.zeros(len(qp.rows), np.int32), primal_tol=1e-10
    )
    return np.array(z), flag


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["plain", "duplicate", "degenerate", "equality", "infinite", "ill_conditioned"])
def test_matches_daqp(solver, kind):
    rng, compared = np.random.default_rng(0), 0
    for _ in range(TRIALS):
        qp = random_problem(rng, kind)
        solution, (expected, flag) = solve(qp, rng.integers(-1, 2, M, np.int32), solver), by_daqp(qp)
        assert solution.result == QPResult.SOLVED
        if flag == 1:
            compared += 1
            np.testing.assert_allclose(solution.z, expected, atol=1e-6, rtol=1e-6)
    assert compared > 0.9 * TRIALS


@pytest.mark.parametrize("solver", SOLVERS)
def test_units_change_nothing(solver):
    rng = np.random.default_rng(1)
    for _ in range(TRIALS):
        qp = random_problem(rng)
        cost, unit, row = 10.0 ** rng.uniform(-8, 8), 10.0 ** rng.uniform(-5, 5, N), 10.0 ** rng.uniform(-6, 6, M)
        objective = cost * unit[:, None] * qp.hessian * unit, cost * unit * qp.gradient
        solution = solve(
            QP(*objective, row[:, None] * qp.rows * unit, row * qp.lower, row * qp.upper, HARD), NO_GUESS, solver
        )
        assert solution.result == QPResult.SOLVED
        np.testing.assert_allclose(unit * solution.z, by_daqp(qp)[0], atol=1e-7)


@pytest.mark.parametrize("solver", SOLVERS)
def test_infeasible_exactly_when_daqp_says_so(solver):
    rng, verdicts = np.random.default_rng(2), []
    for _ in range(TRIALS):
        qp, shift = random_problem(rng), rng.normal(size=M) * rng.uniform(0, 2)
        qp = qp._replace(lower=qp.lower + shift, upper=qp.upper + shift)
        verdicts.append(by_daqp(qp)[1])
        assert solve(qp, NO_GUESS, solver).result == {1: QPResult.SOLVED, -1: QPResult.INFEASIBLE}[verdicts[-1]]
    assert 30 < verdicts.count(-1) < TRIALS - 30
    for spoiled in ({"upper": np.full(M, -np.inf)}, {"lower": qp.upper + 1}):
        assert solve(qp._replace(**spoiled), NO_GUESS, solver).result == QPResult.INFEASIBLE
    for field in ("hessian", "gradient", "rows", "upper"):
        spoiled = random_problem(rng)
        getattr(spoiled, field).flat[0] = np.nan
        assert solve(spoiled, NO_GUESS, solver).result != QPResult.SOLVED


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("kind", ["plain", "duplicate"])
@pytest.mark.slow
def test_soft_rows_match_slack_variables(solver, kind):
    rng, soft = np.random.default_rng(3), 10
    for _ in range(TRIALS):
        qp, shift = random_problem(rng, kind), np.r_[np.zeros(M - soft), 2 * rng.normal(size=soft)]
        qp = qp._replace(lower=qp.lower + shift, upper=qp.upper + shift, price=10.0 ** rng.uniform(-1, 3, soft))
        solution, slack, free = solve(qp, NO_GUESS, solver), np.eye(M, soft, soft - M), np.full(M, np.inf)
        curvature = np.diag(np.r_[np.zeros(N), np.full(soft, 1e-7)])  # DAQP needs a definite Hessian
        with_slacks = QP(
            np.pad(qp.hessian, (0, soft)) + curvature,
            np.r_[qp.gradient, qp.price],
            np.block([[qp.rows, -slack], [qp.rows, slack], [np.eye(soft, N + soft, N)]]),
            np.r_[-free, qp.lower, np.zeros(soft)],
            np.r_[qp.upper, free, free[:soft]],
            HARD,
        )
        expected, flag = by_daqp(with_slacks)
        assert solution.result == QPResult.SOLVED and flag == 1
        np.testing.assert_allclose(solution.z, expected[:N], atol=1e-4)


@pytest.mark.parametrize("solver", ["active_set", pytest.param("riccati", marks=pytest.mark.slow)])
@pytest.mark.parametrize("kind", ["plain", "equality", "infinite", "ill_conditioned"])
def test_plain_bounds_match_daqp_from_any_guess_and_in_any_units(solver, kind):
    rng = np.random.default_rng(7)
    for _ in range(3 * TRIALS):
        qp, unit = random_problem(rng, kind), 10.0 ** rng.uniform(-5, 5, N)
        qp = qp._replace(rows=np.eye(N), lower=qp.lower[:N], upper=qp.upper[:N])
        scaled = QP(unit[:, None] * qp.hessian * unit, unit * qp.gradient, None, qp.lower / unit, qp.upper / unit, HARD)
        solution = solve(scaled, rng.integers(-1, 2, N, np.int32), solver)
        assert solution.result == QPResult.SOLVED
        np.testing.assert_allclose(unit * solution.z, by_daqp(qp)[0], atol=1e-6, rtol=1e-6)
        assert solve(scaled, solution.guess, solver).iterations <= 1
    assert solve(scaled._replace(gradient=np.full(N, np.nan)), NO_GUESS[:N], solver).result == QPResult.FAILED


def test_qpax_seldom_needs_the_active_set_to_finish():
    solved = jax.jit(lambda problem: is_optimal(problem, solve_interior_point(problem, 0)))
    rng, count = np.random.default_rng(4), 0
    for _ in range(100):
        qp = random_problem(rng, "infinite")
        length = np.linalg.norm(qp.rows, axis=1)
        count += solved(
            Projection(qp.gradient, qp.rows / length[:, None], qp.lower / length, qp.upper / length, np.full(M, np.inf))
        )
    assert count >= 95


def test_a_warm_start_saves_iterations():
    rng, cold, warm = np.random.default_rng(5), 0, 0
    for _ in range(TRIALS):
        qp = random_problem(rng)
        first = solve(qp, NO_GUESS, "active_set")
        cold, warm = cold + first.iterations, warm + solve(qp, first.binding, "active_set").iterations
    assert warm < 0.9 * cold


def test_a_singular_hessian_still_gives_a_minimizer():
    qp = QP(np.ones((2, 2)), np.array([-3.0, -3.0]), np.eye(2), np.zeros(2), np.array([1.0, 5.0]), HARD)
    solution = solve(qp, np.zeros(2, np.int32), "active_set")
    assert solution.result == QPResult.SOLVED
    assert solution.z.sum() == pytest.approx(3, abs=1e-6) and solution.z[0] <= 1 + 1e-9


@pytest.mark.parametrize("solver", [*SOLVERS[:2], pytest.param("riccati", marks=pytest.mark.slow)])
def test_infinite_limit_case(solver):
    def solution(gradient, lower, upper):
        rows = jnp.array([[-1.0, 2], [2, 1], [1, 0], [0, 1]])
        qp = QP(jnp.array([[8.0, 2], [2, 10]]), gradient, rows, lower, upper, jnp.zeros(0))
        return solved(qp, np.zeros(4, np.int32), solver).z

    point = np.array([1.5, -2]), np.array([-np.inf, 2, 0, 0]), np.array([6, np.inf, 20, np.inf])
    z, forward, reverse = compiled(
        lambda *p: (solution(*p), *(jac(solution, (0, 1, 2))(*p) for jac in (jax.jacfwd, jax.jacrev)))
    )(*point)
    np.testing.assert_allclose(z, [0.7625, 0.475], atol=1e-12)
    np.testing.assert_allclose(np.hstack(forward), np.hstack(reverse), atol=1e-12, equal_nan=False)
    np.testing.assert_allclose(reverse[1][:, 1], [0.45, 0.1], atol=1e-12)  # H⁻¹a / aᵀH⁻¹a


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.slow
def test_derivatives_of_every_datum(solver):
    rng = np.random.default_rng(6)
    qp = random_problem(rng)._replace(price=np.full(8, 0.7))
    solution = solve(qp, NO_GUESS, "active_set")
    assert np.any(solution.binding) and np.any((solution.binding == 0) & (solution.multipliers != 0))
    directions = [rng.normal(size=part.shape) for part in qp]
    directions[0] += directions[0].T

    def loss(v):
        moved = solved(QP(*(part + t * way for part, t, way in zip(qp, v, directions, strict=True))), NO_GUESS, solver)
        return jnp.sum(jnp.sin(moved.z)) + jnp.sum(jnp.cos(moved.multipliers))

    assert np.all(assert_gradient_matches_differences(loss, np.zeros(6)) != 0)
