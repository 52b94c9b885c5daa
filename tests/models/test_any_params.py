"""`params` is any pytree."""

import dataclasses
import enum
import math
import pickle
import types
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxmpc as jm

X = np.array([1.0, 2.0, 3.0])
KEY = jax.random.key(0)


class Mode(enum.IntEnum):
    OFF = 0
    ON = 1


def built(function, params):
    return jm.DiscreteModel(lambda x, u, d, p: function(x, p) * jnp.ones(3), params=params, states=3, inputs=1)


def value(model):
    return jax.jit(lambda model: model.rhs(X, model.u0, model.d0)[0])(model)


@pytest.mark.parametrize(
    ("function", "given", "expected"),
    [
        (lambda x, n: x[n], 1, 2),
        (lambda x, n: x[n], np.int64(1), 2),
        (lambda x, n: x[:n].sum(), jnp.array(2), 3),
        (lambda x, n: sum(x[k] for k in range(n)) / n, 3, 2),
        (lambda x, n: jax.lax.fori_loop(0, n, lambda _, a: 2 * a, x[0]), 3, 8),
        (lambda x, n: jax.lax.switch(n, [jnp.min, jnp.max], x), 1, 3),
        (lambda x, n: x[n].sum(), np.array([0, 2]), 4),
        (lambda x, n: x[n].sum(), np.array([True, False, True]), 4),
        (lambda x, n: x[n[0]] - x[n[1]], (2, 0), 2),
        (lambda x, n: x[0] if n else x[1], False, 2),
        (lambda x, n: x[0] if n else x[1], np.False_, 2),
        (lambda x, n: x[0] if n is Mode.ON else x[1], Mode.ON, 1),
        (lambda x, n: x[0] if n is None else x[1], None, 1),
        (lambda x, n: getattr(x, n)(), "max", 3),
        (lambda x, n: n(x), jnp.sum, 6),
        (lambda x, n: n.gain * x[0], types.SimpleNamespace(gain=5), 5),
        (lambda x, n: x[2] + 0 * jax.random.normal(n), KEY, 3),
    ],
)
def test_leaves_that_are_not_plain_numbers(function, given, expected):
    model = built(lambda x, p: p["T0"] * function(x, p["n"]), {"T0": 350, "n": given})
    assert value(model) == 350 * expected
    plants = jm.perturb(model, KEY, 2)
    assert plants.params["T0"].shape == (2,) and plants.params["T0"][0] != 350
    assert value(plants.member(1)) == pytest.approx(plants.params["T0"][1] * expected)
    assert jax.grad(lambda k: value(model.with_params(model.params | {"T0": k})))(1.0) == expected


def test_fixed_parameters_can_be_replaced_but_not_varied():
    model = built(lambda x, p: x[: p["n"]].sum() * x[p["i"]], {"n": 1, "i": 0})
    assert model.params == {"n": 1, "i": 0}
    assert [value(model.with_params({"n": n, "i": 1})) for n in (2, 3.0)] == [6, 12]
    plants = jm.perturb(model, samples={"i": [2, 1]})
    assert [value(plants.member(k)) for k in range(2)] == [3, 2]
    with pytest.raises(ValueError, match="must be an integer"):
        model.with_params({"n": 1.5, "i": 0})
    with pytest.raises(ValueError, match="differ within a population"):
        jm.perturb(model, samples={"n": [1, 2]})
    with pytest.raises(ValueError, match="'n', which cannot vary"):
        jm.augment(model, params=["n"])
    with pytest.raises(ValueError, match="out of bounds"):
        built(lambda x, p: x[p], 3)


def test_an_object_in_the_parameters_is_read_when_it_is_handed_over():
    box = types.SimpleNamespace(gain=2)
    old = built(lambda x, p: p.gain * x[0], box)
    box.gain = 3
    assert [value(old), value(old.with_params(box)), value(old.with_params(old.params))] == [2, 3, 2]


def test_an_integer_that_only_a_cost_counts_with():
    model = built(lambda x, p: x[0], {"n": 2, "k": 4.0})
    planner = jm.NonlinearMPC(model, horizon=2, stage_cost=lambda x, u, d, p: p["k"] * x[: p["n"]].sum())
    assert planner.stage_cost(X, model.u0, model.d0, model.params | {"k": 5.0}) == 15
    with pytest.raises(TypeError, match="`math`"):
        jm.NonlinearMPC(model, horizon=2, stage_cost=lambda x, u, d, p: math.log(p["k"]) * x[0])


class Valve(NamedTuple):
    gain: float
    law: str


class Plant(eqx.Module):
    network: eqx.nn.MLP
    valve: Valve
    stages: int
    sensor: int
    leaks: bool
    note: None = None


