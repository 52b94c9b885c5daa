"""The three ways to the gradient, the choice between them, and what they compile."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.common import lag
from helpers.compilations import count_compilations

import jaxmpc as jm
from jaxmpc.examples import headbox
from jaxmpc.studies.experiment import Experiment
from jaxmpc.tuning.derivatives import with_quickest_derivatives
from jaxmpc.tuning.scenarios import alike
from jaxmpc.tuning.space import Space

MODEL = lag(a=0.8, b=0.4)
PLANTS, STEP = jm.perturb(MODEL, jax.random.key(0), 12, 0.05), jm.Scenario(12, 1.0)
CONTROLLER = jm.Controller(jm.FullState(MODEL), jm.LinearMPC(MODEL, 3, move_weight=2.0))
BOTH = ("move_weight", "output_weight")


def test_every_way_gives_the_slope_of_a_study():
    def cost(theta):
        moved = CONTROLLER.replace(move_weight=2 * np.exp(theta[0]), output_weight=np.exp(theta[1]))
        runs = jm.monte_carlo(moved, PLANTS, STEP, n=9).runs
        return float(np.mean((runs.y - 1) ** 2 + 0.01 * runs.du**2))

    theta = np.array([-0.5, 0.3])
    expected = [(cost(theta + step) - cost(theta - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    criterion = jm.tune(CONTROLLER, PLANTS, STEP, BOTH, steps=1)._seen
    for way, tolerance in (("differences", 1e-5), ("forward", 1e-8), ("reverse", 1e-8)):
        found = dataclasses.replace(criterion, derivatives=way).score(theta)
        assert found.cost == pytest.approx(cost(theta), rel=1e-12)
        np.testing.assert_allclose(found.gradient, expected, rtol=tolerance)


def test_exact_derivatives_are_chosen_where_they_pay_or_differences_fail():
    def rough(run):
        """As a solver that stops early makes it: right in its slope, but only to seven digits in its value."""
        cost = jnp.mean((run.y - 1) ** 2) + 0.01 * jnp.mean(run.du**2)
        return cost + jax.lax.stop_gradient(cost.astype(jnp.float32) - cost)

    smooth, tuned = jm.tune(CONTROLLER, PLANTS, STEP, BOTH), jm.tune(CONTROLLER, PLANTS, STEP, BOTH, objective=rough)
    assert (smooth.derivatives, tuned.derivatives) == ("differences", "forward")
    assert tuned.after.cost == pytest.approx(smooth.after.cost, rel=1e-4)
    many = Space(headbox.controllers["three disturbances"], {"process_cov": "full"})
    assert with_quickest_derivatives(dataclasses.replace(smooth._seen, space=many), None, 1e8).derivatives == "reverse"


@pytest.mark.filterwarnings("ignore:jaxmpc is computing in float32")
def test_float32_takes_exact_derivatives():
    with jax.enable_x64(False):
        model = lag(a=0.8, b=0.4)
        start = jm.Controller(jm.FullState(model), jm.LinearMPC(model, 3, move_weight=2.0))
        arguments = (start, jm.perturb(model, jax.random.key(0), 12, 0.05), jm.Scenario(12, 1.0))
        tuned = jm.tune(*arguments)
        assert tuned.derivatives == "forward" and tuned.improved
        with pytest.raises(ValueError, match="needs float64"):
            jm.tune(*arguments, derivatives="differences")


def test_scenarios_of_one_length_share_a_kernel_and_keep_their_runs(monkeypatch):
    model = jm.DiscreteModel(
        lambda x, u, d, p: p * x + u + d, params=0.5, x0=2.0, u0=0.75, d0=0.25, states="x", inputs="u", disturbances="d"
    )
    start = jm.Controller(jm.FullState(model), jm.SuccessiveLinearMPC(model, 3, move_weight=2.0))
    plants = jm.perturb(model, jax.random.key(0), 8)
    scenarios = [
        jm.Scenario(9, {"x": np.linspace(2, 3, 9)}, measurement_noise=0.1),
        jm.Scenario(9, disturbance={"d": 1.0}, x0=1.0, process_noise=0.1),
        jm.Scenario(9, 2.5, input_disturbance=np.arange(9) > 4, output_disturbance=0.1),
    ]
    experiments = [Experiment(start, plants, each) for each in scenarios]
    for given, rewritten in zip(experiments, alike(experiments), strict=True):
        one, other = (each.batch(slice(None)).run()[1] for each in (given, rewritten))
        np.testing.assert_allclose([one.x, one.u, one.y], [other.x, other.u, other.y], rtol=1e-13)
    compiled = count_compilations(monkeypatch)
    jm.tune(start, plants, scenarios, BOTH).landscape()
    assert [getattr(each, "__name__", "") for each in compiled].count("_values") == 1


@pytest.mark.slow
def test_ten_settings_of_the_headbox_reach_the_lower_of_two_valleys():
    """SciPy's Nelder–Mead, then L-BFGS-B, end at 0.036282 on these runs; L-BFGS-B alone stops at 0.03651."""
    load = jm.Scenario(60, disturbance={"Nw": 2.0}, measurement_noise=0.05)
    tunables = dict.fromkeys(("process_cov", "measurement_cov", "output_weight", "move_weight"), "diagonal")
    start, plants = headbox.controllers["three disturbances"], headbox.plants(jax.random.key(0), 256)
    last = jm.tune(start, plants, [headbox.tuning_scenario, load], tunables).history.iloc[-1]
    assert last["plants"] == 192 and last["cost"] < 1.001 * 0.036282
