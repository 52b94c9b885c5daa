"""Without `scales`, the units and the order of the signals change nothing."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled

slow = pytest.mark.slow


def step(x, u, d, p):
    x, u = p["to_x"] @ x, p["to_u"] @ u
    return p["from_x"] @ (p["a"] @ x + p["b"] @ u + 0.05 * jnp.sin(x) ** 2)


def output(x, d, p):
    return p["from_y"] @ p["c"] @ p["to_x"] @ x


def run(kind, options, seed, rng=None, y_max=(0.6, 0.8), y_min=-2.0):
    """One seeded problem, in random units and order if `rng` is given. The run is in the original ones."""
    own = np.random.default_rng(seed)
    matrices = {"a": 0.3 * own.normal(size=(3, 3)), "b": own.normal(size=(3, 2)), "c": own.normal(size=(2, 3))}
    x, u, y = (np.eye(n) if rng is None else rng.permutation(np.diag(10 ** rng.uniform(-8, 8, n))) for n in (3, 2, 2))
    to_x, to_u, to_y = (np.divide(1, m.T, out=0 * m, where=m.T != 0) for m in (x, u, y))
    params = matrices | {"from_x": x, "from_y": y, "to_x": to_x, "to_u": to_u}
    model = jm.DiscreteModel(step, output, params=params, states=3, inputs=2, outputs=2)
    weights = {"output_weight": [1, 2] @ to_y, "move_weight": [0.3, 0.5] @ to_u, "input_weight": [0.1, 0] @ to_u}
    limits = {"u_min": u @ [-1, -2], "u_max": u @ [2, 1], "du_max": u @ [0.5, 0.4]}
    limits |= {"y_min": y @ np.broadcast_to(y_min, 2), "y_max": y @ y_max}
    controller = jm.Controller(jm.FullState(model), kind(model, **options, **weights, **limits))
    found = jm.simulate(controller, model, jm.Scenario(15, y @ [1.0, 0.5]))
    assert not np.any(found.status)
    return np.hstack([found.u @ to_u.T, found.y @ to_y.T])


@pytest.mark.filterwarnings("ignore::jaxmpc.RunWarning")
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (jm.SuccessiveLinearMPC, {"horizon": 6, "moves": 3}),
        (jm.LinearMPC, {"horizon": 11}),
        pytest.param(jm.LinearMPC, {"horizon": 5, "terminal_weight": "riccati"}, marks=slow),
        pytest.param(jm.LinearMPC, {"horizon": 4, "qp_solver": "qpax"}, marks=slow),
        pytest.param(jm.SuccessiveLinearMPC, {"horizon": 12, "moves": [1, 2, 4], "relinearize": "plan"}, marks=slow),
        pytest.param(jm.SuccessiveLinearMPC, {"horizon": 5, "refinements": 2}, marks=slow),
    ],
)
@pytest.mark.parametrize("limits", [{}, {"y_min": (3.0, -9), "y_max": (9, -4.0)}], ids=["kept", "out of reach"])
def test_units_and_order_change_nothing(kind, options, limits):
    rng = np.random.default_rng(0)
    for seed in range(8):
        expected = run(kind, options, seed, **limits)
        for _ in range(3):
            np.testing.assert_allclose(run(kind, options, seed, rng, **limits), expected, rtol=1e-6, atol=1e-6)


def pressure(x, u, d, p):
    return (2e5 + 5000 * (u - 40) - x) / 5


PRESSURE = jm.Model(pressure, dt=1.0, states=("P",), inputs=("valve",), x0=2e5, u0=40.0)


@pytest.mark.parametrize("kind", [jm.LinearMPC, jm.SuccessiveLinearMPC])
@pytest.mark.parametrize("weight", [1e-9, 1.0, 1e9])
def test_a_soft_limit_that_can_be_kept_is_kept(kind, weight):
    planner = kind(PRESSURE, 10, output_weight=weight, move_weight=min(0.1, 1e3 * weight), y_max=2.5e5)
    run = jm.simulate(jm.Controller(jm.FullState(PRESSURE), planner), PRESSURE, jm.Scenario(40, 3e5))
    assert not np.any(run.status) and run["P"][-1] == pytest.approx(2.5e5) and run["P"].max() < 2.5e5 * (1 + 1e-4)


def first_plan(planner, x, setpoint):
    controller = jm.Controller(jm.FullState(planner.model), planner)
    return controller.step(controller.init(), x, setpoint)[2]


def test_a_given_price_is_the_cost_of_a_unit_of_violation():
    """(u − 5)² + 3 (u − 1) is least at 3.5."""
    planner = jm.LinearMPC(jm.LinearModel(1, 1), 1, move_weight=0, y_max=1, violation_price=3)
    assert first_plan(planner, 0.0, 5.0).planned_inputs[0, 0] == pytest.approx(3.5)


def test_a_limit_is_kept_by_a_costly_input_once_the_cheap_one_is_spent():
    model = jm.LinearModel(0, [[1, 1]], 1)
    planner = jm.LinearMPC(model, 1, output_weight=0, move_weight=[1e-2, 1e2], u_max=[1, np.inf], y_min=3)
    np.testing.assert_allclose(first_plan(planner, 0.0, None).planned_inputs[0], [1, 2], rtol=1e-9)


def test_a_limit_that_only_rounding_can_reach_is_not_chased():
    """The input's first effect on y is 0.1 + 0.2 − 0.3, and y starts above its limit."""
    model = jm.LinearModel(np.diag([0.9, 0.5, 0.1]), [0.1, 0.2, 0.3], [[1, 1, -1]])

    def first_input(x):
        return first_plan(jm.LinearMPC(model, 4, y_max=0.5), x, 0.0).planned_inputs[0, 0]

    assert -20 < compiled(first_input)(np.array([1.0, 0, 0])) < 0
