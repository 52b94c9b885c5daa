"""Without `scales`, the units of a continuous model change neither where a sample ends nor whether it is flagged."""

import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled

STATES = 7
advance = compiled(lambda model, x, u: model.advance(x, u, jnp.zeros(0)))


def natural(z, v, rate, sqrt):
    """A chain whose far end barely stirs in a sample, with a constant that puts a floor under the rounding."""
    return [rate * (v[0] - z[0]), z[0] - 3 * (sqrt(z[1] + 25) - 5), z[1] ** 2 - 0.3 * z[2], *(0.3 * (z[2:-1] - z[3:]))]


def dynamics(x, u, d, p):
    return p["x"] * jnp.array(natural(x / p["x"], u / p["u"], p["rate"], jnp.sqrt))


def samples(options, rate, x_unit, u_unit, inputs):
    params = {"x": x_unit, "u": u_unit, "rate": rate}
    model = jm.Model(dynamics, dt=1.0, params=params, states=STATES, inputs=1, **options)
    steps = [(np.zeros(STATES), True)]
    for u in inputs:
        steps.append(advance(model, np.asarray(steps[-1][0]), np.array([u * u_unit])))
    return np.array([x / x_unit for x, _ in steps[1:]]), [bool(accurate) for _, accurate in steps[1:]]


INTEGRATORS = [
    pytest.param({"substeps": 2}, 0.3, True, id="explicit"),
    pytest.param({"substeps": 2}, 5.0, False, id="explicit, too long"),
    pytest.param({}, 500.0, True, id="stiff"),
    pytest.param({"adaptive": True}, 5.0, True, id="adaptive", marks=pytest.mark.slow),
    pytest.param({"solver": diffrax.Kvaerno5()}, 500.0, True, id="implicit", marks=pytest.mark.slow),
]


@pytest.mark.parametrize(("options", "rate", "accurate"), INTEGRATORS)
def test_units_change_neither_results_nor_flags(options, rate, accurate):
    inputs, rng = (0.0, 1.0, 1.0, -0.5), np.random.default_rng(0)
    expected, flags = samples(options, rate, np.ones(STATES), 1.0, inputs)
    assert flags[0] and all(flags) == flags[1] == accurate
    if accurate:
        exact = solve_ivp(
            lambda t, z: natural(z, [1], rate, np.sqrt), (0, 2), np.zeros(STATES), "LSODA", rtol=1e-10, atol=1e-14
        )
        np.testing.assert_allclose(expected[2], exact.y[:, -1], rtol=1e-4, atol=1e-6)
    for powers in (np.full(STATES + 1, -8), np.full(STATES + 1, 8), *rng.uniform(-8, 8, (6, STATES + 1))):
        found, found_flags = samples(options, rate, 10.0 ** powers[1:], 10.0 ** powers[0], inputs)
        assert found_flags == flags
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-14)


@pytest.mark.parametrize("options", [{"substeps": 2}, {"solver": "stiff"}], ids=["explicit", "stiff"])
def test_rounding_is_not_flagged_as_a_state_comes_to_rest_at_zero(options):
    for unit in (1e-8, 1.0, 1e8):
        x, flags = samples(options, 0.3, np.full(STATES, unit), unit, [1.0] * 5 + [0.0] * 200)
        assert all(flags) and np.max(np.abs(x[-1])) < 1e-13
