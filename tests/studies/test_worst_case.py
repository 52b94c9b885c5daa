import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.closed_forms import CONTROLLER, MODEL, SCENARIO, WEIGHTS, errors, weighted_sum
from helpers.common import INPUT_LIMITS, SERVO
from helpers.compilations import count_compilations

import jaxmpc as jm
from jaxmpc.examples import headbox

REACH = 1 + np.abs(WEIGHTS).sum()


@pytest.fixture(scope="module")
def worst():
    return jm.worst_case(CONTROLLER, MODEL, SCENARIO, weighted_sum, relative=0.1)


def test_the_known_corner_is_found_exactly_and_replays(worst):
    assert worst.value == pytest.approx(0.1 * REACH, rel=1e-12)
    np.testing.assert_array_equal(worst.plant.params["w"], 1 + 0.1 * np.sign(WEIGHTS))
    np.testing.assert_allclose(jm.simulate(CONTROLLER, worst.plant, worst.scenario).y, worst.run.y, rtol=1e-12)
    assert worst.table.index[0] == "w[19]" and worst.table.loc["gain", "worst"] == 1.1
    assert "lower bound" in str(worst) and "w[19] -10 %" in str(worst)
    assert worst.plot().axes


def test_other_ranges_and_margins_compile_nothing(worst, monkeypatch):
    compiled = count_compilations(monkeypatch)
    wider = jm.worst_case(CONTROLLER, MODEL, SCENARIO, weighted_sum, {"gain": 0.5, "w": 0.2}, distribution="lognormal")
    assert wider.value == pytest.approx(np.expm1(0.5) + WEIGHTS @ np.expm1(0.2 * np.sign(WEIGHTS)))
    for limit in (1.0, 20.0):
        margin = worst.margin(limit)
        assert margin.relative == pytest.approx(limit / REACH, rel=1e-5)
        assert weighted_sum(margin.worst.run) > limit and "upper bound" in str(margin)
    assert margin.worst.margin(1.0).scale == pytest.approx(10 / REACH, rel=1e-5)
    assert worst.margin(-1).scale == 0 and "no margin" in str(worst.margin(-1))
    assert worst.margin(100).scale == np.inf and "No plant within ± 100 %" in str(worst.margin(100))
    assert "Nothing worse" in str(jm.worst_case(CONTROLLER, MODEL, SCENARIO, weighted_sum, 1e-300))
    assert not compiled


def test_the_start_and_the_size_of_a_disturbance_are_searched():
    """y₂ = gain + (1 − gain) y₁ / 2 + load₁ + upset, where y₁ = gain + (1 − gain) x₀ / 2, as load₀ is zero."""
    scenario = jm.Scenario(4, {"y": 1.0}, disturbance={"load": [0, 1, -2, 0]})
    bounds = {"gain": (0.5, 0.5), "x0[x]": (-1, 2), "disturbance[load]": (-0.6, 4), "output_disturbance[y]": (0, 0.1)}
    worst = jm.worst_case(CONTROLLER, MODEL, scenario, lambda run: run["y"][2], relative=0, bounds=bounds)
    assert worst.value == pytest.approx(0.5 + 0.25 * 1.0 + 0.3 + 0.1)
    np.testing.assert_allclose(worst.scenario.disturbance[:, 0], [0, 0.3, -0.6, 0])
    assert worst.scenario.x0 == 2 and worst.nominal == pytest.approx(2)


def test_a_failed_run_is_the_worst_and_sets_the_margin():
    """The state passes 1.25 only if the gain does, which the objective would steer away from."""
    scenario = jm.Scenario(4, {"y": 1.0}, divergence_limit=1.25)
    worst = jm.worst_case(CONTROLLER, MODEL, scenario, lambda run: -run["y"][1], {"gain": 0.3})
    assert worst.value == np.inf and not worst.run.ok and "DIVERGED" in str(worst)
    assert worst.margin().relative == pytest.approx(0.25, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"objective": errors}, ValueError, "one number"),
        ({"objective": "iae"}, TypeError, "function of a run"),
        ({"relative": 0}, ValueError, "Nothing is uncertain"),
        ({"relative": -0.1}, ValueError, "not negative"),
        ({"only": ["gian"]}, ValueError, "Did you mean 'gain'"),
        ({"bounds": {"gain": (2, 1)}}, ValueError, r"\(low, high\)"),
        ({"bounds": {"x0[level]": (0, 1)}}, ValueError, "unknown name 'level'"),
        ({"model": jm.perturb(MODEL, jax.random.key(0), 3)}, ValueError, "population"),
        ({"starts": 10**12}, MemoryError, "fewer `starts`"),
    ],
)
def test_bad_arguments_are_named(options, error, words):
    arguments = {"controller": CONTROLLER, "model": MODEL, "scenario": SCENARIO, "objective": weighted_sum}
    with pytest.raises(error, match=words):
        jm.worst_case(**arguments | options)


@pytest.mark.slow
def test_the_headbox_has_a_plant_far_worse_than_any_of_200_000_random_ones():
    design = headbox.controllers["three disturbances"]
    weights = {"output_weight": {"N2": 1, "H2": 1}, "move_weight": 0.2}
    planner = jm.SuccessiveLinearMPC(design.model, horizon=5, moves=3, **weights, **INPUT_LIMITS)

    def iae(run):
        return 0.25 * jnp.sum(jnp.abs(run["N2"]) + jnp.abs(run["H2"] + 1))

    worst = jm.worst_case(jm.Controller(design.estimator, planner), headbox.model, SERVO, iae)
    assert 6.86 < worst.value < np.inf and worst.runs < 1500
