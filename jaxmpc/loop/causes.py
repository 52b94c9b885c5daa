"""Which of a failed run's flags is its cause. A loop that runs away trips the integrator and the filter as it goes."""

import numpy as np
from jaxtyping import Float, Int

from jaxmpc.support.status import Status, advice_on

# Each can bring about those after it.
_CHAIN = (
    Status.ALGEBRAIC_FAILED,
    Status.PLANT_STEP_TOO_LONG,
    Status.STEP_TOO_LONG,
    Status.ESTIMATOR_FAILED,
    Status.PLANNER_FAILED,
    Status.NOT_FINITE,
    Status.DIVERGED,
)
_GRAVE = sum(_CHAIN)


def likely_cause(flags: Status) -> Status:
    """From the flags alone."""
    return next((flag for flag in (*_CHAIN, *Status) if flag in flags), Status.OK)


def is_ambiguous(flags: Status) -> bool:
    """Whether it takes the course of the run to tell the cause."""
    return Status.DIVERGED in flags and likely_cause(flags) not in (Status.DIVERGED, Status.NOT_FINITE)


def advice_on_cause(cause: Status, flags: Status) -> str:
    """Only a state that stops being finite within a sample leaves the integrator under suspicion."""
    return advice_on(cause, flags if cause == Status.NOT_FINITE else 0)


def onset(status: Int[np.ndarray, "steps"]) -> int:
    """The first sample with a flag after which the numbers are in doubt, or the number of samples."""
    return int(np.argmax(np.append(status & _GRAVE != 0, True)))


def cause_in_run(status: Int[np.ndarray, "steps"], error: Float[np.ndarray, "steps"]) -> Status:
    """The first grave flag, unless the run diverged and its `error` had been growing all along before that flag."""
    flags, first = Status(int(np.bitwise_or.reduce(status))), onset(status)
    if not is_ambiguous(flags):
        return likely_cause(flags)
    if status[first] & Status.NOT_FINITE.value:  # a NaN from the equations fails the integrator's check too
        return Status.ALGEBRAIC_FAILED if Status.ALGEBRAIC_FAILED in flags else Status.NOT_FINITE
    if first >= 8:
        a, b, c, d = (np.max(quarter) for quarter in np.array_split(error[: first + 1], 4))
        if a <= b < c / 1.2 and c < d / 1.2 and d > 10 * a:
            return Status.DIVERGED
    return likely_cause(Status(int(status[first])))
