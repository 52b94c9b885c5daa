"""A node of the tree, as the costs and the limits see it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmpc.models.base import AbstractModel, Estimate
from jaxmpc.planners.tree.functions import Arguments, UserFunction
from jaxmpc.planners.tree.problem import AbstractTreeProblem, Edge, process_arguments


class Point(NamedTuple):
    """A node, and the input that leaves it or that led to it."""

    belief: Array
    u: Array
    move: Array
    model: AbstractModel
    d: Array
    setpoint: Array | None
    edge: Edge

    @property
    def arguments(self) -> Arguments:
        return process_arguments(self.model, self.belief[: len(self.model.states)], self.u, self.d, self.setpoint)

    def outputs(self, estimate: Estimate) -> Float[Array, "y"]:
        y = self.model.observe(self.belief[: len(self.model.states)], self.d)
        return y if estimate.output_bias is None else y + estimate.output_bias

    def is_leaf(self, planner: AbstractTreeProblem) -> Bool[Array, ""]:
        return self.edge.stage == planner.horizon - 1

    def at_leaf(self, planner: AbstractTreeProblem, function: UserFunction, elsewhere: float) -> Float[Array, "rows"]:
        """Nodes that are not leaves must not take in a NaN from the function's derivative."""
        is_leaf, given = self.is_leaf(planner), self.arguments
        x = jnp.where(is_leaf, given.x, jax.lax.stop_gradient(given.x))
        return jnp.where(is_leaf, function.on(given._replace(x=x)), elsewhere)
