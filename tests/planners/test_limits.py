"""Limits that vary along the horizon and along a run, and rates that differ up and down, for every planner."""

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers.common import assert_gradient_matches_differences, lag
from helpers.compilations import count_compilations
from helpers.trees import plan_from
from scipy.optimize import linprog

import jaxmpc as jm
from jaxmpc.planners.base import move_offsets
from jaxmpc.planners.limits import Limits, move_bounds

HORIZON, STEPS, INF = 6, 14, np.inf
MODEL = lag(a=0.8, b=0.5)
# Every limit has rows, so that all the cases of a planner share a program.
FREE = {name: np.full(HORIZON, -INF) for name in ("u_min", "du_min", "y_min")}
FREE |= {name: np.full(HORIZON, INF) for name in ("u_max", "du_max", "y_max")}
QUIET = jm.EKF(MODEL, state_cov=1e-14, measurement_cov=1.0, initial_cov=1e-14)
PLANNERS = {
    "linear": lambda *a, **k: jm.LinearMPC(MODEL, *a, **k),
    "successive": lambda *a, **k: jm.SuccessiveLinearMPC(MODEL, *a, **k),
    "refined": lambda *a, **k: jm.SuccessiveLinearMPC(MODEL, *a, refinements=1, **k),
    "nonlinear": lambda *a, **k: jm.NonlinearMPC(MODEL, *a, **k),
    "multi-stage": lambda *a, **k: jm.MultiStageMPC(MODEL, *a, branches={"b": [0.5, 0.5]}, **k),
    "output feedback": lambda *a, **k: jm.OutputFeedbackMPC(QUIET, jm.NonlinearMPC(MODEL, *a, **k), backoff=0.0),
}


def planners(*names, quick=("linear",)):
    return [name if name in quick else pytest.param(name, marks=pytest.mark.slow) for name in names or PLANNERS]


def ipopt_plan(limits, offsets, last, setpoint):
    """None if the limits cannot be kept."""
    problem = ca.Opti()
    chosen, y, u, cost = problem.variable(len(offsets)), 0, last, 0
    for k in range(HORIZON):
        before, u = u, chosen[int(np.searchsorted(offsets, k, "right")) - 1]
        y = 0.8 * y + 0.5 * u
        cost += (y - setpoint) ** 2 + (0.3 * (u - before)) ** 2
        for name, value in {"u": u, "y": y, **({"du": u - before} if k in offsets else {})}.items():
            problem.subject_to(problem.bounded(limits[f"{name}_min"][k], value, limits[f"{name}_max"][k]))
    problem.minimize(cost)
    settings = {"tol": 1e-11, "bound_relax_factor": 0, "print_level": 0, "sb": "yes"}
    problem.solver("ipopt", {"print_time": False}, settings)
    moves = np.atleast_1d(problem.solve().value(chosen))
    return moves[np.searchsorted(offsets, np.arange(HORIZON), "right") - 1]


def limits_around_a_path(rng, offsets, last):
    """Random limits, a third of them absent, which that path keeps."""
    moves = rng.normal(0, 0.3, HORIZON) * np.isin(np.arange(HORIZON), offsets)
    u = last + np.cumsum(moves)
    y = np.convolve(u, 0.5 * 0.8 ** np.arange(HORIZON))[:HORIZON]
    paths = {"u": (u, u), "y": (y, y), "du": (np.minimum(moves, 0), np.maximum(moves, 0))}

    def room():
        return np.where(rng.random(HORIZON) < 0.33, INF, rng.uniform(0.02, 0.4, HORIZON))

    lower = {f"{name}_min": path[0] - room() for name, path in paths.items()}
    return lower | {f"{name}_max": path[1] + room() for name, path in paths.items()}


