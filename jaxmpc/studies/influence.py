"""Which parameters go with bad runs, from the runs that a study already has."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxmpc.studies.study import Study

FEWEST_RUNS = 50  # with fewer, parameters are correlated by chance and get credit for each other
_FALSE_ALARMS = 0.01  # the chance that any parameter without an effect is listed


class Badness(NamedTuple):
    """One number for each run, and larger is worse."""

    words: str
    values: np.ndarray


class Influence(NamedTuple):
    parameter: str
    share: float
    worse_when: str


def badness(study: Study) -> Badness | None:
    """The tracking error, or where nothing is tracked the breach of the limits, if there is any."""
    if np.any(study.first.output_weight):
        return Badness("weighted integrated error", study._combined("iae"))
    breaches = [study._combined(name) for name in ("violation", "state_violation") if name in study.metrics]
    breaches += [study._combined("constraint_violation")] if study.labels.constraints else []
    total = np.sum(breaches, axis=0)
    return Badness("breach of the limits", total) if np.any(total) else None


def influences(parameters: Mapping[str, np.ndarray], values: np.ndarray) -> list[Influence]:
    """The parameters that explain more of the ranking of `values` than chance would, the strongest first.

    The runs are grouped by a parameter's value. Its share is the variance of the groups' mean ranks over that of all
    ranks, less what chance gives (Kelley's ε²): a first-order Sobol index of the ranks, for independent parameters.
    """
    from scipy.special import fdtrc

    n, found = len(values), []
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - (counts + n) / 2)[places]
    finite, total = values[np.isfinite(values)], np.sum(ranks**2)
    if n < FEWEST_RUNS or not total or (len(finite) == n and np.ptp(finite) <= 1e-9 * np.max(np.abs(finite))):
        return []
    for name, column in parameters.items():
        # Equal values share a group, as the order of the runs must not tell them apart.
        edges = np.sort(column)[np.linspace(0, n, int(np.clip(n // 20, 2, 12)), endpoint=False).astype(int)[1:]]
        groups = np.searchsorted(edges, column, "left" if edges[0] == column.min() else "right")
        sizes = np.bincount(groups)
        means, sizes = np.bincount(groups, ranks)[sizes > 0] / sizes[sizes > 0], sizes[sizes > 0]
        between, k = np.sum(sizes * means**2), len(sizes)
        within = max(total - between, 1e-12 * total) / (n - k)
        if k > 1 and fdtrc(k - 1, n - k, between / (k - 1) / within) < _FALSE_ALARMS / len(parameters):
            found.append(Influence(name, float((between - (k - 1) * within) / total), _direction(means)))
    return sorted(found, key=lambda each: -each.share)


def _direction(means: np.ndarray) -> str:
    low, high, span = means[0] - means.min(), means[-1] - means.min(), np.ptp(means)
    if max(low, high) < span / 2:
        return "in between"
    return "far either way" if min(low, high) > span / 3 else "low" if low > high else "high"
