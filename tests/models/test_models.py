import math
import re

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.linalg
from helpers.common import assert_gradient_matches_differences, lag

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled
from jaxmpc.examples import headbox

NONE = np.zeros(0)
advance = compiled(lambda model, x, u, d: model.advance(x, u, d))
linearize = compiled(lambda model, x, u, d, exact: model.linearize(x, u, d, exact))


def pendulum(x, u, d, p):
    return [x[1], -p * jnp.sin(x[0]) - 0.3 * x[1] + u[0]]


def relaxation(x, u, d, p):
    return -p * (x - u)


def swing(**options):
    return jm.Model(pendulum, dt=0.2, params=4, states=("angle", "speed"), inputs=("torque",), **options)


def by_scipy(x, u):
    solution = scipy.integrate.solve_ivp(
        lambda t, x: [x[1], -4 * np.sin(x[0]) - 0.3 * x[1] + u], (0, 0.2), x, rtol=1e-12, atol=1e-12
    )
    return solution.y[:, -1]


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({}, 1e-7),
        ({"solver": diffrax.Dopri8(), "substeps": 1}, 1e-9),
        ({"solver": diffrax.Heun(), "substeps": 64}, 1e-5),
        ({"solver": diffrax.Euler(), "substeps": 2000}, 2e-4),
        ({"adaptive": True}, 1e-7),
    ],
    ids=["default", "dopri8", "heun", "euler", "adaptive"],
)
def test_integration_matches_scipy(options, tolerance):
    x, accurate = advance(swing(**options), np.array([1.0, -0.5]), np.array([0.7]), NONE)
    assert accurate
    np.testing.assert_allclose(x, by_scipy([1.0, -0.5], 0.7), atol=tolerance)


