import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.common import assert_gradient_matches_differences
from scipy.linalg import expm

import jaxmpc as jm
from jaxmpc.examples import cstr, wood_berry


def step_responses(model, samples):
    """(sample, output, input or disturbance), by python-control."""
    return np.moveaxis(
        control.step_response(model.to_control(), np.arange(samples) * model.dt, squeeze=False).outputs, -1, 0
    )


def delayed_steps(a, b, c, delay, times):
    """The same in continuous time, from the closed form."""
    steps = [
        [
            [
                c[i] @ np.linalg.solve(a, (expm(a * max(t - late, 0)) - np.eye(len(a))) @ b[:, j])
                for j, late in enumerate(row)
            ]
            for i, row in enumerate(delay)
        ]
        for t in times
    ]
    return np.array(steps)


@pytest.mark.parametrize(
    "build",
    [
        lambda: jm.LinearModel(-0.1, 0.2, 1, dt=1, continuous=True, delay=2.5),
        lambda: jm.LinearModel.from_first_order(2, 10, 2.5, dt=1),
        lambda: jm.LinearModel.from_control(control.tf(2, [10, 1]), dt=1, delay={"u1": 1.25, "y1": 1.25}),
    ],
)
def test_fractional_dead_time(build):
    np.testing.assert_allclose(step_responses(build(), 6).ravel(), [0, 0, 0, 0.097541, 0.278584, 0.442398], atol=5e-7)


def test_each_channel_of_a_coupled_model_has_its_own_dead_time():
    rng = np.random.default_rng(0)
    a, b, c = rng.normal(size=(2, 2)) - 2 * np.eye(2), rng.normal(size=(2, 3)), rng.normal(size=(3, 2))
    delay = np.array([[0, 0.3, 0.25], [0.12, 0, 0.1], [0, 0.3, 0.25]])
    model = jm.LinearModel(a, b[:, :2], c, Bd=b[:, 2], dt=0.1, continuous=True, delay=delay)
    assert len(model.states) == 2 * 2 + 2 + 3 + 3  # two distinct rows; 0.3 is three samples, not a shade more
    np.testing.assert_allclose(
        step_responses(model, 12), delayed_steps(a, b, c, delay, np.arange(12) * 0.1), atol=1e-13
    )


def test_wood_berry_and_its_perturbed_plants_keep_their_dead_times():
    delay, t = np.array([[1, 3, 8.1], [7, 3, 3.4]]), np.arange(40)[:, None, None]
    for model in (wood_berry.model, wood_berry.plants(jax.random.key(0), 3).member(2)):
        gain, lag = model.params["gain"], model.params["time_constant"]
        np.testing.assert_allclose(
            step_responses(model, 40), gain * (1 - np.exp(-np.maximum(t - delay, 0) / lag)), atol=1e-12
        )
    assert not np.any(gain == wood_berry.model.params["gain"])


def test_whole_dead_times_and_delayed_feedthrough():
    model = jm.LinearModel(0.5, 1, 1, D=3, Bd=0, Dd=2, delay={"u1": 2})
    np.testing.assert_allclose(step_responses(model, 5)[:, 0].T, [[0, 0, 3, 4, 4.5], [2] * 5])
    pure = jm.LinearModel.from_control(control.tf(2, 1), dt=1, delay=1.5)
    np.testing.assert_allclose(step_responses(pure, 4).ravel(), [0, 0, 2, 2])


def test_python_control_systems_keep_their_names_and_responses():
    system = control.rss(3, ["level", "heat"], ["feed", "valve"], strictly_proper=True)
    model = jm.LinearModel.from_control(system, dt=0.3, disturbances=["feed"])
    assert (model.inputs, model.disturbances, model.outputs) == (("valve",), ("feed",), ("level", "heat"))
    sampled = system.sample(0.3)
    np.testing.assert_allclose(np.hstack([model.A, model.Bd, model.B]), np.hstack([sampled.A, sampled.B]), atol=1e-10)
    back = jm.LinearModel.from_control(model.to_control(), disturbances=["feed"])
    assert (back.dt, back.states) == (0.3, model.states)
    np.testing.assert_array_equal(back.B, model.B)

    matrix = control.tf([[[1], [0]], [[2, 1], [3]]], [[[1, 1], [1]], [[1, 1, 2], [2, 1]]])
    found = step_responses(jm.LinearModel.from_control(matrix, dt=0.5), 8)
    for i, j in ((0, 0), (1, 0), (1, 1)):
        np.testing.assert_allclose(
            found[:, i, j], control.step_response(matrix[i, j], np.arange(8) / 2).outputs, atol=1e-10
        )


