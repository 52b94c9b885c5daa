"""BFGS within bounds, on a growing share of the plants.

It is written out because optax's takes as long to compile as the closed loop, and SciPy's can neither limit the length
of a step nor carry its curvature from one set of plants to the next.
"""

from collections.abc import Generator, Iterator

import numpy as np

from jaxmpc.tuning.cost import Assessment, Criterion

Step = tuple[np.ndarray, Assessment, int]  # θ, its score, and the number of runs simulated for it

FIRST_BATCH = 16
_GROWTH = 4
_LONGEST_STEP = 1.5  # in any coordinate, and so a factor of 4.5
_ROUGH, _FINE = 2e-4, 2e-5  # in typical costs, the gain of a step that is negligible on some of the plants, and on all
_HOP, _MOST_HOPS, _PLATEAU = 5.0, 3, 0.1  # its length in θ; directions tried; the most that the cost may rise, by BFGS


class Descent:
    """Most steps are taken on few plants, where they are cheap; the curvature learnt there carries over to more."""

    def __init__(self, criterion: Criterion, order: np.ndarray) -> None:
        self.criterion, self.inverse_hessian = criterion, None
        wanted = FIRST_BATCH * (1 if criterion.aggregate == "mean" else _GROWTH)  # a tail needs more plants
        self.batches = []
        while 2 * wanted <= len(order):
            self.batches.append(np.sort(order[:wanted]))
            wanted *= _GROWTH
        self.batches.append(np.sort(order))

    def steps(self, theta: np.ndarray) -> Iterator[Step]:
        """The start and every step, on each of the batches in turn, and then each lower valley that a hop finds."""
        for plants in self.batches:
            theta, score = yield from self.on(plants, theta)
        while self.inverse_hessian is not None:
            found, lower, runs = self._hop(theta, score)  # pyright: ignore[reportPossiblyUnboundVariable]
            if runs:
                yield found, lower, runs
            if found is theta:
                return
            theta, score = found, lower

    def on(self, plants: np.ndarray, theta: np.ndarray) -> Generator[Step, None, tuple[np.ndarray, Assessment]]:
        """Descend on these plants until two steps in a row gain next to nothing."""
        criterion = self.criterion
        lower, upper = np.asarray(criterion.space.lower), np.asarray(criterion.space.upper)
        score = criterion.score(theta, plants)
        yield theta, score, len(plants)
        healthy = score.costs[~score.failed]
        typical = np.median(np.abs(healthy)) if len(healthy) else 0.0
        negligible, quiet = (_FINE if len(plants) == len(criterion) else _ROUGH) * (typical or criterion.size), 0
        while quiet < 2:
            free = ~(((theta <= lower) & (score.gradient > 0)) | ((theta >= upper) & (score.gradient < 0)))
            gradient = free * score.gradient
            if not gradient.any():
                break
            known = self.inverse_hessian
            guess = np.eye(len(theta)) / np.max(np.abs(gradient)) if known is None else known
            direction = -_held(guess, free) @ gradient
            trial, found, evaluations = _line_search(criterion, plants, theta, score, direction)
            if found is score:  # a kink, or curvature that no longer holds
                self.inverse_hessian, quiet = None, 2 if known is None else quiet + 1
            else:
                self.inverse_hessian = _updated(guess, trial - theta, found.gradient - score.gradient)
                quiet = quiet + 1 if score.merit - found.merit < negligible else 0
            theta, score = trial, found
            yield theta, score, evaluations * len(plants)
        return theta, score

    def _hop(self, theta: np.ndarray, score: Assessment) -> Step:
        """Descend from far along the flattest directions, on the fewest plants, and follow up the best if it is lower.

        Ratios of weights and of variances matter more than their sizes, so the cost has long, nearly level valleys,
        and often a second minimum along one.
        """
        curvature, space, runs = np.array(self.inverse_hessian), self.criterion.space, 0

        def settle(start: np.ndarray, batches: list[np.ndarray]) -> tuple[np.ndarray, Assessment]:
            nonlocal runs
            self.inverse_hessian = curvature
            for plants in batches:
                path = list(self.on(plants, start))
                (start, found, _), runs = path[-1], runs + sum(step[2] for step in path)
            return start, found  # pyright: ignore[reportPossiblyUnboundVariable]

        softness, axes = (part[-_MOST_HOPS:] for part in map(np.transpose, np.linalg.eigh(curvature)))
        level = axes[_PLATEAU * self.criterion.size * softness > _HOP**2 / 2]
        if not len(level):
            return theta, score, 0
        hops = [sign * _HOP * axis / np.max(np.abs(axis)) for axis in level for sign in (1, -1)]
        few, worthwhile = self.batches[:1], 2 * _ROUGH * self.criterion.size
        here, *others = (settle(np.clip(theta + hop, space.lower, space.upper), few) for hop in (0, *hops))
        best, found = min(others, key=lambda other: other[1].merit)
        is_lower = found.merit < here[1].merit - worthwhile
        # The few plants may also have led far from θ by themselves, which is as good a new start as a hop.
        if is_lower or np.max(np.abs(here[0] - theta)) > _LONGEST_STEP:
            best = best if is_lower else here[0]
            best, found = settle(best, self.batches[-1:])
            if found.merit < score.merit - worthwhile:
                return best, found, runs
        self.inverse_hessian = curvature
        return theta, score, runs


def _held(inverse_hessian: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The inverse of the Hessian's free part, with zeros for the coordinates that a bound holds."""
    for k in np.flatnonzero(~free):
        inverse_hessian = inverse_hessian - np.outer(inverse_hessian[k], inverse_hessian[k]) / inverse_hessian[k, k]
    return inverse_hessian * np.outer(free, free)


def _updated(inverse_hessian: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """BFGS's update, scaled up whenever the cost proves flatter than was thought, which plain BFGS is slow to learn."""
    curvature = step @ change
    if not curvature > 1e-8 * np.linalg.norm(step) * np.linalg.norm(change):
        return 2 * inverse_hessian
    projection = np.eye(len(step)) - np.outer(step, change) / curvature
    grow = max(1, curvature / (change @ inverse_hessian @ change))
    return grow * projection @ inverse_hessian @ projection.T + np.outer(step, step) / curvature


def _line_search(
    criterion: Criterion, plants: np.ndarray, theta: np.ndarray, score: Assessment, direction: np.ndarray
) -> tuple[np.ndarray, Assessment, int]:
    """A step that meets Wolfe's conditions or is as long as allowed, or the start if there is none."""
    best: tuple[np.ndarray, Assessment] = (theta, score)
    evaluations = 0
    if not score.gradient @ direction < 0:
        return best[0], best[1], evaluations
    longest = _LONGEST_STEP / np.max(np.abs(direction))
    short, long, length = 0.0, np.inf, min(1.0, longest)
    while evaluations < 6:
        trial = np.clip(
            theta + length * direction, np.asarray(criterion.space.lower), np.asarray(criterion.space.upper)
        )
        found, evaluations = criterion.score(trial, plants), evaluations + 1
        slope = score.gradient @ (trial - theta)
        if found.merit < min(best[1].merit, score.merit + 1e-4 * slope):
            best, short = (trial, found), length
            if found.gradient @ (trial - theta) >= 0.9 * slope or length >= longest or long < np.inf:
                break
            length = min(4 * length, longest)
        elif short:
            break
        else:
            parabola = -slope / (2 * (found.merit - score.merit - slope)) if found.merit - score.merit > slope else 0.5
            long, length = length, length * np.clip(parabola, 0.1, 0.5)
    return best[0], best[1], evaluations
