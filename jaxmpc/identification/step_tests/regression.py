"""Least squares by variable projection (Golub & Pereyra): gains, leads and offsets are solved for, not searched."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmpc.identification.step_tests.criterion import least_damping, price, slowness
from jaxmpc.identification.step_tests.noise import LEAST_NOISE, Noise
from jaxmpc.identification.step_tests.record import Record, Structure, Terms
from jaxmpc.identification.step_tests.responses import SHORTEST_LAG, Shape

_MOST_DAMPING = 30.0
_STEP = 1e-5  # of differences


class Solution(NamedTuple):
    structure: Structure
    weights: list[np.ndarray]  # of each block of terms
    squares: float  # the sum of the whitened residuals' squares, with the least noise
    unknowns: int
    criterion: float
    converged: bool


def span(terms: Terms) -> tuple[Float[np.ndarray, "rank readings"], Float[np.ndarray, "terms rank"]]:
    """Orthonormal rows that span the terms, and the map from a vector's components on them to the terms' weights."""
    size = np.sqrt(np.einsum("ij,ij->i", terms, terms))
    size[size == 0] = np.inf
    basis, strengths, axes = np.linalg.svd((terms / size[:, None]).T, full_matrices=False)
    kept = strengths > 1e-7
    return basis.T[kept], axes[kept].T / strengths[kept] / size[:, None]


def without(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return rows - (rows @ basis.T) @ basis


def longest_delay(record: Record, input: int) -> float:
    return max(0.75 * float(record.watched[input]), 1.0)


def slopes(record: Record, structure: Structure, weights: list[np.ndarray], reach: Any = None) -> Terms:
    """Of the fitted output by each shape's coordinates; by a dead time, over its shape's `reach` either way."""
    rows = []
    for place, (shape, weight) in enumerate(zip(structure.shapes, weights, strict=False)):
        point = np.array(shape.coordinates)
        for k, step in enumerate(_STEP * np.eye(len(point))):
            ahead, behind = shape.at(point + step), shape
            if reach is not None and k == 0:
                ahead, behind = (shape._replace(delay=max(shape.delay + side * reach[place], 0)) for side in (1, -1))
            change = record.channel_terms(ahead, structure.starts) - record.channel_terms(behind, structure.starts)
            rows.append(weight @ change / (ahead.coordinates[k] - behind.coordinates[k]))
    return np.array(rows).reshape(-1, len(record.y))


def refine(record: Record, noise: Noise, structure: Structure, tolerance: float = 0.3) -> Solution:
    """The nearest optimum. It stops when a step gains less than `tolerance` in twice the log-likelihood."""
    from scipy.optimize import least_squares

    y, n, shapes = noise.whiten(record.y), len(record.y), structure.shapes
    ends = np.cumsum([0, *(len(shape.coordinates) for shape in shapes)])
    floor, last = LEAST_NOISE * math.sqrt(n), {}

    def project(point: np.ndarray) -> tuple[Structure, list[np.ndarray], np.ndarray, np.ndarray]:
        if (key := point.tobytes()) not in last:
            moved = (shape.at(point[a:b]) for shape, (a, b) in zip(shapes, itertools.pairwise(ends), strict=True))
            here = structure._replace(shapes=tuple(moved))
            blocks = record.blocks(here)
            basis, to_weights = span(noise.whiten(np.vstack(blocks)))
            weights = np.split(to_weights @ (basis @ y), np.cumsum(list(map(len, blocks)))[:-1])
            last.clear()
            last[key] = here, weights, basis, np.append(without(y, basis), floor)
        return last[key]

    def jacobian(point: np.ndarray) -> np.ndarray:
        """Kaufman's, which leaves out a term that vanishes with the residual."""
        here, weights, basis, _ = project(point)
        rows = without(noise.whiten(slopes(record, here, weights)), basis)
        prior = np.zeros((len(shapes), len(point)))
        for row, shape, (a, b) in zip(prior, here.shapes, itertools.pairwise(ends), strict=True):
            row[a + 1 : b] = 2 * deviation * (slowness(record, shape) > 0)
        return np.vstack([-rows.T, np.zeros(len(rows)), prior])

    def residuals(point: np.ndarray) -> np.ndarray:
        here, _, _, residual = project(point)
        return np.append(residual, [deviation * slowness(record, shape) for shape in here.shapes])

    point: Any = np.array([value for shape in shapes for value in shape.coordinates])
    converged = True
    if shapes:
        lower, upper = np.concatenate([_ranges(record, shape) for shape in shapes]).T
        sizes = np.concatenate([[1 + 0.3 * min(s.lag, s.delay + 3), 1, 1][: len(s.coordinates)] for s in shapes])
        # From the origin, where SciPy's first step has a length of one; and off the bounds, where it would crawl.
        start = np.clip(point, lower + 0.02, upper - 0.02)
        deviation = math.sqrt(np.sum(project(start)[3] ** 2) / n)
        found = least_squares(
            lambda step: residuals(start + step),
            0 * start,
            lambda step: jacobian(start + step),  # pyright: ignore[reportArgumentType]
            (lower - start, upper - start),
            method="dogbox",
            ftol=tolerance / n,
            xtol=1e-10,
            gtol=None,  # pyright: ignore[reportArgumentType]
            x_scale=sizes,
            max_nfev=40 if tolerance > 0.01 else 150,
        )
        point, converged = np.clip(start + found.x, lower, upper), found.success
    here, weights, _, residual = project(point)
    squares, unknowns = float(residual @ residual), len(point) + sum(map(len, weights))
    blocks = record.blocks(here)
    forced = sum(
        w[: 1 + s.has_lead] @ b[: 1 + s.has_lead] for s, w, b in zip(here.shapes, weights, blocks, strict=False)
    )
    left = (record.y - np.concatenate(weights) @ np.vstack(blocks), record.y - forced)
    extra = price(record, noise, here, unknowns, *(record.variance(part) + LEAST_NOISE**2 for part in left))
    return Solution(here, weights, squares, unknowns, n * math.log(squares / n) + extra, converged)


def _ranges(record: Record, shape: Shape) -> list[Any]:
    lags, dampings = [SHORTEST_LAG, 20 * record.duration], [least_damping(record, shape), _MOST_DAMPING]
    return [(0, longest_delay(record, shape.input)), np.log(lags), np.log(dampings)][: len(shape.coordinates)]


def residual_of(record: Record, solution: Solution) -> Float[np.ndarray, "readings"]:
    return record.y - np.concatenate(solution.weights) @ np.vstack(record.blocks(solution.structure))
