"""Requirements such as "at most 1 % of the plants overflow": how they are given, aimed at and checked."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxmpc.compiler.frozen import Frozen
from jaxmpc.loop.run import Run
from jaxmpc.studies.summary import rate_interval
from jaxmpc.tuning.cost import Assessment
from jaxmpc.tuning.judging import Margin, has_limits

Constraints = Mapping[str, tuple[Margin, float] | float]

_CONFIDENCE = 0.95
_POWER = 0.8  # the chance with which the unseen plants should confirm a constraint that the search has met
_EXAMPLE = '{"overflow": (lambda run: run["level"] - 2.0, 0.01), "violated": 0.05}'


class Constraint(NamedTuple):
    name: str
    margin: Margin | None  # None for the controller's own limits
    allowed: float


class Check(NamedTuple):
    """One constraint on the unseen plants. `low` and `high` are Clopper–Pearson's interval for `rate`."""

    name: str
    allowed: float
    before: float
    rate: float
    low: float
    high: float
    count: int  # pyright: ignore[reportIncompatibleMethodOverride]
    runs: int
    seen_rate: float

    @property
    def verdict(self) -> str:
        return "met" if self.high <= self.allowed else "broken" if self.low > self.allowed else "undecided"

    @property
    def holds(self) -> bool:
        """Whether it is met, or else nothing tells against it."""
        return self.verdict == "met" or (self.verdict == "undecided" and self.seen_rate <= self.allowed)

    def __str__(self) -> str:
        facts = (
            f"{self.count:,} of {self.runs:,} unseen runs break it, or {_per_cent(self.rate)} (95 % interval "
            f"{_per_cent(self.low)} to {_per_cent(self.high)}; {_per_cent(self.before)} before tuning), and "
            f"{_per_cent(self.allowed)} may"
        )
        if self.verdict == "met":
            return f"{self.name!r} is met: {facts}."
        if self.seen_rate > self.allowed:
            return (
                f"{self.name!r} could not be met, even on the plants tuned on, where {_per_cent(self.seen_rate)} still "
                f"break it: {facts}. The search is local; try other tunables, wider bounds or another start."
            )
        if self.verdict == "broken":
            return f"{self.name!r} is broken, though it held on the plants tuned on: {facts}. Tune on more plants."
        enough = _enough_runs(self.rate, self.allowed)
        remedy = f"At this rate it takes about {enough:,} unseen runs." if enough else "Tune on more plants."
        return f"The plants are too few to tell whether {self.name!r} is met: {facts}. {remedy}"


def read_constraints(given: Constraints | None, blank_runs: Sequence[Run]) -> tuple[Constraint, ...]:
    if not isinstance(given, Mapping | None):
        raise TypeError(f"`constraints` must be a dict such as {_EXAMPLE}.")
    return tuple(_read(str(name), entry, blank_runs) for name, entry in (given or {}).items())


def _read(name: str, entry: Any, blank_runs: Sequence[Run]) -> Constraint:
    if isinstance(entry, tuple | list) and len(entry) == 2 and callable(entry[0]):
        margin, allowed = Frozen(entry[0], *((run,) for run in blank_runs)), entry[1]
        if not (isinstance(margin.result, jax.ShapeDtypeStruct) and margin.result.dtype.kind == "f"):
            raise ValueError(
                f"The constraint {name!r} must return by how much a run breaks it, as a float or an array of them, "
                "such as run['T'] - 350. A truth value or a count has no slope to follow."
            )
    elif name == "violated":
        margin, allowed = None, entry
        if not has_limits(blank_runs[0]):
            raise ValueError(
                "The controller has no output limit, state limit or constraint, so no run is 'violated'. "
                f"Give a function of a run, as in {_EXAMPLE}."
            )
    else:
        raise TypeError(f"The constraint {name!r} must be a function of a run and a share, as in {_EXAMPLE}.")
    if not isinstance(allowed, numbers.Real) or not 0 < float(allowed) < 1:
        raise ValueError(
            f"The share of the plants that may break {name!r} must lie between 0 and 1, such as 0.01 for 1 %, not "
            f"{allowed!r}. No sample can show that it is 0."
        )
    return Constraint(name, margin, float(allowed))


def breaking(constraints: Sequence[Constraint], found: Assessment) -> np.ndarray:
    """Whether each plant breaks each constraint. A failed run breaks all, and a limit has a study's tolerance."""
    own_limits = np.array([constraint.margin is None for constraint in constraints], bool)
    return np.where(own_limits, (found.violated | found.failed)[:, None], found.margins > 0)


def share_to_spare(allowed: float, seen: int, unseen: int) -> float:
    """The share of the seen plants that may break a constraint. Tuned to `allowed` itself, half of all checks fail."""
    from scipy.special import betaincinv
    from scipy.stats import betabinom

    def confirming(runs: int) -> int:
        """How many counts, from 0 up, have their interval below `allowed`."""
        counts = np.arange(runs)
        return int(np.sum(betaincinv(counts + 1, runs - counts, (1 + _CONFIDENCE) / 2) <= allowed))

    if not (most := confirming(unseen)):
        return max(confirming(seen) - 1, 0) / seen
    low, high = 0, int(allowed * seen)
    while low < high:  # with k seen plants beyond a threshold, the count of unseen ones is beta-binomial
        k = (low + high + 1) // 2
        low, high = (k, high) if betabinom.cdf(most - 1, unseen, k + 1, seen - k) >= _POWER else (low, k - 1)
    return low / seen


def check(
    constraints: Sequence[Constraint], seen: Assessment, before: Assessment, after: Assessment
) -> tuple[Check, ...]:
    checks, runs = [], len(after.costs)
    columns = (breaking(constraints, found).T for found in (seen, before, after))
    for (name, _, allowed), tuned_on, earlier, now in zip(constraints, *columns, strict=True):
        count = int(now.sum())
        interval = rate_interval(count, runs, _CONFIDENCE)
        checks.append(Check(name, allowed, earlier.mean(), count / runs, *interval, count, runs, tuned_on.mean()))
    return tuple(checks)


def _enough_runs(rate: float, allowed: float) -> int | None:
    """How many runs at this rate put the whole interval below `allowed`."""
    if rate >= allowed:
        return None
    runs = math.ceil(math.log((1 - _CONFIDENCE) / 2) / math.log1p(-allowed))
    while rate_interval(math.ceil(rate * runs), runs, _CONFIDENCE)[1] > allowed:
        runs = math.ceil(1.1 * runs)
    return runs


def _per_cent(share: float) -> str:
    return f"{100 * share:.3g} %"