def test_sensitivities_frozen_and_exact():
    x, u, model = np.array([1.0, -0.5]), np.array([0.7]), swing()
    frozen = scipy.linalg.expm(0.2 * np.array([[0, 1, 0], [-4 * np.cos(1), -0.3, 1], [0, 0, 0]]))[:2]
    np.testing.assert_allclose(np.hstack(linearize(model, x, u, NONE, False)[:2]), frozen, atol=1e-12)
    differences = [(by_scipy(x + s[:2], 0.7 + s[2]) - by_scipy(x - s[:2], 0.7 - s[2])) / 2e-4 for s in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(np.hstack(linearize(model, x, u, NONE, True)[:2]), np.transpose(differences), atol=1e-6)


def stiff_loop(**options):
    model = jm.Model(relaxation, dt=1.0, params=1000.0, states=("x",), inputs=("u",), **options)
    return (
        jm.Controller(jm.FullState(model), jm.SuccessiveLinearMPC(model, 1, move_weight=0)),
        model,
        jm.Scenario(3, 1.0),
    )


def test_too_few_explicit_steps_are_reported_with_a_number_that_will_do():
    with pytest.warns(jm.RunWarning, match="(?s)STEP_TOO_LONG at sample 0.*`substeps=") as caught:
        assert not jm.simulate(*stiff_loop(substeps=64)).ok
    named = int(re.findall(r"`substeps=(\d+)`", str(caught[0].message))[-1])
    assert jm.simulate(*stiff_loop(substeps=named)).ok


def test_a_stiff_model_is_right_by_default():
    run = jm.simulate(*stiff_loop())
    assert run.ok
    np.testing.assert_allclose([run["u"], run["x"]], [[1, 1, 1], [0, 1, 1]], atol=1e-5)


@pytest.mark.parametrize("options", [{"solver": diffrax.Kvaerno5()}, {"substeps": 1024}], ids=["implicit", "substeps"])
def test_a_stiff_model_is_right_with_either_remedy(options):
    run = jm.simulate(*stiff_loop(**options))
    assert run.ok
    np.testing.assert_allclose([run["u"], run["x"]], [[1, 1, 1], [0, 1, 1]], atol=1e-7)


def test_no_fixed_step_is_silently_wrong():
    model = jm.Model(relaxation, dt=1.0, params=1.0, states=1, inputs=1, substeps=1)
    verdicts = set()
    for rate in np.geomspace(0.01, 1e4, 200):
        x, accurate = advance(model.with_params(rate), np.zeros(1), np.ones(1), NONE)
        assert not accurate or abs(x[0] + np.expm1(-rate)) < 1e-3
        verdicts.add(bool(accurate))
    assert verdicts == {True, False}


def test_gradient_through_an_adaptive_solver():
    model = swing(adaptive=True, tolerance=1e-10, max_steps=16)
    assert_gradient_matches_differences(
        lambda v: model.with_params(v[0]).advance(v[1:], jnp.ones(1), NONE).x[1], [4, 1, 0]
    )


def test_augmented_channels_enter_in_the_documented_order():
    design = jm.augment(headbox.model, outputs=["N2"], inputs=["Gw"], states=["N2"], disturbances=["Nw"])
    assert design.noises == ("Nw", "states.N2", "Gw", "outputs.N2")
    x, w, u, d = np.array([0.1, 0.2, 0.3, 0.4]), np.array([1.0, 2.0, 0.5, 4.0]), np.array([0.3, -0.2]), np.zeros(2)
    p, acting = headbox.params, u + np.array([0, 0.5])
    a = p["A"] + acting[0] * p["B1"] + acting[1] * p["B2"]
    forcing = p["B0"] @ acting + p["Bd"] + [0, 0, 0, 2]
    expected = scipy.linalg.expm(0.25 * np.block([[a, forcing[:, None]], [np.zeros(5)]])) @ np.append(x, 1)
    np.testing.assert_allclose(advance(design, np.r_[x, w], u, d).x, np.r_[expected[:4], w], atol=1e-7)
    np.testing.assert_allclose(design.observe(jnp.r_[x, w], d), [4.4, 0.2, 0.3])


def build(dynamics=pendulum, output=None, **changes):
    return jm.Model(dynamics, output, **({"dt": 0.1, "params": 1.0, "states": ("a", "b"), "inputs": ("u",)} | changes))


def stores_in_numpy(x, u, d, p):
    change = np.zeros(2)
    change[0] = x[1]
    return change


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: build(lambda x, u, d, p: x[:1]), r"`dynamics` returns shape \(1,\).*vector of 2"),
        (lambda: build(output=lambda x, d, p: x, outputs=["y"]), "`output` returns shape"),
        (lambda: build(lambda x, u, d, p: np.sin(x)), "NumPy.*jax.numpy"),
        (lambda: build(lambda x, u, d, p: [math.exp(x[0]), 0]), "math.*jax.numpy"),
        (lambda: build(stores_in_numpy), "jax.numpy"),
        (lambda: build(lambda x, u, d, p: x if x[0] > 0 else -x), "jnp.where"),
        (lambda: build(lambda x, u: x), r"must take 4 arguments, as in `dynamics\(x, u, d, p\)`"),
        (lambda: build(lambda x, u, d, p: None), "`return` missing"),
        (lambda: build(lambda x, u, d, p: x * x[2]), "`dynamics.*out of (range|bounds)"),
        (lambda: build(lambda x, u, d, p: x * p["k"], params={"K": 1}), "KeyError: 'k'"),
        (lambda: build(dt=0), "`dt` must be a positive"),
        (lambda: build(states=("a", "a")), "'a' more than once"),
        (lambda: build(inputs=("a",)), "'a' more than once"),
        (lambda: build(x0=[1, 2, 3]), r"`x0` has shape \(3,\)"),
        (lambda: build(x0={"A": 1}), "unknown name 'A'.*Did you mean 'a'"),
        (lambda: build(x0=[np.nan, 0]), "`x0` must be finite"),
        (lambda: build(measured_disturbances=["feed"]), "`measured_disturbances` has the unknown name"),
        (lambda: build(scales={"a": 0}), "`scales` must be positive"),
        (lambda: build(solver=diffrax.Tsit5), "instance of a diffrax solver"),
        (lambda: build(substeps=0.5), "`substeps` must be a whole number"),
        (lambda: jm.augment(lag()), "nothing to add"),
        (lambda: jm.augment(lag(), outputs=["y"]), "`outputs` has the unknown name 'y'"),
        (lambda: jm.augment(jm.augment(lag(), outputs="x"), inputs="u"), "already augmented"),
        (lambda: jm.augment(lag(), outputs="x", dynamics=(np.eye(2), np.eye(2), np.eye(2))), "Cw must be 1×n"),
    ],
)
def test_bad_input_names_its_cause(attempt, message):
    with pytest.raises((ValueError, TypeError), match=message):
        attempt()


def test_a_model_can_be_built_from_tracers():
    def next_state(rate):
        return (
            jm.Model(relaxation, dt=0.1, params=rate, states=1, inputs=1).advance(jnp.ones(1), jnp.zeros(1), NONE).x[0]
        )

    for differentiate in (jax.grad(next_state), jax.jit(jax.grad(next_state))):
        assert differentiate(2.0) == pytest.approx(-0.1 * np.exp(-0.2), rel=1e-6)
