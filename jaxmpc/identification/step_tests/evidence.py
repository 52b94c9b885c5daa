"""What one output's solution says of each of its parameters, in the units of the logs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmpc.identification.step_tests.record import AT_REST, Record, Structure
from jaxmpc.identification.step_tests.regression import Solution, residual_of, slopes, span, without
from jaxmpc.identification.step_tests.responses import Shape
from jaxmpc.identification.step_tests.selection import select

_TOO_SHORT_TO_SEE = 0.3  # a lag, in samples


class Evidence(NamedTuple):
    """A pair without an effect has only a gain, which is zero."""

    names: list[tuple[str, int]]  # a parameter and its input
    values: Float[np.ndarray, "n"]
    covariance: Float[np.ndarray, "n n"]
    undecided: set[int]  # inputs that were dropped, although they may have a large effect
    confounded: set[int]  # inputs whose effect may be another's


class OutputFit:
    """The channels into one output."""

    def __init__(self, moves: Sequence[np.ndarray], y: Sequence[np.ndarray], at_rest: bool) -> None:
        self.record = Record(moves, y)
        self.solution, self.noise = select(self.record, at_rest)
        spikes = _spikes(residual_of(self.record, self.solution), self.record.y)
        self.spikes = [seen[spikes[self.record.log == log]] for log, seen in enumerate(self.record.seen)]
        if spikes.any():
            kept = [np.where(np.isin(np.arange(len(a)), b), np.nan, a) for a, b in zip(y, self.spikes, strict=True)]
            self.record = Record(moves, kept)
            self.solution, self.noise = select(self.record, at_rest)
        self.structure, self.freedom = self.solution.structure, len(self.record.y) - self.solution.unknowns

    def forced(self, record: Record) -> Float[np.ndarray, "readings"]:
        """What the inputs of any record do to the output, in its unit."""
        pairs = zip(self.structure.shapes, self.solution.weights, strict=False)
        parts = (w[: 1 + s.has_lead] @ record.channel_terms(s, (AT_REST,) * len(record.moves)) for s, w in pairs)
        return self.record.scale * sum(parts, np.zeros(len(record.y)))

    def circumstances(self, record: Record, structure: Structure) -> Float[np.ndarray, "terms readings"]:
        """The terms that belong to a log, and not to the process."""
        *channels, level = record.blocks(structure)
        return np.vstack([*(c[1 + s.has_lead :] for s, c in zip(structure.shapes, channels, strict=True)), level])

    def rest(self) -> tuple[float, float]:
        """The level at which the output rests under the first log's first inputs, and its slope there, a sample."""
        (*channels, level), logs = self.solution.weights, len(self.record.moves)
        value, slope = level[0], level[logs] if self.structure.drifts else 0.0
        if self.structure.starts[0] != AT_REST:
            for shape, weights in zip(self.structure.shapes, channels, strict=True):
                step = weights[1 + shape.has_lead]
                value, slope = (value, slope + step) if shape.integrating else (value + step, slope)
        return self.record.centre + self.record.scale * value, self.record.scale * slope

    def errors(self) -> tuple[float, float]:
        """The sizes of the white part of the simulation's error, and of the rest of it."""
        terms = span(self.circumstances(self.record, self.structure))[0]
        error = without(residual_of(self.record, self.solution), terms) * self.record.scale
        white = np.mean(np.diff(error) ** 2) / 2
        return float(np.sqrt(white)), float(np.sqrt(max(np.mean(error**2) - white, 0))) * self.noise.coloured

    def answers_at_once(self) -> list[int]:
        """The inputs whose change shows in the very sample in which it is made, which no model here can give."""
        record, found = self.record, []
        residual = self.noise.whiten(residual_of(record, self.solution))
        changes = self.noise.whiten(record.at_readings([np.diff(u, axis=0, prepend=0).T for u in record.moves]))
        for j, change in enumerate(changes):
            if (change @ residual) ** 2 > 25 * (change @ change) * self.solution.squares / self.freedom:
                found += [j] if any(shape.input == j and shape.delay < 1 for shape in self.structure.shapes) else []
        return found

    def evidence(self, dt: float) -> Evidence:
        record, structure, noise = self.record, self.structure, self.noise
        deviation = np.sqrt(self.solution.squares / self.freedom)
        nuisance = span(noise.whiten(self.circumstances(record, structure)))[0]

        def covariance_with(*more: np.ndarray) -> np.ndarray:
            white = without(noise.whiten(np.array([*rows, *more])), nuisance) / deviation
            information = white @ white.T + np.diag([*prior, *[0.0] * len(more)])
            size = np.sqrt(np.maximum(np.diag(information), 1e-150))
            return np.linalg.inv(information / np.outer(size, size) + 1e-13 * np.eye(len(size))) / np.outer(size, size)

        # A response begins with a kink, so the slope by its dead time holds for less than a sample, and promises too
        # much. It is taken over three standard errors instead, which are found by iteration.
        reach, known = np.full(len(structure.shapes), 0.05), np.zeros((0, 0))
        names, values, rows, units, prior = map(list, _parameters(record, self.solution, dt, reach))
        for _ in range(6 if rows else 0):
            errors = np.sqrt(np.diag(covariance_with()))[[name == "delay" for name, _ in names]]
            lags = np.array([shape.lag or record.duration / 10 for shape in structure.shapes])
            reach = np.clip(3 * errors, 0.05, np.maximum(lags / 2, 0.05))
            rows = list(_parameters(record, self.solution, dt, reach)[2])
            known = covariance_with()
        variances, undecided, confounded = [], set(), set()
        gains = [(k, j) for k, (name, j) in enumerate(names) if name == "gain"]
        # A dropped input is put back, with the dynamics of each that was kept and with a slow lag, to see what it
        # might have done.
        slow = [] if any(shape.integrating for shape in structure.shapes) else [Shape(0, 0, record.duration / 5)]
        for j in (j for j in range(len(record.watched)) if structure.shape_of(j) is None):
            trials = []
            for shape in [*structure.shapes, *slow] if record.watched[j] else ():
                term = record.channel_terms(shape._replace(input=j), (AT_REST,) * len(record.moves))[0]
                wider = np.diag(covariance_with(term))
                trials.append(wider[-1] * (record.scale / (dt if shape.integrating else 1)) ** 2)
                lost = {i for k, i in gains if wider[k] > max(9 * known[k, k], (0.1 * values[k]) ** 2)}
                confounded |= lost | {j} if lost and shape in structure.shapes else set()
                if gains and 2 * np.sqrt(wider[-1]) * np.ptp(term) * record.scale > 0.5 * np.ptp(self.forced(record)):
                    undecided.add(j)
            names.append(("gain", j))
            variances.append(max(trials, default=0.0))
        covariance = np.diag(np.append(np.zeros(len(rows)), variances))
        covariance[: len(rows), : len(rows)] = known * np.outer(units, units)
        values = np.append(np.multiply(values, units), np.zeros(len(variances)))
        return Evidence(names, values, covariance, undecided - confounded, confounded)


