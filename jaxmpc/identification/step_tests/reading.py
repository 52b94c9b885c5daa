"""How `identify` reads a log, kept so that a log for validation is read alike."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxmpc.logs.align import Log, align_columns
from jaxmpc.logs.columns import Columns
from jaxmpc.models import signals
from jaxmpc.models.signals import Names, PerSignal


class Reading(NamedTuple):
    """`identify`'s arguments, and the first log's unit of time."""

    inputs: Names
    outputs: Names
    disturbances: Names
    u0: PerSignal | None
    columns: Columns | None
    time_unit: str | None
    dt: float | None
    unit: str | None = None

    @property
    def held(self) -> Names:
        return self.inputs + self.disturbances

    def align(self, log: Any) -> Log:
        options = {"dt": self.dt, "unit": self.unit, "columns": self.columns, "time_unit": self.time_unit}
        return align_columns(log, self.outputs, self.inputs, self.disturbances, **options)

    def before(self, log: Log) -> Float[np.ndarray, "held"]:
        """The inputs and disturbances until the log began: `u0`, and the first values of those it leaves out."""
        stated = signals.per_signal(self.u0, self.inputs, "u0", np.nan)
        signals.require(~np.isinf(stated), self.inputs, "`u0` must be finite, but is not for {}.")
        return np.append(np.where(np.isnan(stated), log.u[0], stated), log.d[0])

    def moves(self, log: Log) -> Float[np.ndarray, "steps held"]:
        before = self.before(log)
        moves = np.hstack([log.u, log.d]) - before
        return np.where(np.abs(moves) > 1e-12 * np.abs(before), moves, 0)  # averaging a constant leaves rounding
