import os
from pathlib import Path

import jax
import numpy as np
import pytest
from helpers.step_tests import WOOD_BERRY, coloured, respond, steps, wood_berry_test

import jaxmpc as jm

N = 400
T = np.arange(float(N))
RNG = np.random.default_rng(0)
U, V, NOISE = steps(RNG, N, 50), steps(RNG, N, 40), 0.03 * RNG.normal(size=N)
LAG = respond([2], [20, 1], 5.5, U)
TRUE_LAG = {"gain[0,0]": 2, "time_constant[0,0]": 20, "delay[0,0]": 5.5}
TRUE_COLUMN = {f"{name}[{i},{j}]": table[i][j] for name, table in WOOD_BERRY.items() for i, j in np.ndindex(2, 2)}
TCLAB = Path(os.environ.get("JAXMPC_TCLAB_DATA", "no such folder"))


def identify(y, u=U, options=None, **more):
    return jm.identify({"time": T[: len(y)], "u": u, "y": y, **more}, ["u", *more], ["y"], **(options or {}))


def assert_finds(fit, truth, rel=0.03):
    assert {name for name, value in fit.values.items() if value} == set(truth)
    for name, value in truth.items():
        assert abs(fit.values[name] - value) < 3.5 * fit.standard_errors[name], name
        assert fit.values[name] == pytest.approx(value, rel=rel, abs=0.5 * name.startswith("delay"))


def test_a_step_test_gives_gain_lag_dead_time_and_operating_point():
    t = np.arange(300.0)
    y = 300 + 20 * (1 - np.exp(-np.maximum(t - 32, 0) / 40)) + np.random.default_rng(1).normal(0, 0.1, 300)
    fit = jm.identify({"time (min)": t / 2, "valve": 50 + 10 * (t >= 20), "T": y}, inputs=["valve"], outputs=["T"])
    assert isinstance(fit, jm.Fit) and (fit.model.dt, dict(fit.model.units)["time"]) == (0.5, "min")
    assert fit.values == pytest.approx({"gain[0,0]": 2, "time_constant[0,0]": 20, "delay[0,0]": 6}, rel=0.02)
    assert fit.model.u0 == 50 and abs(fit.model.y0 - 300) < 0.06
    assert "valve → T" in repr(fit) and fit.plot().axes


@pytest.mark.parametrize(
    ("numerator", "denominator", "truth"),
    [
        ([0.05], [1, 0], {"gain": 0.05, "delay": 4.5}),
        ([0.05], [8, 1, 0], {"gain": 0.05, "time_constant": 8, "delay": 3}),
        ([2], [300, 40, 1], {"gain": 2, "time_constant": 300**0.5, "damping": 20 / 300**0.5, "delay": 5}),
        ([2], [100, 4, 1], {"gain": 2, "time_constant": 10, "damping": 0.2, "delay": 6.3}),
        ([-30, 2], [144, 30, 1], {"gain": 2, "time_constant": 12, "damping": 1.25, "lead": -15, "delay": 2}),
        ([2], [5, 1], {"gain": 2, "time_constant": 5, "delay": 120}),
    ],
)
def test_chooses_the_form_and_builds_the_model_that_it_fitted(numerator, denominator, truth):
    y = respond(numerator, denominator, truth["delay"], U)
    fit = identify(y + NOISE / 2)
    assert_finds(fit, {f"{name}[0,0]": value for name, value in truth.items()}, rel=0.05)
    a, b, c = map(np.asarray, (fit.model.A, fit.model.B, fit.model.C))
    x, simulated = np.zeros(len(a)), []
    for u in U:
        simulated.append(c[0] @ x)
        x = a @ x + b[:, 0] * u
    np.testing.assert_allclose(
        simulated + np.asarray(fit.model.y0), fit.validate(fit.logs[0]).simulated[:, 0], atol=1e-7
    )


