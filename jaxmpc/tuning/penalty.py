"""Chance constraints as a penalty on every plant that breaks one, but for the worst few, which are allowed to."""

import dataclasses

import numpy as np
from jaxtyping import Float

_BACK_OFF = 1e-3  # in units: how far inside its constraint a round aims
_MOST = 40.0  # a plant's penalty grows by its logarithm up to this, which is what a failure pays


@dataclasses.dataclass(frozen=True)
class Penalty:
    """weight Σ max(0, margin / unit + shift)², an augmented Lagrangian with one shift for each constraint.

    Which plants are spared changes with θ, but only in kinks that point upward, so a descent does not stall on them.
    """

    spared: Float[np.ndarray, "constraints"]  # the share of the plants that may break each
    unit: Float[np.ndarray, "constraints"]
    shift: Float[np.ndarray, "constraints"]
    weight: Float[np.ndarray, "constraints"]

    @staticmethod
    def starting(spared: np.ndarray, margins: Float[np.ndarray, "plants constraints"]) -> "Penalty":
        """A margin's unit is its typical size at the start, whatever the signal's own."""
        sizes = [np.abs(column[np.isfinite(column) & (column != 0)]) for column in margins.T]
        unit = np.array([np.quantile(size, 0.75) if len(size) else 1.0 for size in sizes])
        return Penalty(spared, unit, np.full(len(unit), _BACK_OFF), np.full(len(unit), 10.0))

    def __call__(self, margins: Float[np.ndarray, "plants constraints"]) -> tuple[float, np.ndarray]:
        """The penalty in typical costs, and its derivative with respect to each margin."""
        ranks = np.argsort(np.argsort(-margins, axis=0, kind="stable"), axis=0)
        excess = np.where(ranks < self.allowance(len(margins)), 0, margins / self.unit + self.shift)
        excess = np.clip(excess, 0, np.exp(_MOST / 2))
        return float(np.sum(self.weight * np.log1p(excess**2))), self.weight * 2 * excess / (1 + excess**2) / self.unit

    def shortfall(self, margins: Float[np.ndarray, "plants constraints"]) -> Float[np.ndarray, "constraints"]:
        """The worst margin that is not spared, in units. A constraint holds if this is not positive."""
        ranked = -np.sort(-margins, axis=0)
        return ranked[self.allowance(len(margins)), np.arange(len(self.unit))] / self.unit

    def tightened(self, shortfall: np.ndarray, before: np.ndarray) -> "Penalty":
        """Powell's rule: shift by what is still lacking, and weigh more where the last round did not quarter that."""
        growth = np.where((shortfall > 0) & (shortfall >= before / 4), 10, 1)
        shift = np.maximum((self.shift + np.clip(shortfall, -1, 1)) / growth, 0) + _BACK_OFF
        return dataclasses.replace(self, shift=shift, weight=self.weight * growth)

    def allowance(self, plants: int) -> np.ndarray:
        """How many of so many plants may break each constraint."""
        return np.floor(self.spared * plants + 1e-9).astype(int)
