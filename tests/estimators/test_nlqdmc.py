"""Garcia's NLQDMC and Gattu & Zafiriou's extension of it."""

import numpy as np
import pytest
import scipy.linalg
from helpers.common import PERTURBED, lag

import jaxmpc as jm
from jaxmpc.examples import headbox, unstable_reactor
from jaxmpc.examples.papers.lee_ricker.experiments import WEIGHTS, nlqdmc


@pytest.mark.parametrize("form", ["EKF", "eqs. 64, 65", "eq. 69"])
@pytest.mark.slow
def test_nlqdmc_is_the_output_disturbance_model_without_noise(form):
    """§3.1.4."""
    design = jm.augment(headbox.model, outputs=headbox.model.outputs)
    estimator = {
        "EKF": jm.EKF(design, 3.0, measurement_cov=0.0, initial_cov=[0, 0, 0, 0, 1, 1, 1]),
        "eqs. 64, 65": jm.OutputDisturbanceFilter(design, 3.0, measurement_cov=0.0),
        "eq. 69": jm.OutputDisturbanceFilter(design, filter_gain=1.0),
    }[form]
    controller = jm.Controller(estimator, jm.SuccessiveLinearMPC(design, 5, 3, output_weight=WEIGHTS, move_weight=0.2))
    scenario = jm.Scenario(60, {"H2": -1.0}, disturbance={"Nw": 3.0}, measurement_noise=0.02)
    found, expected = (jm.simulate(c, PERTURBED, scenario) for c in (controller, nlqdmc()))
    assert found.ok and np.ptp(expected.u) > 1
    np.testing.assert_allclose(found.u, expected.u, atol=1e-10)


def test_the_ekf_holds_the_unstable_reactor_and_nlqdmc_loses_it():
    model = unstable_reactor.reactor(substeps=128)  # so that the runaway is no artefact of the integration
    assert np.max(np.abs(np.linalg.eigvals(jm.LinearModel.from_model(model).A))) > 1.1

    def deviation(estimator, steps=200):
        scenario = jm.Scenario(steps, disturbance={"c_feed": 0.9})
        run = jm.simulate(unstable_reactor.holding("T", estimator), model, scenario)
        assert run.ok
        return np.abs(np.asarray(run["T"]) - 350)

    for holds in (unstable_reactor.estimator, jm.GattuZafiriou(unstable_reactor.model, state_cov=[1e-4, 1.0])):
        assert deviation(holds).max() < 1 and deviation(holds)[-1] < 1e-3
    assert deviation(jm.OutputBias(model), steps=60).max() > 50  # after this first runaway the loop is chaotic


def quadratic_step(x, u, d, p):
    return [1.1 * x[0] + 0.2 * x[1] + 0.1 * x[0] * u[0], 0.6 * x[1] + u[0] - 0.1 * x[0] ** 2]


def quadratic_output(x, d, p):
    return [x[0] + 0.1 * x[1] ** 2]


def test_gattu_zafiriou_against_numpy():
    model = jm.DiscreteModel(quadratic_step, quadratic_output, states=2, inputs=1)
    estimator = jm.GattuZafiriou(model, state_cov=0.5, measurement_cov=2.0)
    controller = jm.Controller(estimator, jm.SuccessiveLinearMPC(model, 4, 1, move_weight=0.3))
    state, x, u = controller.init(), np.zeros(2), np.zeros(1)
    for y in 0.3 * np.sin(np.arange(1, 9)):
        a, b = np.array([[1.1 + 0.1 * u[0], 0.2], [-0.2 * x[0], 0.6]]), np.array([0.1 * x[0], 1])
        c, error = np.array([[1, 0.2 * x[1]]]), y - quadratic_output(x, None, None)[0]
        cov = scipy.linalg.solve_discrete_are(a.T, c.T, 0.5 * np.eye(2), 2.0)
        correction = (a @ cov @ c.T / (c @ cov @ c.T + 2))[:, 0] * error
        ahead, response, free, forced = x, np.zeros(2), [], []
        for _ in range(4):
            ahead, response = quadratic_step(ahead, u, None, None) + correction, a @ response + b
            free, forced = np.append(free, y + c @ (ahead - x)), np.append(forced, c @ response)
        u = u + forced @ (0.2 - free) / (forced @ forced + 0.3**2)
        found, state, info = controller.step(state, y, 0.2)
        np.testing.assert_allclose([*found, *info.estimate], [*u, *x], atol=1e-9)
        x = quadratic_step(x, u, None, None) + correction


def output_filter(model):
    return jm.OutputDisturbanceFilter(jm.augment(model, outputs=["x"], alpha=0.5), filter_gain=0.6)


@pytest.mark.parametrize("make", [jm.OutputBias, jm.GattuZafiriou, output_filter])
def test_no_offset_under_mismatch_despite_bad_measurements(make):
    estimator = make(lag())
    controller = jm.Controller(estimator, jm.SuccessiveLinearMPC(estimator.model, 3, move_weight=0.5))
    state, x = controller.init(), 0.0
    for k in range(100):
        u, state, info = controller.step(state, {3: np.nan, 5: np.inf, 98: np.nan}.get(k, x), 1.0)
        assert info.status == jm.Status.BAD_MEASUREMENT * (k == 5)
        x = 0.5 * x + 1.2 * u[0]
    np.testing.assert_allclose([x, u[0]], [1, 0.416667], atol=1e-6)


def test_the_bias_goes_to_measured_outputs_only():
    estimator = jm.OutputBias(unstable_reactor.model)
    _, correction = estimator.correct(estimator.init(), np.array([352.0]), unstable_reactor.model.d0)
    np.testing.assert_array_equal(correction.estimate.output_bias, [2, 0])


@pytest.mark.parametrize("kind", [jm.OutputBias, jm.GattuZafiriou])
def test_an_augmented_model_is_refused(kind):
    with pytest.raises(ValueError, match="plain model"):
        kind(jm.augment(lag(), outputs=["x"]))
