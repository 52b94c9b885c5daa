"""A heading is tracked the short way round."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmpc as jm

slow = pytest.mark.slow


def turning(x, u, d, p):
    return jnp.array([x[0] + x[1], 0.7 * x[1] + u[0]])


def ship(**options):
    return jm.DiscreteModel(
        turning, lambda x, d, p: x[:1], states=("heading", "rate"), inputs=1, outputs=("heading",), **options
    )


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        (jm.LinearMPC, {"horizon": 6}),
        (jm.SuccessiveLinearMPC, {"horizon": 6}),
        pytest.param(jm.LinearMPC, {"horizon": 30, "terminal_weight": "riccati", "du_max": 9.0}, marks=slow),
        pytest.param(jm.SuccessiveLinearMPC, {"horizon": 6, "relinearize": "plan", "refinements": 1}, marks=slow),
    ],
)
def test_whole_turns_in_readings_and_setpoints_change_nothing(kind, options):
    """At first the ship turns so fast that, left alone, it would pass half a turn from its setpoint."""

    def inputs(model, wrap):
        controller = jm.Controller(jm.FullState(model), kind(model, move_weight=3.0, **options))
        state, x, found = controller.init(), np.array([300.0, -60.0]), []
        for _ in range(40):
            u, state, info = controller.step(state, [wrap(x[0]), x[1]], wrap(370.0))
            assert info.status == 0
            x = np.asarray(turning(x, u, None, None))
            found.append(u)
        assert x[0] == pytest.approx(370, abs=0.1)
        return np.array(found)

    expected = inputs(ship(), lambda angle: angle)
    np.testing.assert_allclose(inputs(ship(periodic={"heading": 360}), lambda angle: angle % 360), expected, atol=1e-8)
