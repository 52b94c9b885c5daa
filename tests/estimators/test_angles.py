"""Every estimator on a shaft that rests near the angle at which its sensor wraps."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled

REST, TURN = 3.13, 2 * np.pi


def wrapped(angle):
    return (angle + np.pi) % TURN - np.pi


@functools.cache
def shaft(wraps):
    """A spring pulls it to its rest. The model may wrap its own state and output, or leave that to the sensor."""
    keep = wrapped if wraps else lambda angle: angle
    return jm.DiscreteModel(
        lambda x, u, d, p: keep(x - 0.05 * jnp.sin(x - REST) + u),
        lambda x, d, p: keep(x),
        states=["angle"],
        inputs=["push"],
        outputs=["reading"],
        x0=REST,
        periodic={"angle": TURN, "reading": TURN},
    )


NOISES = {"state_cov": 1e-3, "measurement_cov": 0.02**2}
ESTIMATORS = {
    "EKF": lambda model: jm.EKF(model, **NOISES),
    "UKF": lambda model: jm.UKF(model, **NOISES),
    "UKF, not redrawn": lambda model: jm.UKF(model, redraw=False, **NOISES),
    "UKF, spread over a turn": lambda model: jm.UKF(model, initial_cov=20.0, **NOISES),
    "MHE": lambda model: jm.MHE(model, 3, **NOISES),
    "KalmanFilter": lambda model: jm.KalmanFilter(model, **NOISES),
    "SteadyStateKalmanFilter": lambda model: jm.SteadyStateKalmanFilter(model, **NOISES),
    "Observer": lambda model: jm.Observer(model, 0.5),
    "FullState": jm.FullState,
    "OutputBias": jm.OutputBias,
    "GattuZafiriou": lambda model: jm.GattuZafiriou(model, **NOISES),
    "OutputDisturbanceFilter": lambda model: jm.OutputDisturbanceFilter(jm.augment(model, outputs=["reading"])),
    "StateDisturbance": lambda model: jm.StateDisturbance(jm.EKF(model, **NOISES)),
    "VelocityForm": lambda model: jm.VelocityForm(jm.Observer(model, 0.5)),
}
READINGS = wrapped(REST + 0.02 * np.random.default_rng(0).normal(size=(100, 1)))


@pytest.mark.parametrize(("name", "wraps"), [(name, True) for name in ESTIMATORS] + [("EKF", False), ("UKF", False)])
def test_the_estimate_stays_at_the_angle(name, wraps):
    assert 10 < np.sum(READINGS < 0) < 90
    found = jm.run_filter(ESTIMATORS[name](shaft(wraps)), y=READINGS)
    angle = found.x[:, int(name == "VelocityForm")]
    assert found.ok and np.abs(wrapped(angle - REST)).max() < 0.1 and np.abs(found.innovation).max() < 0.2
    assert found.cov is None or found.cov.max() < 0.01


def test_a_wrap_is_no_state_disturbance():
    @compiled
    def biases(estimator, y):
        state, d = estimator.init(), estimator.model.d0
        state = estimator.predict(estimator.correct(state, y[0], d)[0], estimator.model.u0, d)[0]
        return estimator.correct(state, y[1], d)[1].estimate[2:]

    for inner in (jm.FullState(shaft(True)), jm.EKF(shaft(False), **NOISES)):
        assert np.abs(biases(jm.StateDisturbance(inner), np.array([[3.13], [-3.13]]))).max() < 0.03


def test_a_wrap_is_no_spike():
    model = jm.DiscreteModel(lambda x, u, d, p: x + u, states=["a"], inputs=1, periodic={"a": 360}, scales={"a": 0.01})
    controller = jm.Controller(jm.EKF(model, None, 1e-4, 1e-4, state_cov=1e-4), jm.LinearMPC(model, 2))
    state = controller.step(controller.init(), 0.01, 0.0)[1]
    _, _, info = controller.step(state, 359.99, 0.0)
    assert info.ok and abs(info.estimate[0]) < 0.02
    assert controller.step(state, 170.0, 0.0)[2].status == jm.Status.BAD_MEASUREMENT
