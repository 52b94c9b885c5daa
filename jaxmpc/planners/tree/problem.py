"""The problem that a tree planner poses: its settings, its scenario tree, and what happens along an edge."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxmpc.models import signals
from jaxmpc.models.augmented import AugmentedModel
from jaxmpc.models.base import AbstractModel, Estimate
from jaxmpc.models.integration import Transition
from jaxmpc.models.settings import setting
from jaxmpc.models.signals import Names
from jaxmpc.numerics.nlp import Expansion, Tree, expand_exactly, scenario_tree
from jaxmpc.planners.base import AbstractPlanner, Request
from jaxmpc.planners.tree.branches import Branches

Function = Callable[..., Any]


class Edge(NamedTuple):
    """What holds during one sample of one scenario."""

    stage: Int[Array, ""]
    branch: Int[Array, ""]
    free: Int[Array, ""]  # 0 where the input is held
    probability: Float[Array, ""]
    params: list[Array | None]  # the leaves that differ between branches
    d: Float[Array, "d"]
    d_next: Float[Array, "d"]
    setpoint: Float[Array, "y"]


def process_arguments(model: AbstractModel, x: Array, d: Array) -> tuple[Array, Array, PyTree]:
    """The x, d and p of a user's function: those of the process, with what the disturbance states add."""
    if isinstance(model, AugmentedModel):
        added = model.disturbance_matrices[2] @ model.split(x)[1]
        return model.split(x)[0], model._add("disturbances", d, added), model.estimated_params(x)
    return x, d, model.params


