"""Models and reference values that many tests share. Sharing a model also shares what is compiled for it."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxmpc as jm
from jaxmpc.compiler.programs import compiled
from jaxmpc.examples import headbox

REFERENCE = json.loads((Path(__file__).parent / "headbox.json").read_text())
PERTURBED = headbox.model.with_params({name: np.array(v) for name, v in REFERENCE["perturbed_plant"].items()})
SERVO = jm.Scenario(steps=60, setpoint={"H2": -1.0})
INPUT_LIMITS = {"u_min": -1.5, "u_max": 1.5, "du_max": 0.5}


def assert_matches_reference(run, case, tolerance=1e-5):
    for signal in ("x", "u"):
        found = np.asarray(getattr(run, signal))[REFERENCE["samples"]]
        np.testing.assert_allclose(found, REFERENCE["cases"][case][signal], rtol=0, atol=tolerance)


def lag_step(x, u, d, p):
    return p["a"] * x + p["b"] * u


def lag(a=0.5, b=1.0, **options):
    """x⁺ = a x + b u, y = x. With a = 1 it is an integrator."""
    return jm.DiscreteModel(lag_step, params={"a": a, "b": b}, states=("x",), inputs=("u",), **options)


def assert_gradient_matches_differences(function, point, step=1e-6, rtol=1e-5, atol=1e-7):
    """Reverse mode against central differences, for a scalar function of a vector, from one compiled program."""
    evaluate, point = compiled(jax.value_and_grad(function)), np.asarray(point, float)
    shifts = step * np.eye(len(point))
    differences = [(evaluate(point + shift)[0] - evaluate(point - shift)[0]) / (2 * step) for shift in shifts]
    gradient = evaluate(point)[1]
    assert jnp.all(jnp.isfinite(gradient))
    np.testing.assert_allclose(gradient, differences, rtol=rtol, atol=atol)
    return gradient
