import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmpc as jm
from jaxmpc.cli.main import main
from jaxmpc.examples import cstr
from jaxmpc.examples.papers.tatjewski import experiments, reactor


@functools.cache
def runs():
    return {name: run for name, (_, run) in experiments.run_all().items()}


@pytest.mark.slow
def test_measured_state():
    run = runs()["fig1"]
    np.testing.assert_allclose(run.y[[5, 55]], [[1.017648, 0.484048], [0.996507, 0.517229]], atol=5e-7)
    np.testing.assert_allclose(run.u[-1], [-0.133434, 0.366797], atol=5e-7)


@pytest.mark.parametrize("name", ["fig1", "fig2", "fig3", "fig5", "fig7"])
def test_no_offset(name):
    assert runs()[name].ok
    np.testing.assert_allclose(runs()[name].y[-1], reactor.SETPOINT, atol=1e-9)


def test_four_steps_are_rejected_but_cannot_be_observed():
    np.testing.assert_allclose(runs()["fig5"].u[-1], [0.016295, 0.316865], atol=5e-7)
    with pytest.raises(ValueError, match=r"undetectable.*4 integrating disturbances, but at most 2"):
        reactor.extended_observer(outputs=("y1", "y2"))


def test_the_incorrect_scheme_leaves_its_offset():
    np.testing.assert_allclose(runs()["eq23"].y[-1] - reactor.SETPOINT, [-0.035070, 0.023735], atol=5e-7)


def test_the_velocity_form_is_the_same_controller():
    np.testing.assert_allclose(runs()["fig7"].u, runs()["fig2"].u, atol=1e-9)


def test_the_estimate_is_shifted_as_eq_30_says_for_the_current_form():
    a, b, c, gain = map(np.asarray, (reactor.model.A, reactor.model.B, reactor.model.C, reactor.observer().gain))
    kept, run = np.eye(4) - gain @ c, runs()["fig2"]
    np.testing.assert_allclose(
        run.x[-1] - run.estimate[-1], np.linalg.solve(np.eye(4) - kept @ a, kept @ b @ [0.3, -0.2]), atol=1e-6
    )


def test_the_extended_observer_has_about_ten_times_the_gain():
    assert 5 < np.linalg.norm(reactor.extended_observer().gain) / np.linalg.norm(reactor.observer().gain) < 20


def test_noise_leaves_no_mean_offset():
    error = (runs()["fig6"].y - reactor.SETPOINT)[100:]
    assert np.all(np.abs(error.mean(axis=0)) < 0.003) and np.all(error.std(axis=0) > 0.003)


def test_the_command(tmp_path, capsys):
    main(["reproduce", "tatjewski", "--out", str(tmp_path)])
    assert {f"fig{k}.png" for k in range(1, 8)} <= {path.name for path in tmp_path.rglob("*.png")}
    assert "is refused" in capsys.readouterr().out


def test_nonlinear_output_correction():
    plant = jm.DiscreteModel(
        lambda x, u, d, p: 0.8 * x + 0.2 * u, lambda x, d, p: x**2, states=1, inputs=1, x0=1.0, u0=1.0
    )
    linear, finals = jm.LinearModel.from_model(plant), []
    for output_model in (None, plant):
        estimator = jm.StateDisturbance(jm.FullState(linear), output_model=output_model)
        finals.append(
            jm.simulate(jm.Controller(estimator, jm.LinearMPC(linear, 4, 2)), plant, jm.Scenario(60, 2.0)).y[-1, 0]
        )
    np.testing.assert_allclose(finals, [1.5**2, 2], atol=1e-8)  # the tangent 1 + 2 (x − 1) reaches 2 at x = 1.5


