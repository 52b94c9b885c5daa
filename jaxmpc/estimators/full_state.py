"""The estimator for a process whose states are all measured."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxmpc.estimators.base import AbstractEstimator, Correction
from jaxmpc.estimators.gaussian import innovation_of
from jaxmpc.models.base import AbstractModel, Estimate, require_single
from jaxmpc.models.signals import Names
from jaxmpc.support.status import Status, flag_if


class FullState(AbstractEstimator):
    """The measurement is the state vector and is believed. The model's prediction stands in for a missing element.

    With `disturbance_states`, it holds those of an augmented model too: this is how to supply your own estimate.
    """

    model: AbstractModel

    def __init__(self, model: AbstractModel, *, disturbance_states: bool = False) -> None:
        require_single(model, "model")
        if model.states != model.process.states and not disturbance_states:
            raise ValueError(
                "`model` has disturbance states, which no sensor reads. Use jm.EKF, or the plain model; "
                "or pass `disturbance_states=True` to supply your own estimate of them."
            )
        self.model = model

    @property
    def measured(self) -> Names:
        return self.model.states

    @property
    def reads_states(self) -> bool:
        return True

    def init(self) -> Float[Array, "x"]:
        return self.model.x0

    def correct(self, state: Float[Array, "x"], y: Float[Array, "x"], d: Array) -> tuple[Array, Correction]:
        innovation, present = innovation_of(y, state)
        x = jnp.where(present, y, state)
        return x, Correction(Estimate(x), innovation)

    def predict(self, state: Float[Array, "x"], u: Array, d: Array) -> tuple[Array, Int[Array, ""]]:
        x, accurate = self.model.advance(state, u, d)
        return x, flag_if(~accurate, Status.STEP_TOO_LONG)
