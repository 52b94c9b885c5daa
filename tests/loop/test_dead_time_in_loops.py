"""Models with dead times and feedthrough in closed loops, studies and fits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import units
from loop.online import test_faults as faults

import jaxmpc as jm
from jaxmpc.examples import wood_berry, wood_berry_dead_times


def heating(x, u, d, p):
    return (p["gain"] * jnp.tanh(u) - x) / 5


def heater(**options):
    return jm.Model(heating, dt=1.0, params={"gain": 2.0}, states=["x"], inputs=["u"], outputs=["y"], **options)


MODEL, PLANT = heater(delay={"u": 1.5}), heater(delay={"u": 1.7, "y": 0.6}, max_delay={"u": 3, "y": 2})
DESIGN = jm.augment(MODEL, inputs=["u"])
CONTROLLER = jm.Controller(jm.EKF(DESIGN, 0.01), jm.SuccessiveLinearMPC(DESIGN, 8, 2, move_weight=2.0))
SCENARIO = jm.Scenario(60, 1.0, x0=[0.3])


def squared_error(run):
    return jnp.sum((run.y - 1) ** 2)


def test_plants_with_other_dead_times_run_on_the_fast_path():
    plants = jm.perturb(PLANT, samples={"delay.u": [0.0, 1.7, 2.0], "delay.y": [0.0, 0.6, 2.0]})
    study = jm.monte_carlo(CONTROLLER, plants, SCENARIO, keep_runs=True)
    assert study.backend == "lanes"
    for k, (late_u, late_y) in enumerate([(0, 0), (1.7, 0.6), (2, 2)]):
        run = jax.tree.map(lambda leaf, k=k: leaf[k], study.runs)
        # The lag's closed form: its start decays, and each step of the input adds a late step response.
        t, steps = np.arange(60) - late_y, np.diff(2 * np.tanh(run.u[:, 0]), prepend=0)
        since = np.maximum(t[:, None] - np.arange(60) - late_u, 0)
        np.testing.assert_allclose(
            run.y[:, 0], 0.3 * np.exp(-np.maximum(t, 0) / 5) - np.expm1(-since / 5) @ steps, atol=1e-7
        )
        assert run.ok and run.y[-1, 0] == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_the_loop_is_differentiable_in_the_dead_times_and_flags_one_that_is_too_long():
    def cost(delay):
        run = jm.simulate(CONTROLLER, PLANT.with_params({"delay": {"u": delay[0], "y": delay[1]}}), SCENARIO)
        return squared_error(run), run.ok

    both = jax.jit(jax.value_and_grad(cost, has_aux=True))
    for delay in (np.array([1.7, 0.6]), np.array([2.0, 0.4]), np.array([0.0, 0.0])):
        (value, ok), slope = both(delay)
        assert ok
        np.testing.assert_allclose(
            slope, [(both(delay + step)[0][0] - value) / 1e-7 for step in 1e-7 * np.eye(2)], rtol=1e-4
        )
    assert not both(np.array([3.01, 0]))[0][1] and not both(np.array([1, -0.01]))[0][1]


@pytest.mark.slow
def test_fit_finds_a_dead_time_from_a_whole_number_of_samples_and_the_start():
    t = np.arange(60.0)
    y = 0.4 * np.exp(-np.maximum(t - 3.4, 0) / 5) - 2 * np.tanh(1) * np.expm1(-np.maximum(t - 20 - 3.4, 0) / 5)
    log = {"time": t, "u": 1.0 * (t >= 20), "y": y + 0.001 * np.random.default_rng(0).normal(size=60)}
    fit = jm.fit(heater(delay={"y": 1}, max_delay={"y": 5}), log, fit_x0=True)
    assert fit.values["delay.y"] == pytest.approx(3.4, abs=0.02)
    assert fit.values["x0[x]"] == pytest.approx(0.4, abs=0.003)


@pytest.mark.slow
def test_costs_and_limits_speak_of_the_own_states():
    """x⁺ = x + u[k-2] is to reach 1 below 0.8, so the first move is 0.8 and no other follows."""

    def cost(x, u, d, p):
        (level,) = x
        assert p is None
        return (level - 1) ** 2 + 1e-9 * u[0] ** 2

    model = jm.DiscreteModel(lambda x, u, d, p: x + u, states=1, inputs=1, delay=2, max_delay=3)
    planner = jm.NonlinearMPC(
        model, 4, stage_cost=cost, terminal_cost=lambda x, d, p: (x[0] - 1) ** 2, x_max=[0.8], move_weight=0.0
    )
    plant = jm.DiscreteModel(lambda x, u, d, p: x + u, states=1, inputs=1, delay=2)
    run = jm.simulate(jm.Controller(jm.FullState(model), planner), plant, jm.Scenario(6))
    np.testing.assert_allclose(run.x[:, 0], [0, 0, 0, 0.8, 0.8, 0.8], atol=1e-5)


@pytest.mark.slow
def test_review_knows_the_longest_dead_time_that_a_loop_can_stand():
    """u = −0.5 y on x⁺ = x + u[k-n] has the poles of zⁿ⁺¹ − zⁿ + 0.5, which are stable up to n = 2."""

    def integrator(**options):
        return jm.DiscreteModel(lambda x, u, d, p: x + u, states=1, inputs=1, **options)

    model = integrator()
    controller = jm.Controller(jm.FullState(model), jm.LinearMPC(model, 1, move_weight=0.0, input_weight=1.0))
    for n in (2, 3):
        found = jm.review(controller, plant=integrator(delay=n))
        assert abs(found.poles[0]) == pytest.approx(max(abs(np.roots([1, -1, *[0] * (n - 1), 0.5]))))
        assert found.stable == (n == 2)


def test_a_horizon_that_ends_within_the_dead_time_is_pointed_out():
    model = jm.LinearModel(0.5, 1, delay={"u1": 1, "x1": 1})
    with pytest.warns(jm.RunWarning, match="'u1' never moved: its dead time of 2 samples outlasts .* `horizon` of 2"):
        jm.simulate(jm.Controller(jm.FullState(model), jm.LinearMPC(model, 2)), model, jm.Scenario(5, 1.0))


def leaky_output(x, u, d, p):
    return units.output(x, d, p) + 0.1 * p["to_y"] @ p["from_u"] @ u


@pytest.mark.slow
def test_results_do_not_depend_on_units():
    def run_in(chosen):
        plain, (x, u, y) = units.process(0, chosen), (np.diag(m) for m in (chosen.x, chosen.u, chosen.y))
        options = {"states": 3, "inputs": 2, "params": plain.params, "dt": 1.0, "substeps": 2, "feedthrough": True}
        model = jm.Model(units.rate, leaky_output, delay={"u1": 1.5, "y2": 2}, **options)
        design = jm.augment(model, outputs=["y1", "y2"])
        estimator = jm.EKF(design, 0.1 * y**2, y**2, np.append(x, y) ** 2, state_cov=0.01 * x**2)
        planner = jm.SuccessiveLinearMPC(design, 8, 2, output_weight=1 / y, move_weight=1 / u, u_max=0.6 * u)
        run = jm.simulate(jm.Controller(estimator, planner), model, jm.Scenario(30, 0.5 * y, x0=0.2 * x))
        assert run.ok
        return np.hstack([run.u / u, run.y / y])

    for seed in (0, 1):
        np.testing.assert_allclose(run_in(units.Units.draw(seed, reorder=False)), run_in(units.NATURAL), atol=1e-7)


@pytest.mark.slow
def test_a_controller_with_memory_passes_the_fault_test(monkeypatch):
    delay = {"u": 0.5, "d": 1, "x": 1}
    design = jm.augment(
        jm.DiscreteModel(faults.tank_step, params={"b": 0.5}, delay=delay, **faults.SIGNALS), outputs=["x"]
    )
    monkeypatch.setitem(faults.PAIRS, "delayed", lambda: faults.successive(jm.EKF(design, 0.1)))
    faults.test_inputs_stay_finite_and_within_limits_and_the_loop_recovers("delayed")
    faults.test_one_bad_reading_is_flagged_and_harms_no_later_step("delayed", np.inf)


def test_the_uncertain_column_is_the_usual_one_with_other_dead_times():
    plants = wood_berry_dead_times.plants(jax.random.key(0), 200)
    share = plants.params["delay"] / wood_berry_dead_times.model.params["delay"]
    assert 0.5 <= share.min() < 0.55 and 1.45 < share.max() <= 1.5
    usual, uncertain = (example.model.to_control()(np.exp(0.3j)) for example in (wood_berry, wood_berry_dead_times))
    np.testing.assert_allclose(uncertain, usual, atol=1e-12)
