"""Without `scales`, every estimator gives the same estimates in any units and any order of the signals."""

import jax
import numpy as np
import pytest
from helpers.units import NATURAL, Units, converted, inverse, process

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled
from jaxmpc.models.state_space import concrete_state_space


def with_disturbances(kind, prior=True):
    def build(model, x, y):
        initial = {"initial_cov": np.append(x, y)} if prior else {}
        return kind(jm.augment(model, outputs=model.outputs), y, y, state_cov=x, **initial)

    return build


def bounded(kind, **options):
    """The first state may not fall below its noise's deviation, which binds at about half of the samples."""

    def build(model, x, y):
        lowest = np.where(x > 0, np.sqrt(x), -np.inf)
        covariances = {"process_cov": y, "measurement_cov": y, "state_cov": x, "initial_cov": np.append(x, y)}
        return kind(jm.augment(model, outputs=model.outputs), x_min=lowest, **covariances, **options)

    return build


def steady(model, x, y):
    return jm.SteadyStateKalmanFilter(model, None, y, state_cov=x)


# From the model, and the variances of noise on its states and outputs.
ESTIMATORS = {
    "EKF": with_disturbances(jm.EKF),
    "UKF": with_disturbances(jm.UKF),
    "EKF, bounded": bounded(jm.EKF),
    "UKF, bounded": bounded(jm.UKF),
    "MHE, bounded": bounded(jm.MHE, horizon=3),
    "KalmanFilter": with_disturbances(jm.KalmanFilter),
    "SteadyStateKalmanFilter": with_disturbances(jm.SteadyStateKalmanFilter, prior=False),
    "OutputBias": lambda model, x, y: jm.OutputBias(model),
    "GattuZafiriou": lambda model, x, y: jm.GattuZafiriou(model, state_cov=x, measurement_cov=y),
    "OutputDisturbanceFilter": lambda m, x, y: jm.OutputDisturbanceFilter(jm.augment(m, outputs=m.outputs), y, y),
    "StateDisturbance": lambda *arguments: jm.StateDisturbance(steady(*arguments)),
    "VelocityForm": lambda *arguments: jm.VelocityForm(steady(*arguments)),
}


@compiled
def filtered(estimator, u, y):
    estimator = estimator.prepare()

    def sample(state, known):
        state, correction = estimator.correct(state, known[1], estimator.model.d0)
        state, status = estimator.predict(state, known[0], estimator.model.d0)
        return state, (correction.estimate.x[:3], correction.innovation, status)

    return jax.lax.scan(sample, estimator.init(), (u, y))[1]


def estimates(name, seed, units):
    """Only the first state has noise. A UKF's sigma points depend on the order, so it sees a change of units alone."""
    u, y = np.random.default_rng(seed).normal(size=(2, 15, 2))
    variances = converted(units.x, [0.1, 0, 0]) ** 2, converted(units.y, 0.2) ** 2
    x, innovation, status = filtered(ESTIMATORS[name](process(seed, units), *variances), u @ units.u.T, y @ units.y.T)
    assert not np.any(status)
    return np.hstack([x @ inverse(units.x).T, innovation @ inverse(units.y).T])


@pytest.mark.parametrize("name", ESTIMATORS)
def test_units_and_order_do_not_change_the_estimates(name):
    for seed in range(8):
        units = Units.draw(seed, reorder="UKF" not in name)
        np.testing.assert_allclose(estimates(name, seed, units), estimates(name, seed, NATURAL), atol=1e-7)


def test_an_observer_has_its_poles_in_any_units():
    for seed in range(8):
        units = Units.draw(seed)
        model = process(seed, units)
        space, gain = concrete_state_space(model), jm.Observer(model, [0.1, 0.2, 0.3], form="predictive").gain
        error = inverse(units.x) @ np.asarray(space.a - gain @ space.c) @ units.x
        np.testing.assert_allclose(np.sort(np.linalg.eigvals(error)), [0.1, 0.2, 0.3], atol=1e-7)


def test_detectability_is_the_same_in_any_units():
    for seed in range(8):
        model = process(seed, Units.draw(seed))
        assert jm.check_detectability(jm.augment(model, outputs=model.outputs)).offset_free
        assert not jm.check_detectability(jm.augment(model, outputs=model.outputs, inputs=model.inputs[:1])).detectable


def test_a_steady_state_is_the_same_in_any_units():
    def found(seed, units):
        model = process(seed, units)
        model = jm.steady_state(model, dict(zip(model.outputs, units.y @ [1, -0.5], strict=True)))
        return np.append(inverse(units.x) @ model.x0, inverse(units.u) @ model.u0)

    for seed in range(12):
        np.testing.assert_allclose(found(seed, Units.draw(seed)), found(seed, NATURAL), atol=1e-9)
