"""Every estimator and prediction option of the papers works under monte_carlo, grad and tune, on the fast path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.common import assert_gradient_matches_differences

import jaxmpc as jm
from jaxmpc.compiler.programs import use_backend


def tank(x, u, d, p):
    return p["gain"] * jnp.tanh(u) - x - p["drag"] * x**3


MODEL = jm.Model(
    tank, dt=0.2, params={"gain": 2.0, "drag": 0.3}, states=["x"], inputs=["u"], substeps=1, tolerance=0.01
)
AT_INPUT, AT_OUTPUT = jm.augment(MODEL, inputs=["u"]), jm.augment(MODEL, outputs=["x"], alpha=0.3)
PLANTS = jm.perturb(MODEL, jax.random.key(0), 16, relative=0.1)
SCENARIO = jm.Scenario(25, 0.8, measurement_noise=0.02)
QUIET = jm.Scenario(25, 0.8)

PARTS = {
    "UKF": (jm.UKF(AT_INPUT, 0.01, 0.1, 0.0), {}, "process_cov"),
    "UKF of Algorithm 1, delayed": (jm.UKF(AT_INPUT, 0.01, 0.1, 0.1, redraw=False, delayed=True), {}, "alpha"),
    "parameter, exact sensitivities": (
        jm.EKF(jm.augment(MODEL, params=["gain"]), 0.01, 0.1, 0.1, exact_sensitivities=True, delayed=True),
        {"exact_sensitivities": True},
        "measurement_cov",
    ),
    "eqs. 64, 65, relinearized": (jm.OutputDisturbanceFilter(AT_OUTPUT, 0.1), {"relinearize": True}, "process_cov"),
    "eq. 69": (jm.OutputDisturbanceFilter(AT_OUTPUT, filter_gain=0.9), {}, "filter_gain"),
    "Gattu and Zafiriou": (jm.GattuZafiriou(MODEL, state_cov=0.1), {}, "state_cov"),
    "NLQDMC, refined": (jm.OutputBias(MODEL), {"refinements": 2, "y_max": 0.85}, "output_weight"),
}


@pytest.fixture(params=PARTS)
def case(request):
    estimator, options, setting = PARTS[request.param]
    planner = jm.SuccessiveLinearMPC(estimator.model, 4, 2, move_weight=1.0, u_max=0.9, **options)
    with use_backend("lanes"):
        yield jm.Controller(estimator, planner), setting


@pytest.mark.slow
def test_monte_carlo_equals_single_runs_on_xla(case):
    study = jm.monte_carlo(case[0], PLANTS, QUIET, keep_runs=True)
    with use_backend("xla"):
        alone = jm.simulate(case[0], PLANTS.member(5), QUIET)
    assert np.all(study.ok) and abs(alone.y[-1, 0] - 0.8) < 0.05
    np.testing.assert_allclose(study.runs.u[5], alone.u, atol=1e-9)


@pytest.mark.slow
def test_gradient(case):
    controller, setting = case

    def loss(v):
        scaled = controller.replace(move_weight=v[0], **{setting: v[1] * controller.settings()[setting].value})
        return jnp.sum((jm.simulate(scaled, PLANTS.member(5), QUIET).y - 0.8) ** 2)

    assert np.all(assert_gradient_matches_differences(loss, [1.0, 1.0], atol=1e-9) != 0)


@pytest.mark.slow
def test_tune(case):
    controller, setting = case
    tuned = jm.tune(controller, PLANTS, SCENARIO, tunables=(setting, "move_weight"), steps=4)
    assert tuned.improved
    assert not np.array_equal(tuned.controller.settings()[setting].value, controller.settings()[setting].value)
