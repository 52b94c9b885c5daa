"""A table as one row for each of a model's samples."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from jaxmpc.estimators.base import AbstractEstimator
from jaxmpc.logs.clock import find_time, row_times
from jaxmpc.logs.columns import Columns, by_signal, match_columns
from jaxmpc.logs.read import place_of, read_log
from jaxmpc.logs.text import LogWarning
from jaxmpc.loop.run import Run
from jaxmpc.models import labels, signals
from jaxmpc.models.base import AbstractModel
from jaxmpc.models.signals import Names

if TYPE_CHECKING:
    import pandas as pd

# So that one mistyped time cannot ask for all the memory there is.
_MOST_SAMPLES_A_ROW, _SAMPLES_ALWAYS_ALLOWED = 200, 100_000


@dataclasses.dataclass(frozen=True, eq=False)
class Log:
    """Row k holds the measurement at sample k, NaN if there is none, and the inputs that act until sample k + 1."""

    t: Float[np.ndarray, "steps"]
    y: Float[np.ndarray, "steps measured"]
    u: Float[np.ndarray, "steps u"]
    d: Float[np.ndarray, "steps measured_disturbances"]
    measured: Names
    inputs: Names
    measured_disturbances: Names
    dt: float
    name: str
    time_unit: str | None = None

    def __len__(self) -> int:
        return len(self.t)

    def __getitem__(self, rows: slice) -> "Log":
        """A stretch of the log, such as the half that is kept for validation."""
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise TypeError("Take consecutive samples of a log, as in log[:500].")
        return dataclasses.replace(self, t=self.t[rows], y=self.y[rows], u=self.u[rows], d=self.d[rows])

    @property
    def first_reading(self) -> Float[np.ndarray, "measured"]:
        """Each sensor's first value that is not missing."""
        return self.y[np.argmax(~np.isnan(self.y), axis=0), np.arange(self.y.shape[1])]


def align_log(
    log: Any, model: AbstractModel | AbstractEstimator, *, columns: Columns | None = None, time_unit: str | None = None
) -> Log:
    """Put a log on the model's samples, which start at its first row.

    A sample takes each sensor's nearest reading within half a sample, and is missing without one. An input or a
    measured disturbance holds its value until the next one, and is averaged over the sample.

    Args:
        log: A path, a DataFrame, a dict of columns or a `Run`.
        model: Or an estimator, whose measurements are then looked for.
        columns: From signals, and "time", to columns. By default names match, whatever their case, spaces and units.
            None marks a signal that was not logged; for "time" it means that each row is a sample.
        time_unit: Of a time column of numbers. By default the one in its header, or else the model's.
    """
    if not isinstance(model, AbstractModel | AbstractEstimator):
        raise TypeError(f"`model` must be a model or an estimator, not {type(model).__name__}.")
    measured = model.measured if isinstance(model, AbstractEstimator) else model.measured_outputs
    model = model.model if isinstance(model, AbstractEstimator) else model
    groups = (measured, model.inputs, model.measured_disturbances)
    d0 = np.asarray(model.d0)[signals.positions(model.measured_disturbances, model.disturbances, "disturbances")]
    return _align(log, groups, model.dt, dict(model.units).get("time"), columns, time_unit, (model.u0, d0))


def align_columns(
    log: Any,
    outputs: Sequence[str],
    inputs: Sequence[str],
    disturbances: Sequence[str] = (),
    *,
    dt: float | None = None,
    unit: str | None = None,
    columns: Columns | None = None,
    time_unit: str | None = None,
) -> Log:
    """`align_log` without a model. `dt` and `unit`, the result's unit of time, are by default the log's own."""
    return _align(log, (tuple(outputs), tuple(inputs), tuple(disturbances)), dt, unit, columns, time_unit, None)


