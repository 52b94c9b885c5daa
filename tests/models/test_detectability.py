import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.common import PERTURBED, lag

import jaxmpc as jm
from jaxmpc.examples import headbox


def check_headbox(*states):
    return jm.check_detectability(jm.augment(headbox.model, disturbances=["Nw"], states=states))


def kinds(result):
    return [finding.kind for finding in result.findings]


def test_one_disturbance_is_too_few_and_the_advice_is_the_papers():
    result = check_headbox()
    assert result.detectable and not result.offset_free and kinds(result) == ["too_few"]
    assert "states=['H2', 'N2']" in str(result)


def test_a_disturbance_on_n1_is_redundant_with_nw():
    result = check_headbox("H2", "N1")
    assert not result.detectable and result.findings[0][:2] == ("redundant", ("w[Nw]", "w[N1]"))


def test_four_disturbances_are_undetectable():
    result = check_headbox("H2", "N2", "H1")
    assert not result.detectable and kinds(result) == ["too_many"] and "at most 3" in str(result)


@pytest.mark.parametrize("states", [(), ("H2", "N2")])
def test_the_verdict_on_offset_is_that_of_the_closed_loop(states):
    run = jm.simulate(headbox.design(states), PERTURBED, jm.Scenario(400, {"H2": -1.0}))
    assert check_headbox(*states).offset_free == bool(np.max(np.abs(run.y - run.setpoint)[-1, :2]) < 1e-6)


def tank_reactor(x, u, d, p):
    (c, t, h), area = x * p["unit"], np.pi * 0.219**2
    rate = p["k0"] * jnp.exp(-8750 / t) * c
    heat = 5e4 * rate / 239 + 2 * 54.94 * (u[0] - t) / (0.219 * 239)
    return (
        jnp.array([0.1 * (1 - c) / (area * h) - rate, 0.1 * (350 - t) / (area * h) + heat, (0.1 - u[1]) / area])
        / p["unit"]
    )


@pytest.mark.parametrize("unit", [(1, 1, 1), (1e-3, 1e3, 1e2)], ids=["book", "other units"])
def test_rawlings_and_maynes_three_designs(unit):
    model = jm.Model(
        tank_reactor,
        dt=1,
        params={"k0": 7.2e10, "unit": np.array(unit)},
        states=("c", "T", "h"),
        inputs=("Tc", "F"),
        x0=np.array([0.877825, 324.496609, 0.659]) / unit,
        u0=(300, 0.1),
    )

    def check(**where):
        return jm.check_detectability(jm.augment(model, **where))

    assert kinds(check(outputs=["c", "h"])) == ["too_few"]
    assert kinds(check(outputs=["c", "T", "h"]))[0] == "confounded"
    assert check(outputs=["c", "h"], inputs=["F"]).offset_free
    assert check(params=["k0"], states=["T"], inputs=["F"]).offset_free


def test_an_integrating_process_needs_its_disturbance_at_the_input():
    assert kinds(jm.check_detectability(lag(1.0))) == ["too_few"]
    assert jm.check_detectability(jm.augment(lag(1.0), outputs=["x"])).findings[0][:2] == ("confounded", ("x", "w[x]"))
    assert jm.check_detectability(jm.augment(lag(1.0), inputs=["u"])).offset_free


def test_a_parameter_shows_only_where_it_acts():
    design = jm.augment(lag(), params=["b"])
    assert jm.check_detectability(design).findings[0][:2] == ("unseen", ("w[b]",))
    assert jm.check_detectability(design, u=1.0).offset_free


def test_only_disturbances_that_integrate_remove_offset():
    assert jm.check_detectability(jm.augment(lag(), outputs=["x"], alpha=1.0)).offset_free
    assert kinds(jm.check_detectability(jm.augment(lag(), outputs=["x"], dynamics=(0.9, 1, 1)))) == ["too_few"]


def step(x, u, d, p):
    return p["a"] @ x + u[0]


def output(x, d, p):
    return p["c"] @ x


def test_random_systems_in_random_coordinates():
    random, verdicts = np.random.default_rng(0), []
    tails = [np.diag([0.5, -0.3]), np.diag([0.5, 1.3]), [[1, 1], [0, 1]], [[0.6, 0.8], [-0.8, 0.6]], np.diag([-1, 0.2])]
    for trial in range(60):
        a, c, hidden = random.normal(size=(5, 5)) / 2, random.normal(size=(2, 5)), trial % 2
        a[3:, 3:] = tails[trial % 5]
        if hidden:
            a[:3, 3:] = c[:, 3:] = 0
        assert np.linalg.matrix_rank(control.obsv(a, c)) == 5 - 2 * hidden
        basis = np.linalg.qr(random.normal(size=(5, 5)))[0] * 10.0 ** random.uniform(-2, 2, (5, 1))
        params = {"a": basis @ a @ np.linalg.inv(basis), "c": c @ np.linalg.inv(basis)}
        result = jm.check_detectability(jm.DiscreteModel(step, output, params=params, states=5, inputs=1))
        verdicts.append((result.detectable, not hidden or trial % 5 == 0))
    assert [found for found, _ in verdicts] == [expected for _, expected in verdicts]


def test_a_model_without_sensors():
    result = jm.check_detectability(lag(2.0, unmeasured_outputs=["x"]))
    assert result.findings[0][:2] == ("unseen", ("x",)) and "unstable" in str(result)


def test_bad_arguments():
    with pytest.raises(TypeError, match="must be a model"):
        jm.check_detectability(headbox.design())
    with pytest.raises(ValueError, match="`u` has the unknown name"):
        jm.check_detectability(lag(), u={"v": 1})
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda a: jm.check_detectability(lag(a)))(0.5)
