"""The failing point nearest to the origin, which under standard normal draws is the most likely one."""

import numpy as np
from jaxtyping import Float

from jaxmpc.numerics.splitting import Function, Points

_CLUSTERS, _RADII, _ROUNDS, _SLIGHT = 12, 12, 3, (0, 0.2, 0.8)
MOST_EVALUATIONS = len(_SLIGHT) * (_CLUSTERS + 1) * _RADII * _ROUNDS


def design_point(function: Function, failing: Points, rng: np.random.Generator) -> Float[np.ndarray, "n"]:
    """Failures crowd around it, so it is sought on the rays through their clusters. That needs no gradient."""
    best = failing[np.argmin(np.sum(failing**2, axis=1))]
    centres = np.array([failing.mean(axis=0), *(_centre(failing, start) for start in rng.choice(failing, _CLUSTERS))])
    # Slight coordinates may be sampling error, so each centre is also tried without them.
    rays = np.vstack([np.where(np.abs(centres) > slight, centres, 0) for slight in _SLIGHT])
    rays = rays[rays.any(axis=1)]
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    low, high = 0.0, float(np.linalg.norm(best))
    for _ in range(_ROUNDS):
        radii = np.linspace(low, high, _RADII)
        points = (radii[:, None, None] * rays).reshape(-1, len(best))
        fails = function(points) > 0
        if not fails.any():
            break
        first = int(np.argmax(fails))
        best, ring = points[first], first // len(rays)
        low, high = radii[max(ring - 1, 0)], radii[ring]
    return best


def _centre(points: Points, centre: np.ndarray) -> np.ndarray:
    """The mean of the cluster around a point, by shifting to the mean of those that lie in its direction."""
    for shift in range(6):
        along = points @ centre
        near = np.quantile(along, 0.95) if shift < 3 else 0.6 * centre @ centre
        centre = points[along >= min(near, along.max())].mean(axis=0)
    return centre
