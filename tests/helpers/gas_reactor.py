"""The batch reactor 2A → B, of which only the total pressure is measured. From a poor prior, an EKF goes negative."""

import jax.numpy as jnp
import numpy as np

import jaxmpc as jm

NOISES = {"state_cov": 1e-6, "measurement_cov": 0.01, "initial_cov": 36.0}


def reacted(a, b, k):
    """The partial pressures 0.1 time units later, exactly."""
    left = a / (1 + 0.2 * k * a)
    return left, b + (a - left) / 2


MODEL = jm.DiscreteModel(
    lambda x, u, d, p: jnp.stack(reacted(x[0], x[1], p["k"])),
    lambda x, d, p: x[:1] + x[1:],
    states=["A", "B"],
    inputs=["unused"],
    outputs=["P"],
    params={"k": 0.16},
    x0=[0.1, 4.5],
)


def experiment(seed, samples=60, k=0.16):
    """The true states, and the readings."""
    x = [(3.0, 1.0)]
    for _ in range(samples - 1):
        x.append(reacted(*x[-1], k))
    x = np.array(x)
    return x, x.sum(axis=1, keepdims=True) + 0.1 * np.random.default_rng(seed).normal(size=(samples, 1))
