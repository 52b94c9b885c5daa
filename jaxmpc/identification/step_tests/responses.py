"""The response of one channel with a gain of one, exact for held inputs. Times are in samples."""

import cmath
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

SHORTEST_LAG = 0.05


class Shape(NamedTuple):
    """A channel of `LinearModel.from_channels` without its gain and its lead, in which the output is linear."""

    input: int
    delay: float
    lag: float = 0.0
    damping: float = 0.0
    integrating: bool = False
    has_lead: bool = False

    @property
    def form(self) -> tuple[int, bool, bool, bool, bool]:
        return self.input, self.lag > 0, self.damping > 0, self.integrating, self.has_lead

    @property
    def coordinates(self) -> list[float]:
        """What the optimizer moves: the dead time, and the logarithms of the lag and the damping."""
        return [self.delay, *(math.log(value) for value in (self.lag, self.damping) if value)]

    def at(self, coordinates: Any) -> "Shape":
        lag, damping, *_ = *map(math.exp, coordinates[1:]), 0.0, 0.0
        return self._replace(delay=max(float(coordinates[0]), 0.0), lag=lag, damping=damping)

    @property
    def poles(self) -> list[Any]:
        if not self.damping:
            return [0.0] * self.integrating + ([-1 / self.lag] if self.lag else [])
        square = self.damping**2 - 1
        root = cmath.sqrt(square) if square < -1e-10 else math.sqrt(max(square, 1e-10))  # a double pole is split a hair
        return [-1 / (self.lag * (self.damping + root)), -(self.damping + root) / self.lag]


def response(shape: Shape, u: Float[np.ndarray, "steps"]) -> Float[np.ndarray, "terms steps"]:
    """G u from rest and, if there is a lead, s G u. With two poles, G is a difference of two modes."""
    poles = shape.poles
    modes = [_mode(pole, shape.delay, u) for pole in poles]
    if len(poles) == 1:
        return modes[0][None] / (shape.lag or 1)
    factor = 1 / ((poles[0] - poles[1]) * shape.lag ** (1 if shape.integrating else 2))
    terms = [modes[0] - modes[1], *([poles[0] * modes[0] - poles[1] * modes[1]] if shape.has_lead else [])]
    return np.real(factor * np.array(terms))


def free_responses(shape: Shape, steps: int) -> Float[np.ndarray, "modes steps"]:
    """How the channel's states die away. An integrator's state is a constant, and is left to the offset."""
    poles = np.array([pole for pole in shape.poles if pole != 0])
    modes = np.exp(poles[:, None] * np.arange(steps))
    return np.real([modes[0] + modes[1], (modes[0] - modes[1]) / (poles[0] - poles[1])] if len(poles) == 2 else modes)


def _mode(pole: Any, delay: float, u: np.ndarray) -> np.ndarray:
    """exp(−delay s)/(s − pole): the older of two inputs acts for the fraction of the sample that the delay has."""
    from scipy.signal import lfilter

    age, fraction = divmod(delay, 1)
    whole, newer = (np.expm1(pole * time) / pole if pole else time for time in (1.0, 1 - fraction))
    found, first = np.zeros(len(u), np.result_type(pole)), int(age) + 1
    if first < len(u):
        found[first:] = lfilter([newer, whole - newer], [1, -np.exp(pole)], u[: len(u) - first])
    return found
