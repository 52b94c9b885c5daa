"""Robertson's kinetics in a stirred tank: B reacts some thousand times in a sample, so the model is stiff."""

import diffrax
from jaxtyping import Array, Float

import jaxmpc as jm


def dynamics(x: Float[Array, "3"], u: Float[Array, "1"], d: Float[Array, "0"], p: dict[str, Array]) -> list[Array]:
    (a, b, c), (dilution,) = x, u
    first, second, third = p["k1"] * a, p["k2"] * b**2, p["k3"] * b * c
    return [dilution * (1 - a) - first + third, first - second - third - dilution * b, second - dilution * c]


def tank(solver: diffrax.AbstractSolver | None = None) -> jm.Model:
    """At its steady state. No solver need be named: the default finds that the model is stiff."""
    rough = jm.Model(
        dynamics,
        lambda x, d, p: x[2],
        dt=2.0,
        params={"k1": 0.04, "k2": 3e7, "k3": 1e4},
        states=("A", "B", "C"),
        inputs=("D",),
        outputs=("C",),
        x0=(0.85, 1.6e-5, 0.15),
        u0=0.05,
        units={"time": "s", "D": "1/s"},
        solver=solver,
    )
    return jm.steady_state(rough)


def design(model: jm.Model) -> jm.Controller:
    """The uncertain rate is estimated along with the states, which removes the offset."""
    augmented = jm.augment(model, params=["k1"])
    estimator = jm.EKF(augmented, process_cov=1e-3**2, measurement_cov=1e-3**2)
    return jm.Controller(estimator, jm.SuccessiveLinearMPC(augmented, 15, 3, move_weight=1.0, u_min=0.005, u_max=0.2))


def plants(key: Array, n: int) -> jm.Model:
    return jm.perturb(model, key, n, relative=0.2, only=("k1",), distribution="uniform")


model = tank()
controller, scenario = design(model), jm.Scenario(60, setpoint={"C": 0.2})