def _align(log: Any, groups: Any, dt: Any, unit: Any, columns: Any, time_unit: Any, rest: Any) -> Log:
    measured = groups[0]
    if isinstance(log, Log):
        if (log.measured, log.inputs, log.measured_disturbances, log.dt) != (*groups, dt or log.dt):
            raise ValueError(f"{log.name} was aligned to a model with other signals or another dt; align it again.")
        return log
    names = tuple(dict.fromkeys(name for group in groups for name in group))
    chosen = by_signal(columns, (*names, "time"))
    if isinstance(log, Run):
        chosen = {name: f"measurement[{name}]" for name in measured} | chosen
    frame = _as_frame(log)
    source = frame.attrs.get("source", "The log")
    places = match_columns(list(frame.columns), names, chosen, source)
    clock = find_time(frame, chosen, set(places.values()), source)

    values = {name: _values(frame, place) for name, place in places.items()}
    used = np.any([~np.isnan(column) for column in values.values()], axis=0)
    if not np.any(used):
        raise ValueError(f"{source} has no values for {signals.listing(names)}.")
    if clock is None:
        dt = dt or 1.0
        times, rows = np.arange(len(frame)) * dt, np.arange(len(frame))
    else:
        rows = np.flatnonzero(used | frame.iloc[:, clock].notna().to_numpy())
        times, unit = row_times(frame.iloc[rows], clock, dt, unit, time_unit, rest is None)
        if times[-1] < times[0] and np.all(np.diff(times) <= 0):  # newest first, as historians export
            times, rows = times[::-1], rows[::-1]
        dt = dt or float(f"{np.median(np.diff(np.unique(times))):.2g}")
        _check_times(times, dt, frame.iloc[rows])
    position = (times - times[0]) / dt
    steps = int(position[-1] + 0.5) + 1

    def table(group: Names, sample: Any, rest: Any) -> np.ndarray:
        found = np.tile(np.asarray(rest, float), (steps, 1))
        for k, name in enumerate(group):
            if name in values:
                found[:, k] = sample(position, values[name][rows], steps, f"{source}: {frame.columns[places[name]]!r}")
        return found

    u0, d0 = rest or (np.zeros(len(groups[1])), np.zeros(len(groups[2])))
    y = table(measured, _nearest, np.full(len(measured), np.nan))
    u, d = table(groups[1], _held, u0), table(groups[2], _held, d0)
    return Log(
        times[0] + np.arange(steps) * dt, y, u, d, groups[0], groups[1], groups[2], dt, os.path.basename(source), unit
    )


def _as_frame(log: Any) -> "pd.DataFrame":
    import pandas as pd

    if isinstance(log, str | os.PathLike) or hasattr(type(log), "read"):
        return read_log(log)
    if isinstance(log, np.ndarray) and log.dtype.names:  # as from np.genfromtxt, masked or not
        log = {name: log[name] for name in log.dtype.names}
    if isinstance(log, Mapping):
        log = pd.DataFrame({k: v if labels.is_pandas(v) else labels.unmasked(v) for k, v in log.items()})
    frame = log.to_pandas() if isinstance(log, Run) else log
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"A log must be a path, a DataFrame or a dict of columns, not {type(log).__name__}.")
    if frame.index.name is not None or frame.index.dtype.kind in "mMf":
        title = frame.index.name or "time"
        return frame.reset_index(drop=True) if title in frame.columns else frame.reset_index(names=title)
    return frame


def _values(frame: "pd.DataFrame", place: int) -> np.ndarray:
    import pandas as pd

    column, title = frame.iloc[:, place], frame.columns[place]
    if column.dtype.kind not in "biuf":
        switches = {"true": 1, "on": 1, "false": 0, "off": 0}
        numbers = pd.to_numeric(column.map(lambda cell: switches.get(str(cell).lower(), str(cell))), errors="coerce")
        if len(wrong := np.flatnonzero(numbers.isna() & column.notna())):
            row = int(wrong[0])
            raise ValueError(f"{place_of(frame, row)}, column {title!r}: {column.iloc[row]!r} is not a number.")
        column = numbers
    values = column.to_numpy(float, na_value=np.nan)
    if len(infinite := np.flatnonzero(np.isinf(values))):
        message = f"{place_of(frame, int(infinite[0]))}: {title!r} is infinite, and is taken as missing."
        warnings.warn(message, LogWarning, stacklevel=3)
    return np.where(np.isinf(values), np.nan, values)


