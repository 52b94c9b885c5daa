"""pandas' labels and NumPy's masks count wherever signals are taken."""

import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from helpers.common import lag
from numpy.testing import assert_allclose, assert_array_equal

import jaxmpc as jm
from jaxmpc.models import signals

NAMES, INPUTS = ("T", "level"), ("heat", "pump")
A, B = np.array([[0.5, 0.1], [0.0, 0.8]]), np.array([[1.0, 0.2], [0.3, 2.0]])
MODEL = jm.LinearModel(A, B, states=NAMES, inputs=INPUTS)
ROW = pd.Series({"level": 2, "T": 80})
CLOCK = pd.date_range("2024-01-01", periods=2, freq="min")


def backwards(matrix, rows, columns):
    return pd.DataFrame(matrix, rows, columns).iloc[::-1, ::-1]


def assert_same(a, b):
    assert jax.tree.structure(a) == jax.tree.structure(b)
    jax.tree.map(assert_array_equal, a, b)


@pytest.fixture(scope="module")
def controller():
    return jm.Controller(jm.FullState(MODEL), jm.LinearMPC(MODEL, horizon=2))


def test_step_goes_by_label(controller):
    def step(*arguments):
        return controller.step(controller.init(), *arguments)

    assert_array_equal(step(ROW)[2].estimate, [80, 2])
    preview = pd.DataFrame({"level": [1, 2], "T": [3, 4]}, CLOCK)
    assert_same(step(ROW.to_frame().T, preview), step([80, 2], [[3, 1], [4, 2]]))
    assert_same(step(pd.Series([80, 2]), ROW[["level"]]), step([80, 2], {"level": 2}))
    for missing in (
        np.ma.masked_equal([80, -999], -999),
        {"T": 80, "level": np.ma.masked},
        [80, pd.NA],
        pd.Series({"level": pd.NA, "T": 80}),
        pd.Series({"level": pd.NA, "T": 80}, dtype="Int64"),
    ):
        assert_same(step(missing), step([80, np.nan]))


@pytest.mark.parametrize(
    ("value", "complaint"),
    [
        (pd.Series({"T": 1, "lvl": 2}), "unknown name 'lvl'"),
        (pd.Series([1, 2], ["T", "T"]), "'T' more than once"),
        (pd.Series([1, 2], [1, 0]), "unknown name 1|shape"),
        (pd.Series([1, 2], CLOCK), "unknown name|shape"),
        (pd.DataFrame([[1, 2]], columns=["T", "T"]), "'T' more than once"),
    ],
)
def test_labels_that_do_not_fit_are_refused(value, complaint):
    with pytest.raises(ValueError, match=complaint):
        signals.per_signal(value, NAMES, "y", 0.0)
    with pytest.raises(ValueError, match=complaint):
        signals.per_sample(value, NAMES, "setpoint", 0.0, None)


@pytest.mark.parametrize("index", [None, CLOCK, CLOCK.astype(str), [7, 7], [0.0, 0.5]])
def test_a_series_in_time_stays_one(index):
    series = pd.Series([1.0, 2.0], index, name="TI-101")
    for given in (series, {"T": series}, series.to_frame("T")):
        assert_array_equal(signals.per_sample(jm.Scenario(2, given).setpoint, ("T",), "r", 0.0, 2), [[1], [2]])


def test_scenarios_models_and_settings(controller):
    named = {"T": 80, "level": 2}
    assert_same(
        jm.Scenario(2, pd.DataFrame([ROW, ROW]), x0=ROW.to_frame().T, measurement_noise=ROW),
        jm.Scenario(2, {"T": [80, 80], "level": [2, 2]}, x0=named, measurement_noise=named),
    )
    assert_array_equal(signals.per_sample([ROW, ROW[::-1]], NAMES, "r", 0.0, 2), [[80, 2], [80, 2]])
    model = jm.LinearModel(A, B, states=NAMES, inputs=INPUTS, x0=ROW, scales=ROW, units=pd.Series({"T": "K"}))
    assert_array_equal([model.x0, model.x_scale], [[80, 2], [80, 2]])
    assert_same(controller.replace(output_weight=ROW, y_max=ROW), controller.replace(output_weight=named, y_max=named))
    with pytest.raises(ValueError, match=r"NaN.*'level'"):
        controller.replace(y_max=np.ma.array([1, 2], mask=[0, 1]))
    with pytest.raises(ValueError, match="must be finite"):
        jm.Scenario(2, [np.ma.array([1, 2], mask=[0, 1])] * 2)


def test_steady_state():
    assert_allclose(jm.steady_state(MODEL, ROW).x0, [80, 2])


