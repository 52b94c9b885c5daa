"""Every differentiable input of a closed loop against finite differences, with limits of each kind active."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers.common import assert_gradient_matches_differences, lag
from jax.flatten_util import ravel_pytree

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled

NUMBERS = {
    "model": {"k": 1.0, "gain": 1.1},
    "plant": {"k": 1.2, "gain": 0.9},
    "point": {"x0": np.array([0.05, 0.02]), "u0": 0.1},
    "scales": {"y": 1.2, "u": 0.8},
    "filter": {"process_cov": 0.5, "measurement_cov": 0.2, "initial_cov": 0.7, "state_cov": np.array([0.02, 0.01])},
    "weights": {"output_weight": 1.3, "move_weight": 0.15, "input_weight": 0.05, "input_target": 0.4},
    "limits": {"u_min": -0.15, "u_max": 1.0, "du_max": 0.55, "y_min": 0.2, "y_max": 0.8, "violation_price": 1.0},
    "scenario": {"x0": np.array([0.2, -0.1]), "measurement_noise": 0.02, "process_noise": 0.005, "disturbance": 0.1},
    "upsets": {"input_disturbance": 0.02, "output_disturbance": -0.03},
    "setpoint": np.array([1.0, 0.1]),
}
POINT, unravel = ravel_pytree(NUMBERS)


def tanks(x, u, d, p):
    return jnp.array([p["gain"] * u[0] - p["k"] * jnp.tanh(x[0]) + d[0], x[0] - x[1] - 0.2 * x[1] ** 3])


def level(x, d, p):
    return x[1] + 0.1 * p["k"] * x[1] ** 2


def run_of(vector, solver):
    v = unravel(vector)
    names = {"states": 2, "inputs": ["u"], "outputs": ["y"], "disturbances": ["v"], "measured_disturbances": ["v"]}
    model = jm.Model(tanks, level, dt=0.4, params=v["model"], substeps=1, scales=v["scales"], **names, **v["point"])
    design = jm.augment(model, inputs=["u"])
    planner = jm.SuccessiveLinearMPC(design, 4, 2, qp_solver=solver, **v["weights"], **v["limits"])
    scenario = jm.Scenario(24, jnp.repeat(v["setpoint"], 12), preview=True, **v["scenario"], **v["upsets"])
    return jm.simulate(jm.Controller(jm.EKF(design, **v["filter"]), planner), model.with_params(v["plant"]), scenario)


@pytest.mark.parametrize("solver", ["active_set", "qpax"])
@pytest.mark.slow
def test_every_number_in_reverse_and_forward_mode(solver):
    def cost(vector):
        run = run_of(vector, solver)
        return jnp.sum((run.y - run.setpoint) ** 2) + 0.3 * jnp.sum(run.du**2) + jnp.sum(jnp.sin(run.estimate))

    gradient = assert_gradient_matches_differences(cost, POINT, rtol=2e-5)
    # A limit has a derivative only while it is active.
    unmoved = [path for path, slope in jax.tree.leaves_with_path(unravel(gradient)) if np.any(np.abs(slope) < 1e-6)]
    assert not unmoved
    direction = np.random.default_rng(0).normal(size=len(POINT))
    assert compiled(lambda v, t: jax.jvp(cost, (v,), (t,))[1])(POINT, direction) == pytest.approx(gradient @ direction)


def loop_cost(move_weight, steps=10, plant=None):
    design = jm.augment(lag(), outputs=["x"])
    controller = jm.Controller(jm.EKF(design), jm.SuccessiveLinearMPC(design, 8, move_weight=move_weight, u_max=0.7))
    return jnp.sum((jm.simulate(controller, plant or lag(b=1.2), jm.Scenario(steps, 1.0)).y - 1) ** 2)


def test_second_derivatives_forward_over_reverse():
    slope_and_curvature = compiled(lambda weight: jax.jvp(jax.grad(loop_cost), (weight,), (1.0,)))
    expected = (slope_and_curvature(0.8 + 1e-6)[0] - slope_and_curvature(0.8 - 1e-6)[0]) / 2e-6
    assert slope_and_curvature(0.8)[1] == pytest.approx(float(expected), rel=1e-6)


def test_a_function_may_close_over_what_is_differentiated():
    def cost(gain):
        return loop_cost(0.8, plant=jm.DiscreteModel(lambda x, u, d, p: 0.5 * x + gain * u, states=["x"], inputs=["u"]))

    expected = (loop_cost(0.8, plant=lag(b=1.2 + 1e-6)) - loop_cost(0.8, plant=lag(b=1.2 - 1e-6))) / 2e-6
    assert jax.grad(cost)(1.2) == pytest.approx(float(expected), rel=1e-6)


@pytest.mark.slow
def test_reverse_mode_stores_little_more_than_the_state_of_each_sample():
    def memory(steps):
        return (
            jax.jit(jax.grad(lambda w: loop_cost(w, steps))).lower(0.8).compile().memory_analysis().temp_size_in_bytes
        )

    # The state is some 12 numbers and 24 integers; the QP's matrices alone would be over 200 numbers.
    assert (memory(20_000) - memory(10_000)) / 10_000 < 60 * 8
