"""Fisher scoring with Levenberg–Marquardt damping, within bounds.

SciPy's `least_squares` has no place for the log-determinant of a likelihood, and its minimizers that take bounds do
not take the information matrix, which is what brings a fit down to a few dozen passes over the log.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

Vector = Float[np.ndarray, "n"]
Ending = Literal["converged", "stalled", "out of steps"]

# In units of log-likelihood: a gain of g is a distance of √(2g) standard errors.
_CONVERGED, _GOOD_ENOUGH = 1e-7, 2e-2
_LEAST_DAMPING, _MOST_DAMPING = 1e-12, 1e8
_MOST_SHRINKING, _PATIENCE = 30, 25


class Point(NamedTuple):
    values: Vector
    cost: float
    gradient: Vector
    information: Float[np.ndarray, "n n"]
    details: Any

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.cost) and np.isfinite(self.gradient).all() and np.isfinite(self.information).all())


def minimize(
    evaluate: Callable[[Vector], Point],
    point: Point,
    bounds: tuple[Vector, Vector],
    positive: Bool[np.ndarray, "n"],
    max_steps: int,
) -> tuple[Point, Ending, int]:
    """The best point, why the search ended, and the steps tried. `positive` unknowns near zero only by degrees."""
    damping, growth, steps, costs = 1e-2, 2.0, 0, []
    while True:
        lower = np.where(positive, np.maximum(bounds[0], point.values / _MOST_SHRINKING), bounds[0])
        left = _step(point, lower, bounds[1], _LEAST_DAMPING)[1]
        costs.append(point.cost)
        stalled = damping > _MOST_DAMPING or (steps > _PATIENCE and costs[-_PATIENCE] - point.cost < _GOOD_ENOUGH / 20)
        if left < _CONVERGED or steps == max_steps or stalled:
            # Beside a direction that the data hardly see, the undamped step promises more than any step gives.
            if min(left, 100 * _step(point, lower, bounds[1], 1e-6)[1]) < _GOOD_ENOUGH:
                return point, "converged", steps
            return point, "stalled" if stalled else "out of steps", steps
        values, promised = _step(point, lower, bounds[1], damping)
        trial, steps = evaluate(values), steps + 1
        if trial.finite and trial.cost < point.cost:
            # Nielsen's rule: the better the promise was kept, the less damping.
            kept = min((point.cost - trial.cost) / max(promised, 1e-300), 1)
            point, growth = trial, 2.0
            damping = max(damping * max(1 / 5, 1 - (2 * kept - 1) ** 3), _LEAST_DAMPING)
        else:
            damping, growth = damping * growth, 2 * growth


def _step(point: Point, lower: Vector, upper: Vector, damping: float) -> tuple[Vector, float]:
    """The minimum of the damped quadratic model in the box, and what the undamped model gains there."""
    from scipy.optimize import lsq_linear

    free = (np.diag(point.information) > 0) & (lower < upper)
    step, scale = np.zeros_like(point.values), np.sqrt(np.diag(point.information)[free])
    if free.any():
        curvatures, axes = np.linalg.eigh(point.information[np.ix_(free, free)] / np.outer(scale, scale))
        roots = np.sqrt(np.maximum(curvatures, 0) + damping)
        target = -(axes.T @ (point.gradient[free] / scale)) / roots
        box = [(bound - point.values)[free] * scale for bound in (lower, upper)]
        step[free] = lsq_linear(roots[:, None] * axes.T, target, box, method="bvls").x / scale
    return np.clip(point.values + step, lower, upper), -float(step @ (point.gradient + point.information @ step / 2))
