"""What a scenario-tree planner expects to happen."""

from typing import TYPE_CHECKING

import equinox as eqx
from jaxtyping import Array, Bool, Float

from jaxmpc.models.base import AbstractModel
from jaxmpc.planners.limits import Limits
from jaxmpc.support.drawing import draw

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PredictedTree(eqx.Module):
    """`info.details` of a step: a row for each path from the root to a leaf. Paths agree until they fork."""

    x: Float[Array, "scenarios horizon+1 x"]
    u: Float[Array, "scenarios horizon u"]
    y: Float[Array, "scenarios horizon y"]  # from the next sample on
    x_std: Float[Array, "scenarios horizon+1 x"] | None  # of the estimate, under output feedback
    probability: Float[Array, "scenarios"]
    cost: Float[Array, ""]  # expected, without the price of violations
    converged: Bool[Array, ""]
    limits: Limits
    names: tuple[tuple[str, ...], tuple[str, ...]] = eqx.field(static=True)  # of the states and the inputs
    units: tuple[tuple[str, str], ...] = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    def label(self, name: str) -> str:
        return AbstractModel.label(self, name)  # pyright: ignore[reportArgumentType]

    def plot(self) -> "Figure":
        """Every scenario's states and inputs, with their limits."""
        return draw(self)
