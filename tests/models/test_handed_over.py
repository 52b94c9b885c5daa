"""A function means what it meant when it was handed over."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmpc as jm

GAIN = 1.0
SCENARIO = jm.Scenario(40, 1.0)


def dynamics(x, u, d, p):
    return GAIN * u - x


def build(function=dynamics):
    model = jm.Model(function, dt=1.0, states=1, inputs=1, substeps=4)
    return jm.Controller(jm.FullState(model), jm.SuccessiveLinearMPC(model, horizon=3)), model


def test_a_rebuilt_model_sees_changed_globals_and_an_old_one_does_not(monkeypatch):
    loops = []
    for gain in (1.0, 2.0, 4.0):
        monkeypatch.setitem(globals(), "GAIN", gain)
        loops.append(build())
    settled = [jm.simulate(*loop, SCENARIO).u[-1, 0] for loop in loops]
    np.testing.assert_allclose(settled, [1, 0.5, 0.25], rtol=1e-6)


def test_an_equal_new_lambda_is_the_same_program():
    first, second = (jax.tree.structure(build(lambda x, u, d, p: GAIN * u - x)) for _ in range(2))
    assert first == second == jax.tree.structure(pickle.loads(pickle.dumps(build())))


def test_a_model_may_close_over_a_traced_value():
    def reached(gain):
        model = jm.DiscreteModel(lambda x, u, d, p: gain**2 * u, states=1, inputs=1)
        return model.advance(model.x0, jnp.ones(1), model.d0)[0][0]

    assert [jax.grad(reached)(1.0), jax.grad(reached)(2.0), jax.jit(jax.grad(reached))(3.0)] == [2, 4, 6]


def test_a_metric_keeps_its_meaning():
    price = np.array([2.0])

    def bill(run):
        return price @ run.u[-1]

    loop = build()
    old = jm.monte_carlo(*loop, SCENARIO, n=2, metrics={"bill": bill})
    price[:] = 3
    new = jm.monte_carlo(*loop, SCENARIO, n=2, metrics={"bill": bill})
    again = old.experiment.batch(slice(1)).run()[0].metrics
    assert [old["bill"][0], again["bill"][0], new["bill"][0]] == pytest.approx([2, 2, 3])
