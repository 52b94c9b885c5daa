"""Notice a horizon that ends before a dead time does, so that the planner sees no reason to move an input."""

import numpy as np

from jaxmpc.loop.run import Run
from jaxmpc.models.signals import Names
from jaxmpc.planners.base import AbstractPlanner
from jaxmpc.planners.feedback.base import AbstractFeedback


def short_horizon_messages(planner: AbstractPlanner, run: Run, inputs: Names) -> list[str]:
    """For each such input that never moved in `run`. `inputs` are the plant's names for the planner's."""
    model = planner.model.process
    if model.memory is None or isinstance(planner, AbstractFeedback):
        return []
    late = {n.name: float(model.delays[n.name]) / model.dt if n.varies else n.longest for n in model.memory.lines}
    tracked = [name for name, weight in zip(model.outputs, np.asarray(planner.tracking_weight), strict=True) if weight]
    sensor = min((late.get(name, 0) for name in tracked), default=0)
    travel = dict(zip(run.labels.inputs, np.ptp(np.vstack([run.u0, run.u]), axis=0), strict=True))
    return [
        f"The input {name!r} never moved: its dead time of {total:g} samples outlasts the planner's `horizon` of "
        f"{planner.horizon}. Make that longer."
        for name, theirs in zip(model.inputs, inputs, strict=True)
        if planner.horizon <= (total := late.get(name, 0) + sensor) and travel[theirs] <= 1e-9 * abs(run[theirs][0])
    ]
