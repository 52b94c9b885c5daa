"""What can go wrong in a step. Under jit a failure is data, so each kind is one bit of an integer."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int


class Status(enum.IntFlag):
    """The flags in `run.status` and `info.status`. `Status(int(code)).advice` puts a code into words."""

    OK = 0
    BAD_MEASUREMENT = 1
    BAD_SIGNAL = 2
    STEP_TOO_LONG = 4
    ESTIMATOR_FAILED = 8
    INFEASIBLE = 16
    NOT_CONVERGED = 32
    PLANNER_FAILED = 64
    RATE_EXCEEDED = 128
    PLANT_STEP_TOO_LONG = 256
    DIVERGED = 512

    @property
    def advice(self) -> str:
        """What happened and what to try."""
        return " ".join(_ADVICE[flag] for flag in self) or "All is well."


_INTEGRATION_REMEDY = (
    "Raise `substeps`, or for a stiff model choose an implicit solver: `solver=diffrax.Kvaerno5()` "
    "(with a larger `max_steps` if it already is one)."
)
_ADVICE = {
    Status.BAD_MEASUREMENT: "A measurement was infinite, absurdly large or a spike, and was treated as missing. "
    "Check the sensor; if the value is real, give the signal a `scales` entry.",
    Status.BAD_SIGNAL: "A setpoint, measured disturbance or applied input was not a usable number, "
    "so its last good value was used.",
    Status.STEP_TOO_LONG: f"The controller's model was not integrated accurately. {_INTEGRATION_REMEDY}",
    Status.ESTIMATOR_FAILED: "The estimate was not finite, so the estimator restarted from its initial state. "
    "Check that the model is defined wherever the estimate can go, and that the covariances suit the units.",
    Status.INFEASIBLE: "The hard limits cannot all be met, so the input that breaks them least was used. "
    "Widen them or make them soft.",
    Status.NOT_CONVERGED: "The optimizer stopped before it converged and its last iterate was used. "
    "Allow more iterations, or give the signals `scales`.",
    Status.PLANNER_FAILED: "The planner found no usable plan, so the last input was held. "
    "Check that the model is finite over the horizon, raise `move_weight`, or give the signals `scales`.",
    Status.RATE_EXCEEDED: "The last input was too far outside `u_min`..`u_max` to return within `du_max`, "
    "so the rate limit gave way. Start from a `u0` inside the limits.",
    Status.PLANT_STEP_TOO_LONG: f"The plant was not integrated accurately. {_INTEGRATION_REMEDY}",
    Status.DIVERGED: "The plant's state stopped being finite or passed the scenario's `divergence_limit`; "
    "later samples are NaN. The loop is probably unstable: try a larger `move_weight` or a longer horizon.",
}


def flag_if(condition: Bool[ArrayLike, "*shape"], flag: Status) -> Int[Array, "*shape"]:
    """The code of `flag` where `condition` holds and 0 elsewhere. Combine codes with `|`."""
    return jnp.where(condition, jnp.int32(flag.value), jnp.int32(0))


def all_clear() -> Int[Array, ""]:
    """The code of a step in which nothing went wrong."""
    return jnp.int32(0)


def has_flag(code: Int[Array, "*shape"], flags: Status) -> Bool[Array, "*shape"]:
    """Whether `code` holds any of `flags`."""
    return (code & flags.value) != 0
