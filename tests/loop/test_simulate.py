import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.common import SERVO, lag

import jaxmpc as jm
from jaxmpc.examples import headbox


def offset_free(model, **options):
    design = jm.augment(model, outputs=model.outputs)
    return jm.Controller(jm.EKF(design), jm.SuccessiveLinearMPC(design, 5, **options))


def test_no_offset_under_mismatch():
    run = jm.simulate(offset_free(lag()), lag(b=1.2), jm.Scenario(80, 1.0))
    assert (run.y[-1, 0], run.u[-1, 0]) == pytest.approx((1, 0.416667), abs=1e-6)


def reactor(x, u, d, p):
    (c, temperature, h), (coolant, outflow), (inflow,) = x, u, d
    area, rate = np.pi * p["r"] ** 2, p["k0"] * jnp.exp(-p["E"] / temperature) * c
    cooling = 2 * p["U"] * (coolant - temperature) / (p["r"] * 1000 * 0.239)
    heating = inflow * (350 - temperature) / (area * h) + 5e4 * rate / (1000 * 0.239) + cooling
    return jnp.array([inflow * (1 - c) / (area * h) - rate, heating, (inflow - outflow) / area])


@pytest.mark.parametrize(
    "channels", [{"outputs": ["c", "h"], "inputs": ["F"]}, {"disturbances": ["F0"], "outputs": ["c", "T"]}]
)
def test_rawlings_reactor_rejects_a_feed_step(channels):
    model = jm.Model(
        reactor,
        dt=1.0,
        params={"r": 0.219, "k0": 7.2e10, "E": 8750, "U": 54.94},
        states=("c", "T", "h"),
        inputs=("Tc", "F"),
        disturbances=("F0",),
        x0=(0.877825, 324.496609, 0.659),
        u0=(300, 0.1),
        d0=0.1,
        scales={"c": 0.1, "T": 10, "h": 0.1, "Tc": 10, "F": 0.01},
    )
    design = jm.augment(model, **channels)
    controller = jm.Controller(
        jm.EKF(design, process_cov=1e-4, measurement_cov=[1e-4, 1e-2, 1e-4], initial_cov=1e-6, state_cov=1e-5),
        jm.SuccessiveLinearMPC(design, 10, 3, output_weight={"c": 1, "h": 1}, move_weight=0.3),
    )
    run = jm.simulate(controller, model, jm.Scenario(400, disturbance={"F0": np.where(np.arange(400) < 10, 0.1, 0.11)}))
    assert run.ok
    np.testing.assert_allclose([run["c"][-1], run["h"][-1]], [0.877825, 0.659], atol=1e-6)
    np.testing.assert_allclose(run.u[-1], [299.3088, 0.11], atol=1e-4)


def test_loop_order_and_signals_of_a_hand_computed_run():
    model = lag(a=1.0)
    deadbeat = jm.Controller(jm.FullState(model), jm.SuccessiveLinearMPC(model, 1, move_weight=0))
    run = jm.simulate(deadbeat, model, jm.Scenario(3, 2.0, x0=0.5, input_disturbance=[0, 1, 0], output_disturbance=10))
    np.testing.assert_allclose([run.x[:, 0], run.y[:, 0], run.u[:, 0]], [[0.5, 2, 3], [10.5, 12, 13], [1.5, 0, -1]])
    np.testing.assert_allclose(run.du[:, 0], [1.5, -1.5, -1])
    assert list(run.to_pandas()["estimate[x]"]) == [0.5, 2, 3]


def test_stepping_by_hand_equals_simulate():
    controller = headbox.controllers["one disturbance"]
    run, state = jm.simulate(controller, headbox.model, SERVO), controller.init()
    for y, expected in zip(np.asarray(run.y), np.asarray(run.u), strict=True):
        u, state, _ = controller.step(state, y, setpoint={"H2": -1.0})
        np.testing.assert_allclose(u, expected, atol=1e-10)


def two_lags(x, u, d, p):
    return 0.5 * x + p @ u


def test_a_different_plant_is_wired_by_name():
    gain = np.array([[1.0, 0.2], [0.0, 2.0]])
    model = jm.DiscreteModel(two_lags, params=gain, states=("a", "b"), inputs=("p", "q"))
    shuffled = np.array([[2.0, 0.0], [1.0, 1.0], [0.2, 1.0]])
    plant = jm.DiscreteModel(two_lags, params=shuffled, states=("b", "extra", "a"), inputs=("q", "p"))
    controller, scenario = offset_free(model, u_max={"q": 0.3}), jm.Scenario(8, {"a": 1, "b": 2})
    same, other = (jm.simulate(controller, each, scenario) for each in (model, plant))
    for name in ("a", "b", "p", "q"):
        np.testing.assert_allclose(other[name], same[name], atol=1e-12)
    np.testing.assert_array_equal(other.limits.u_max, [0.3, np.inf])


