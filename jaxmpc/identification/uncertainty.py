"""How well the logs determine the unknowns, and which of them they do not determine at all."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxmpc.identification.problem import Problem
from jaxmpc.identification.scoring import Point
from jaxmpc.models import signals

Matrix = Float[np.ndarray, "n n"]

INSIGNIFICANT = 1.92  # a loss of log-likelihood that a test at the 5 % level accepts
_HOPELESS = 3.0  # a standard error this many times both the estimate and the guess
_LONGEST_MEMORY = 20


class Uncertainty(NamedTuple):
    """The covariance is information⁻¹ scatter information⁻¹, where `scatter` is the covariance of the gradient."""

    information: Matrix
    scatter: Matrix
    unidentifiable: Bool[np.ndarray, "n"]
    correlated: bool  # whether residuals are correlated in time
    freedom: int
    blind: Bool[np.ndarray, "n"]  # those of the unidentifiable that lack only a slope, and do matter

    def covariance(self, assumed: Float[np.ndarray, "n"] | None = None) -> Matrix:
        """`assumed` gives the unidentifiable unknowns a standard deviation from outside. Without it they get none."""
        prior = np.zeros(len(self.information))
        if assumed is not None:
            prior[self.unidentifiable] = assumed[self.unidentifiable] ** -2.0
        inverse = _inverse(self.information + np.diag(prior))[0]
        covariance = inverse @ (self.scatter + np.diag(prior)) @ inverse
        return (covariance + covariance.T) / 2


def assess(problem: Problem, point: Point) -> Uncertainty:
    """Where residuals are correlated, as they are whenever the model is not quite right, the errors allow for it."""
    scatter, correlated = point.information.copy(), False
    for log, places, score in zip(problem.logs, problem.places, point.details, strict=True):
        for k, present in enumerate(~np.isnan(log.y.T)):
            excess = _excess_scatter(score.residual[present, k].astype(float), score.sensitivity[:, present, k])
            if excess is not None:
                scatter[np.ix_(places, places)] += excess
                correlated = True
    readings = sum(int(np.sum(~np.isnan(log.y))) for log in problem.logs)
    freedom = max(readings - int(np.sum(~problem.is_variance)), 1)
    inverse, hidden = _inverse(point.information)
    size = np.maximum(np.abs(point.values), np.abs(problem.guess))
    hopeless = problem.is_parameter & (problem.guess != 0) & (np.diag(inverse) > (_HOPELESS * size) ** 2)
    scatter *= max(readings / freedom, 1)
    return Uncertainty(point.information, scatter, hidden | hopeless, correlated, freedom, np.zeros_like(hidden))


def _inverse(information: Matrix) -> tuple[Matrix, Bool[np.ndarray, "n"]]:
    """A pseudo-inverse that units do not affect, and the unknowns that take part in a direction without information."""
    scale = np.sqrt(np.diag(information))
    scale = np.where(scale > 0, scale, 1)
    curvatures, axes = np.linalg.eigh(information / np.outer(scale, scale))
    seen = curvatures > max(1e-12, 1e4 * float(np.finfo(signals.float_dtype()).eps) ** 2)
    inverse = (axes[:, seen] / curvatures[seen]) @ axes[:, seen].T
    return inverse / np.outer(scale, scale), np.sum(axes[:, ~seen] ** 2, axis=1) > 1e-8


def autoregression(residual: Float[np.ndarray, "steps"]) -> tuple[Float[np.ndarray, "taps"], float]:
    """The filter (1, −a₁, −a₂, …) that whitens a residual, by Yule and Walker, and the variance that it leaves."""
    from scipy.linalg import solve_toeplitz

    n = len(residual)
    power = np.abs(np.fft.rfft(residual, 1 << (4 * n).bit_length())) ** 2
    lags = np.fft.irfft(power)[: min(_LONGEST_MEMORY, n // 10) + 1] / n
    fits = [np.zeros(0), *(solve_toeplitz(lags[:order], lags[1 : order + 1]) for order in range(1, len(lags)))]
    left = np.array([lags[0] - fit @ lags[1 : len(fit) + 1] for fit in fits])
    # Schwarz's criterion, with a margin so that white noise is taken for coloured less than once in a thousand.
    orders = np.arange(len(left))
    order = int(np.argmin(n * np.log(np.maximum(left, 1e-300)) + orders * np.log(n) + 8 * (orders > 0)))
    return np.append(1, -fits[order]), float(left[order])


def _excess_scatter(residual: np.ndarray, sensitivity: Float[np.ndarray, "n steps"]) -> Matrix | None:
    """J (Σ − I) Jᵀ, for the covariance Σ of an autoregression on one sensor's residuals. None if they are white."""
    n = len(residual)
    if n < 20 or np.mean(residual**2) < 1e-4:  # the latter: data without noise
        return None
    (taps, variance), size = autoregression(residual), 1 << (4 * n).bit_length()
    if len(taps) == 1:
        return None
    spectrum = variance / np.abs(np.fft.rfft(taps, size)) ** 2
    coloured = np.array([np.fft.irfft(np.fft.rfft(row, size) * spectrum)[:n] for row in sensitivity])
    return sensitivity @ (coloured - sensitivity).T
