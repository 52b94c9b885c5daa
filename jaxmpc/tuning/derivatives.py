"""The quickest way to the gradient, with compile time counted."""

import dataclasses

import numpy as np

from jaxmpc.tuning.cost import Criterion
from jaxmpc.tuning.runs import DIFFERENCE, Derivatives

# Compiling and running both grow with the size of a kernel, so their ratio holds from plant to plant. These are the
# headbox's, which benchmarks/tuning.py measures: the time to compile, as a number of simulated samples.
_COMPILING: dict[Derivatives, float] = {"differences": 2.5e6, "forward": 6e6, "reverse": 17e6}
_AGREEMENT, _FLAT = 1e-3, 3e-8  # of a slope, and of a value


def with_quickest_derivatives(criterion: Criterion, plants: np.ndarray, samples: float) -> Criterion:
    """`samples` is about how many the search will need the gradient of. Differences are tried on `plants` first."""
    tunables, values = len(criterion.space.labels), 1 + len(criterion.objective.margins)
    runs = {"differences": tunables + 1, "forward": 3 * tunables, "reverse": 5 * values}
    quickest, second, _ = sorted(_COMPILING, key=lambda way: _COMPILING[way] + runs[way] * samples)
    unfit = quickest == "differences" and not _differences_hold(criterion, plants)
    return dataclasses.replace(criterion, derivatives=second if unfit else quickest)


def _differences_hold(criterion: Criterion, plants: np.ndarray) -> bool:
    """Whether steps of two sizes give one slope. Rounding, a solver's tolerance or near instability can prevent it."""
    if criterion.space.lower.dtype != np.float64:
        return False
    theta = np.zeros(len(criterion.space.labels))
    steps = DIFFERENCE * np.where(np.asarray(criterion.space.upper) < 3 * DIFFERENCE, -1, 1)
    for runs in criterion.runs:
        (values, flags, near), (_, _, far) = (runs.differences(theta, plants, size * steps) for size in (1, 3))
        if flags.ok.any():
            error, slope, value = (np.median(np.abs(part[flags.ok]), axis=0) for part in (near - far, near, values))
            if np.any(error > _AGREEMENT * slope + _FLAT * value[:, None]):
                return False
    return True
