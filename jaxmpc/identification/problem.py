"""Several logs' unknowns as one vector, in which the logs share some and keep others to themselves."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxmpc.identification.likelihood import Candidate, OpenLoop, Score, score
from jaxmpc.identification.scoring import Ending, Point, minimize
from jaxmpc.logs.align import Log
from jaxmpc.models import signals
from jaxmpc.models.parameters import choose_elements, element_names, longest_delays
from jaxmpc.support.status import Status


class Problem:
    """`own` names the unknowns that each log has for itself; initial states are always among them."""

    def __init__(self, candidates: Sequence[Candidate], logs: Sequence[Log], own: Collection[str]) -> None:
        self.candidates, self.logs = candidates, logs
        estimator, settings = candidates[0].estimator, candidates[0].estimator.settings()
        parameters = element_names(candidates[0].elements)
        starts = [f"x0[{estimator.model.states[k]}]" for k in candidates[0].states]
        noises = [f"{s}[{(settings[s].names or ())[k]}]" for s, places in candidates[0].variances for k in places]
        self.local_names, self.own = (*parameters, *starts, *noises), {*own, *starts}

        def full_name(name: str, log: int) -> str:
            return f"{name} (log {log + 1})" if name in self.own and len(logs) > 1 else name

        everywhere = {full_name(name, k): name for name in self.local_names for k in range(len(logs))}
        self.names, self.plain_names = tuple(everywhere), tuple(everywhere.values())
        self.places = [
            np.array([self.names.index(full_name(name, k)) for name in self.local_names]) for k in range(len(logs))
        ]
        self.is_parameter, self.is_variance = np.isin(self.plain_names, parameters), np.isin(self.plain_names, noises)
        self.guess = np.zeros(len(self.names))
        for candidate, places in reversed(list(zip(candidates, self.places, strict=True))):
            self.guess[places] = candidate.guess()
        self.lower, self.upper = np.full(len(self.names), -np.inf), np.full(len(self.names), np.inf)
        self.lower[self.is_variance] = 1e-20 * self.guess[self.is_variance]
        # Data without noise must not drive a sensor's variance down to where rounding passes for noise.
        size = np.max([np.max(np.nan_to_num(np.abs(log.y)), axis=0) for log in logs], axis=0)
        floor = (np.finfo(signals.float_dtype()).eps ** 0.6 * np.where(size > 0, size, 1)) ** 2
        self.sensors = {}
        for k, sensor in enumerate(logs[0].measured):
            if (name := f"measurement_cov[{sensor}]") in self.names:
                self.sensors[k] = self.names.index(name)
                if isinstance(estimator, OpenLoop):  # whose variance of 1 is nobody's guess, and has no unit
                    self.guess[self.sensors[k]] = max(floor[k], self.guess[self.sensors[k]])
                self.lower[self.sensors[k]] = min(floor[k], self.guess[self.sensors[k]])

    def bound(self, bounds: Mapping[str, Any]) -> None:
        if not isinstance(bounds, Mapping):
            raise TypeError(f"`bounds` must be a dict by parameter, such as {{'k': (0, None)}}, not {bounds!r}.")
        for name, pair in bounds.items():
            group = choose_elements(self.candidates[0].estimator.model.params, name, "bounds")
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise ValueError(f"`bounds` needs (lowest, highest) for {name!r}, with None for no bound.")
            places = np.isin(self.plain_names, element_names(group))
            self.lower[places] = -np.inf if pair[0] is None else pair[0]
            self.upper[places] = np.inf if pair[1] is None else pair[1]
        model = self.candidates[0].estimator.model
        for name, longest in longest_delays(model).items():
            for element in choose_elements(model.params, name, "bounds"):
                places = np.isin(self.plain_names, element.name)
                self.lower[places] = np.maximum(self.lower[places], 0)
                self.upper[places] = np.minimum(self.upper[places], np.ravel(longest)[element.offset])
                self.guess[places] = np.clip(self.guess[places], 0, np.ravel(longest)[element.offset])  # for rounding
        inside = (self.lower <= self.guess) & (self.guess <= self.upper)
        signals.require(inside, self.names, "The model's value of {}, where the fit starts, is outside its `bounds`.")

    def evaluate(self, values: np.ndarray) -> Point:
        """The details are the logs' scores."""
        gradient, information, scores = np.zeros(len(values)), np.zeros((len(values), len(values))), []
        for candidate, log, places in zip(self.candidates, self.logs, self.places, strict=True):
            scores.append(score(candidate, values[places], log))
            with np.errstate(all="ignore"):
                gradient[places] += scores[-1].gradient
                information[np.ix_(places, places)] += scores[-1].information
        return Point(values, sum(one.cost for one in scores), gradient, information, scores)

    def with_residual_variances(self, point: Point) -> Point:
        """The point with each sensor's variance at the mean square of its innovations."""
        values, scores = point.values.copy(), point.details
        counts = sum(np.sum(~np.isnan(log.y), axis=0) for log in self.logs)
        squares = sum(np.sum(one.innovation.astype(float) ** 2, axis=0) for one in scores) / np.maximum(counts, 1)
        for sensor, place in self.sensors.items():
            values[place] = max(squares[sensor], self.lower[place])
        return self.evaluate(values)

    def solve(self, start: Point, max_steps: int, free: Any = True) -> tuple[Point, Ending, int]:
        bounds = np.where(free, self.lower, start.values), np.where(free, self.upper, start.values)
        return minimize(self.evaluate, start, bounds, self.is_variance, max_steps)

    def require_finite(self, point: Point) -> None:
        scores: list[Score] = point.details
        for log, one in zip(self.logs, scores, strict=True):
            if not Point(point.values, one.cost, one.gradient, one.information, None).finite:
                size = np.abs(one.residual).max(axis=1) + np.abs(one.sensitivity).max(axis=(0, 2))
                sample = int(np.argmax(~(size < np.finfo(one.residual.dtype).max ** 0.4)))
                raise ValueError(
                    f"With the starting values, the model or its derivatives are not finite on {log.name} from "
                    f"t = {log.t[sample]:g}. {_remedy(one, sample)}"
                )


def _remedy(one: Score, sample: int) -> str:
    """For a log whose residuals are lost from `sample` on."""
    if np.max(np.abs(one.residual[:sample]), initial=0) < np.finfo(one.residual.dtype).max ** 0.1:
        remedy = (
            "Look for a root, logarithm or fractional power of a number that is not positive, or a division by zero, "
            "and start from other values or another x0."
        )
    else:
        remedy = (
            "The simulation runs away: start from better values, or for an unstable process fit a filter, such as "
            "jm.EKF(model, state_cov=...), in place of the model."
        )
    return f"{Status.STEP_TOO_LONG.advice} Otherwise: {remedy}" if Status.STEP_TOO_LONG in one.status else remedy
