"""What a controller may ask of any estimator."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int

from jaxmpc.models.base import AbstractModel, Estimate
from jaxmpc.models.settings import Configurable
from jaxmpc.models.signals import Names


class Correction(NamedTuple):
    """The estimate after a measurement. The innovation is zero where the measurement was missing.

    Only an estimator whose correction can fail has a `status`.
    """

    estimate: Estimate
    innovation: Float[Array, "measured"]
    innovation_cov: Float[Array, "measured measured"] | None = None
    status: Int[Array, ""] | None = None


class AbstractEstimator(Configurable):
    """`init` gives the prior of sample 0; then `correct` and `predict` alternate on a state of fixed shape."""

    model: eqx.AbstractVar[AbstractModel]

    @property
    def reads_states(self) -> bool:
        """Whether the measurement is the process state, not the measured outputs."""
        return False

    @property
    def measured(self) -> Names:
        """The names of the elements of the measurement."""
        return self.model.process.free_states if self.reads_states else self.model.measured_outputs

    @property
    def estimated(self) -> Names:
        """The names of the elements of the estimate."""
        return self.model.states

    @abc.abstractmethod
    def init(self) -> Any:
        """The state before the first measurement."""

    @abc.abstractmethod
    def correct(self, state: Any, y: Float[Array, "measured"], d: Float[Array, "d"]) -> tuple[Any, Correction]:
        """Take in a measurement, in which NaN means missing."""

    @abc.abstractmethod
    def predict(self, state: Any, u: Float[Array, "u"], d: Float[Array, "d"]) -> tuple[Any, Int[Array, ""]]:
        """Cross one sample. Also returns a status."""

    def compare(self, state: Any, y: Float[Array, "measured"], d: Float[Array, "d"]) -> tuple[Array, Array | None]:
        """The innovation that `correct` would find, and its covariance."""
        correction = self.correct(state, y, d)[1]
        return correction.innovation, correction.innovation_cov

    def without_bounds(self) -> "AbstractEstimator":
        """The recursive estimator that this one is near the operating point, while no bound binds."""
        return self
