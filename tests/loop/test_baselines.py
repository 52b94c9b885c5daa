"""PID against python-control and its written law, and a function as a controller, wherever a controller goes."""

import pickle

import control
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmpc as jm
from jaxmpc import PID, FunctionController

DT, A, B = 0.5, np.array([[0.9, 0.05], [0.02, 0.8]]), np.array([[0.0, 0.1, 0.02], [0.1, 0.03, -0.2]])
U0 = np.array([1.0, 2.0, 3.0])


def tanks(x, u, d, p):
    return A @ x + p["b"] * (B @ (u - U0))


MODEL = jm.DiscreteModel(tanks, params={"b": 1.0}, states=("h", "T"), inputs=("spare", "pump", "cool"), dt=DT, u0=U0)
LOOPS, STEP = {"T": "cool", "h": "pump"}, jm.Scenario(40, setpoint={"h": 1.0, "T": 0.5})
SETTINGS = {"gain": {"h": 2.0, "T": -1.5}, "integral_time": {"h": 4.0, "T": 3.0}, "derivative_time": {"h": 0.6}}
WIDE = {"u_min": -np.inf, "u_max": np.inf, "du_max": np.inf}
LOOP = PID(MODEL, LOOPS, **SETTINGS, **WIDE)


def reference_loop():
    """From the setpoints to the outputs, with the loops as transfer functions in backward differences."""
    z = control.tf([1, 0], [1], DT)
    s = (z - 1) / (DT * z)
    on_error = control.append(control.ss(2 * (1 + 1 / (4 * s))), control.ss(-1.5 * (1 + 1 / (3 * s))))
    on_output = control.append(control.ss(2 * 0.6 * s / (1 + 0.06 * s)), control.ss([], [], [], [[0]], DT))
    plant = control.ss(A, B[:, 1:], np.eye(2), 0, DT)
    return control.feedback(control.feedback(plant, on_output) * on_error, np.eye(2))


def drive(controller, ys, setpoint, applied=lambda k: None, state=None):
    state, inputs = state or controller.init(), []
    for k, y in enumerate(ys):
        u, state, info = controller.step(state, y, setpoint, applied=applied(k))
        assert info.ok
        inputs.append(u)
    return np.array(inputs), state


def test_the_loops_match_python_control():
    run = jm.simulate(LOOP, MODEL, STEP)
    expected = control.forced_response(reference_loop(), U=np.tile([[1.0], [0.5]], 40)).outputs
    np.testing.assert_allclose(run.y, expected.T, atol=1e-11)
    assert np.all(run["spare"] == 1)
    np.testing.assert_allclose(drive(LOOP, np.asarray(run.y), [1.0, 0.5])[0], run.u, atol=1e-12)
    assert {"h", "estimate[h]"} <= set(run.to_pandas()) and run.plot().axes


def test_the_review_finds_the_same_poles_a_wrong_sign_and_an_offset():
    found = jm.review(LOOP)
    assert found.ok and found.stable and found.offset_free
    np.testing.assert_allclose(abs(found.poles[:4]), np.sort(abs(reference_loop().poles()))[::-1][:4], rtol=1e-8)
    assert jm.review(LOOP.replace(gain=2.0)).stable is False
    proportional = jm.review(LOOP.replace(integral_time={"h": 4.0}))
    assert proportional.stable and not proportional.offset_free and "'T' can settle away" in repr(proportional)


def test_the_first_inputs_are_the_written_law():
    unfiltered = PID(MODEL, LOOPS, **SETTINGS | {"integral_time": {"h": 4.0}}, derivative_filter=np.inf, **WIDE)
    u = drive(unfiltered, [[0.2, 0.0], [0.3, 0.1]], [1.0, 0.5])[0]
    assert u[1, 1] == pytest.approx(2 + 2 * (0.7 + DT * (0.8 + 0.7) / 4 - 0.6 * 0.1 / DT))
    assert u[:, 2] == pytest.approx(3 - 1.5 * np.array([0.5, 0.4]))


