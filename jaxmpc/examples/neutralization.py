"""An acid stream is neutralized in a stirred tank. The pH, the only measurement, is an algebraic state."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

import jaxmpc as jm

# The tank holds 2.9 L. The concentrations of the acid, of the caustic and of the bicarbonate buffer are in mol/L.
params = {"volume": 2900.0, "acid": 0.003, "caustic": 0.003, "buffer": 0.03, "pK1": 6.35, "pK2": 10.25}
ACID_FLOW = 16.6  # mL/s

Vector = Float[Array, "n"]


def dynamics(x: Vector, z: Vector, u: Vector, d: Vector, p: dict[str, Array]) -> list[Array]:
    """No reaction changes the alkalinity, which is the strong cations less the strong anions, or the total carbon."""
    (alkalinity, carbon), (caustic_flow,), (buffer_flow,) = x, u, d
    outflow, buffer = ACID_FLOW + caustic_flow + buffer_flow, p["buffer"] * buffer_flow
    fed = p["caustic"] * caustic_flow - p["acid"] * ACID_FLOW + buffer
    return [(fed - outflow * alkalinity) / p["volume"], (buffer - outflow * carbon) / p["volume"]]


def charge_balance(x: Vector, z: Vector, u: Vector, d: Vector, p: dict[str, Array]) -> Float[Array, ""]:
    (alkalinity, carbon), (ph,) = x, z
    dissolved, carbonate = 10 ** (p["pK1"] - ph), 10 ** (ph - p["pK2"])  # each for one part of bicarbonate
    return alkalinity + 10**-ph - 10 ** (ph - 14) - carbon * (1 + 2 * carbonate) / (1 + dissolved + carbonate)


rough = jm.DAEModel(
    dynamics,
    charge_balance,
    lambda x, z, d, p: z,
    dt=10.0,
    params=params,
    states=("alkalinity", "carbon"),
    algebraic=("pH",),
    inputs=("caustic_flow",),
    outputs=("pH",),
    disturbances=("buffer_flow",),
    x0=(4e-4, 5e-4),
    z0=7.0,
    u0=15.6,
    d0=0.55,
    units={"time": "s", "alkalinity": "mol/L", "carbon": "mol/L", "caustic_flow": "mL/s", "buffer_flow": "mL/s"},
)
model = jm.steady_state(rough, {"pH": 6.5})

design = jm.augment(model, inputs=["caustic_flow"])
_noise: dict[str, Any] = {"process_cov": 0.1**2, "measurement_cov": 0.02**2}
estimator = jm.EKF(
    design,
    **_noise,
    initial_cov={"alkalinity": 2e-5**2, "carbon": 2e-5**2, "w[caustic_flow]": 0.5**2},
)
_planning: dict[str, Any] = {"horizon": 10, "moves": 3, "move_weight": 0.3, "u_min": 0.0, "u_max": 30.0}


def plants(key: Array, n: int) -> jm.DAEModel:
    return jm.perturb(model, key, n, relative=0.05, only=("volume", "acid", "buffer"), distribution="uniform")


# The titration curve is about nine times as steep at pH 8.3 as at 6.5, where the linear controller was designed.
controllers = {
    "linear": jm.Controller(jm.SteadyStateKalmanFilter(design, **_noise), jm.LinearMPC(design, **_planning)),
    "relinearized": jm.Controller(estimator, jm.SuccessiveLinearMPC(design, **_planning)),
}
scenario = jm.Scenario(120, setpoint={"pH": np.repeat([6.5, 7.2, 8.3], 40)}, measurement_noise=0.02)
study_size = 1000