@pytest.mark.parametrize("name", planners(quick=("linear", "nonlinear")))
def test_plans_under_varying_limits_match_ipopt(name):
    rng, moves = np.random.default_rng(0), (1, 2, 1, 2) if name in ("linear", "refined", "nonlinear") else None
    offsets, planner = move_offsets(moves, HORIZON), PLANNERS[name](HORIZON, moves, move_weight=0.3, **FREE)
    for setpoint in (3.0, -3.0, 0.5, -1.0, 2.0):
        limits = limits_around_a_path(rng, offsets, 0.2)
        plan = plan_from(planner.replace(**limits), setpoint=setpoint, last=0.2)
        assert plan.status == 0 and not np.any(plan.violation)
        np.testing.assert_allclose(plan.inputs[:, 0], ipopt_plan(limits, offsets, 0.2, setpoint), atol=1e-5)

    # No input above -1 keeps y at -2 or less by the third sample, where it reaches -0.5 (1 + 0.8 + 0.64).
    plan = plan_from(planner.replace(u_min=-1.0, y_max=[INF, INF, -2, INF]), setpoint=1.0)
    assert dict(zip(planner.limit_names, plan.violation, strict=True))["y_max[x]"] == pytest.approx(0.78, abs=1e-5)

    # The rate gives way at the move that cannot reach its limit, and no sooner.
    plan = plan_from(planner.replace(du_min=-0.1, u_max=[1, 1, 1, 0.2]), setpoint=9.0, last=1.0)
    assert plan.status == 0
    np.testing.assert_allclose(plan.inputs[:4, 0], [0.9, 0.8, 0.8 if moves else 0.7, 0.2], atol=1e-5)


def test_bounds_can_always_be_kept_and_give_way_only_if_they_must():
    rng, offsets, bounds_of = np.random.default_rng(1), (0, 1, 3, 4), jax.jit(move_bounds, static_argnums=1)
    steps, outcomes = np.eye(4) - np.eye(4, k=-1), set()

    def feasible(lower, upper, down, up):
        found = linprog(np.zeros(4), np.vstack([steps, -steps]), np.append(up, -down), bounds=np.c_[lower, upper])
        return found.status == 0

    for _ in range(60):
        centre, width, down, up = rng.normal(0, 0.4, (HORIZON, 1)), *rng.uniform(0.05, 0.8, (3, HORIZON, 1))
        limits = Limits(centre - width, centre + width, up, du_min=-down)
        found = [np.ravel(bound) for bound in bounds_of(limits, offsets, np.zeros(1))]
        assert feasible(*found)
        asked = [np.maximum.reduceat(limits.u_min[:, 0], offsets), np.minimum.reduceat(limits.u_max[:, 0], offsets)]
        asked += [-down[offsets, 0], up[offsets, 0]]
        outcomes.add(possible := feasible(*asked))
        assert possible == np.array_equal(found, asked)
    assert outcomes == {True, False}


def during(start, stop, value, otherwise):
    return np.where((start <= np.arange(STEPS)) & (np.arange(STEPS) < stop), value, otherwise)


def scenario(preview, setpoint=2.5, y_max=INF, u_max=INF):
    limits = {"y_max": {"x": y_max + np.zeros(STEPS)}, "u_max": u_max + np.zeros(STEPS)}
    return jm.Scenario(STEPS, setpoint, limits=limits, preview=preview)


def controller_of(name):
    return jm.Controller(jm.FullState(MODEL), PLANNERS[name](HORIZON, du_min=-0.3, du_max=0.6))


@pytest.mark.parametrize("name", planners("linear", "nonlinear"))
def test_a_previewed_limit_is_met_in_time(name):
    controller, y_max, u_max = controller_of(name), during(8, 11, 1.0, INF), during(9, 12, 0.1, 1.5)
    run = jm.simulate(controller, MODEL, scenario("limits", y_max=y_max))
    assert np.max(run.y[:, 0] - y_max) == pytest.approx(0, abs=1e-6) and min(run.y[4, 0], run.y[-1, 0]) > 1.4
    assert (run.du.min(), run.du.max()) == pytest.approx((-0.3, 0.6), abs=1e-6)
    np.testing.assert_array_equal(run.limits.y_max[:, 0], y_max)

    # An input that is wanted high comes down at the last moment, at its full rate.
    run = jm.simulate(controller, MODEL, scenario("limits", setpoint=50.0, u_max=u_max))
    assert run.ok
    np.testing.assert_allclose(run.u[5:13, 0], [1.3, 1.0, 0.7, 0.4, 0.1, 0.1, 0.1, 0.7], atol=1e-6)


