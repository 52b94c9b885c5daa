import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.closed_forms import CONTROLLER, MODEL, SCENARIO, WEIGHTS, weighted_sum
from helpers.compilations import count_compilations
from scipy import stats

import jaxmpc as jm

KEY = jax.random.key(3)


def test_one_in_a_hundred_million_over_parameters_and_noise(monkeypatch):
    """y₁ = gain + process noise, so that the objective is a sum of 22 normal numbers."""
    scenario, slopes = jm.Scenario(4, {"y": 1.0}, process_noise=0.3), np.array([0.1, *0.1 * WEIGHTS, 0.3])
    beta = stats.norm.isf(1e-8)

    def objective(run):
        return weighted_sum(run) - beta * np.linalg.norm(slopes)

    rare = jm.failure_probability(CONTROLLER, MODEL, scenario, objective, key=KEY)
    low, high = rare.interval
    assert low < 1e-8 < high < 4 * low and rare.runs <= 190_000
    assert 0 < objective(rare.run) < 0.01 and rare.plot().axes
    nearest = beta * slopes / np.linalg.norm(slopes)
    np.testing.assert_allclose(rare.plant.params["w"], 1 + 0.1 * nearest[1:-1], atol=0.03)
    assert "about 1 in" in str(rare) and "with noise of 2" in str(rare)

    compiled = count_compilations(monkeypatch)
    options = {"key": KEY, "distribution": "uniform", "max_runs": 20_000}
    quiet = jm.Scenario(4, {"y": 1.0}, process_noise=0.0)
    never = jm.failure_probability(CONTROLLER, MODEL, quiet, objective, **options)
    assert never.probability == never.interval[0] == 0 and never.plant is None and "No failure" in str(never)
    assert never.interval == jm.failure_probability(CONTROLLER, MODEL, quiet, objective, **options).interval
    assert not compiled


def test_failed_runs_count_although_the_objective_is_flat():
    scenario = jm.Scenario(3, {"y": 1.0}, divergence_limit=1.45)
    rare = jm.failure_probability(CONTROLLER, MODEL, scenario, lambda run: run["y"][0] > 1, only=["gain"], key=KEY)
    assert rare.interval[0] < stats.norm.sf(4.5) < rare.interval[1] < 2 * rare.interval[0]
    assert rare.plant.params["gain"] == pytest.approx(1.45, abs=1e-3) and "DIVERGED" in str(rare)


@pytest.mark.slow
def test_a_pid_on_a_plant_whose_dead_time_varies_only_when_named():
    """The first move is 1, and its effect at t = 3 is gain (1 − exp(−(3 − delay) / time_constant))."""
    model = jm.LinearModel.from_first_order(2.0, 10.0, 2.5, dt=1.0, max_delay=4.5, inputs=("u",), outputs=("y",))
    loop = (jm.PID(model, {"y": "u"}, gain=1.0), model, jm.Scenario(4, {"y": 1.0}))

    def response(gain=2.0, lag=10.0, delay=2.5):
        return -gain * np.expm1(-(3 - delay) / lag)

    def objective(run):
        return run["y"][3] - response(delay=2.1)

    usual = jm.worst_case(*loop, objective)
    assert usual.value == pytest.approx(response(2.2, 9.0) - response(delay=2.1)) and len(usual.table) == 2
    named = jm.worst_case(*loop, objective, only=["delay"])
    assert named.plant.params["delay"] == 2.25 and named.margin().relative == pytest.approx(0.16, rel=1e-4)
    assert "No plant within ± 79" in str(named.margin(10))  # which is where `max_delay` ends
    low, high = jm.failure_probability(*loop, objective, {"delay": 0.04}, key=KEY).interval
    assert low < stats.norm.sf(4) < high
    assert jm.sobol_indices(*loop, objective, {"delay": 0.1, "gain": 0.1}, n=256).table.index[0] == "delay[0,0]"
    for ask in (jm.worst_case, jm.sobol_indices, jm.failure_probability):
        with pytest.raises(ValueError, match=r"`max_delay`, 4\.5"):
            ask(*loop, objective, {"delay": 0.9})


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"max_runs": 100}, ValueError, "at least 20000"),
        ({"max_runs": 10**13}, MemoryError, "Lower `max_runs`"),
        ({"key": 0}, TypeError, "JAX key"),
        ({"distribution": "gauss"}, ValueError, "'normal'"),
    ],
)
def test_bad_arguments_are_named(options, error, words):
    with pytest.raises(error, match=words):
        jm.failure_probability(CONTROLLER, MODEL, SCENARIO, weighted_sum, **options)


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="under jit"):
        jax.jit(lambda r: jm.failure_probability(CONTROLLER, MODEL, SCENARIO, weighted_sum, r).probability)(
            jnp.ones(())
        )