def _check_times(times: np.ndarray, dt: float, frame: "pd.DataFrame") -> None:
    steps = np.diff(times)
    if np.any(steps < 0):
        row = int(np.argmax(steps < 0)) + 1
        raise ValueError(
            f"{place_of(frame, row)}: the time goes back by {-steps[row - 1]:g}. If the logger restarted, split the "
            "log there; if the clocks changed, give the timestamps their UTC offsets; otherwise sort the rows."
        )
    if (times[-1] - times[0]) / dt > max(_MOST_SAMPLES_A_ROW * len(times), _SAMPLES_ALWAYS_ALLOWED):
        raise ValueError(
            f"{place_of(frame, int(np.argmax(steps)) + 1)}: the time jumps by {steps.max():g}, which is "
            f"{steps.max() / dt:,.0f} samples. Correct it, split the log there, or give the model a longer dt."
        )
    if len(steps) and np.mean(steps == 0) > 0.5 and np.min(steps[steps > 0], initial=np.inf) > 1.5 * dt:
        crowded = frame.notna().to_numpy()[1:] & frame.notna().to_numpy()[:-1] & (steps == 0)[:, None]
        if np.any(crowded.sum(axis=1) > 1):  # rows of one time that each hold another signal are in order
            raise ValueError(
                f"{place_of(frame, int(np.argmax(steps == 0)) + 1)}: the time repeats, as in most rows; it may have "
                "been saved without its seconds. Save it in full, or use columns={'time': None} for a row a sample."
            )


def _closest_rows(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The samples that have a row within half a sample, and for each its closest row, the last of equals."""
    sample = np.floor(position + 0.5).astype(np.int64)
    distance, starts = np.abs(position - sample), np.flatnonzero(np.diff(sample, prepend=-1))
    least = np.repeat(np.minimum.reduceat(distance, starts), np.diff(starts, append=len(sample)))
    return sample[starts], np.maximum.reduceat(np.where(distance == least, np.arange(len(sample)), -1), starts)


def _nearest(position: np.ndarray, values: np.ndarray, steps: int, name: str) -> np.ndarray:
    """Readings are not interpolated or averaged, so that their noise stays white and of one size."""
    present, aligned = ~np.isnan(values), np.full(steps, np.nan)
    if present.any():
        samples, rows = _closest_rows(position[present])
        aligned[samples] = values[present][rows]
    else:
        warnings.warn(f"{name} has no values.", LogWarning, stacklevel=4)
    return aligned


def _held(position: np.ndarray, values: np.ndarray, steps: int, name: str) -> np.ndarray:
    present, position = ~np.isnan(values), position.copy()
    if not present.any():
        raise ValueError(f"{name} has no values. If it rested at its operating point, map it to None in `columns`.")
    samples, rows = _closest_rows(position)
    position[rows] = samples  # jitter moves a row's inputs as it moves the row's readings
    position, values = np.maximum.accumulate(position[present]), values[present]
    if position[0] > 1:
        message = f"{name} has no value before sample {position[0]:.0f}, so its first value is used until then."
        warnings.warn(message, LogWarning, stacklevel=4)
    at_start = values[np.maximum(np.searchsorted(position, np.arange(steps), "right") - 1, 0)]
    within = np.floor(position).astype(np.int64)
    share = np.where(position > within, within + 1 - position, 0)
    return at_start + np.bincount(within, share * np.diff(values, prepend=values[0]), steps)[:steps]
