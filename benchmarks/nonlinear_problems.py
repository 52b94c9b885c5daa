"""The problems that jaxmpc and acados both solve to convergence, as plain numbers and functions.

Each minimizes Σₖ (xₖᵀ Q xₖ + uₖᵀ R uₖ) + x_Nᵀ Q_N x_N with |u| ≤ limit, where the weights are diagonal.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import problems

TOLERANCE, TIGHT = 1e-6, 1e-9  # acados's default; at ours of 1e-8, HPIPM's rounding costs it ten times the iterations
PLANTS, SPREAD = 16, 0.1


class Problem(NamedTuple):
    rate: Callable  # (x, u, p, library), where the library has sin, cos and concatenate
    params: dict
    start: np.ndarray
    dt: float
    horizon: int
    steps: int
    limit: float
    q: np.ndarray
    r: np.ndarray
    terminal: np.ndarray

    def plants(self):
        """The parameters of plants that differ from the model by up to SPREAD."""
        factors = np.random.default_rng(0).uniform(1 - SPREAD, 1 + SPREAD, (len(self.params), PLANTS))
        return {name: value * factor for (name, value), factor in zip(self.params.items(), factors, strict=True)}

    def cost(self, x, u):
        """The mean over the plants of the closed loop's cost."""
        return float(np.mean(np.sum(np.square(x) @ self.q + np.square(u) @ self.r, axis=-1)))


def pendulum_rate(x, u, p, library):
    s, c, arm = library.sin(x[1]), library.cos(x[1]), p["bob"] * p["length"]
    total, push = p["cart"] + p["bob"], u[0] - arm * s * x[3] ** 2
    mass = total - p["bob"] * c**2
    speeding, turning = (push + 9.81 * p["bob"] * c * s) / mass, (c * push + 9.81 * total * s) / (p["length"] * mass)
    return library.concatenate([x[2:], speeding * np.ones(1), turning * np.ones(1)])


def chain_rate(x, u, p, library):
    return problems.chain_rate(x, u, p, library.concatenate)


_SWING, _PUSHED = np.array([1e3, 1e3, 1e-2, 1e-2]), np.isin(np.arange(12), problems.CHAINS[12]).astype(float)
PROBLEMS = {
    "swing-up": Problem(
        pendulum_rate,
        {"cart": 1.0, "bob": 0.1, "length": 0.8},
        start=np.array([0, np.pi, 0, 0]),
        dt=0.02,
        horizon=40,
        steps=100,
        limit=80.0,
        q=0.02 * _SWING,
        r=np.array([0.02 * 0.01]),
        terminal=_SWING,
    ),
    "12 states": Problem(
        chain_rate,
        problems.CHAIN_PARAMS,
        start=problems.chain_start(12),
        dt=problems.CHAIN_DT,
        horizon=problems.CHAIN_HORIZON,
        steps=problems.STEPS,
        limit=problems.CHAIN_LIMIT,
        q=_PUSHED,
        r=np.full(3, problems.CHAIN_INPUT_WEIGHT**2),
        terminal=_PUSHED,
    ),
}