class AbstractTreeProblem(AbstractPlanner):
    """A node's belief is the model's state, unless a subclass overrides the methods that handle it."""

    stage_cost: Function | None = eqx.field(static=True, kw_only=True)
    terminal_cost: Function | None = eqx.field(static=True, kw_only=True)
    constraints: Function | None = eqx.field(static=True, kw_only=True)
    terminal_constraints: Function | None = eqx.field(static=True, kw_only=True)
    constraint_counts: tuple[int, int] = eqx.field(static=True, kw_only=True)
    offsets: tuple[int, ...] = eqx.field(static=True, kw_only=True)
    hard_limits: Names = eqx.field(static=True, kw_only=True)
    tolerance: float = eqx.field(static=True, kw_only=True)
    max_iterations: int = eqx.field(static=True, kw_only=True)
    real_time: bool = eqx.field(static=True, kw_only=True)
    robust_horizon: int = eqx.field(static=True, kw_only=True)
    branch_count: int = eqx.field(static=True, kw_only=True)
    max_nodes: int = eqx.field(static=True, kw_only=True)
    branches: Branches = eqx.field(kw_only=True)
    output_weight: Float[Array, "y"] | None = setting("weight", "outputs")
    move_weight: Float[Array, "u"] = setting("weight", "inputs")
    x_min: Float[Array, "x"] | None = setting("lower", lambda planner: planner.model.process.states)
    x_max: Float[Array, "x"] | None = setting("upper", lambda planner: planner.model.process.states)
    y_min: Float[Array, "y"] | None = setting("lower", "outputs")
    y_max: Float[Array, "y"] | None = setting("upper", "outputs")
    violation_price: Float[Array, "limited"] | None = setting("weight", lambda planner: planner.limited_signals)
    probabilities: Float[Array, "branches"] = setting("weight", lambda p: signals.numbered("branch", p.branch_count))

    @property
    def tree(self) -> Tree:
        """The shape of the scenario tree."""
        return scenario_tree(self.branch_count * self.samples, self.robust_horizon, self.horizon)

    @property
    def samples(self) -> int:
        """Into how many children each branch of the parameters splits."""
        return 1

    @property
    def belief_size(self) -> int:
        """How many numbers describe the process at a node."""
        return len(self.model.states)

    @property
    def holds_inputs(self) -> bool:
        """Whether there are fewer moves than samples."""
        return len(self.offsets) < self.horizon

    @property
    def limited_signals(self) -> Names:
        """The names that `violation_price` and `hard_limits` go by."""
        general = ("constraints",) if any(self.constraint_counts) else ()
        return tuple(dict.fromkeys(self.model.process.states + self.model.outputs + general))

    @property
    def limit_names(self) -> Names:
        states, outputs, (stage, terminal) = self.model.process.states, self.model.outputs, self.constraint_counts
        kinds = {"x_min": states, "x_max": states, "y_min": outputs, "y_max": outputs}
        kinds |= {"constraints": range(stage), "terminal_constraints": range(terminal)}
        return tuple(f"{kind}[{k}]" for kind, names in kinds.items() if getattr(self, kind) is not None for k in names)

    @property
    def tracking_weight(self) -> Float[Array, "y"]:
        return super().tracking_weight if self.output_weight is None else self.output_weight

    def edges(self, request: Request) -> Edge:
        """Past the robust horizon, a scenario keeps its last branch."""
        tree, (leaves, disturbances) = self.tree, self.branches
        stage, branch = tree.stage, tree.branch // self.samples
        chances = jnp.repeat(self.probabilities / (jnp.sum(self.probabilities) * self.samples), self.samples)
        shift = 0 if disturbances is None else (disturbances - self.model.d0)[branch]
        shapes = self.model.process.param_shapes
        return Edge(
            stage=jnp.asarray(stage),
            branch=jnp.asarray(tree.branch),
            free=jnp.asarray(np.isin(stage, self.offsets).astype(np.int32)),
            probability=jnp.prod(jnp.append(chances, 1)[tree.choices], axis=1),
            params=[None if a is None or a.shape == s else a[branch] for a, s in zip(leaves, shapes, strict=True)],
            d=jnp.asarray(request.d)[stage] + shift,
            d_next=jnp.asarray(request.d)[stage + 1] + shift,
            setpoint=jnp.asarray(request.setpoint)[stage],
        )

    def model_on(self, edge: Edge) -> AbstractModel:
        """The model with the parameters of this edge's branch."""
        own, structure = jax.tree.flatten(self.model.params)
        choices = zip(edge.params, self.branches.params, own, strict=True)
        return self.model.with_params(structure.unflatten(next(a for a in c if a is not None) for c in choices))

    def uncertainty(self, estimate: Estimate) -> Float[Array, "x"]:
        """The standard deviations of the states that the plan allows for."""
        return jnp.zeros_like(estimate.x)

    def first_belief(self, estimate: Estimate, size: Float[Array, "x"]) -> tuple[Array, Array]:
        """The root's belief and the size of its elements, given that of the states."""
        return estimate.x, size

    def next_belief(self, belief: Array, u: Array, edge: Edge, estimate: Estimate, size: Array) -> Transition:
        """The belief at the end of an edge. `size` is that of the states."""
        return self.next_state(belief, u, edge, estimate)

    def next_state(self, x: Array, u: Array, edge: Edge, estimate: Estimate) -> Transition:
        """The model's state at the end of an edge."""
        x, accurate = self.model_on(edge).advance(x, u, edge.d)
        return Transition(x if estimate.state_bias is None else x + estimate.state_bias, accurate)

    def expand_belief(
        self, belief: Array, u: Array, costate: Array, edge: Edge, estimate: Estimate, size: Array
    ) -> Expansion:
        """`next_belief` with its first and second derivatives."""
        n = len(belief)
        if (found := self.model_on(edge).expand(belief, u, edge.d, costate)) is not None:
            return Expansion(found[0] if estimate.state_bias is None else found[0] + estimate.state_bias, *found[1:])
        return expand_exactly(lambda v: self.next_state(v[:n], v[n:], edge, estimate).x, jnp.append(belief, u), costate)

    def margin(self, signal: Callable[[Array], Array], belief: Array) -> Array | float:
        """How far a function of the state must stay from its limits."""
        return 0.0

    def state_deviations(self, beliefs: Float[Array, "*nodes belief"]) -> Float[Array, "*nodes x"] | None:
        """The standard deviations of the states, if a belief has any."""
        return None
