"""One nonlinear process in any units and any order of its signals. Both are parameters, so all share a program."""

import dataclasses

import jax.numpy as jnp
import numpy as np

import jaxmpc as jm


@dataclasses.dataclass
class Units:
    """A signal is `matrix @ natural`, where the matrix permutes and scales."""

    x: np.ndarray
    u: np.ndarray
    y: np.ndarray

    @classmethod
    def draw(cls, seed, decades=8, reorder=True):
        rng = np.random.default_rng([1, seed])

        def matrix(n):
            extreme = rng.choice([-1, 1], n) if seed % 2 else rng.uniform(-1, 1, n)
            return np.diag(10.0 ** (decades * extreme))[rng.permutation(n) if reorder else np.arange(n)]

        return cls(matrix(3), matrix(2), matrix(2))


NATURAL = Units(np.eye(3), np.eye(2), np.eye(2))


def inverse(matrix):
    return np.divide(1, matrix, out=np.zeros_like(matrix), where=matrix != 0).T


def converted(matrix, values):
    """Limits or deviations, which may be infinite."""
    return matrix.sum(axis=1) * np.broadcast_to(values, len(matrix))[matrix.argmax(axis=1)]


def natural(x, u, p):
    return p["from_x"] @ x - p["offset"], p["from_u"] @ u


def rate(x, u, d, p):
    """The constant inside the root puts a floor under the rounding errors, as deviation variables often do."""
    z, v = natural(x, u, p)
    return p["to_x"] @ (p["A"] @ z + p["gain"] * p["B"] @ v + p["load"] - (jnp.sqrt(z + 25) - 5))


def step(x, u, d, p):
    return x + rate(x, u, d, p)


def output(x, d, p):
    z = p["from_x"] @ x - p["offset"]
    return p["to_y"] @ (p["C"] @ z + 0.02 * z[:2] ** 2)


def process(seed, units, continuous=False, offset=0.0, **changes):
    """Stable, and at rest where every natural state is `offset`. The last state is reached only through the others."""
    rng = np.random.default_rng([2, seed])
    p = {"A": -0.3 * np.eye(3) + 0.08 * rng.uniform(-1, 1, (3, 3)), "C": np.eye(2, 3) + rng.uniform(-0.2, 0.2, (2, 3))}
    p |= {"B": np.vstack([0.4 * np.eye(2) + rng.uniform(-0.1, 0.1, (2, 2)), np.zeros(2)])}
    p |= {"from_x": inverse(units.x), "from_u": inverse(units.u), "to_x": units.x, "to_y": units.y}
    p |= {"gain": 1.0, "load": np.zeros(3), "offset": float(offset), "money": 1.0} | changes
    signals = {"states": 3, "inputs": 2, "outputs": 2, "params": p, "x0": units.x @ np.full(3, offset)}
    if continuous:
        return jm.Model(rate, output, dt=1.0, substeps=2, **signals)
    return jm.DiscreteModel(step, output, **signals)
