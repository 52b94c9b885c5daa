"""A planner's general constraints, judged on what the plant did."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmpc.loop.run import Run, tolerance
from jaxmpc.loop.sizes import peak
from jaxmpc.loop.wiring import Wiring
from jaxmpc.models.base import AbstractModel, AbstractProcess
from jaxmpc.planners.base import AbstractPlanner
from jaxmpc.planners.tree.functions import CONSTRAINTS, Arguments, UserFunction
from jaxmpc.planners.tree.problem import AbstractTreeProblem
from jaxmpc.support.pytrees import with_fields


def with_constraints(run: Run, planner: AbstractPlanner, plant: AbstractModel, wiring: Wiring) -> Run:
    """The run with its `constraint_violation`, if the planner has such constraints.

    A terminal constraint is about the end of a plan, which recedes and is never reached, and no plant keeps an
    equality exactly, so for those the plans are judged.
    """
    if not isinstance(planner, AbstractTreeProblem) or not any(planner.constraint_counts):
        return run
    limits, model = planner.limit_names, planner.model.process
    names = tuple(name for name in limits if name.partition("[")[0] in CONSTRAINTS)
    columns = [run.predicted_violation[:, limits.index(name), None] for name in names[planner.constraint_counts[0] :]]
    estimated = ()
    if planner.constraints is not None:
        columns.insert(0, _breaches(planner.constraints, run, model, plant, wiring))
        estimated = tuple(model.states[k] for k in range(model.unstored) if wiring.states[k] is None)
    labels = run.labels._replace(constraints=names, estimated=estimated)
    return with_fields(run, constraint_violation=jnp.hstack(columns), labels=labels)


def _breaches(
    constraints: UserFunction, run: Run, model: AbstractProcess, plant: AbstractModel, wiring: Wiring
) -> Float[Array, "steps rows"]:
    """The plant's signals and parameters stand in for the model's wherever it has them."""

    def table(own: Array, names: tuple[Any, ...], among: tuple[str, ...], otherwise: Array) -> Array:
        columns = [own[:, among.index(name)] if name in among else otherwise[:, k] for k, name in enumerate(names)]
        return jnp.stack(columns, axis=1) if columns else own[:, :0]

    x = table(run.x, wiring.states[: model.unstored], plant.states, run.estimate)
    u = table(run.u, wiring.inputs, plant.inputs, run.u)
    d = table(run.disturbance, wiring.disturbances, plant.disturbances, jnp.tile(model.d0, (len(x), 1)))
    setpoint = table(run.setpoint, wiring.outputs, plant.outputs, run.setpoint)
    params, x_size, u_size = _true_params(model.own_params, plant.process.own_params), peak(x), peak(u)

    def judge(row: tuple[Array, ...]) -> tuple[Array, ...]:
        def values(x: Array, u: Array) -> Array:
            return constraints.on(Arguments(x, u, row[2], row[3], params))

        by_x, by_u = jax.lax.stop_gradient(jax.jacfwd(values, (0, 1))(*row[:2]))
        terms = jnp.hstack([by_x * x_size, by_u * u_size])
        return values(*row[:2]), peak(terms.T), jnp.any(by_u != 0, axis=1)

    value, size, uses_input = jax.lax.map(judge, (x, u, d, setpoint))
    # No controller can help where the plant starts. A NaN is kept: such a constraint is not known to hold.
    counts = (np.arange(len(x)) > 0)[:, None] | jnp.any(uses_input, axis=0)
    return jnp.where(counts & ~(value <= tolerance(value.dtype) * size), value, 0)


def _true_params(assumed: PyTree, true: PyTree) -> PyTree:
    known = dict(jax.tree.leaves_with_path(true))

    def choose(path: Any, leaf: Any) -> Any:
        return known[path] if path in known and np.shape(known[path]) == np.shape(leaf) else leaf

    return jax.tree.map_with_path(choose, assumed)
