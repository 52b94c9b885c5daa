"""What the inputs leave unexplained: a sensor's white noise, and a disturbance that wanders.

The disturbance is w⁺ = φ w + e. Across a gap of g samples, zₖ = vₖ − φᵍ vₖ₋₁ has a tridiagonal covariance, so the
likelihood is exact with readings missing, and costs O(n). An autoregression takes whatever colour is then left.
"""

import itertools
import math
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmpc.identification.uncertainty import autoregression

# Of a reading, relative to the output's spread. Data without noise must not buy a higher order with their rounding.
LEAST_NOISE = 1e-4
_EVIDENCE_OF_COLOUR = 7.0  # in twice the log-likelihood; white noise passes it a few times in a hundred


class Noise:
    """Whitens along the last axis, with a determinant of one. `memory` is −1/log φ, and `ratio` var e / var white."""

    def __init__(self, gaps: Any = None, memory: float = 0.0, ratio: float = 0.0) -> None:
        from scipy.linalg import cholesky_banded

        self.coloured, self.memory, self.ratio, self.taps = gaps is not None, memory, ratio, np.ones(1)
        if self.coloured:
            self.kept = np.exp(-gaps / memory)
            wander = ratio * np.expm1(-2 * gaps / memory) / math.expm1(-2 / memory)
            bands = np.array([wander + 1 + self.kept**2, np.append(-self.kept[1:], 0)])
            root = cholesky_banded(bands, lower=True, check_finite=False)
            self.root = root / np.exp(np.mean(np.log(root[0])))

    @property
    def unknowns(self) -> int:
        return 2 * self.coloured + len(self.taps) - 1

    def wanders(self, duration: int) -> bool:
        """Whether a log of this length cannot tell it from a random walk."""
        return bool(self.memory > duration / 4)

    def for_gaps(self, gaps: Float[np.ndarray, "readings"], longest_memory: float = math.inf) -> "Noise":
        """The same noise in another log."""
        other = Noise(gaps if self.coloured else None, min(self.memory, longest_memory), self.ratio)
        other.taps = self.taps
        return other

    def whiten(self, rows: Float[np.ndarray, "*rows readings"]) -> Float[np.ndarray, "*rows readings"]:
        from scipy.linalg import lapack
        from scipy.signal import lfilter

        if not self.coloured or not rows.size:
            return rows
        z = np.array(rows, ndmin=2)
        z[:, 1:] -= self.kept[1:] * z[:, :-1]
        white = lapack.dtbtrs(self.root, z.T, uplo="L", overwrite_b=True)[0].T.reshape(rows.shape)  # pyright: ignore
        return white if len(self.taps) == 1 else np.asarray(lfilter(self.taps, 1, white))


def fit_noise(residual: Float[np.ndarray, "n"], basis: Float[np.ndarray, "k n"], gaps: Float[np.ndarray, "n"]) -> Noise:
    """By restricted likelihood, which allows for the slow noise that the fitted terms, `basis`, have soaked up."""
    from scipy.optimize import minimize

    n, k = len(residual), len(basis)
    rows = np.vstack([basis, residual + LEAST_NOISE * np.random.default_rng(0).normal(size=n)])

    def cost(noise: Noise) -> float:
        white = noise.whiten(rows)
        pivots = np.log(np.abs(np.diag(np.linalg.qr(white.T, "r"))))
        return 2 * float(np.sum(pivots[:k]) + (n - k) * pivots[k])

    def at(logarithms: Any) -> Noise:
        return Noise(gaps, *np.exp(logarithms))

    bounds = [(-1.0, math.log(10.0 * n)), (-14.0, 10.0)]
    grid = list(itertools.product(np.linspace(0.5, math.log(n), 4), (-8.0, -5.0, -2.0, 1.0, 5.0)))
    costs, white = [cost(at(point)) for point in grid], cost(Noise())
    if min(costs) > white - 2:
        return Noise()
    start = np.array(grid[np.argmin(costs)])
    options = {"xatol": 0.3, "fatol": 0.1, "initial_simplex": start + np.array([[0, 0], [-1, 0], [0, 1.5]])}
    found = minimize(lambda point: cost(at(point)), start, method="Nelder-Mead", bounds=bounds, options=options)
    if found.fun > white - _EVIDENCE_OF_COLOUR:
        return Noise()
    noise = at(found.x)
    noise.taps = autoregression(noise.whiten(rows[-1]))[0]
    return noise
