"""One sample's optimization over the scenario tree, as a nonlinear program.

A node holds the planner's belief, which is the state or more, and then the input that led to it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jaxmpc.models.base import AbstractModel, Estimate
from jaxmpc.models.functions import as_vector
from jaxmpc.numerics.nlp import FIRM, HARD, SOFT, Expansion, NLPSolution, TreeNLP
from jaxmpc.planners.base import Plan, Request, both_bounds, first_move_bounds
from jaxmpc.planners.tree.limits import RowGroup, excess, limit_size, survey
from jaxmpc.planners.tree.predicted import PredictedTree
from jaxmpc.planners.tree.problem import AbstractTreeProblem, Edge, process_arguments
from jaxmpc.planners.tree.situation import situation
from jaxmpc.planners.tree.sizes import find_sizes
from jaxmpc.support.status import Status, flag_if


class _Point(NamedTuple):
    """A node, and the input that leaves it or that led to it."""

    belief: Array
    u: Array
    move: Array
    model: AbstractModel
    d: Array
    edge: Edge


class TreeProgram:
    def __init__(self, planner: AbstractTreeProblem, estimate: Estimate, request: Request) -> None:
        self.planner, self.estimate, self.request = planner, estimate, request
        self.edges = planner.edges(request)
        fixed = jax.lax.stop_gradient((planner, estimate, request, self.edges))
        self.sizes = jax.lax.stop_gradient(find_sizes(fixed[0], situation(*fixed)))
        belief, belief_size = planner.first_belief(estimate, self.sizes.x)
        self.n, self.root = len(belief), jnp.append(belief, request.u)
        self.x_size = jnp.append(belief_size, self.sizes.u)
        self.leaving, self.arriving = self._input_limits(), self._signal_limits()
        self._add_constraints()

    @property
    def row_sizes(self) -> Array:
        return self._joined([group.size for group in self.leaving + self.arriving])

    def nlp(self) -> TreeNLP:
        planner, groups = self.planner, self.leaving + self.arriving
        prices = [self._prices(group) for group in groups]
        return TreeNLP(
            tree=planner.tree,
            transition=self._transition,
            leave=self._leave,
            arrive=self._arrive,
            expand=self._expand,
            edges=self.edges,
            root=self.root,
            price=self._joined([price for price, _ in prices]),
            relative_price=self._joined([relative for _, relative in prices]),
            x_size=self.x_size,
            u_size=self.sizes.u,
            u_range=both_bounds(planner.u_min, planner.u_max, self.request.u),
            u_cold=self.request.u,
            simulate_start=self.n > len(planner.model.states),
        )

    def plan(self, solution: NLPSolution) -> Plan:
        """Inputs and outputs are means over the scenarios, which all share the first input."""
        planner, model, tree, iterate = self.planner, self.planner.model, self.planner.tree, solution.iterate
        reported = [group for group in self.leaving + self.arriving if group.names]

        def on_edge(inputs: tuple[Any, ...]) -> tuple[Array, ...]:
            start, u, end, edge = inputs
            first, last = self._start(start, u, edge), self._end(end, edge)
            rows = [g.rows(first) for g in self.leaving if g.names] + [g.rows(last) for g in self.arriving]
            cost = self._leave(start, u, edge)[0] + self._arrive(end, edge)[0]
            return first.u, self._outputs(last), cost, self._joined(rows)

        starts = tree.origins(self.root, iterate.x)
        u, y, costs, rows = jax.lax.map(on_edge, (starts, iterate.u, iterate.x, self.edges))
        worst = jnp.max(rows, axis=0)
        broken = worst > 10 * max(planner.tolerance, 1000 * float(jnp.finfo(worst.dtype).eps))
        breach = jnp.where(broken, worst * self._joined([group.size for group in reported]), 0)
        names = [name for group in reported for name in group.names]
        violation = [jnp.max(breach[np.flatnonzero([n == name for n in names])]) for name in planner.limit_names]
        hard = np.array([signal in planner.hard_limits for group in reported for signal in group.signals], bool)

        # While an input is held, no feedback checks an unstable mode, and its cost can drown the rest in rounding.
        held = int(np.max(np.diff([*planner.offsets, planner.horizon]))) - 1
        resolved = 2 * held * self.sizes.growth < -0.85 * np.log(float(jnp.finfo(worst.dtype).eps))
        settled = (solution.converged | planner.real_time) & resolved
        status = flag_if(~solution.usable, Status.PLANNER_FAILED) | flag_if(~solution.accurate, Status.STEP_TOO_LONG)
        status |= flag_if(solution.usable & ~settled, Status.NOT_CONVERGED)
        status |= flag_if(solution.usable & settled & jnp.any(broken & hard), Status.INFEASIBLE)
        beliefs = jnp.concatenate([self.root[None], iterate.x])[np.pad(tree.paths + 1, ((0, 0), (1, 0))), : self.n]
        details = PredictedTree(
            x=beliefs[..., : len(model.states)],
            u=u[tree.paths],
            y=y[tree.paths],
            x_std=planner.state_deviations(beliefs),
            probability=self.edges.probability[tree.paths[:, -1]],
            cost=jnp.sum(costs),
            converged=solution.converged & resolved,
            limits=planner.limits,
            names=(model.states, model.inputs),
            units=model.units,
            dt=model.dt,
        )
        inputs, outputs = (jnp.tensordot(details.probability, table, 1) for table in (details.u, details.y))
        violation = jnp.array(violation, worst.dtype)
        return Plan(jnp.vstack([u[:1], inputs[1:]]), outputs, violation, status, solution.iterations, details)

    def _start(self, node: Array, u: Array, edge: Edge) -> _Point:
        last = node[self.n :]
        u = jnp.where(edge.free > 0, u, last) if self.planner.holds_inputs else u
        return _Point(node[: self.n], u, u - last, self.planner.model_on(edge), edge.d, edge)

    def _end(self, node: Array, edge: Edge) -> _Point:
        return self._start(node, node[self.n :], edge)._replace(d=edge.d_next)

    def _transition(self, node: Array, u: Array, edge: Edge) -> tuple[Array, Array]:
        point = self._start(node, u, edge)
        belief, accurate = self.planner.next_belief(point.belief, point.u, edge, self.estimate, self.sizes.x)
        return jnp.append(belief, point.u), accurate

    def _expand(self, node: Array, u: Array, costate: Array, edge: Edge) -> Expansion:
        """The model is differentiated only by what it depends on, which leaves out the last input."""
        n, point = self.n, self._start(node, u, edge)
        known = (edge, self.estimate, self.sizes.x)
        belief, jacobian, hessian = self.planner.expand_belief(point.belief, point.u, costate[:n], *known)
        reads = jax.jacfwd(lambda v: jnp.append(v[:n], self._start(v[: len(node)], v[len(node) :], edge).u))
        chain = reads(jnp.append(node, u))
        jacobian = jnp.vstack([jacobian @ chain, chain[n:]])
        return Expansion(jnp.append(belief, point.u), jacobian, chain.T @ hessian @ chain)

    def _leave(self, node: Array, u: Array, edge: Edge) -> tuple[Array, Array]:
        planner, point = self.planner, self._start(node, u, edge)
        cost = jnp.sum((planner.move_weight * point.move / planner.model.u_scale) ** 2)
        if planner.stage_cost is not None:
            x, d, p = self._arguments(point)
            cost += jnp.sum(as_vector(planner.stage_cost(x, point.u, d, p), node))
        return edge.probability * cost, self._joined([group.rows(point) for group in self.leaving])

    def _arrive(self, node: Array, edge: Edge) -> tuple[Array, Array]:
        planner, point, cost = self.planner, self._end(node, edge), jnp.zeros((), node.dtype)
        if planner.output_weight is not None:
            error = (self._outputs(point) - edge.setpoint) / planner.model.y_scale
            cost += jnp.sum((planner.output_weight * error) ** 2)
        if planner.terminal_cost is not None:
            cost += self._at_leaf(lambda *a: jnp.sum(as_vector(planner.terminal_cost(*a), node)), point, 0)  # pyright: ignore
        return edge.probability * cost, self._joined([group.rows(point) for group in self.arriving])

    def _at_leaf(self, function: Any, point: _Point, elsewhere: float) -> Array:
        """Nodes that are not leaves must not take in a NaN from the function's derivative."""
        is_leaf, (x, d, p) = point.edge.stage == self.planner.horizon - 1, self._arguments(point)
        return jnp.where(is_leaf, function(jnp.where(is_leaf, x, jax.lax.stop_gradient(x)), d, p), elsewhere)

    def _arguments(self, point: _Point) -> tuple[Array, Array, PyTree]:
        return process_arguments(point.model, point.belief[: len(point.model.states)], point.d)

    def _outputs(self, point: _Point) -> Array:
        y, bias = point.model.observe(point.belief[: len(point.model.states)], point.d), self.estimate.output_bias
        return y if bias is None else y + bias

    def _input_limits(self) -> list[RowGroup]:
        planner, size, groups = self.planner, self.sizes.u, []

        def level(bound: Array, sign: float, point: _Point) -> Array:
            return excess(point.u, bound, sign, point.edge.free > 0)

        def rate(first: Array, later: Array, sign: float, point: _Point) -> Array:
            return excess(point.move, jnp.where(point.edge.stage == 0, first, later), sign, point.edge.free > 0)

        for bound, sign in ((planner.u_min, -1), (planner.u_max, 1)):
            if bound is not None:
                groups.append(RowGroup((), (), functools.partial(level, bound, sign), size, size))
        if planner.du_max is not None:
            size = limit_size(jnp.zeros_like(size), size, size, None, planner.du_max)
            for first, sign in zip(first_move_bounds(planner.limits, self.request.u), (-1, 1), strict=True):
                groups.append(RowGroup((), (), functools.partial(rate, first, sign * planner.du_max, sign), size, size))
        return groups

    def _signal_limits(self) -> list[RowGroup]:
        planner, model, groups = self.planner, self.planner.model, []

        def states(point: _Point) -> Array:
            return point.belief[: len(model.process.states)]

        def breach(read: Any, bound: Array, sign: float, point: _Point) -> Array:
            margin = planner.margin(lambda x: read(point._replace(belief=x)), point.belief)
            return excess(read(point) + sign * margin, bound, sign)

        for kind, read, names, scale, usual, reach in (
            ("x", states, model.process.states, model.process.x_scale, self.sizes.x, self.sizes.x_reach),
            ("y", self._outputs, model.outputs, model.y_scale, self.sizes.y, self.sizes.y_reach),
        ):
            bounds = getattr(planner, f"{kind}_min"), getattr(planner, f"{kind}_max")
            for bound, side, sign in zip(bounds, ("min", "max"), (-1, 1), strict=True):
                if bound is not None:
                    size = limit_size(read(self._now), usual[: len(names)], reach[: len(names)], *bounds)
                    labels = tuple(f"{kind}_{side}[{name}]" for name in names)
                    groups.append(RowGroup(labels, names, functools.partial(breach, read, bound, sign), size, scale))
        return groups

    def _add_constraints(self) -> None:
        """A row that involves the input holds at samples 0 to p − 1, and one that does not at 1 to p."""
        planner, (x, d, p) = self.planner, self._arguments(self._now)
        near = (x, self.request.u, self.sizes)

        def group(argument: str, breach: Any, size: Array) -> RowGroup:
            names = tuple(f"{argument}[{k}]" for k in range(len(size)))
            return RowGroup(names, ("constraints",) * len(size), breach, size, jnp.ones_like(size))

        if (stage := planner.constraints) is not None:
            size, uses_input = survey(lambda x, u: stage(x, u, d, p), *near)

            def breach(applies: Array, point: _Point) -> Array:
                x, d, p = self._arguments(point)
                return jnp.where(applies, as_vector(stage(x, point.u, d, p), x), -jnp.inf)

            self.leaving.append(group("constraints", functools.partial(breach, uses_input), size))
            self.arriving.append(group("constraints", functools.partial(breach, ~uses_input), size))
        if (terminal := planner.terminal_constraints) is not None:
            at_leaf = functools.partial(self._at_leaf, lambda *a: as_vector(terminal(*a), x), elsewhere=-np.inf)
            size = survey(lambda x, u: terminal(x, d, p), *near)[0]
            self.arriving.append(group("terminal_constraints", at_leaf, size))

    @functools.cached_property
    def _now(self) -> _Point:
        return self._start(self.root, self.request.u, jax.tree.map(lambda leaf: leaf[0], self.edges))

    def _prices(self, group: RowGroup) -> tuple[Array, Array]:
        """What a unit of each row costs: in the user's terms, and as a multiple of the cost's size."""
        planner, nothing = self.planner, jnp.zeros_like(group.size)
        hard = np.array([name in planner.hard_limits for name in group.signals])
        if not group.names:
            return nothing, nothing + FIRM
        if planner.violation_price is None:
            return nothing, nothing + jnp.where(hard, HARD, SOFT)
        price = planner.violation_price[np.array([planner.limited_signals.index(name) for name in group.signals])]
        return price * group.size / group.scale, nothing + jnp.where(hard, HARD, 0)

    def _joined(self, parts: list[Array]) -> Array:
        return jnp.concatenate([self.root[:0], *parts])
