"""The Wood–Berry column with uncertain dead times, under a bold controller and a cautious one."""

import numpy as np
from jaxtyping import Array

import jaxmpc as jm
from jaxmpc.examples import wood_berry

_DEAD_TIMES = np.array([[1, 3, 8.1], [7, 3, 3.4]])
_SPREAD = 0.5

model = jm.LinearModel.from_first_order(
    wood_berry.model.params["gain"],
    wood_berry.model.params["time_constant"],
    _DEAD_TIMES,
    max_delay=(1 + _SPREAD) * _DEAD_TIMES,
    dt=1.0,
    inputs=("reflux", "steam"),
    disturbances=("feed",),
    outputs=("distillate", "bottoms"),
    scales={"reflux": 0.1, "steam": 0.1, "feed": 0.3},
    units={"time": "min"},
)

# The controllers know only the nominal dead times, and so need fewer states than the plants.
_planning = {"horizon": 30, "moves": (2, 3, 25), "u_min": -0.5, "u_max": 0.5, "du_max": 0.05}
controllers = {
    name: jm.default_controller(wood_berry.model, move_weight=weight, **_planning)
    for name, weight in (("bold", 0.1), ("cautious", 2.0))
}


def plants(key: Array, n: int) -> jm.LinearModel:
    """Every dead time is wrong by up to 50 %, and every gain and time constant by up to 10 %."""
    return jm.perturb(model, key, n, {"delay": _SPREAD, "gain": 0.1, "time_constant": 0.1}, distribution="uniform")


scenario, tuning_scenario, tunables = wood_berry.scenario, wood_berry.tuning_scenario, wood_berry.tunables