def test_data_without_noise_give_the_exact_model():
    assert identify(LAG).values == pytest.approx(TRUE_LAG, rel=1e-6)


def test_units_do_not_matter():
    plain, scaled = identify(LAG + NOISE), identify(1e5 + 1e3 * (LAG + NOISE), 2e-5 + 1e-6 * U)
    assert scaled.values == pytest.approx(plain.values | {"gain[0,0]": 1e9 * plain.values["gain[0,0]"]}, rel=1e-4)


@pytest.mark.parametrize(
    ("y", "remark"),
    [
        (LAG + NOISE + 0.004 * T, "drifts by 0.004"),
        (LAG + NOISE + 3 * np.exp(-T / 20), "does not start at rest"),
        (LAG + coloured(RNG, N, 0.8, 0.03), "correlated in time"),
        (np.where((RNG.random(N) < 0.4) | (abs(T - 120) < 20), np.nan, LAG + NOISE), "white noise"),
    ],
)
def test_copes_with_drift_motion_colour_and_gaps(y, remark):
    fit = identify(y)
    assert_finds(fit, TRUE_LAG, rel=0.05)
    assert remark in fit.report() and abs(fit.model.y0) < 0.05


def test_an_integrator_out_of_balance_gets_the_input_that_balances_it():
    fit = identify(respond([0.05], [1, 0], 4, U) + 0.02 * T + NOISE, 50 + U)
    assert fit.model.u0[0] == pytest.approx(49.6, abs=0.01)


def test_a_log_that_begins_with_its_step_needs_the_input_before_it():
    y = respond([2], [20, 1], 5.5, np.ones(N)) + NOISE
    with pytest.raises(ValueError, match=r"No input moves.*`u0`"):
        identify(y, np.full(N, 51))
    assert_finds(identify(y, np.full(N, 51), {"u0": {"u": 50}}), TRUE_LAG)


def test_several_logs_and_a_measured_disturbance():
    first = {"time": T, "u": U, "v": 0 * U, "y": LAG + NOISE}
    second = {"time": T, "u": 0 * U + 1, "v": V, "y": 3 + respond([-1], [9, 1], 2, V) + NOISE[::-1]}
    fit = jm.identify([first, second], ["u"], ["y"], disturbances=["v"])
    assert_finds(fit, TRUE_LAG | {"gain[0,1]": -1, "time_constant[0,1]": 9, "delay[0,1]": 2})
    assert fit.model.measured_disturbances == ("v",)
    unseen = {"time": T, "u": V, "v": U, "y": 7 + respond([2], [20, 1], 5.5, V) + respond([-1], [9, 1], 2, U)}
    assert fit.validate(unseen).rms["y"] < 0.01 < 0.2 < fit.validate(unseen | {"y": 2 * unseen["y"]}).rms["y"]


def test_an_input_without_effect_is_dropped():
    fit = identify(LAG + NOISE, v=V)
    assert_finds(fit, TRUE_LAG)
    assert fit.values["gain[0,1]"] == 0 and 0 < fit.standard_errors["gain[0,1]"] < 0.1 and not fit.concerns()


@pytest.mark.parametrize(
    ("y", "more", "message", "unknown"),
    [
        (LAG, {"v": 0 * U + 4}, "'v' is not identifiable, as it never moves", {"gain[0,1]"}),
        (LAG, {"v": -2 * U}, "they move together", {"gain[0,0]", "gain[0,1]"}),
        (LAG + respond([1], [20, 1], 5, U + V / 100), {"v": U + V / 100}, "move together", {"gain[0,0]", "gain[0,1]"}),
        (respond([2], [20, 1], 5, U + U**2 / 2), {}, "fit of 'y' is poor", set()),
        (2 * U, {}, "moves in the same sample as 'u'", set()),
        (LAG + respond([1], [20, 1], 150, V), {"v": V}, "An unmeasured disturbance can look the same", set()),
        (np.where(T == 77, -9999, LAG), {}, "spikes of 'y' were left out, 1 in all, at t = 77", set()),
    ],
)
def test_says_what_the_data_cannot_tell(y, more, message, unknown):
    with pytest.warns(jm.LogWarning) as caught:
        fit = identify(y + NOISE, **more)
    assert any(message in str(warning.message) for warning in caught)
    assert {name for name in fit.unidentifiable if name.startswith("gain")} == unknown
    assert all(np.isfinite(draws).all() for draws in fit.samples(jax.random.key(0), 4000).values())


