import control
import jax
import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_are

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled


def test_observer_poles_of_the_three_input_example():
    plant = control.tf([[[1], [1], [1]]], [[[1, 0.5, 1], [1, 1], [0.7, 0.5, 1]]])
    controller = jm.default_controller(jm.LinearModel.from_control(plant, dt=0.2))
    estimator = controller.estimator
    a, c = compiled(lambda e: (e.space.a, e.space.c))(estimator)
    sizes = np.sort(np.abs(np.linalg.eigvals(a - np.asarray(estimator.gains.L) @ c)))
    np.testing.assert_allclose(sizes, [0.7430, 0.8816, 0.8816, 0.9020, 0.9402, 0.9402], atol=5e-5)


def test_transfer_function_of_the_default_controller():
    controller = jm.default_controller(jm.LinearModel(-1, 1, 1, dt=0.2))
    state, pulse = controller.init(), []
    for k in range(6):
        u, state, _ = controller.step(state, float(k == 0), setpoint=0.0)
        pulse.append(u[0])
    # 0.45205 z² (z − 1.5) / ((z − 1)(z − 0.02575)(z + 0.02485)): from z⁻² on, the denominator annuls the response.
    lags = np.linalg.solve([[*pulse[1::-1], 0], pulse[2::-1], pulse[3:0:-1]], -np.array(pulse[2:5]))
    numerator = np.convolve([1, *lags], pulse)[:6]
    np.testing.assert_allclose(np.sort(np.roots([1, *lags])), [-0.02485, 0.02575, 1], atol=5e-6)
    np.testing.assert_allclose(
        [numerator[0], numerator[1] / numerator[0], *numerator[2:]], [0.45205, -1.5, 0, 0, 0, 0], atol=5e-6
    )


def test_gain_of_the_kalman_example():
    model = jm.LinearModel([[1.1269, -0.4940, 0.1129], [1, 0, 0], [0, 1, 0]], [-0.3832, 0.5919, 0.5191], [1, 0, 0])
    gains = jm.SteadyStateKalmanFilter(model, input_cov=2.3, measurement_cov=1).gains
    np.testing.assert_allclose(gains.M.ravel(), [0.5345, 0.0101, -0.4776], atol=5e-5)


def test_every_part_of_the_observer_against_the_documented_steps():
    """All four models, feedthrough, scale factors, offsets, preview and an overridden input, written out in NumPy."""
    rng = np.random.default_rng(1)
    ap, bu, bv, bd, cp, dv, dd = (
        rng.normal(size=s) * 0.5 for s in ((2, 2), (2, 1), (2, 1), (2, 1), (2, 2), (2, 1), (2, 1))
    )
    (aid, bid, cid, did), (an, bn, cn, dn) = (
        np.reshape(v, (4, 1, 1)) for v in ([0.9, 0.5, 1, 0.3], [0.4, 1, 0.6, 0.5])
    )
    aod, bod, cod, dod = np.eye(1), np.array([[0.2, 0]]), np.array([[1.0], [0.5]]), np.array([[0, 0.3], [0, 0]])
    model = jm.LinearModel(
        ap, bu, cp, dt=0.2, Bd=np.hstack([bv, bd]), Dd=np.hstack([dv, dd]), disturbances=("v", "d"),
        measured_disturbances=["v"], unmeasured_outputs=["y2"],
        u0=5, d0=(3, 0), y0=(10, 20), scales={"u1": 2, "v": 0.5, "y2": 4},
    )  # fmt: skip
    shaping = {"input_disturbance_model": (aid, bid, cid, did), "output_disturbance_model": (aod, bod, cod, dod)}
    controller = jm.default_controller(model, 3, 1, output_weight=1.0, noise_model=(an, bn, cn, dn), **shaping)

    a = block_diag(np.block([[ap, bd @ cid], [np.zeros((1, 2)), aid]]), aod, an)
    b_u, b_v = (np.pad(m, ((0, 3), (0, 0))) for m in (bu, bv))
    b = np.hstack([2 * b_u, 0.5 * b_v, block_diag(np.vstack([bd @ did, bid]), bod, bn)])
    c = np.hstack([cp, dd @ cid, cod, np.vstack([cn, [0]])])
    cm, dm = c[:1], np.hstack([[[0]], 0.5 * dv[:1], dd[:1] @ did, dod[:1], dn])
    p = solve_discrete_are(a.T, cm.T, b @ b.T, dm @ dm.T, s=b @ dm.T)
    spread = cm @ p @ cm.T + dm @ dm.T
    gain_l, gain_m = (a @ p @ cm.T + b @ dm.T) / spread, p @ cm.T / spread

    def outputs(x, u, v):
        x, found = x * [1, 1, 1, 1, 0], []
        for k in range(3):
            x = a @ x + b_u @ u + b_v @ v[k]
            found.append((c @ x + dv @ v[k + 1]) / [1, 4])
        return np.concatenate(found)

    state, x, advised, applied = controller.init(), np.zeros(5), np.zeros(1), np.zeros(1)
    for _ in range(8):
        y, v = rng.normal(size=1), rng.normal(size=(4, 1))
        revised = x + b_u @ (applied - advised)
        innovation = y - (cm @ revised + dv[:1] @ v[0])
        now = revised + gain_m @ innovation
        free, step = outputs(now, applied, v), outputs(0 * x, np.ones(1), 0 * v)
        advised = applied + step @ (np.tile([1, -2 / 4], 3) - free) / (step @ step + (0.1 / 2) ** 2)
        x = a @ revised + b_u @ advised + b_v @ v[0] + gain_l @ innovation
        u, state, _ = controller.step(state, y + 10, (11, 18), v + 3, applied + 5)
        np.testing.assert_allclose(u - 5, advised, atol=1e-9)
        applied = advised + rng.normal(size=1)


