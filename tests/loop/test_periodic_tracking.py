"""A heading of 350° with a setpoint of 10° turns by +20°, and is judged by that."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled
from jaxmpc.studies.metrics import measure
from jaxmpc.tuning.judging import Objective

SHIP = jm.DiscreteModel(
    lambda x, u, d, p: x + u,
    lambda x, d, p: jnp.mod(x, 360),
    states=("turned",),
    inputs=("rudder",),
    outputs=("heading",),
    periodic={"heading": 360},
)
CONTROLLERS = {
    "PID": lambda model: jm.PID(model, {"heading": "rudder"}, gain=0.5, integral_time=5.0, derivative_time=0.3),
    "tree": lambda model: jm.Controller(jm.FullState(model), jm.NonlinearMPC(model, 4, move_weight=1.0, u_max=6.0)),
}


@pytest.mark.parametrize("name", ["PID", pytest.param("tree", marks=pytest.mark.slow)])
def test_a_turn_through_north_equals_one_through_south(name):
    controller = CONTROLLERS[name](SHIP)
    north, south = (jm.simulate(controller, SHIP, jm.Scenario(40, r, x0=x0)) for x0, r in ((350, 10), (170, 190)))
    assert north.x[-1, 0] == pytest.approx(370, abs=0.01)
    np.testing.assert_allclose(north.u, south.u, atol=1e-5)
    np.testing.assert_allclose(north.error, np.asarray(south.y) - 190, atol=1e-5)
    cost = Objective(None, np.ones(1), np.ones(1))
    assert cost(north) == pytest.approx(np.mean((np.asarray(south.y) - 190) ** 2 + np.asarray(south.du) ** 2))
    for metric, expected in (metrics := compiled(lambda run: measure(run, ())))(south).items():
        np.testing.assert_allclose(metrics(north)[metric], expected, rtol=1e-5, atol=1e-5, err_msg=metric)