def test_covariances():
    matrix = np.array([[4.0, 1.0], [1.0, 2.0]])
    frame = backwards(matrix, NAMES, NAMES)
    for given in (frame, frame.iloc[::-1], frame.reset_index(drop=True), pd.DataFrame(matrix)):
        assert_array_equal(signals.covariance(given, NAMES, "cov"), matrix)
    assert_array_equal(signals.covariance(frame.iloc[:1, :1], NAMES, "cov"), [[0, 0], [0, 2]])
    assert_array_equal(signals.covariance(ROW, NAMES, "cov"), np.diag([80, 2]))
    with pytest.raises(ValueError, match="labels"):
        signals.covariance(frame.rename(index={"T": "t"}), NAMES, "cov")


def test_a_linear_models_matrices():
    a, b = backwards(A, NAMES, NAMES), backwards(B, NAMES, INPUTS)
    assert_same(jm.LinearModel(a, b, states=NAMES, inputs=INPUTS), MODEL)
    assert_same(MODEL.with_params({"A": a, "B": b}), MODEL)
    unnamed = jm.LinearModel(a.iloc[::-1], b.iloc[:, ::-1], ROW)
    assert_same(unnamed, jm.LinearModel(A, B, [80, 2]))
    with pytest.raises(ValueError, match="`B` has the labels"):
        jm.LinearModel(a, b, states=NAMES, inputs=("heat", "valve"))
    tables, names = (B, 1 + A, np.array([[0, 1], [2, 3]])), {"outputs": NAMES, "inputs": INPUTS, "dt": 1}
    assert_same(
        jm.LinearModel.from_first_order(*(backwards(table, NAMES, INPUTS) for table in tables), **names),
        jm.LinearModel.from_first_order(*tables, **names),
    )


def test_filtering():
    estimator = jm.KalmanFilter(MODEL, state_cov=1.0, measurement_cov=1.0)
    y, u = np.arange(12.0).reshape(6, 2), np.arange(12.0).reshape(6, 2) ** 0.5
    y[3, 0] = np.nan
    masked = np.ma.masked_equal(np.nan_to_num(y, nan=-999), -999)
    expected = jm.run_filter(estimator, y=y, u=u).x
    frames = [pd.DataFrame(table, columns=names).iloc[:, ::-1] for table, names in ((y, NAMES), (u, INPUTS))]
    assert_array_equal(jm.run_filter(estimator, y=masked, u=u).x, expected)
    assert_array_equal(jm.run_filter(estimator, y=frames[0].convert_dtypes(), u=frames[1]).x, expected)
    assert_allclose(jm.run_filter(estimator, y=[frames[0]] * 2, u=u).x[1], expected)
    for columns in (masked.T, map(list, masked.T)):
        log = dict(zip(NAMES + INPUTS, [*columns, *u.T], strict=True))
        assert_array_equal(jm.align_log(log, MODEL).y, y)
    with pytest.raises(ValueError, match="`u` must be finite"):
        jm.run_filter(estimator, y=y, u=masked)


def test_populations_and_branches():
    model, table = lag(), pd.DataFrame({"b": [1.0, 2.0], "a": [0.1, 0.2]}, [5, 9])
    assert_array_equal(jm.perturb(model, samples=table).params["a"], [0.1, 0.2])
    assert_array_equal(jm.MultiStageMPC(model, 2, branches=table).branches.params, [[0.1, 0.2], [1, 2]])
    key, spread = jax.random.key(0), {"b": 0.2, "a": 0.1}
    assert_same(jm.perturb(model, key, 2, pd.Series(spread)), jm.perturb(model, key, 2, spread))
    assert_same(jm.make_branches(model, table), jm.make_branches(model, {"b": (1, 2), "a": (0.1, 0.2)}))
    assert_same(model.with_params(table.loc[9]), lag(0.2, 2.0))


def test_arrays_are_copied_when_they_are_handed_over():
    def build(vector, matrix, key):
        model = jm.LinearModel(matrix, matrix, x0=vector, scales={"x1": vector[0]})
        return (
            jm.KalmanFilter(model, state_cov=matrix, measurement_cov=vector),
            jm.LinearMPC(model, horizon=2, u_max=vector, output_weight=vector),
            jm.Scenario(2, matrix, x0=vector, key=key),
            jm.perturb(lag(), samples={"a": vector}),
            model.with_params({"A": matrix, "B": matrix}),
        )

    def aligned(values, dtype):  # JAX shares the memory of such an array, if it is let
        room = np.zeros(64, dtype)
        array = room[-room.ctypes.data % 64 // room.itemsize :][: np.size(values)].reshape(np.shape(values))
        array[...] = values
        return array

    arrays = aligned([1, 2], float), aligned(np.eye(2), float), aligned([1, 2], np.uint32)
    built, expected = build(*arrays), build(*map(np.array, arrays))
    for array in arrays:
        array[...] = 7
    assert_same(built, expected)


def test_pandas_is_not_imported_for_this():
    program = "import sys, jaxmpc as jm; jm.LinearModel(0.5, 1, x0=[1]); assert 'pandas' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)
