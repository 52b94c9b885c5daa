"""A study's failed runs, each counted once, under its cause."""

import collections
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxmpc.loop.causes import advice_on_cause, cause_in_run, is_ambiguous, likely_cause
from jaxmpc.loop.run import Run, tracking_error
from jaxmpc.support.status import Status

# Where the flags leave the cause open, a few runs with the same flags are replayed, and more if those disagree.
_SAMPLED, _MOST_REPLAYED = 5, 200


class Failure(NamedTuple):
    cause: Status
    runs: int
    example: int  # the number of one of them
    others: Status  # the further flags that any of them has

    @property
    def advice(self) -> str:
        others = f" Further flags: {', '.join(str(flag.name) for flag in self.others)}." if self.others else ""
        return advice_on_cause(self.cause, self.others) + others


def failures(status: Int[np.ndarray, "runs"], replay: Callable[[int], Run]) -> list[Failure]:
    """The commonest cause comes first."""
    found: dict[Status, Failure] = {}
    for code in map(Status, np.unique(status[status != 0]).tolist()):
        runs = np.flatnonzero(status == code.value).tolist()
        causes = [likely_cause(code)]
        if is_ambiguous(code):
            causes = [_cause(replay(k)) or causes[0] for k in runs[:_SAMPLED]]
            if len(set(causes)) > 1:
                causes += [_cause(replay(k)) or causes[0] for k in runs[_SAMPLED:_MOST_REPLAYED]]
        counts = collections.Counter(causes)
        counts[counts.most_common(1)[0][0]] += len(runs) - len(causes)
        for cause, count in counts.items():
            before = found.get(cause, Failure(cause, 0, runs[causes.index(cause)], Status.OK))
            found[cause] = before._replace(runs=before.runs + count, others=before.others | code & ~cause)
    return sorted(found.values(), key=lambda failure: -failure.runs)


def _cause(run: Run) -> Status:
    return cause_in_run(np.asarray(run.status), tracking_error(run))
