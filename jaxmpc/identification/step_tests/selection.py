"""Choose one output's channels, their orders, its drift and its start, one change at a time, by the criterion."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from jaxmpc.identification.step_tests.noise import Noise, fit_noise
from jaxmpc.identification.step_tests.record import AFTER_A_STEP, AT_REST, IN_MOTION, Record, Structure
from jaxmpc.identification.step_tests.regression import (
    Solution,
    refine,
    residual_of,
    slopes,
    span,
)
from jaxmpc.identification.step_tests.responses import Shape
from jaxmpc.identification.step_tests.scanning import scan

_MOST_ROUNDS = 4
_WORTH_ANOTHER_PASS = 3.0


def select(record: Record, at_rest: bool) -> tuple[Solution, Noise]:
    """The model and the noise are fitted in turn. `at_rest` says that every log is known to start so."""
    logs = len(record.moves)
    # A transient that is taken for an input's effect is hard to undo, and so is the reverse; so both are tried.
    plain, loose = (
        Structure((), (AT_REST,) * logs, False),
        Structure((), (AT_REST if at_rest else IN_MOTION,) * logs, True),
    )
    first, second = sorted(map(_Search(record, at_rest).grow, (plain, loose)), key=lambda solution: solution.criterion)
    best, noise = _Search(record, at_rest).settle(first)
    if noise.coloured:
        best, noise = min((best, noise), _Search(record, at_rest).settle(second), key=lambda found: found[0].criterion)
    # A random walk excuses any slow error. A model is for simulating, so the values are fitted as if it came back.
    bounded = noise.for_gaps(record.gaps, record.duration / 4)
    return refine(record, bounded, best.structure, 1e-6)._replace(squares=best.squares), noise


class _Search:
    def __init__(self, record: Record, at_rest: bool) -> None:
        self.record, self.at_rest, self.noise = record, at_rest, Noise()
        self.inputs = np.flatnonzero(record.watched).tolist()

    def refine(self, structure: Structure) -> Solution:
        return refine(self.record, self.noise, structure)

    def best_of(self, best: Solution, structures: Iterable[Structure]) -> Solution:
        return min([best, *map(self.refine, structures)], key=lambda solution: solution.criterion)

    def settle(self, best: Solution) -> tuple[Solution, Noise]:
        record = self.record
        for turn in range(_MOST_ROUNDS):
            terms = np.vstack([*record.blocks(best.structure), slopes(record, best.structure, best.weights)])
            before, self.noise = self.noise, fit_noise(residual_of(record, best), span(terms)[0], record.gaps)
            if turn and not (before.coloured or self.noise.coloured):
                break
            start = self.refine(best.structure)
            best = self.improve(start)
            if _no_better(best, start):
                break
        return best, self.noise

    def grow(self, outset: Structure) -> Solution:
        """Add the input that explains most, as long as that pays."""
        best, left = self.refine(outset), list(self.inputs)
        while left:
            shape = max(
                (scan(self.record, self.noise, best.structure, j)[0] for j in left), key=lambda found: found[0]
            )[1]
            grown = self.best_of(best, [best.structure.with_shape(shape.input, shape)])
            if grown is best:
                break
            best = grown
            left.remove(shape.input)
        return best

    def improve(self, best: Solution) -> Solution:
        """Go round the inputs and the circumstances until none of them has a change to offer."""
        turns, quiet = [*self.inputs, None], 0
        for j in turns * _MOST_ROUNDS:
            changes = self.other_circumstances(best.structure) if j is None else self.other_shapes(best.structure, j)
            before, best = best, self.best_of(best, changes)
            quiet = quiet + 1 if _no_better(best, before) else 0
            if quiet == len(turns):
                break
        return best

    def other_circumstances(self, structure: Structure) -> Iterator[Structure]:
        starts, logs = structure.starts, range(len(structure.starts))
        kinds = (AT_REST,) if self.at_rest or not structure.shapes else (AT_REST, AFTER_A_STEP, IN_MOTION)
        options = {((kind,) * len(starts), drifts) for kind in kinds for drifts in (False, True)}
        options |= {((*starts[:k], kind, *starts[k + 1 :]), structure.drifts) for k in logs for kind in kinds}
        yield from (Structure(structure.shapes, *option) for option in sorted(options - {structure[1:]}))
        # Channels turn into integrators together, or back, as a mixture has a price.
        if len(structure.shapes) > 1:
            slow = [shape.integrating or self.is_slow(shape) for shape in structure.shapes]
            if all(slow):
                yield structure._replace(shapes=tuple(map(_as_integrator, structure.shapes)))
            if any(shape.integrating for shape in structure.shapes):
                yield structure._replace(shapes=tuple(self.as_lag(shape) for shape in structure.shapes))

    def other_shapes(self, structure: Structure, j: int) -> Iterator[Structure]:
        shape, found = structure.shape_of(j), [new for _, new in scan(self.record, self.noise, structure, j)[:2]]
        shapes: list[Shape | None] = [new for new in found if shape is None or not _alike(new, shape)]
        if shape is not None:
            shapes += [None, *_relatives(self.as_lag(shape))]
            if shape.integrating or self.is_slow(shape):
                shapes += _relatives(_as_integrator(shape))
            shapes = [new for new in shapes if new != shape]
        return (structure.with_shape(j, new) for new in shapes)

    def is_slow(self, shape: Shape) -> bool:
        return not shape.integrating and shape.lag * max(2 * shape.damping, 1) > self.record.duration / 8

    def as_lag(self, shape: Shape) -> Shape:
        if not shape.integrating:
            return shape
        return (
            _two_lags(shape, self.record.duration, shape.lag) if shape.lag else Shape(*shape[:2], self.record.duration)
        )


def _no_better(new: Solution, old: Solution) -> bool:
    return new.structure.form == old.structure.form and new.criterion >= old.criterion - _WORTH_ANOTHER_PASS


def _alike(one: Shape, other: Shape) -> bool:
    """Whether a point of the grid would only lead back to a shape that is already refined."""
    near = abs(one.delay - other.delay) < 1 + 0.3 * min(other.lag, other.delay)
    return one.form == other.form and near and other.lag / 3 <= one.lag <= 3 * other.lag


def _two_lags(shape: Shape, slow: float, fast: float) -> Shape:
    lag = math.sqrt(slow * fast)
    return shape._replace(lag=lag, damping=(slow + fast) / (2 * lag), integrating=False)


def _as_integrator(shape: Shape) -> Shape:
    if shape.integrating:
        return shape
    fast = shape.lag / (2 * shape.damping) if shape.damping else 0.0
    return shape._replace(lag=fast, damping=0.0, integrating=True)


def _relatives(shape: Shape) -> list[Shape]:
    """Starting points with one pole, with two, and with a lead as well. A short lag trades places with dead time."""
    if shape.damping or (shape.integrating and shape.lag):
        fast = shape.lag if shape.integrating else shape.lag / (2 * max(shape.damping, 1))
        slow = 0.0 if shape.integrating else shape.lag * max(2 * shape.damping - 0.5, 1)
        one, two = Shape(shape.input, shape.delay + fast, slow, 0.0, shape.integrating), shape._replace(has_lead=False)
    else:
        fast = max(min(shape.delay / 2, shape.lag / 2 or np.inf), 0.5, shape.lag / 20)
        one, two = shape, shape._replace(delay=max(shape.delay - fast, 0))
        two = two._replace(lag=fast) if shape.integrating else _two_lags(two, shape.lag, fast)
    # An inverse response looks like dead time, and a lead hides some.
    return [one, two, *(two._replace(has_lead=True, delay=delay) for delay in (one.delay, two.delay / 3))]
