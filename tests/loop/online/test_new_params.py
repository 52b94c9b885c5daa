"""`controller.replace(params=...)` gives what a controller built on those parameters would be."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers.common import assert_gradient_matches_differences, lag
from helpers.compilations import count_compilations

import jaxmpc as jm

OLD, NEW = lag(0.5, 1.0), lag(0.5, 2.0)


def filtered(kind, model):
    return kind(jm.augment(model, inputs=["u"]), 0.1, 0.1)


def hedged(model):
    return jm.MultiStageMPC(model, 3, branches=jm.make_branches(model, {"b": 0.25}, relative=True))


def paired(estimator, planner=jm.LinearMPC):
    return jm.Controller(estimator, planner(estimator.model, 3))


BUILDERS = {
    "EKF": lambda model: paired(filtered(jm.EKF, model), jm.SuccessiveLinearMPC),
    "UKF": lambda model: paired(filtered(jm.UKF, model), jm.NonlinearMPC),
    "Kalman": lambda model: paired(filtered(jm.KalmanFilter, model)),
    "steady": lambda model: paired(filtered(jm.SteadyStateKalmanFilter, model)),
    "observer": lambda model: paired(jm.StateDisturbance(jm.Observer(model, 0.2))),
    "bias": lambda model: paired(jm.OutputBias(model)),
    "tree": lambda model: jm.Controller(jm.FullState(model), hedged(model)),
    "output feedback": lambda model: jm.Controller(
        ekf := jm.EKF(model, state_cov=0.1, measurement_cov=0.1), jm.OutputFeedbackMPC(ekf, hedged(model))
    ),
    "PID": lambda model: jm.PID(model, {"x": "u"}, gain=1.0),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_it_equals_a_new_controller_leaf_by_leaf(name):
    found, expected = BUILDERS[name](OLD).replace(params={"b": 2}), BUILDERS[name](NEW)
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    jax.tree.map(np.testing.assert_allclose, found, expected)


def test_a_running_controller_follows_without_compiling(monkeypatch, tmp_path):
    controller = BUILDERS["steady"](OLD).compile()
    state = controller.step(controller.init(), 0.3, 1.0)[1]
    compilations = count_compilations(monkeypatch)
    changed, rebuilt = controller.replace(params=pd.Series({"b": 2.0}), move_weight=0.1), BUILDERS["steady"](NEW)
    u = changed.step(state, 0.4, 1.0)[0]
    assert not compilations
    assert u == rebuilt.step(state, 0.4, 1.0)[0] != controller.step(state, 0.4, 1.0)[0]

    changed.save_state(state, tmp_path / "state.npz")
    assert rebuilt.step(rebuilt.load_state(tmp_path / "state.npz"), 0.4, 1.0)[0] == u
    with pytest.raises(ValueError, match="params"):
        controller.load_state(tmp_path / "state.npz")


@pytest.mark.slow
def test_the_loop_is_differentiable_in_them():
    def cost(v):
        run = jm.simulate(BUILDERS["bias"](OLD).replace(params={"b": v[0]}), OLD, jm.Scenario(6, 1.0))
        return (run.error**2).sum()

    assert abs(assert_gradient_matches_differences(cost, [1.5])) > 0.01


def test_branches_keep_their_ratios_or_else_their_distances():
    planner = jm.MultiStageMPC(OLD, 2, branches={"a": [-0.1, 0.7], "b": [0.8, 1.5]})
    np.testing.assert_allclose(
        planner.replace(params={"a": 0.6, "b": 0.1}).branches.params, [[0, 0.8], [0.08, 0.15]], atol=1e-12
    )
    np.testing.assert_allclose(planner.replace(params={"b": 0.0}).branches.params, [[-0.1, 0.7], [-0.2, 0.5]])


def test_a_function_controller_replaces_its_laws():
    controller = jm.FunctionController(
        OLD, lambda s, now, p: (p["k"] * now.y + p["du_min"], s), {"k": 1.0, "du_min": 2.0}
    )
    assert controller.replace(params={"k": 3}).params == {"k": 3, "du_min": 2}
    assert controller.replace(du_min=5.0).settings()["du_min"].value == 5


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"B": 1.0}, "`params` has the unknown name 'B'"),
        ({"b": [1.0, 2.0]}, r"`params` has shape \(2,\) for 'b'"),
        ({"b": np.nan}, "`params` holds a NaN for 'b'"),
        ([0.5, 2.0], r"`params` must be built like the present ones \('a', 'b'\)"),
    ],
)
def test_bad_params_are_refused(params, message):
    with pytest.raises(ValueError, match=message):
        BUILDERS["bias"](OLD).replace(params=params)
