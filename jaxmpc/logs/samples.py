"""From a signal's rows to its samples. A row's position is its time in samples, and they rise."""

from collections.abc import Callable

import numpy as np

from jaxmpc.logs.text import warn

_LONG_HOLD = 10  # samples


def nearest(
    position: np.ndarray, values: np.ndarray, steps: int, where: Callable[[int], str]
) -> tuple[np.ndarray, str]:
    """The samples, and an account. Readings are not interpolated or averaged, so that their noise stays white."""
    present, aligned = ~np.isnan(values), np.full(steps, np.nan)
    if not present.any():
        warn(f"{where(0)} has no values.")
        return aligned, "no readings"
    samples, rows = _closest_rows(position[present])
    aligned[samples] = values[present][rows]
    account = f"{len(samples):,} of {present.sum():,} readings used, {steps - len(samples):,} samples empty"
    longest = np.diff(samples, prepend=-1, append=steps).max() - 1
    return aligned, account + (f", at most {longest:,} in a row" if longest else "")


def held(position: np.ndarray, values: np.ndarray, steps: int, where: Callable[[int], str]) -> tuple[np.ndarray, str]:
    """The samples, and an account. Each value holds until the next, and a sample is the mean over its time."""
    present, position = ~np.isnan(values), position.copy()
    if not present.any():
        raise ValueError(f"{where(0)} has no values. If it rested at its operating point, give it none in `columns`.")
    samples, rows = _closest_rows(position)
    position[rows] = samples  # jitter moves a row's inputs as it moves the row's readings
    last, given = position[-1], np.flatnonzero(present)
    position, values = np.maximum.accumulate(position[present]), values[present]
    if position[0] > 1:
        warn(f"{where(given[0])} has no value before sample {position[0]:.0f}, so its first value is used until then.")
    # An input that is logged only when it moves has few values. One that most rows have should be in all.
    holds = np.diff(position, append=last) * (np.diff(given, append=len(present)) > _LONG_HOLD)
    if present.mean() > 0.5 and holds.max() > _LONG_HOLD:
        warn(f"{where(given[np.argmax(holds)])} has no value for the next {holds.max():,.0f} samples, and is held.")
    at_start = values[np.maximum(np.searchsorted(position, np.arange(steps), "right") - 1, 0)]
    within = np.floor(position).astype(np.int64)
    share = np.where(position > within, within + 1 - position, 0)
    aligned = at_start + np.bincount(within, share * np.diff(values, prepend=values[0]), steps)[:steps]
    return aligned, f"{len(values):,} values, held through {steps - len(np.unique(within)):,} samples without one"


def check_repeats(position: np.ndarray, values: np.ndarray, where: Callable[[int], str]) -> None:
    """Of several values at one time, only the last is used."""
    rows = np.flatnonzero(~np.isnan(values))
    steps = np.diff(position[rows])
    lost = rows[1:][(steps == 0) & (np.diff(values[rows]) != 0)]
    if len(steps) and np.mean(steps == 0) > 0.5 and np.min(steps[steps > 0], initial=np.inf) > 1.5:
        raise ValueError(
            f"{where(rows[1:][steps == 0][0])}: the time repeats, as in most rows; it may have been saved without its "
            "seconds. Save it in full, or give `columns={'time': None}` if each row is a sample."
        )
    if len(lost):
        warn(f"{where(lost[0])} has another value for the same time; only the last is used ({len(lost):,} such rows).")


def _closest_rows(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The samples that have a row within half a sample, and for each its closest row, the last of equals."""
    sample = np.floor(position + 0.5).astype(np.int64)
    distance, starts = np.abs(position - sample), np.flatnonzero(np.diff(sample, prepend=-1))
    least = np.repeat(np.minimum.reduceat(distance, starts), np.diff(starts, append=len(sample)))
    return sample[starts], np.maximum.reduceat(np.where(distance == least, np.arange(len(sample)), -1), starts)
