"""One output's readings in all the logs, and the terms that may explain them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmpc.identification.step_tests.responses import Shape, free_responses, response

Terms = Float[np.ndarray, "terms readings"]

# How a log begins: at rest; at rest under other inputs than its first; or in any state.
AT_REST, AFTER_A_STEP, IN_MOTION = range(3)


class Structure(NamedTuple):
    """y = Σ channels + for each log an offset, a drift if there is any, and what is left of the time before it."""

    shapes: tuple[Shape, ...]
    starts: tuple[int, ...]
    drifts: bool

    @property
    def form(self) -> tuple:
        return tuple(shape.form for shape in self.shapes), self.starts, self.drifts

    def shape_of(self, input: int) -> Shape | None:
        return next((shape for shape in self.shapes if shape.input == input), None)

    def with_shape(self, input: int, shape: Shape | None) -> "Structure":
        others = [other for other in self.shapes if other.input != input]
        return self._replace(shapes=tuple(sorted(others if shape is None else [*others, shape])))


class Record:
    """`moves` are each log's inputs, less those it rested at. Readings are scaled to a spread of one."""

    def __init__(self, moves: Sequence[Float[np.ndarray, "steps v"]], y: Sequence[Float[np.ndarray, "steps"]]) -> None:
        self.moves, self.seen = moves, [np.flatnonzero(~np.isnan(one)) for one in y]
        readings = np.concatenate([one[seen] for one, seen in zip(y, self.seen, strict=True)])
        self.centre = float(np.mean(readings))
        self.scale = max(float(np.std(readings)), 1e-9 * abs(self.centre)) or 1.0
        self.y = (readings - self.centre) / self.scale
        self.log = np.repeat(np.arange(len(y)), list(map(len, self.seen)))  # of each reading
        self.time = np.concatenate(self.seen).astype(float)
        self.gaps = np.where(np.diff(self.log, prepend=-1) > 0, np.inf, np.diff(self.time, prepend=0))
        self.duration = max(map(len, moves))
        # How long each input was watched after its first move; zero if it has none.
        self.watched = np.max([np.sum(np.cumsum(u[:-2] != 0, axis=0) > 0, axis=0) for u in moves], axis=0)
        self.first_moves = [int(np.argmax(np.append(u.any(axis=1), True))) for u in moves]
        self.channel_terms = functools.lru_cache(32)(self._channel_terms)

    def at_readings(self, per_log: Sequence[np.ndarray]) -> np.ndarray:
        return np.concatenate([each[..., seen] for each, seen in zip(per_log, self.seen, strict=True)], axis=-1)

    def variance(self, values: Float[np.ndarray, "readings"]) -> float:
        """About each log's own mean."""
        means = np.bincount(self.log, values) / np.maximum(np.bincount(self.log), 1)
        return float(np.mean((values - means[self.log]) ** 2))

    def blocks(self, structure: Structure) -> list[Terms]:
        """Each channel's terms, and last the offsets and the drifts."""
        own = 1.0 * (self.log == np.arange(len(self.moves))[:, None])
        level = np.vstack([own, own * self.time]) if structure.drifts else own
        return [*(self.channel_terms(shape, structure.starts) for shape in structure.shapes), level]

    def _channel_terms(self, shape: Shape, starts: tuple[int, ...]) -> Terms:
        """The terms of `response`; then, for each log that needs them, those of a step at its start and free ones."""
        terms = [self.at_readings([response(shape, u[:, shape.input]) for u in self.moves])]
        for log, (start, u) in enumerate(zip(starts, self.moves, strict=True)):
            if start != AT_REST:
                past = response(shape, np.ones(len(u)))
                past = np.vstack([past, free_responses(shape, len(u))]) if start == IN_MOTION else past
                terms.append(np.zeros((len(past), len(self.y))))
                terms[-1][:, self.log == log] = past[:, self.seen[log]]
        return np.vstack(terms)