def test_stepping_with_replaced_limits_repeats_the_simulation_without_compiling(monkeypatch):
    y_max, first = np.append(during(8, 11, 1.0, INF), [INF] * HORIZON), controller_of("linear")
    run = jm.simulate(first, MODEL, scenario("limits", y_max=y_max[:STEPS]))
    controller = first.replace(y_max=FREE["y_max"]).compile()
    state, compilations = controller.init(), count_compilations(monkeypatch)
    for k in range(STEPS):
        controller = controller.replace(y_max=y_max[k + 1 : k + 1 + HORIZON] if k < 11 else INF)
        u, state, _ = controller.step(state, run.x[k], 2.5)
        np.testing.assert_allclose(u, run.u[k], atol=1e-9)
    assert not compilations


def test_a_study_judges_by_the_limit_in_force():
    pid = jm.PID(MODEL, {"x": "u"}, gain=0.5, integral_time=3.0, du_min=-0.1, du_max=0.4)
    y_max, u_max = during(8, 11, 1.0, 9.0), during(11, 13, 0.2, INF)
    plants = MODEL.with_params({"a": 0.8, "b": np.array([0.02, 0.5])})
    with pytest.warns(jm.RunWarning, match="RATE_EXCEEDED"):
        study = jm.monte_carlo(pid, plants, scenario(False, y_max=y_max, u_max=u_max))
    run = study.replay(1)
    np.testing.assert_allclose(study["violation[x]"], [0, run.y[8:11].max() - 1])
    assert list(study.outcome.violated) == [False, True]
    # Unannounced, the input limit comes before the rate limit.
    assert list(np.flatnonzero(run.status)) == [11] and run.status[11] == jm.Status.RATE_EXCEEDED
    assert (run.u[11, 0], run.du.max()) == pytest.approx((0.2, 0.4))


@pytest.mark.parametrize("name", planners("linear", "nonlinear", quick=()))
def test_gradients_by_varying_limits_and_rates(name):
    def cost(v):
        case = scenario("limits", y_max=jnp.where(during(8, 11, 1, 0), v[0], INF), u_max=jnp.linspace(v[1], 2, STEPS))
        return jnp.sum(jm.simulate(controller_of(name).replace(du_min=v[2]), MODEL, case).error ** 2)

    assert np.all(np.abs(assert_gradient_matches_differences(cost, [1.03, 0.93, -0.31], 1e-5, 1e-4)) > 0.1)


@pytest.mark.slow
def test_tuning_moves_a_limit_with_rows_as_a_whole(tmp_path):
    ramp = np.linspace(0.4, 0.9, HORIZON)
    controller = jm.Controller(jm.FullState(MODEL), jm.LinearMPC(MODEL, HORIZON, 2, u_max=ramp))
    plants, tunable = jm.perturb(MODEL, jax.random.key(0), 48, relative=0.01), jm.Tunable("u_max", bounds=(0, 1.2))
    case = jm.Scenario(STEPS, 9.0, limits={"y_max": during(8, 11, 5.0, INF)}, preview=["limits"])
    tuned = jm.tune(controller, plants, case, tunable, constraints={"violated": 0.5})
    np.testing.assert_allclose(tuned.controller.planner.u_max[:, 0], ramp + 0.3, atol=1e-6)
    tuned.save(tmp_path / "tuned.json")
    loaded = jm.load_tuning(tmp_path / "tuned.json", controller)
    np.testing.assert_array_equal(loaded.planner.u_max, tuned.controller.planner.u_max)
    assert "violation[x]" in tuned.studies()["after"].columns(relevant=True)
    jm.write_report(tmp_path / "report.html", tuned.studies())
    assert "u: (0.7, 0.8" in (tmp_path / "report.html").read_text()