def test_the_cstr_gives_the_matrices_of_the_book():
    a = [[0.2681, -0.00338, -0.00728], [9.703, 0.3279, -25.44], [0, 0, 1]]
    np.testing.assert_allclose(cstr.linear.A, a, rtol=2e-3)
    np.testing.assert_allclose(cstr.linear.B, [[-0.00537, 0.1655], [1.297, 97.91], [0, -6.637]], rtol=2e-3)


def test_steady_states_of_the_cstr():
    found = jm.steady_state(cstr.model, {"h": 0.659}, free=(), guess=(1, 320, 1))
    np.testing.assert_allclose(found.x0, [0.877825, 324.496609, 0.659], atol=5e-7)
    found = jm.steady_state(cstr.model, {"c": 0.877825, "h": 0.659}, disturbances={"F0": 0.11})
    np.testing.assert_allclose(found.u0, [299.3088, 0.11], atol=5e-5)
    with pytest.raises(ValueError, match=r"Found no steady state.*guess"):
        jm.steady_state(cstr.model, inputs={"F": 0.12})


def test_operating_points_are_in_engineering_units():
    model = jm.LinearModel(0.5, 2, 3, delay=1, x0=10, u0=50, y0=300)
    np.testing.assert_allclose(model.advance(model.x0, jnp.array([51.0]), model.d0).x, [10, 51])
    moved = jm.steady_state(model, {"y1": 312})
    np.testing.assert_allclose([*moved.x0, *moved.u0, *moved.y0], [14, 51, 51, 312])
    np.testing.assert_allclose(moved.advance(model.x0, model.u0, model.d0).x, model.x0)


def test_a_tangent_away_from_rest_keeps_its_drift():
    model = jm.Model(lambda x, u, d, p: u - x, dt=0.5, states=1, inputs=1, x0=2.0)
    np.testing.assert_allclose(
        jm.LinearModel.from_model(model).advance(model.x0, model.u0, model.d0).x, 2 * np.exp(-0.5)
    )


def test_matrices_may_be_traced():
    def response(p):
        model = jm.LinearModel(
            -p[0] * np.eye(1), p[1], [[1], [2]], dt=1, continuous=True, delay=[[0.5], [1.0]], u0=p[2]
        )
        return jnp.sum(model.C @ model.A @ model.advance(model.x0, jnp.ones(1), model.d0).x)

    assert_gradient_matches_differences(response, [0.3, 2.0, 0.1])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jm.LinearModel(np.ones((2, 3)), [1, 1]), "`A` has shape"),
        (lambda: jm.LinearModel(np.eye(2), np.ones((3, 1))), "`B` has shape"),
        (lambda: jm.LinearModel(np.nan, 1), "`A` must be finite"),
        (lambda: jm.LinearModel(0.5, 1, 1, [2, 3]), "`D` has shape"),
        (lambda: jm.LinearModel(0.5, 1, inputs=("a", "b")), "`inputs` names 2 signals"),
        (lambda: jm.LinearModel(0.5, 1, delay=0.5), "whole number of samples"),
        (lambda: jm.LinearModel(0.5, 1, delay=-1), "not negative"),
        (lambda: jm.LinearModel(0.5, 1, delay=1e6), "Check its unit"),
        (lambda: jm.LinearModel(0.5, 1, delay={"u2": 1}), "unknown name 'u2'"),
        (lambda: jm.LinearModel.from_first_order(1, 0, dt=1), "must be positive"),
        (lambda: jm.LinearModel.from_control(control.tf(1, [1, 1])), "give `dt`"),
        (lambda: jm.LinearModel.from_control(control.tf(1, [1, 1], 0.1), dt=0.2), "leave `dt` out"),
    ],
)
def test_bad_models_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
