"""Starting values for one channel, from a grid of lags and dead times."""

import math

import numpy as np

from jaxmpc.identification.step_tests.criterion import delay_price
from jaxmpc.identification.step_tests.noise import Noise
from jaxmpc.identification.step_tests.record import Record, Structure
from jaxmpc.identification.step_tests.regression import longest_delay, span, without
from jaxmpc.identification.step_tests.responses import Shape, response


def scan(record: Record, noise: Noise, structure: Structure, j: int) -> list[tuple[float, Shape]]:
    """Over a grid of lags and dead times, the best lag, oscillation and integrator to put in input j's place."""
    terms = record.blocks(structure.with_shape(j, None))
    for log in np.flatnonzero(structure.starts):  # stand-ins for the transient of a channel that is not yet known
        terms.append(np.exp(-np.outer([40, 13, 4], record.time / record.duration)) * (record.log == log))
    basis = span(noise.whiten(np.vstack(terms)))[0]
    left = without(noise.whiten(record.y), basis)
    delays = _delays_to_try(record, j, without(record.y, span(np.vstack(terms))[0]))
    lags = np.geomspace(1, record.duration / 2, max(round(math.log(record.duration, 2.5)), 2))
    families = [[Shape(j, 0, lag) for lag in lags], [Shape(j, 0, integrating=True)]]
    families.append([Shape(j, 0, lag, 0.3) for lag in np.geomspace(1, record.duration / 12, len(lags))])
    places = [np.maximum(seen - delays[:, None], 0) for seen in record.seen]  # a response starts with a zero
    found = []
    for family in families:
        scores = []
        for shape in family:
            each = [response(shape, u[:, j])[0][place] for u, place in zip(record.moves, places, strict=True)]
            rows = noise.whiten(np.hstack(each))
            size = np.einsum("ij,ij->i", rows, rows)
            gained = (rows @ left) ** 2 / (np.abs(size - np.sum((rows @ basis.T) ** 2, axis=1)) + 1e-9 * size + 1e-300)
            unexplained = np.maximum(left @ left - gained, 1e-8 * len(left))
            score = -len(left) * np.log(unexplained) - delay_price(record, delays) - 6 * bool(shape.damping)
            scores.append((float(np.max(score)), shape._replace(delay=float(delays[np.argmax(score)]))))
        found.append(max(scores))
    return sorted(found, reverse=True)


def _delays_to_try(record: Record, j: int, left: np.ndarray) -> np.ndarray:
    """A grid that thins out, and the peaks of the cross-correlation, which a fast input makes too sharp for it."""
    from scipy.signal import correlate

    longest = int(longest_delay(record, j))
    correlation = np.zeros(longest + 1)
    for log, (u, seen) in enumerate(zip(record.moves, record.seen, strict=True)):
        if len(seen):
            change = np.diff(np.interp(np.arange(len(u) + 1), seen, left[record.log == log]))
            own = correlate(change, np.diff(u[:, j], prepend=0))[len(u) - 1 :][: longest + 1]
            correlation[: len(own)] += own
    peaks = np.argsort(-np.abs(np.convolve(correlation, np.ones(5))[2:-2]))[:4]
    grid = np.geomspace(4, longest + 4, round(6 * math.log(longest + 4))) - 4
    return np.unique(np.clip(np.concatenate([np.round(grid), peaks, peaks - 2]), 0, longest)).astype(int)
