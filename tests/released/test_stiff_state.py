"""A state that a release stored for a model on which its explicit steps were unstable."""

from pathlib import Path

import pytest

import jaxmpc as jm

FILE = Path(__file__).parent / "files" / "32123cb" / "state-too-stiff.npz"


def test_it_loads_although_its_test_steps_were_wrong():
    model = jm.Model(lambda x, u, d, p: [1000 * (u[0] - x[0]), 0.2 * (x[0] - x[1])], dt=1.0, states=2, inputs=1)
    controller = jm.Controller(jm.EKF(model), jm.SuccessiveLinearMPC(model, 5, 2))
    with pytest.warns(UserWarning, match="earlier jaxmpc.*was loaded"):
        state = controller.load_state(FILE)
    assert controller.step(state, [0.0, 0.0], 1.0)[2].ok
