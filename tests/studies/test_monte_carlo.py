import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers.common import lag

import jaxmpc as jm
from jaxmpc.compiler.programs import use_backend
from jaxmpc.examples import headbox

KEY = jax.random.key(0)
MODEL = lag(dt=0.5, units={"x": "$/m", "time": "s"})
DESIGN = jm.augment(MODEL, outputs=["x"])
CONTROLLER = jm.Controller(jm.EKF(DESIGN), jm.SuccessiveLinearMPC(DESIGN, 4, u_min=-2, u_max=2, y_max=1.2))
QUIET, NOISY = jm.Scenario(30, 1.0), jm.Scenario(30, 1.0, measurement_noise=0.05, process_noise=0.01)
PLANTS = jm.perturb(MODEL, KEY, 50, 0.2)
ONE_DIVERGES = jm.perturb(MODEL, samples={"a": [0.5, 0.4, 0.6, 9.0, 0.3, 0.5, 0.7, 0.2]})


@pytest.mark.parametrize(
    ("distribution", "law"),
    [
        ("normal", scipy.stats.norm(1, 0.1)),
        ("uniform", scipy.stats.uniform(0.9, 0.2)),
        ("lognormal", scipy.stats.lognorm(0.1)),
    ],
)
def test_every_element_gets_its_own_factor(distribution, law):
    params = jm.perturb(headbox.model, KEY, 3000, distribution=distribution).params
    factors = np.hstack([np.asarray(params[k])[:, v != 0] / v[v != 0] for k, v in headbox.params.items()])
    assert scipy.stats.kstest(factors.ravel(), law.cdf).pvalue > 0.001
    assert np.abs(np.corrcoef(factors.T) - np.eye(factors.shape[1])).max() < 0.08
    assert not np.asarray(params["A"])[:, headbox.params["A"] == 0].any()


def test_chosen_parameters_and_own_samples():
    spread = jax.tree.map(
        lambda p: np.std(p, axis=0), jm.perturb(headbox.model, KEY, 2000, {"A[1,0]": 0.2, "Bd": 0.01}).params
    )
    assert sum(np.sum(s > 1e-12) for s in spread.values()) == 2
    np.testing.assert_allclose([spread["A"][1, 0], spread["Bd"][2]], [0.2 * 0.394, 0.01 * 0.406], rtol=0.06)
    assert np.all(jm.perturb(MODEL, KEY, 9, only=["a"]).params["b"] == 1)
    own = jm.perturb(headbox.model, samples=pd.DataFrame({"A[0,1]": [1.0, 2.0], "A[0,2]": [3.0, 4.0]})).params
    np.testing.assert_array_equal(own["A"][:, 0], [[-1.93, 1, 3, 0], [-1.93, 2, 4, 0]])
    np.testing.assert_array_equal(jm.perturb(MODEL, samples=PLANTS.params).params["a"], PLANTS.params["a"])


def test_the_first_plants_do_not_depend_on_how_many_there_are_or_on_jit():
    many = jm.perturb(MODEL, KEY, 1500, 0.2).params["a"]
    np.testing.assert_array_equal(many[:50], PLANTS.params["a"])
    np.testing.assert_allclose(
        jax.jit(lambda key: jm.perturb(MODEL, key, 1500, 0.2))(KEY).params["a"], many, rtol=1e-14
    )


@pytest.mark.parametrize("backend", ["lanes", pytest.param("xla", marks=pytest.mark.slow)])
def test_results_depend_on_the_key_alone(backend):
    with use_backend(backend):
        first, *others = (
            jm.monte_carlo(CONTROLLER, PLANTS, NOISY, chunk_size=c, workers=w) for c, w in ((50, 1), (7, 2), (1, 3))
        )
        for other in others:
            pd.testing.assert_frame_equal(first.to_pandas(), other.to_pandas(), check_exact=True)
        assert not np.any(jm.monte_carlo(CONTROLLER, PLANTS, NOISY, key=jax.random.key(1))["iae"] == first["iae"])
        np.testing.assert_array_equal(first.replay(37).y, first.runs.y[37])
    np.testing.assert_allclose(first["iae"], jm.monte_carlo(CONTROLLER, PLANTS, NOISY)["iae"], rtol=1e-10)
    assert len(np.unique(first.runs.measurement[:, 0])) == 50


def test_one_bad_run_is_counted_and_harms_no_other():
    with pytest.warns(jm.RunWarning, match=r"(?s)1 of 8 runs failed.*DIVERGED in 1, such as study.replay\(3\)"):
        study = jm.monte_carlo(CONTROLLER, ONE_DIVERGES, QUIET, metrics={"last": lambda run: run["x"][-1]})
    assert list(study.ok) == [k != 3 for k in range(8)] and study.worst() == 3
    for k in (0, 1, 2, 4, 5, 6, 7):
        np.testing.assert_array_equal(study.replay(k).y, jm.simulate(CONTROLLER, ONE_DIVERGES.member(k), QUIET).y)
    summary = study.summary()
    interval = scipy.stats.binomtest(1, 8).proportion_ci()
    np.testing.assert_allclose(summary.rates.loc["failed"], [1, 0.125, interval.low, interval.high])
    assert summary.quantiles.at["iae[x]", "max"] == np.inf and list(
        summary.quantiles.loc[["iae[x]", "last"], "runs"]
    ) == [8, 7]
    assert json.loads(json.dumps(summary.to_dict(), allow_nan=False))["rates"]["failed"]["count"] == 1
    assert "DIVERGED" in study.to_pandas().at[3, "status"]
    assert "1 failed" in study.plot().axes[0].get_title()


