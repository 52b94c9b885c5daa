"""The largest value of a function on the box [−1, 1]ⁿ, and the smallest box in which it passes a limit.

All starts move together, so that each step is one batch of evaluations. SciPy's optimizers ask for one point at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, "points n"]
# The values at some points, of which infinity is a legitimate one, and the gradients there.
Function = Callable[[Points], tuple[Float[np.ndarray, "points"], Points]]

_SCREENED = 16  # random points for each start
_GROW, _SHRINK, _FIRST_STEP, _LAST_STEP = 1.2, 0.5, 0.4, 1e-7
_LEVELS, _SWEEPS = np.linspace(-1, 1, 5), 6
_MARGIN_TOLERANCE = 0.01


class Peak(NamedTuple):
    point: Float[np.ndarray, "n"]
    value: float


def maximize(
    function: Function,
    size: int,
    rng: np.random.Generator,
    starts: int,
    steps: int,
    guess: Float[np.ndarray, "n"] | None = None,
    enough: float = np.finfo(float).max,
) -> Peak:
    """The best point found. The search ends early at a value above `enough`."""
    points = rng.uniform(-1, 1, (_SCREENED * starts, size))
    points[1::2] = np.sign(points[1::2])  # corners, where a monotone function peaks
    points[0], points[1] = 0, points[1] if guess is None else guess
    values = function(points)[0]
    # The highest points lead off a plateau, and the others keep the starts from crowding on one hill.
    highest = np.argsort(-values, kind="stable")[: -(-starts // 2)]
    chosen = np.concatenate([highest, np.setdiff1d(np.arange(starts), highest)])[:starts]
    peak = _ascend(function, points[chosen], steps, enough)
    swept = _sweep(function, peak, enough)
    return _ascend(function, swept.point[None], steps, enough) if swept.value > peak.value else peak


def _ascend(function: Function, points: Points, steps: int, enough: float) -> Peak:
    """Projected ascent on the gradient's sign. Each coordinate has its own step, which halves when it turns (Rprop)."""
    best, step, before = Peak(points[0], -np.inf), np.full(points.shape, _FIRST_STEP), np.zeros(points.shape)
    for _ in range(steps + 1):
        values, gradients = function(points)
        best = _better(best, points, values)
        direction = np.sign(np.nan_to_num(gradients))
        step = np.minimum(step * np.select([direction * before > 0, direction * before < 0], [_GROW, _SHRINK], 1), 1)
        moved = np.clip(points + step * direction, -1, 1)
        moving = np.any(np.abs(moved - points) > _LAST_STEP, axis=1)
        if best.value > enough or not moving.any():
            break
        points, step, before = moved[moving], step[moving], direction[moving]
    return best


def _sweep(function: Function, best: Peak, enough: float) -> Peak:
    """Move one coordinate at a time across the box, which finds what has no slope: a threshold, or a higher corner."""
    size = len(best.point)
    for _ in range(_SWEEPS):
        if best.value > enough:
            break
        values = np.empty((size, len(_LEVELS)))
        for block in np.array_split(np.arange(size), -(-size // 256)):
            trials = np.where(np.arange(size) == block[:, None, None], _LEVELS[:, None], best.point)
            values[block] = function(trials.reshape(-1, size))[0].reshape(len(block), -1)
        order = np.argsort(-values.max(axis=1), kind="stable")[: np.sum(values.max(axis=1) > best.value)]
        if not len(order):
            break
        # The best move alone, the best two together, the best four, and so on.
        counts = 2 ** np.arange(len(order).bit_length() + 1)
        moves = np.array([np.isin(np.arange(size), order[:count]) for count in counts])
        trials = np.where(moves, _LEVELS[values.argmax(axis=1)], best.point)
        best = _better(best, trials, function(trials)[0])
    return best


def _better(best: Peak, points: Points, values: np.ndarray) -> Peak:
    k = np.argmax(values)
    return Peak(points[k], float(values[k])) if values[k] > best.value else best


def smallest_failing_scale(
    search: Callable[[float, np.ndarray], Peak],
    along: Callable[[np.ndarray, np.ndarray], np.ndarray],
    peak: Peak,
    limit: float,
    largest: float,
) -> tuple[float, Peak]:
    """The smallest scale of the box at which a value above `limit` is found, or infinity if none is up to `largest`.

    `peak` is the best at scale 1, `search(scale, guess)` gives that at another, and `along(scales, point)` the values
    of one point of the box at several scales.
    """
    passed, scale = 0.0, 1.0
    while peak.value <= limit:
        if scale >= largest:
            return np.inf, peak
        passed, scale = scale, min(2 * scale, largest)
        peak = search(scale, peak.point)
    scale, peak = _first_failure(along, peak, scale, limit)
    hopeful = True  # that this point is the nearest; every other trial bisects, in case it is not
    while passed < (1 - _MARGIN_TOLERANCE) * scale:
        trial = (1 - _MARGIN_TOLERANCE) * scale if hopeful else (passed + scale) / 2
        found, hopeful = search(trial, peak.point), not hopeful
        if found.value > limit:
            scale, peak = _first_failure(along, found, trial, limit)
        else:
            passed = trial
        passed = passed if passed < scale else 0.0  # an earlier search missed this failure
    return scale, peak


def _first_failure(along: Callable[..., np.ndarray], peak: Peak, scale: float, limit: float) -> tuple[float, Peak]:
    """Shrink the box around a failing point for as long as it fails, to six digits."""
    low = 0.0
    for _ in range(4):
        scales = np.linspace(low, scale, 32)
        values = np.append(along(scales[:-1], peak.point), peak.value)
        k = int(np.argmax(values > limit))
        low, scale, peak = scales[max(k - 1, 0)], float(scales[k]), Peak(peak.point, float(values[k]))
    return scale, peak