def test_a_limit_winds_nothing_up_however_long_it_binds():
    limited = LOOP.replace(u_max={"pump": 2.5}, du_max=0.2)
    inputs, state = drive(limited, [[0.0, 0.0]] * 500, {"h": 1.0})
    assert inputs[:3, 1] == pytest.approx([2.2, 2.4, 2.5]) and inputs[-1, 1] == 2.5
    assert drive(limited, [[0.0, 0.0]], {"h": -0.01}, state=state)[0][0, 1] == pytest.approx(2.5 - 0.02 * (1 + DT / 4))


@pytest.mark.parametrize("samples", [1, 2, 30])
def test_the_return_from_manual_has_no_bump(samples):
    by_hand = np.array([0.0, -5.0, 7.0])
    pid = LOOP.replace(integral_time={"h": 4.0})
    inputs = drive(pid, [[0.2, 0.1]] * (samples + 1), [1.0, 0.5], lambda k: by_hand if k < samples else None)[0]
    integral_step = np.array([0, 2 * 0.8 * DT / 4, 0])
    np.testing.assert_allclose(inputs[-2:], [by_hand + integral_step, by_hand + 2 * integral_step])


def test_a_loop_without_a_reading_holds_its_input_and_does_not_integrate():
    gap = drive(LOOP, [[0.2, 0.1]] * 2 + [[np.nan, 0.1]] * 50 + [[0.2, 0.1]], [1.0, 0.5])[0]
    whole = drive(LOOP, [[0.2, 0.1]] * 53, [1.0, 0.5])[0]
    assert np.all(gap[2:-1, 1] == gap[1, 1]) and gap[-1, 1] == pytest.approx(whole[2, 1])
    np.testing.assert_array_equal(gap[:, 2], whole[:, 2])


def test_a_state_is_saved_and_another_pairing_refuses_it(tmp_path):
    state = drive(LOOP, [[0.2, 0.1]] * 3, [1.0, 0.5])[1]
    LOOP.save_state(state, tmp_path / "state.npz")
    again = pickle.loads(pickle.dumps(LOOP)).load_state(tmp_path / "state.npz")
    np.testing.assert_array_equal(LOOP.step(again, [0.3, 0.1])[0], LOOP.step(state, [0.3, 0.1])[0])
    with pytest.raises(ValueError, match="different controller"):
        PID(MODEL, {"T": "cool", "h": "spare"}, **SETTINGS, **WIDE).load_state(tmp_path / "state.npz")


def pi_law(state, now, p):
    error = now.setpoint - now.y
    total = state + DT * error
    return U0 + p["gains"] @ (error + total / p["times"]), total


GAINS = np.array([[0, 0], [2, 0], [0, -1.5]])
FUNCTION = FunctionController(MODEL, pi_law, {"gains": GAINS, "times": np.array([4, 3])}, np.zeros(2, int))


def test_a_function_with_the_same_law_makes_the_same_run():
    expected = jm.simulate(LOOP.replace(derivative_time=0), MODEL, STEP).u
    np.testing.assert_allclose(jm.simulate(FUNCTION, MODEL, STEP).u, expected, atol=1e-12)
    halved = FUNCTION.replace(gains=GAINS / 2)
    np.testing.assert_array_equal(halved.params["gains"], GAINS / 2)
    assert jm.simulate(halved, MODEL, STEP).u[0, 1] - 2 == pytest.approx((expected[0, 1] - 2) / 2)


def test_a_function_that_fails_holds_the_input_and_says_so():
    root = FunctionController(MODEL, lambda state, now, p: (U0 + 1 / jnp.sqrt(now.y[0]), state), u_max=9.0)
    u, state, _ = root.step(root.init(), [4.0, 0.0])
    for y in (-1.0, 0.0):
        held, _, info = root.step(state, [y, 0.0])
        assert info.status == jm.Status.PLANNER_FAILED and np.all(held == u)