def mixed_step(x, u, d, p):
    flow = p.valve.gain * (u if p.valve.law == "linear" else u**3)
    for _ in range(p.stages):
        x = 0.8 * x if p.leaks else x
    return x + flow + 0.1 * p.network(x)


def mixed_output(x, d, p):
    return x[p.sensor]


PLANT = Plant(eqx.nn.MLP(1, 1, 2, 1, jnp.tanh, key=KEY), Valve(2, "linear"), 2, 0, True)
MIXED = jm.DiscreteModel(mixed_step, mixed_output, params=PLANT, states=1, inputs=1, u0=0.2)
SCENARIO = jm.Scenario(30, 1.0)


def offset_free(model):
    design = jm.augment(model, params=["valve.gain"])
    estimator = jm.EKF(design, process_cov=1.0, measurement_cov=0.01)
    return jm.Controller(estimator, jm.SuccessiveLinearMPC(design, horizon=3))


def steady_input(gain):
    return (1 - 0.64 - 0.1 * PLANT.network(jnp.full(1, 0.64))[0]) / gain


def test_a_mixed_pytree_in_the_loop(tmp_path):
    controller = offset_free(MIXED)
    plants = jm.perturb(MIXED, samples={"valve.gain": [2.0, 2.5]})
    assert_allclose(jm.simulate(controller, plants.member(1), SCENARIO).u[-1], steady_input(2.5), rtol=1e-4)
    _, state, _ = controller.step(controller.init(), 0.0, 1.0)
    controller.save_state(state, tmp_path / "state")
    loaded = controller.load_state(tmp_path / "state")
    assert_array_equal(controller.step(loaded, 1.0, 1.0)[0], controller.step(state, 1.0, 1.0)[0])
    for _ in range(2):
        study = jm.monte_carlo(controller, plants, SCENARIO, checkpoint=tmp_path / "study")
        assert_allclose(study.runs.u[:, -1, 0], steady_input(np.array([2, 2.5])), rtol=1e-4)
    assert list(study.to_pandas(params=True)["params.valve.gain"]) == [2, 2.5]


@pytest.mark.slow
def test_a_mixed_pytree_everywhere_else():
    controller = offset_free(MIXED)
    run = jax.jit(jm.simulate)(controller, MIXED, SCENARIO)
    assert_allclose(run.u[-1], steady_input(2), rtol=1e-4)
    exported = controller.export()
    u = exported.call(np.zeros(exported.in_avals[0].shape), np.zeros(1), np.ones(1), np.zeros(0), np.full(1, np.nan))[0]
    assert_allclose(u, run.u[0])
    assert jm.review(offset_free(jm.steady_state(MIXED, {"y1": 1.0}))).stable
    last = {"last": lambda run: run.u[-1, 0]}
    table = jm.sensitivity(controller, MIXED, SCENARIO, ["move_weight"], params=["valve"], metrics=last).table
    assert table.loc[("plant", "valve.gain"), "last"] == pytest.approx(-1, abs=1e-3)
    slow = controller.replace(move_weight=10.0)
    assert jm.tune(slow, jm.perturb(MIXED, KEY, 8, 0.02), SCENARIO, ["move_weight"], steps=3).improved
    guess = MIXED.with_params(dataclasses.replace(PLANT, valve=Valve(1, "linear")))
    noisy = {"y1": run.y[:, 0] + 1e-4 * np.random.default_rng(0).normal(size=30), "u1": run.u[:, 0]}
    assert jm.fit(guess, noisy, params=["valve.gain"]).model.params.valve.gain == pytest.approx(2, rel=1e-3)


@pytest.mark.slow
def test_a_mixed_pytree_in_a_tree():
    def cost(x, u, d, p):
        return (x[p.sensor] - 1) ** 2

    branches = jm.make_branches(MIXED, {"valve.gain": (1, 4)})
    planner = jm.MultiStageMPC(MIXED, 1, branches=branches, terminal_cost=lambda x, d, p: cost(x, None, d, p))
    controller, gains = jm.Controller(jm.FullState(MIXED), planner), np.array([2, 1, 4])
    wanted = 1 - 0.1 * PLANT.network(jnp.zeros(1))[0]
    assert_allclose(controller.step(controller.init(), 0.0)[0], wanted * gains.sum() / (gains @ gains), rtol=1e-6)


def test_a_model_with_fixed_parameters_can_be_pickled():
    model = jm.DiscreteModel(picked, params={"rows": np.array([2, 1, 0]), "name": "a"}, states=3, inputs=1)
    assert value(pickle.loads(pickle.dumps(model))) == 3


def picked(x, u, d, p):
    return x[p["rows"]]
