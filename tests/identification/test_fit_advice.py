"""Parameters without a slope, advice that fits the cause, and units."""

import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from helpers.common import lag
from scipy.signal import lfilter

import jaxmpc as jm

RANDOM = np.random.default_rng(0)
INPUT, NOISE = np.repeat(RANDOM.uniform(0, 4, 100), 3), 0.02 * RANDOM.normal(size=300)


def switched(x, u, d, p):
    return 0.8 * x + jnp.where(u > p["threshold"], p["gain"], 0.0) + p["slope"] * p["threshold"] + 0 * p["idle"]


def switch(threshold, slope=0.0):
    params = {"threshold": threshold, "gain": 0.7, "slope": slope, "idle": 1.0}
    return jm.DiscreteModel(switched, params=params, states=["x"], inputs=["u"])


def log_of(push, unit=1.0, noise=NOISE):
    return {"x": unit * (lfilter([0, 1], [1, -0.8], push) + noise), "u": INPUT}


def quiet_fit(*arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jm.LogWarning)
        return jm.fit(*arguments, **options)


@pytest.mark.parametrize("start", [1.5, 0.0, 7.0])
def test_a_threshold_is_found_and_said_to_have_no_slope(start):
    with pytest.warns(jm.LogWarning) as caught:
        fit = jm.fit(switch(start), log_of(1.0 * (INPUT > 2)), ["threshold", "gain", "idle"])
    assert np.array_equal(fit.values["threshold"] < INPUT, INPUT > 2)
    assert fit.values["gain"] == pytest.approx(1, abs=0.01) and fit.unidentifiable == ("idle",)
    (message,) = [str(warning.message) for warning in caught if "threshold'" in str(warning.message)]
    assert "gradient cannot see 'threshold'" in message and "fit as well" not in message


def test_a_fit_that_has_stalled_is_not_told_to_take_more_steps():
    def kinked(x, u, d, p):
        return 0.8 * x + (1.1 + jnp.abs(p - 2)) * u

    fit = quiet_fit(jm.DiscreteModel(kinked, params=3.0, states=["x"], inputs=["u"]), log_of(INPUT))
    assert fit.values["params"] == pytest.approx(2, abs=1e-3)
    assert "stalled" in fit.report() and "steps" not in fit.report()


def test_data_without_noise_converge():
    fit = jm.fit(lag(), log_of(INPUT, noise=0))
    assert fit.converged and not fit.concerns()


def test_a_nan_in_the_model_is_not_blamed_on_the_integrator():
    model = jm.DiscreteModel(lambda x, u, d, p: p * jnp.sqrt(u - 1), params=1.0, states=["x"], inputs=["u"])
    with pytest.raises(ValueError, match="root, logarithm") as error:
        jm.fit(model, log_of(INPUT))
    assert "substeps" not in str(error.value) and "unstable" not in str(error.value)


@pytest.mark.parametrize("unit", [1e-14, 1e-8, 1e8, 1e14])
def test_units_change_no_fit(unit):
    plain, other = (jm.fit(lag(b=0.7 * c), log_of(INPUT, c)) for c in (1.0, unit))
    assert other.converged and not other.concerns()
    for found in (lambda fit: fit.values, lambda fit: fit.standard_errors):
        np.testing.assert_allclose(
            list(found(other).values()), np.array(list(found(plain).values())) * [1, unit, unit**2], rtol=1e-5
        )