def test_a_network_is_a_law_with_named_weights():
    net = eqx.nn.MLP(2, 3, 4, 1, jnp.tanh, key=jax.random.key(0))
    policy = FunctionController(MODEL, lambda count, now, net: (net(now.setpoint - now.y), count + 1), net, 0)
    assert policy.settings()["layers.0.weight"].value.shape == (4, 2)
    u, state, _ = policy.replace(**{"layers.1.bias": np.ones(3)}).step(policy.init(), [0.5, 0.0])
    np.testing.assert_allclose(u, net(jnp.array([-0.5, 0.0])) - net.layers[1].bias + 1)
    assert state.planner.own == 1


@pytest.mark.slow
@pytest.mark.parametrize("controller", [LOOP.replace(integral_time={"h": 4.0}), FUNCTION], ids=["PID", "function"])
def test_they_are_studied_tuned_stored_and_exported(controller, tmp_path):
    plants = jm.perturb(MODEL, jax.random.key(0), 16)
    study = jm.monte_carlo(controller, plants, STEP)
    assert {"iae[h]", "iae[T]", "travel[pump]"} <= set(study.summary().quantiles.index)
    tuned = jm.tune(controller, plants, STEP, steps=8)
    assert tuned.improved and tuned.after.cost < 0.9 * tuned.before.cost
    tuned.save(tmp_path / "tuning.json")
    loaded = jm.load_tuning(tmp_path / "tuning.json", controller)
    u = loaded.step(loaded.init(), [0.2, 0.1], [1.0, 0.5])[0]
    exported = tuned.controller.export()
    arguments = np.array([0.2, 0.1]), np.array([1.0, 0.5]), np.zeros(0), np.full(3, np.nan)
    np.testing.assert_allclose(exported.call(np.zeros(exported.in_avals[0].shape), *arguments)[0], u)
    if isinstance(controller, PID):
        assert tuned.values["gain"][0] < 0 and tuned.values["integral_time"][0] == np.inf
        assert tuned.values["derivative_time"][0] == 0 and tuned.plot().axes


@pytest.mark.slow
def test_the_elasticity_of_a_negative_gain_matches_differences():
    def iae(factor):
        run = jm.simulate(LOOP.replace(gain={"h": 2.0, "T": -1.5 * factor}), MODEL, STEP)
        return np.log(np.abs(run["T"] - 0.5).sum())

    found = jm.sensitivity(LOOP, MODEL, STEP, {"gain": "diagonal"}).table.loc[("tunable", "gain[T]"), "iae[T]"]
    assert found == pytest.approx((iae(1 + 1e-6) - iae(1 - 1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(
    ("loops", "options", "message"),
    [
        ({"pump": "h"}, {}, "from output to input"),
        ({"h": "pump", "T": "pump"}, {}, "more than one loop"),
        ({"h": "pumps"}, {}, "Did you mean 'pump'"),
        (["h", "pump"], {}, "must be a dict"),
        (LOOPS, {"gain": {"h": 1.0}}, "`gain` must be a finite number for each loop; check that of 'T'"),
        (LOOPS, {"integral_time": 0}, "`integral_time` must be positive"),
        (LOOPS, {"derivative_time": -1}, "not negative"),
        (LOOPS, {"u_min": 2, "u_max": 1}, "above"),
    ],
)
def test_bad_loops_are_refused(loops, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        PID(MODEL, loops, **{"gain": 1.0} | options)


@pytest.mark.parametrize(
    ("law", "options", "message"),
    [
        (lambda s, now, p: now.applied, {}, "must return a pair"),
        (lambda s, now, p: (now.y, s), {}, "a vector of 3"),
        (lambda s, now, p: (now.applied, now.y), {"state": 0.0}, "returns a state with the shapes"),
        (lambda s, now, p: (now.applied * now.y[2], s), {}, "out of bounds"),
        (lambda s, now, p: (now.applied if now.y[0] > 0 else U0, s), {}, "branches on a signal"),
        (lambda s, now, p: (now.applied, s), {"params": {"u_max": 1.0}}, "name of a limit"),
        (lambda s, now, p: (now.applied, s), {"state": np.nan}, "must be finite"),
    ],
)
def test_bad_functions_are_refused(law, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        FunctionController(MODEL, law, **options)