def test_scale_factors_make_the_design_independent_of_units():
    def inputs(k):
        """With the input in units k times smaller, and the output in units k times larger."""
        model = jm.LinearModel(0.8, 0.5 / k, 1 / k, Bd=0.3 * k, dt=0.5, scales={"u1": k, "y1": 1 / k, "d1": 1 / k})
        controller, found = jm.default_controller(model), []
        state = controller.init()
        for y in (0.0, 0.3, 0.9, 1.4):
            u, state, _ = controller.step(state, y / k, 1 / k)
            found.append(u / k)
        return found

    np.testing.assert_allclose(inputs(1000.0), inputs(1.0), rtol=1e-9)


def test_integrators_are_added_while_the_model_stays_detectable():
    def added(model, **options):
        return jm.default_controller(model, **options).model.states[len(model.states) :]

    two = jm.LinearModel(np.diag([0.5, 0.8]), np.eye(2), np.eye(2), Bd=[1, 1])
    assert added(two) == ("w[d1]", "w[y1]")
    assert added(two, output_weight=(1, 2)) == ("w[d1]", "w[y2]")
    assert added(two, input_disturbance_model=[]) == ("w[y1]", "w[y2]")
    assert added(jm.LinearModel(np.diag([1, 0.8]), np.eye(2), np.eye(2))) == ("w[y2]",)
    with pytest.raises(ValueError, match="undetectable"):
        added(two, output_disturbance_model=["y1", "y2"], input_disturbance_model=["d1"])


def test_defaults():
    planner = jm.default_controller(jm.LinearModel(0.5, 1, [[1], [2]], delay=3)).planner
    assert (planner.horizon, planner.offsets) == (13, (0, 1))
    np.testing.assert_array_equal([*planner.output_weight, *planner.move_weight], [1, 0, 0.1])


def test_continuous_disturbance_models_are_sampled():
    model = jm.LinearModel(-1, 1, 1, dt=0.2)
    given = jm.default_controller(model, output_disturbance_model=control.tf(1, [1, 0]), noise_model=control.tf(1, 1))
    np.testing.assert_allclose(given.step(given.init(), 1.0)[0], 0.45205, atol=5e-6)


def test_offset_under_mismatch():
    model = jm.LinearModel(0.5, 1, 1)
    run = jm.simulate(jm.default_controller(model), jm.LinearModel(0.5, 1.2, 1), jm.Scenario(100, 1.0))
    np.testing.assert_allclose([run.y[-1, 0], run.u[-1, 0]], [1, 0.416667], atol=5e-7)


def test_it_can_be_built_inside_a_transformation():
    def first_input(pole, weight):
        controller = jm.default_controller(jm.LinearModel(pole, 1, 1, dt=0.2), move_weight=weight)
        return controller.step(controller.init(), 1.0)[0]

    np.testing.assert_allclose(compiled(first_input)(-1.0, 0.1), 0.45205, atol=5e-6)
    assert jax.eval_shape(lambda dd: jm.LinearModel(0.5, 1, 1, Dd=dd).x0, 0.1).shape == (1,)
    integrator = jm.LinearModel(1, 1, 1)
    assert jax.eval_shape(lambda w: jm.default_controller(integrator, move_weight=w).model.x0, 0.1).shape == (1,)
