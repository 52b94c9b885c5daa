"""A failed run is told once, by its cause."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxmpc as jm

pytestmark = pytest.mark.filterwarnings("ignore::jaxmpc.RunWarning")


def dynamics(x, u, d, p):
    """It gets faster as it grows, so a loop that runs away outruns the integrator on its way."""
    return p["rate"] * x * (1 + 0.01 * jnp.abs(x)) + u + jnp.sqrt(p["root"]) - 1


MODEL = jm.Model(dynamics, dt=1.0, params={"rate": -0.2, "root": 1.0}, states=["x"], inputs=["u"], substeps=1)
# Healthy, unstable, too stiff for its step, undefined, and unstable again.
PLANTS = jm.perturb(MODEL, samples={"rate": [-0.2, 0.35, -20, -0.2, 0.4], "root": [1.0, 1.0, 1.0, -1.0, 1.0]})


def test_an_unstable_loop_is_not_blamed_on_the_integrator_nor_a_stiff_plant_on_the_loop():
    study = jm.monte_carlo(jm.PID(MODEL, {"x": "u"}, gain=0.1), PLANTS, jm.Scenario(80, 1.0, x0=1.0))
    assert np.all(np.asarray(study.status)[[1, 2]] & jm.Status.PLANT_STEP_TOO_LONG.value)
    for k, cause in ((1, "DIVERGED"), (2, "PLANT_STEP_TOO_LONG"), (3, "NOT_FINITE")):
        (line,) = study.replay(k).report().splitlines()
        assert line.startswith(cause)
    counts = [line.partition(",")[0] for line in study.report().splitlines()]
    assert counts[0] == "4 of 5 runs failed."
    assert sorted(counts[1:]) == ["DIVERGED in 2", "NOT_FINITE in 1", "PLANT_STEP_TOO_LONG in 1"]
