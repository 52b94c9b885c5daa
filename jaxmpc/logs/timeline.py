"""The rows of a table in order of time, in the unit of the samples. What is suspect is refused or gets a warning."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxmpc.logs.cells import SECONDS
from jaxmpc.logs.clock import read_times, usual_step
from jaxmpc.logs.columns import key_of
from jaxmpc.logs.layouts import Layout
from jaxmpc.logs.read import place_of
from jaxmpc.logs.text import warn

if TYPE_CHECKING:
    import pandas as pd

# So that one mistyped time cannot ask for all the memory there is.
_MOST_SAMPLES_A_ROW, _SAMPLES_ALWAYS_ALLOWED, _MOST_EMPTY_SAMPLES = 200, 100_000, 5_000_000
_UNITS = {1e-9: "ns", 1e-6: "us", 1e-3: "ms", 1.0: "s", 60.0: "min", 3600.0: "h", 86400.0: "d"}
_GIVE_UNIT = "Give the column's `time_unit`: 'ms', 's', 'min', 'h', or 'd' for a spreadsheet's serial dates."


class Sampling(NamedTuple):
    """The samples that are wanted. Without a model, what is None is taken from the log."""

    dt: float | None
    unit: str | None
    of_model: bool


class Timeline(NamedTuple):
    times: np.ndarray  # of each row of the layout's frame; NaN for those of no signal
    dt: float
    unit: str | None
    account: str


def find_timeline(layout: Layout, wanted: Sampling, time_unit: str | None) -> Timeline:
    frame, clock = layout.frame, layout.clock
    if time_unit is not None and key_of(time_unit) not in SECONDS:
        raise ValueError(f"`time_unit` is {time_unit!r}; choose 'ms', 's', 'min', 'h' or 'd'.")
    if clock is None:
        _check_no_rows_lost(frame)
        dt = wanted.dt or 1.0
        unit = wanted.unit if wanted.of_model else wanted.unit or time_unit
        return Timeline(np.arange(len(frame)) * dt, dt, unit, "No time column: each row is a sample.")

    timed, kept = frame.iloc[:, clock].notna().to_numpy(), np.zeros(len(frame), bool)
    for signal in layout.signals.values():
        kept[signal.rows] |= timed[signal.rows] | ~np.isnan(signal.values)
    own = SECONDS.get(key_of(wanted.unit))
    read = read_times(frame.iloc[np.flatnonzero(kept)], clock, time_unit, wanted.dt and wanted.dt * (own or 1))
    times = np.full(len(frame), np.nan)
    times[kept] = read.values * (read.seconds / own if read.seconds and own else 1)
    runs = [one.rows[kept[one.rows]] for one in layout.signals.values()] if layout.stacked else [np.flatnonzero(kept)]
    step = min(filter(None, (usual_step(times[rows]) for rows in runs)), default=None)
    for rows in runs:
        _check_order(times, rows, frame)
    rows = np.flatnonzero(kept)[np.argsort(times[kept], kind="stable")]
    dt = wanted.dt or _own_step(times[max(runs, key=len)], step)
    unit = wanted.unit if wanted.of_model else wanted.unit or _UNITS.get(read.seconds or 0)

    title = frame.columns[clock]
    moves = f"{place_of(frame, int(rows[:2][-1]))}: {title!r} moves by {step or 0:.3g} a row, but dt is {dt:g}"
    unit_open = wanted.of_model and not (read.seconds and own) and not (time_unit and read.seconds == 1)
    if unit_open and step:
        _check_units(step / dt, read.seconds, own, moves)
    clocks_may_change = read.start is not None and read.start.tzinfo is None
    gap = _check_gaps(times[rows], rows, dt, step or dt, 3600 / (own or 1) if clocks_may_change else None, frame)
    if step and step > 2.5 * dt and np.ptp(times[rows]) > 10 * dt:
        remedy = _GIVE_UNIT if unit_open and not read.seconds else "A longer dt may suit it better."
        warn(f"{moves}, so {1 - dt / step:.0%} of the samples have no row. {remedy}")
    elif step and ((unit_open and step < 0.09 * dt) or (len(rows) > 2 and np.ptp(times[rows]) < dt / 2)):
        warn(f"{moves}, so only one row in {dt / step:.0f} gives a sample. If that is not meant, check `time_unit`.")

    read_as = f"in {_UNITS[read.seconds]}" if read.seconds else "taken to be in the unit of dt"
    read_as = read_as if read.start is None else f"timestamps, counted in {unit or 's'}"
    return Timeline(times, dt, unit, f"Time: column {title!r}, {read_as}.{gap}")


def _own_step(times: np.ndarray, step: float | None) -> float:
    """The mean of the usual steps, to as few digits as keep the rows on their samples."""
    steps = np.abs(np.diff(times))
    if step is None or not len(usual := steps[np.abs(steps - step) < step / 2]):
        return step or 1.0
    mean = float(usual.mean())
    tolerances = {1: 5e-3} | dict.fromkeys(range(2, 17), min(1e-3, 0.1 / len(steps)))
    rounded = ((float(f"{mean:.{digits}g}"), tolerance) for digits, tolerance in tolerances.items())
    return next(value for value, tolerance in rounded if abs(value - mean) <= tolerance * mean)


def _check_no_rows_lost(frame: "pd.DataFrame") -> None:
    """Without times, an empty line may have been a sample. Between all rows, it is only the file's spacing."""
    starts = frame.attrs.get("lines", "").split()[2::2]
    if starts and len(starts) < len(frame) - 1 and int(starts[0]) in frame.index[1:]:
        row = int(np.argmax(frame.index == int(starts[0])))
        warn(f"{place_of(frame, row)}: each row is a sample, but the line above holds none, and was not counted.")