LAG = jm.LinearModel(0.8, 0.4, 1, Bd=0.3, Dd=0.1, measured_disturbances=["d1"], x0=2, u0=1, d0=3, y0=5)
STRUCTURES = {
    "measured state": (lambda: jm.StateDisturbance(jm.FullState(LAG)), "move_weight"),
    "observer": (lambda: jm.StateDisturbance(jm.Observer(LAG, 0.3, form="predictive")), "observer_gain"),
    "Kalman filter": (lambda: jm.StateDisturbance(jm.KalmanFilter(LAG, state_cov=1.0)), "state_cov"),
    "extended observer": (lambda: jm.Observer(jm.augment(LAG, inputs=["u1"]), (0.3, 0.4)), "observer_gain"),
    "velocity form": (lambda: jm.VelocityForm(jm.SteadyStateKalmanFilter(LAG, input_cov=1.0)), "input_cov"),
    "MATLAB": (lambda: jm.default_controller(LAG).estimator, "process_cov"),
}


def controller_of(name):
    estimator = STRUCTURES[name][0]()
    return jm.Controller(estimator, jm.LinearMPC(estimator.model, 3, 1, move_weight=3.0))


@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.slow
def test_every_structure_can_be_studied_and_tuned(name):
    controller, plants = controller_of(name), jm.perturb(LAG, jax.random.key(0), 32, 0.05, only=("A", "B"))
    quiet, noisy = (jm.Scenario(300, 6.0, input_disturbance=0.3, measurement_noise=noise) for noise in (0.0, 0.02))
    study = jm.monte_carlo(controller, plants, quiet)
    assert study.ok.all() and study.backend == "lanes" and jnp.max(study.metrics["offset"]) < 1e-6
    tunables = {"move_weight", STRUCTURES[name][1]}
    tuned = jm.tune(controller, plants, noisy, sorted(tunables), steps=4)
    assert tuned.improved and tuned.after.cost < tuned.before.cost
    for tunable in tunables:
        assert not np.allclose(tuned.controller.settings()[tunable].value, controller.settings()[tunable].value)


@pytest.mark.parametrize("name", STRUCTURES)
def test_a_bad_reading_does_not_disturb_a_settled_loop(name):
    controller, x, inputs = controller_of(name), 2.0, []
    state = controller.init()
    for k in range(160):
        reading = {150: np.nan, 153: np.inf}.get(k, x if name == "measured state" else 5.05 + x - 2)
        u, state, info = controller.step(state, reading, 6.0, disturbance=3.5)
        assert info.status == (jm.Status.BAD_MEASUREMENT if k == 153 else 0)
        x = 2 + 0.7 * (x - 2) + 0.5 * (float(u[0]) - 1) + 0.4
        inputs.append(float(u[0]))
    np.testing.assert_allclose([5.05 + x - 2, *inputs[150:]], [6, *[inputs[149]] * 10], atol=1e-7)


def test_the_velocity_form_feeds_measured_disturbances_forward():
    scenario = jm.Scenario(30, 6.0, disturbance=3 + (np.arange(30) > 9), preview=True, x0=2.5, input_disturbance=0.2)
    both = [kind(jm.Observer(LAG, 0.3)) for kind in (jm.VelocityForm, jm.StateDisturbance)]
    found, expected = (jm.simulate(jm.Controller(e, jm.LinearMPC(e.model, 3)), LAG, scenario).u for e in both)
    np.testing.assert_allclose(found, expected, atol=1e-10)


def test_disturbance_models_of_the_cstr():
    too_few, enough = (
        jm.simulate(cstr.controllers[name], cstr.model, cstr.scenario) for name in ("on c and h", "on c, h and F")
    )
    assert np.all(np.abs(too_few.y[-1] - too_few.setpoint[-1])[::2] > [0.005, 0.1])
    np.testing.assert_allclose(enough.y[-1, ::2], [0.877825, 0.659], atol=5e-7)
    np.testing.assert_allclose(enough.u[-1], [299.3088, 0.11], atol=5e-5)
    with pytest.raises(ValueError, match="undetectable"):
        cstr.design(outputs=("c", "T", "h"))