def _parameters(record: Record, solution: Solution, dt: float, reach: np.ndarray) -> tuple[tuple, ...]:
    """Of each: its name and input, its value, the output's slope by it, its unit, and the information known before."""
    found, moved = [], iter(slopes(record, solution.structure, solution.weights, reach))
    for shape, weights in zip(solution.structure.shapes, solution.weights, strict=False):
        j, count = shape.input, 1 + shape.has_lead
        terms, gain = record.channel_terms(shape, solution.structure.starts)[:count], weights[0] or 1e-300
        # Between two samples a very short lag and dead time look alike, but neither can be wrong by much.
        prior = 4.0 * (0 < shape.lag < _TOO_SHORT_TO_SEE)
        unit, by_delay = record.scale / (dt if shape.integrating else 1), next(moved)
        found.append((("gain", j), gain, weights[:count] @ terms / gain, unit, 0.0))
        if shape.lag:
            found.append((("time_constant", j), shape.lag, next(moved) / shape.lag, dt, prior))
        if shape.damping:
            found.append((("damping", j), shape.damping, next(moved) / shape.damping, 1.0, 0.0))
        if shape.has_lead:
            found.append((("lead", j), weights[1] / gain, gain * terms[1], dt, 0.0))
        found.append((("delay", j), shape.delay, by_delay, dt, prior))
    return tuple(zip(*found, strict=True)) or ((),) * 5


def _spikes(residual: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A few readings that lie far from their neighbours, and that the model does not explain."""
    from scipy.ndimage import median_filter

    def stands_out(signal: np.ndarray) -> np.ndarray:
        return np.abs(signal - median_filter(signal, 5, mode="mirror"))

    jumps, usual = stands_out(residual), np.subtract(*np.quantile(y, [0.97, 0.03]))
    least = max(8 * np.quantile(np.abs(np.diff(residual)), 0.8) / 1.8, 0.05 * usual)  # 8 σ of white noise
    found = (jumps > least) & (stands_out(y) > least / 2)
    return found & (np.mean(found) <= 0.03)