def test_a_plot_draws_the_limit_in_force():
    run = jm.simulate(controller_of("linear"), MODEL, scenario("limits", y_max=during(8, 11, 1.0, INF)))
    ((t, limit),) = (line.get_data() for line in run.plot().axes[0].lines if line.get_label() == "limit")
    assert set(t[limit == 1]) == {7.5, 8.5, 9.5, 10.5} and np.isnan(limit[limit != 1]).all()


TWO = jm.DiscreteModel(lambda x, u, d, p: 0.5 * x + u, states=("T", "h"), inputs=("heat", "feed"))


def test_forms_of_limits():
    frame = pd.DataFrame({"h": [1.0, 2.0], "T": [3.0, 4.0]})
    for given in (frame, {"T": [3, 4], "h": frame["h"]}, [[3, 1], [4, 2]]):
        np.testing.assert_array_equal(jm.LinearMPC(TWO, 3, y_max=given).y_max, [[3, 1], [4, 2], [4, 2]])
    np.testing.assert_array_equal(jm.LinearMPC(TWO, 2, y_max=[3, 1]).y_max, [3, 1])
    np.testing.assert_array_equal(jm.NonlinearMPC(TWO, 2, x_min={"h": [0, 1]}).x_min, [[-INF, 0], [-INF, 1]])


def test_du_min_follows_du_max_where_it_is_left_out():
    pid = jm.PID(TWO, {"T": "heat", "h": "feed"}, gain=1.0, du_max=0.1, du_min={"feed": -0.5})
    for controller, expected in ((pid, [-0.1, -0.5]), (pid.replace(du_max=0.2), [-0.2, -0.5])):
        np.testing.assert_allclose(controller.step(controller.init(), [9, 9], 0.0)[0], expected)
        np.testing.assert_allclose(controller.step(controller.init(), [-9, -9], 0.0)[0], controller.planner.du_max)


def test_a_scenario_leaves_the_other_signals_their_own_limits():
    pid = jm.PID(TWO, {"T": "heat", "h": "feed"}, gain=5.0, u_max=0.1)
    run = jm.simulate(pid, TWO, jm.Scenario(3, 9.0, limits={"u_max": {"feed": [0.3, 0.0, 0.2]}}))
    np.testing.assert_allclose(run.u, [[0.1, 0.3], [0.1, 0], [0.1, 0.2]])


def run_with(**limits):
    controller = jm.Controller(jm.FullState(TWO), jm.LinearMPC(TWO, 3, u_min=0.0))
    return jm.simulate(controller, TWO, jm.Scenario(4, limits=limits))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jm.LinearMPC(TWO, 3, y_max={"T": np.ones(9)}), r"`y_max` has 9 rows.*Scenario\(\.\.\., limits="),
        (lambda: jm.LinearMPC(TWO, 3, u_min=0, u_max={"feed": [1, -1]}), "`u_min` is above `u_max` for 'feed'"),
        (lambda: jm.NonlinearMPC(TWO, 3, x_max={"h": [1, np.nan]}), "`x_max` is NaN or -inf for 'h'"),
        (lambda: jm.NonlinearMPC(TWO, 3, du_min={"feed": 0.1}), "`du_min` is positive for 'feed'"),
        (lambda: jm.Scenario(4, limits={"ymax": 1}), "Did you mean 'y_max'"),
        (lambda: jm.Scenario(4, limits=[1, 2]), "`limits` must be a dict"),
        (lambda: jm.Scenario(4, preview=["limit"]), "`preview` is"),
        (lambda: run_with(y_max=[-INF, 1]), r"`limits\['y_max'\]` must be finite, or inf for no limit"),
        (lambda: run_with(y_max={"T": [1, 2]}), "give a constant or 4 values"),
        (lambda: run_with(y_max={"t": 1}), "Did you mean 'T'"),
        (lambda: run_with(x_max=1), "LinearMPC has no `x_max`"),
        (lambda: run_with(u_max={"feed": [1, 1, -1, 1]}), "scenario's `limits`.*`u_min` is above `u_max` for 'feed'"),
    ],
)
def test_bad_limits_are_refused(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()
