"""What a structure costs beside n log of its whitened error: Schwarz's criterion, with priors where it is silent.

Schwarz's log n an unknown suits long logs of a process that the model can match. A real step test is short and a little
nonlinear, and on it the bare criterion prefers the far-fetched: a swing too slow to be seen, a dead time of half the
log, a large transient in place of an input's effect. Each term here yields to clear evidence.
"""

import math
from typing import Any

import numpy as np

from jaxmpc.identification.step_tests.noise import Noise
from jaxmpc.identification.step_tests.record import Record, Structure
from jaxmpc.identification.step_tests.responses import Shape

_FOR_SIMULATING, _AGAINST_EXCUSES = 8.0, 20.0  # in readings' worth of evidence


def price(record: Record, noise: Noise, structure: Structure, unknowns: int, error: float, unforced: float) -> float:
    """`error` is the variance of the simulation's error, and `unforced` that of all that the inputs do not explain."""
    shapes, n = structure.shapes, len(record.y)
    if 2 * unknowns > n or any(0 < shape.damping < 0.7 * least_damping(record, shape) for shape in shapes):
        return math.inf
    # A pair and its dead time are picked from many, a needless second lag takes from the dead time, and the other
    # forms are seldom true.
    count = unknowns + noise.unknowns + sum(shape.has_lead + (0 < shape.damping < 0.6) for shape in shapes)
    count += sum(len(shape.poles) - 0.5 for shape in shapes)
    count += 2 * (len({shape.integrating for shape in shapes}) > 1)
    # After a long dead time, the effect of an unlogged step can pass for that of a logged one.
    longest = max((shape.delay for shape in shapes), default=0)
    count += 3 * any(
        start and longest > first for start, first in zip(structure.starts, record.first_moves, strict=True)
    )
    total = count * max(math.log(n), 4) * n / (n - unknowns) + _FOR_SIMULATING * math.log(error)
    total += sum(delay_price(record, shape.delay) + slowness(record, shape) ** 2 for shape in shapes)
    # Where the noise wanders anyway, a drift or a transient can stand in for any slow effect.
    return total + _AGAINST_EXCUSES * noise.wanders(record.duration) * max(math.log(unforced / error), 0)


def delay_price(record: Record, delay: Any) -> Any:
    return 2 * np.log1p(delay) + 30 * (delay / record.duration) ** 2


def slowness(record: Record, shape: Shape) -> float:
    """By how many standard deviations of a half the logarithm of the lags' sum passes half the log's length."""
    return 2 * math.log(max(2 * shape.lag * (2 * shape.damping or 1) / record.duration, 1))


def least_damping(record: Record, shape: Shape) -> float:
    """An oscillation is believed only if the log is long enough to show it."""
    return min(max((4 * shape.lag / record.duration) ** 2, 0.02), 0.7)
