"""Models with algebraic states in the loop: its start, its filters and planners, and all that transforms it."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import daes, units
from loop.online import test_faults as faults

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("error:.*runs on XLA")

MIXER = daes.mixer()
DESIGN = jm.augment(MIXER, inputs=["u"])
CONTROLLER = jm.Controller(jm.EKF(DESIGN, 0.1, 0.01), jm.SuccessiveLinearMPC(DESIGN, 4, 2, move_weight=0.3))
UPSET = jm.Scenario(60, {"y": 2.0}, x0={"x": 0.4}, disturbance={"d": 0.5 * (np.arange(60) >= 5)})


def test_every_plant_of_a_study_is_consistent_at_every_sample():
    plants = jm.perturb(MIXER, jax.random.key(0), 5, relative=0.2)
    study = jm.monte_carlo(CONTROLLER, plants, UPSET, keep_runs=True)
    run, gain = study.runs, np.asarray(plants.params["gain"])[:, None]
    assert study.backend == "lanes" and not np.any(run.status) and np.all(run["x"][:, 0] == 0.4)
    held = np.pad(run["u"][:, :-1], ((0, 0), (1, 0)))
    np.testing.assert_allclose(run["z"], gain * run["x"] + held / 2 + run["d"], rtol=1e-12)
    np.testing.assert_allclose(run["y"][:, -1], 2, atol=1e-4)
    assert plants.member(3).x0[1] == pytest.approx(gain[3, 0])


@pytest.mark.parametrize("kind", [jm.EKF, jm.UKF])
def test_a_sensor_of_z_corrects_x(kind):
    """y = 3x, with unit variances: the gain is 3/10."""
    estimator = kind(MIXER, measurement_cov=1.0, initial_cov=1.0)
    estimate = compiled(lambda e: e.correct(e.init(), jnp.array([4.0]), jnp.zeros(1))[1].estimate)(estimator)
    assert estimate.x[:2] == pytest.approx([1.3, 3.9])
    np.testing.assert_allclose(estimate.cov[:2, :2], [[0.1, 0.3], [0.3, 0.9]])


def test_a_lost_solution_is_flagged_and_a_wide_range_is_no_divergence():
    """z = 1/x is regular until x reaches zero, which it does only where the drain is open."""
    functions = (lambda x, z, u, d, p: -x - p["drain"]), (lambda x, z, u, d, p: x * z - 1)
    model = jm.DAEModel(*functions, dt=1.0, states=1, algebraic=1, inputs=1, params={"drain": 0.0}, x0=1.0)
    idle, scenario = jm.FunctionController(model, lambda state, now, _: (now.applied, state)), jm.Scenario(30)
    run = jm.simulate(idle, model, scenario)
    assert run.ok and run["z1"][-1] == pytest.approx(np.exp(29), rel=1e-5)
    with pytest.warns(jm.RunWarning, match="ALGEBRAIC_FAILED(?s:.*)singular in z"):
        run = jm.simulate(idle, model.with_params({"drain": 0.1}), scenario)
    assert np.flatnonzero(run.status & jm.Status.ALGEBRAIC_FAILED).tolist() == [2]  # x = 0 at t = ln 11


@slow
def test_nonlinear_mpc_matches_ipopt_on_idas_with_z_in_a_limit_a_cost_and_a_constraint():
    model, step, horizon = daes.reactor(), daes.idas(), 6
    start = np.asarray(model.x0)
    problem = ca.Opti()
    u, x, z, last, cost = problem.variable(horizon), start[:2], start[2:4], 1.0, 0
    for k in range(horizon):
        end = step(x0=x, z0=start[2:4], p=u[k])
        cost += 0.1 * z[0] ** 2 + (0.2 * (u[k] - last)) ** 2 + (end["zf"][1] - 1.4) ** 2
        problem.subject_to([end["zf"][0] <= 1.15, u[k] * z[1] <= 1.8])
        x, z, last = end["xf"], end["zf"], u[k]
    problem.minimize(cost)
    problem.set_initial(u, 1)
    options = {"print_level": 0, "sb": "yes", "tol": 1e-8, "hessian_approximation": "limited-memory"}
    problem.solver("ipopt", {"print_time": False}, options)
    solution = problem.solve()
    active = np.reshape(solution.value(problem.lam_g), (-1, 2)) > 1e-4
    assert active.any(axis=0).all()

    planner = jm.NonlinearMPC(
        model,
        horizon,
        stage_cost=lambda x, u, d, p: 0.1 * x[2] ** 2,
        constraints=lambda x, u, d, p: u[0] * x[3] - 1.8,
        x_max={"rate": 1.15},
        output_weight=1.0,
        move_weight=0.2,
        hard_limits=True,
    )
    controller = jm.Controller(jm.FullState(model), planner)
    _, _, info = controller.step(controller.init(), start[:2], 1.4)
    assert info.ok
    np.testing.assert_allclose(info.planned_inputs[:, 0], solution.value(u), atol=1e-4)


@slow
def test_gradients_of_a_closed_loop_match_finite_differences():
    model = daes.reactor(substeps=1)
    pid = jm.PID(model, {"y": "feed"}, gain=1.0, integral_time=1.0)

    def cost(v):
        run = jm.simulate(pid.replace(gain=v[0]), model.with_params({"k": v[1]}), jm.Scenario(8, 1.2, x0={"a": v[2]}))
        return jnp.sum((run["y"] - 1.2) ** 2 + run["rate"] * run["b"])

    point, both = np.array([1.0, 1.3, 0.8]), jax.jit(jax.value_and_grad(cost))
    differences = [(both(point + h)[0] - both(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(both(point)[1], differences, rtol=1e-6)


@slow
def test_results_do_not_depend_on_units_or_order():
    """Against the same process with its root written out, in natural units."""

    def dynamics(x, z, u, d, p):
        natural, v = units.natural(x, u, p)
        return p["to_x"] @ (p["A"] @ natural + p["B"] @ v - (p["from_z"] @ z - 5))

    def residual(x, z, u, d, p):
        return p["to_g"] @ ((p["from_z"] @ z) ** 2 - units.natural(x, u, p)[0] - 25)

    def run(model, own):
        def each(matrix, value):
            return units.converted(matrix, value)

        estimator = jm.EKF(model, None, each(own.y, 0.1) ** 2, each(own.x, 1) ** 2, state_cov=each(own.x, 0.1) ** 2)
        weights = {"output_weight": 1 / each(own.y, 1), "move_weight": 1 / each(own.u, 3)}
        controller = jm.Controller(estimator, jm.SuccessiveLinearMPC(model, 4, 2, **weights))
        found = jm.simulate(controller, model, jm.Scenario(20, own.y @ [1, -0.5], x0=own.x @ [0.3, 0, -0.2]))
        assert found.ok
        return found.u @ units.inverse(own.u).T

    odd, to_z, to_g = units.Units.draw(1), units.Units.draw(3).x, units.Units.draw(5).x
    params = units.process(0, odd).params | {"from_z": units.inverse(to_z), "to_g": to_g}
    functions = dynamics, residual, lambda x, z, d, p: units.output(x, d, p)
    model = jm.DAEModel(*functions, dt=1.0, states=3, algebraic=3, inputs=2, params=params, z0=1.0, substeps=2)
    plain = units.process(0, units.NATURAL, continuous=True)
    np.testing.assert_allclose(run(model, odd), run(plain, units.NATURAL), atol=1e-8)


@slow
def test_the_loop_survives_faults_that_leave_the_residual_without_a_solution(monkeypatch):
    model = jm.DAEModel(
        lambda x, z, u, d, p: 0.6 * u + 0.2 * d - 0.35 * (x + z - np.sqrt(10)),
        lambda x, z, u, d, p: z**2 - x - 10,
        dt=1.0,
        algebraic=1,
        z0=3.0,
        substeps=2,
        **faults.SIGNALS,
    )
    monkeypatch.setitem(faults.PAIRS, "DAE", lambda: faults.successive(jm.EKF(jm.augment(model, inputs=["u"]))))
    faults.test_inputs_stay_finite_and_within_limits_and_the_loop_recovers("DAE")
    faults.test_one_bad_reading_is_flagged_and_harms_no_later_step("DAE", 1e4)


@slow
def test_a_fit_finds_a_parameter_of_the_residual_and_review_the_loop():
    """With z = 2.4x + u/2, x heads for u/4.8."""
    u, x = np.repeat([2.0, 0.0], 20), [1.0]
    for held in u[:-1]:
        x.append(held / 4.8 + (x[-1] - held / 4.8) * np.exp(-2.4 * MIXER.dt))
    log = {"time": MIXER.dt * np.arange(40), "u": u, "y": 2.4 * np.array(x) + np.append(0, u[:-1]) / 2}
    assert jm.fit(MIXER, log).model.params["gain"] == pytest.approx(2.4, rel=1e-4)
    assert jm.review(CONTROLLER).stable