def _check_order(times: np.ndarray, rows: np.ndarray, frame: "pd.DataFrame") -> None:
    """Oldest first, or newest first as historians export."""
    steps = np.diff(times[rows])
    if np.any(steps < 0) and np.any(steps > 0):
        k = int(np.argmax(steps < 0))
        raise ValueError(
            f"{place_of(frame, int(rows[k + 1]))}: the time goes back by {-steps[k]:g}. If the logger restarted, split "
            "the log there; if the clocks changed, read it with `timezone`; otherwise sort the rows."
        )


def _check_units(ratio: float, stated: float | None, own: float | None, moves: str) -> None:
    """One side has not said its unit. The two are taken to be the same, unless the rows' step speaks against that."""
    if stated is not None:
        plausible = 0.1 <= ratio <= 10 or (stated == 1 and 1e-3 < ratio < 1)
        remedy = "Give the model's unit of time, as in units={'time': 'min'}."
    else:
        fits_seconds = own not in (None, 1.0) and ratio > 10 and 0.09 <= ratio / (own or 1) <= 11
        plausible = 5e-4 < ratio < 90 and not fits_seconds
        remedy = _GIVE_UNIT + ("" if own else " Give the model's too, as in units={'time': 's'}.")
    if not plausible:
        raise ValueError(f"{moves}, so their units may differ. {remedy}")


def _check_gaps(
    times: np.ndarray, rows: np.ndarray, dt: float, step: float, hour: float | None, frame: "pd.DataFrame"
) -> str:
    """A sentence on the longest gap. `hour` is its length, if the times are those of a clock on the wall."""
    steps = np.diff(times)
    if not len(steps):
        return ""
    k, samples = int(np.argmax(steps)), (times[-1] - times[0]) / dt
    before, after = (place_of(frame, int(row)) for row in rows[k : k + 2])
    before, gap = before.rpartition(", ")[2], steps[k] / dt
    jump = f"{after}: the time jumps by {steps[k]:.10g} from {before}, a gap of {gap:,.0f} samples."
    most = min(max(_MOST_SAMPLES_A_ROW * len(times), _SAMPLES_ALWAYS_ALLOWED), len(times) + _MOST_EMPTY_SAMPLES)
    if samples > most or (gap > 10_000 and steps[k] > 100 * step and gap > 100 * (samples - gap)):
        raise ValueError(
            f"{jump} The {len(times):,} rows would need {samples + 1:,.0f} samples. "
            "Correct the time, split the log there, or use a longer dt."
        )
    changed = hour is not None and step < hour / 1.5 and abs(steps[k] - step - hour) < step / 2
    if changed or steps[k] > 10 * max(step, dt):
        remedy = "If the clocks changed, read the log with `timezone`." if changed else "If they moved, split the log."
        warn(f"{jump} Inputs are held through it. {remedy}")
    return f" The longest gap between rows is {steps[k]:.6g}, after {before}."