def test_noise_has_the_stated_size_and_follows_the_key():
    model, options = lag(a=0.0), {"measurement_noise": 0.3, "process_noise": {"x": 2.0}}
    runs = [
        jm.simulate(offset_free(model), model, jm.Scenario(4000, key=jax.random.key(k), **options)) for k in (1, 1, 2)
    ]
    sensor, process = (runs[0].measurement - runs[0].y)[:-1, 0], runs[0].x[1:, 0] - runs[0].u[:-1, 0]
    np.testing.assert_allclose([np.std(sensor), np.std(process)], [0.3, 2.0], rtol=0.05)
    assert abs(np.corrcoef(sensor, process)[0, 1]) < 0.06
    assert np.array_equal(runs[0].y, runs[1].y) and not np.array_equal(runs[0].y, runs[2].y)


def test_changing_a_number_never_recompiles(monkeypatch):
    def decay(x, u, d, p):
        return -p * x + u

    def everything(number):
        model = jm.Model(decay, dt=0.1, params=number, states=1, inputs=1, x0=number, scales={"x1": number})
        controller = offset_free(model, move_weight=number, u_max=number, y_min=-number).replace(process_cov=number)
        scenario = jm.Scenario(5, number, measurement_noise=number)
        jm.simulate(controller, model, scenario)
        jm.monte_carlo(controller, jm.perturb(model, jax.random.key(0), int(10 * number)), scenario)
        controller.step(controller.init(), [number], number)

    everything(1.0)
    compilations = []
    monkeypatch.setattr("jaxmpc.compiler.lanes.kernel.load_function", lambda *_: compilations.append(1))
    everything(2)
    assert compilations == []


def test_divergence_is_reported_and_leaves_finite_inputs():
    with pytest.warns(jm.RunWarning, match="DIVERGED at sample"):
        run = jm.simulate(offset_free(lag(), u_min=-1, u_max=1), lag(a=3.0), jm.Scenario(40, x0=1.0))
    assert not run.ok and np.isnan(run.y[-1, 0]) and np.all(np.abs(run.u) <= 1)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda c: jm.simulate(c, lag(), jm.Scenario(5, {"X": 1})), "`setpoint` has the unknown name 'X'"),
        (lambda c: jm.simulate(c, lag(), jm.Scenario(5, [1, 2, 3])), "a constant or 5 values"),
        (lambda c: jm.simulate(c, lag(), jm.Scenario(5, x0=[1, 2])), r"`x0` has shape \(2,\)"),
        (lambda c: jm.simulate(c, lag(dt=2.0), jm.Scenario(5)), "dt = 2.0"),
        (lambda c: jm.simulate(c, lag(outputs=["level"]), jm.Scenario(5)), "needs the output 'x'"),
        (lambda c: jm.simulate(c, jm.perturb(lag(), jax.random.key(0), 3), jm.Scenario(5)), "population of 3"),
        (lambda c: jm.simulate(lag(), c, jm.Scenario(5)), "`controller` must be"),
        (lambda c: jm.Controller(c.planner, c.estimator), "`estimator` must be"),
        (lambda c: jm.Controller(c.estimator, jm.SuccessiveLinearMPC(lag(), 3)), "the same model"),
        (lambda c: c.replace(move_wieght=1), "Did you mean 'move_weight'"),
        (lambda c: jm.Scenario(0), "`steps` must be"),
        (lambda c: jm.Scenario(5, np.nan), "`setpoint` must be finite"),
        (lambda c: jm.Scenario(5, measurement_noise=-1), "not negative"),
        (lambda c: jm.Scenario(5, key=3), "jax.random.key"),
    ],
)
def test_bad_input_names_its_cause(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt(offset_free(lag()))


def test_importing_changes_nothing_and_float32_warns_once():
    script = """
import os, sys, warnings, jax
before = dict(os.environ), dict(jax.config.values)
import jaxmpc as jm
assert before[0] == dict(os.environ) and all(jax.config.values[k] == v for k, v in before[1].items())
assert not {"matplotlib", "pandas"} & set(sys.modules)
model = jm.DiscreteModel(lambda x, u, d, p: x + u, states=1, inputs=1)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    for steps in (3, 4):
        jm.simulate(jm.Controller(jm.FullState(model), jm.SuccessiveLinearMPC(model, 1)), model, jm.Scenario(steps))
assert ["jax_enable_x64" in str(warning.message) for warning in caught] == [True], caught
"""
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