@pytest.mark.parametrize("setpoint", [np.ones(30), np.repeat([1.0, -0.5], 15)], ids=["from the start", "later step"])
def test_metrics_match_their_definitions(setpoint):
    metrics = {"ends": lambda run: run["x"][np.array([0, -1])], "high": lambda run: run["x"].max() > 1.05}
    study = jm.monte_carlo(
        CONTROLLER.replace(y_max=1.02), PLANTS, jm.Scenario(30, setpoint), metrics=metrics, keep_runs=True
    )
    table, start = study.to_pandas(params=True), 15 * (setpoint[-1] < 0)
    y, u, step = np.asarray(study.runs["x"]), np.asarray(study.runs["u"]), -1.5 if start else 1.0
    error = y - setpoint
    last_outside = np.array([np.flatnonzero(row > 0.05 * abs(step))[-1] for row in np.abs(error[:, start:])])
    expected = {
        "iae[x]": 0.5 * np.abs(error).sum(1),
        "ise[x]": 0.5 * (error**2).sum(1),
        "peak_error[x]": np.abs(error).max(1),
        "overshoot[x]": np.maximum((error[:, start:] / step).max(1), 0),
        "settling_time[x]": np.where(last_outside + start == 29, np.inf, 0.5 * (last_outside + 1)),
        "offset[x]": np.abs(error[:, -1]),
        "travel[u]": np.abs(np.diff(u, prepend=0)).sum(1),
        "violation[x]": np.maximum(y.max(1) - 1.02, 0),
        "ends[1]": y[:, -1],
        "params.a": PLANTS.params["a"],
    }
    for column, values in expected.items():
        np.testing.assert_allclose(table[column], values, atol=1e-12, err_msg=column)
    rates = study.summary().rates
    assert 0 < rates.at["high", "count"] == np.sum(y.max(1) > 1.05)
    assert rates.at["violated", "count"] == np.sum(y.max(1) > 1.02 + 1e-5)
    assert study.worst("iae") == np.argmax(expected["iae[x]"])


@pytest.mark.slow
def test_a_diverging_plant_does_not_spoil_the_gradient_of_a_study():
    def cost(move_weight, plants):
        study = jm.monte_carlo(CONTROLLER.replace(move_weight=move_weight), plants, QUIET)
        return jnp.sum(jnp.where(study.ok, study["ise[x]"], 0))

    overflowing = jm.perturb(MODEL, samples={"a": [0.5, 1e200, 0.6, 9.0, np.nan]})
    healthy = overflowing.member(np.array([0, 2]))
    expected = (cost(0.3 + 1e-6, healthy) - cost(0.3 - 1e-6, healthy)) / 2e-6
    assert jax.jit(jax.grad(cost))(0.3, overflowing) == pytest.approx(float(expected), rel=1e-6)


def test_plots_label_their_axes_and_keep_text_as_text():
    study = jm.monte_carlo(CONTROLLER, PLANTS, NOISY)
    figures = study.replay(0).plot(), jm.plot_studies({"$_a^": study, r"_b $\bad$": study})
    for figure in figures:
        figure.canvas.draw()
        assert figure.axes[0].get_ylabel() == r"x [\$/m]"
        assert "time [s]" in [ax.get_xlabel() for ax in figure.axes]
    drawn = {line.get_label(): line.get_ydata() for line in figures[0].axes[0].lines}
    np.testing.assert_array_equal(drawn["plant"], study.replay(0)["x"])
    assert drawn["limit"][0] == 1.2 and drawn["setpoint"][0] == 1


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jm.perturb(MODEL, n=3), "needs a `key` and `n`"),
        (lambda: jm.perturb(MODEL, KEY, 3, -0.1), "`relative` must be"),
        (lambda: jm.perturb(MODEL, KEY, 3, only=["c"]), "`only` has the unknown name 'c'"),
        (lambda: jm.perturb(MODEL, KEY, 3, distribution="beta"), "`distribution` is 'beta'"),
        (lambda: jm.perturb(MODEL, samples={"a": [1, 2], "b": [1, 2, 3]}), r"shape \(3,\) for 'b'"),
        (lambda: jm.perturb(jm.DiscreteModel(lambda x, u, d, p: x, states=1, inputs=1), KEY, 3), "no parameters"),
        (lambda: jm.monte_carlo(CONTROLLER, MODEL, QUIET), "jm.perturb"),
        (lambda: jm.monte_carlo(CONTROLLER, PLANTS, QUIET, n=51), "only 50 plants"),
        (lambda: jm.monte_carlo(CONTROLLER, PLANTS, QUIET, chunk_size=0), "`chunk_size` must be"),
        (lambda: jm.monte_carlo(CONTROLLER, PLANTS, QUIET, metrics={"iae": len}), "cannot have the name 'iae'"),
        (lambda: jm.monte_carlo(CONTROLLER, PLANTS, QUIET, metrics={"all": lambda run: run.y}), "'all' returns shape"),
    ],
)
def test_bad_input_names_its_cause(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()