def test_wood_berry_and_its_uncertainty_as_plants():
    fit = jm.identify(wood_berry_test(0), ["reflux", "steam"], ["top", "bottom"])
    assert_finds(fit, TRUE_COLUMN)
    plants = jm.perturb(fit.model, samples=fit.samples(jax.random.key(0), 4000))
    for name in WOOD_BERRY:
        errors = [[fit.standard_errors[f"{name}[{i},{j}]"] for j in (0, 1)] for i in (0, 1)]
        np.testing.assert_allclose(np.std(plants.params[name], axis=0), errors, rtol=0.06)


@pytest.mark.slow
def test_intervals_hold_the_truth_as_often_as_they_claim():
    seeds = int(os.environ.get("JAXMPC_SEEDS", 25))
    held, worst = [], []
    for seed in range(seeds):
        fit = jm.identify(wood_berry_test(seed), ["reflux", "steam"], ["top", "bottom"])
        intervals = fit.intervals()
        held += [intervals[name][0] <= value <= intervals[name][1] for name, value in TRUE_COLUMN.items()]
        worst.append(max(abs(fit.values[name] - v) for name, v in TRUE_COLUMN.items() if name.startswith("delay")))
    close = np.mean(np.array(worst) < 0.5)
    print(
        f"{np.mean(held):.1%} of the intervals hold the truth; all dead times are within half a sample in {close:.0%}"
    )
    # The weakest pair's dead time has a standard error near 0.2, so a few seeds in a hundred must miss by more.
    assert 0.9 < np.mean(held) < 0.99 and close > 0.9


@pytest.mark.slow
@pytest.mark.skipif(not TCLAB.is_dir(), reason="needs JAXMPC_TCLAB_DATA")
@pytest.mark.filterwarnings("ignore::jaxmpc.LogWarning")
def test_simulates_the_tclab_as_well_as_the_physical_model():
    sine = jm.identify(TCLAB / "sine.csv", ["Q1"], ["T1", "T2"], u0=0)
    two = jm.identify(TCLAB / "two_heaters.csv", ["Heater 1", "Heater 2"], ["Temperature 1", "Temperature 2"])
    found = [sine.validate(sine.logs[0]), sine.validate(TCLAB / "step.csv"), two.validate(two.logs[0])]
    physical = np.array([[0.45, 0.13], [0.75, 0.16], [0.64, 0.76]])
    assert np.all([list(one.rms.values()) for one in found] < 1.2 * physical)
    assert "rest" not in two.report() and "drift" not in two.report()
    assert two.values["gain[0,0]"] > 0.4 and two.values["gain[1,1]"] > 0.1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: identify(NOISE), "No effect of 'u' on 'y'"),
        (lambda: identify(LAG[:8], U[:8]), "fewer than 12 readings"),
        (lambda: identify(LAG, options={"dt": -1}), "`dt` must be a positive number"),
        (lambda: jm.identify({"time": T, "u": U, "y": LAG}, ["u"], ["u"]), "more than once"),
        (lambda: jm.identify({"time": T, "u": U, "y": LAG}, [], ["y"]), "`inputs` is empty"),
        (lambda: jm.identify({"time": T, "u": U, "y": LAG}, ["valve"], ["y"]), "'valve'"),
        (lambda: jm.identify(dict.fromkeys(("time", "u", "y"), np.arange(6e4)), "u", "y"), "longer `dt`"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
