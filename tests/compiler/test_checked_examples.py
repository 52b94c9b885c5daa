"""Every example, and every route to a kernel, with JAXMPC_BACKEND=check: the lane compiler and XLA must agree."""

import jax
import numpy as np
import pytest
from helpers.common import lag

import jaxmpc as jm
from jaxmpc.cli.arguments import example_names
from jaxmpc.cli.process import Process
from jaxmpc.compiler.checking import CheckedKernel

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:The lane compiler", "error:.*runs on XLA")]


@pytest.fixture(autouse=True)
def compared(monkeypatch):
    """The names of the programs whose results were compared."""
    names, agrees = set(), CheckedKernel._agrees

    def noting(self, *arguments):
        names.add(self.name(0).partition("(")[0])
        return agrees(self, *arguments)

    monkeypatch.setenv("JAXMPC_BACKEND", "check")
    monkeypatch.setattr(CheckedKernel, "_agrees", noting)
    return names


@pytest.mark.parametrize("name", example_names())
def test_an_example(name, compared):
    process = Process(name)
    *_, controller = process.controllers.values()
    study = jm.monte_carlo(controller, process.plants(0, 3, 3), process.scenario, key=jax.random.key(0), keep_runs=True)
    assert study.backend == "lanes" and "_one_run" in compared


@pytest.mark.parametrize("route", ["simulate", "step", "tune", "fit"])
def test_a_route(route, compared):
    model, scenario = lag(), jm.Scenario(8, 1.0)
    controller = jm.Controller(jm.EKF(model, state_cov=0.1), jm.SuccessiveLinearMPC(model, 2, move_weight=0.1))
    plants, state = jm.perturb(model, jax.random.key(0), 4), controller.init()
    u = np.sign(np.sin(np.arange(20.0)))
    log = {"time": np.arange(20) * model.dt, model.inputs[0]: u, model.outputs[0]: 0.1 * np.cumsum(u)}
    run, program = {
        "simulate": (lambda: jm.simulate(controller, model, scenario), "closed_loop"),
        "step": (lambda: controller.step(state, np.array([0.3]), 1.0), "_respond"),
        "tune": (
            lambda: jm.tune(controller, plants, scenario, ("move_weight",), steps=2, derivatives="reverse"),
            "_reverse",
        ),
        "fit": (lambda: jm.fit(model, log, max_steps=2), "_score_piece"),
    }[route]
    run()
    assert program in compared
