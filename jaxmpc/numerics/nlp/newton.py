"""The primal-dual Newton step. Each edge's rows are eliminated, which leaves a linear-quadratic problem on the tree."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxmpc.numerics.linalg import symmetrize
from jaxmpc.numerics.nlp.problem import Barrier, Expansion, Iterate, Rows, TreeNLP, rounding
from jaxmpc.numerics.nlp.riccati import Direction, Linear, Quadratic, factorize, substitute
from jaxmpc.numerics.nlp.rows import centres, change, compliances, marginal_prices, multipliers


class Local(NamedTuple):
    """The cost and rows of `leave` or of `arrive`, to first order."""

    gradient: Float[Array, "*edges n"]
    rows: Float[Array, "*edges m"]
    jacobian: Float[Array, "*edges m n"]


class Linearization(NamedTuple):
    quadratic: Quadratic
    linear: Linear
    leave: Local
    arrive: Local
    stiffness: Float[Array, "edges rows"]  # D


class Step(NamedTuple):
    change: Iterate
    primal: Float[Array, ""]  # the longest step that keeps slack and excess positive
    dual: Float[Array, ""]  # the same for force and reserve
    slope: Float[Array, ""]  # of the barrier function
    decrement: Float[Array, ""]
    damping: Float[Array, ""]
    usable: Bool[Array, ""]


def linearize(problem: TreeNLP, iterate: Iterate, barrier: Barrier, expand: Callable[..., Expansion]) -> Linearization:
    n = len(problem.root)
    # Bounds D, which would otherwise drown the rest of the Hessian in rounding. It does not move the solution.
    give = rounding(problem.root) ** 0.58 / barrier.unit

    def on_edge(inputs: tuple[Array, Iterate, Any, Array]) -> Linearization:
        start, (end, u, costate, limits), edge, share = inputs
        force, (slack, excess) = multipliers(problem, limits, share), centres(problem, limits, share, barrier.mu)
        stiffness, offset = 1 / sum(compliances(problem, limits, share), give / share), slack - excess

        def condense(function: Callable[[Array], Any], z: Array, first: int) -> tuple[Local, Array, Array]:
            def lagrangian(z: Array) -> tuple[Array, tuple[Array, Array]]:
                cost, rows = function(z)
                return cost + force[first : first + len(rows)] @ rows, (cost, rows)

            hessian, (gradient, jacobian) = jax.jacfwd(jax.grad(lagrangian, has_aux=True))(z)
            rows = function(z)[1]
            own = slice(first, first + len(rows))
            return (
                Local(gradient, rows, jacobian),
                symmetrize(hessian + jacobian.T @ (stiffness[own, None] * jacobian)),
                gradient + jacobian.T @ (force[own] + stiffness[own] * (rows + offset[own])),
            )

        leave, hessian, gradient = condense(lambda v: problem.leave(v[:n], v[n:], edge), jnp.append(start, u), 0)
        arrive, end_hessian, end_gradient = condense(lambda x: problem.arrive(x, edge), end, len(leave.rows))
        reached, jacobian, curvature = expand(start, u, costate, edge)
        quadratic = Quadratic(jacobian, symmetrize(hessian + curvature), end_hessian)
        return Linearization(quadratic, Linear(reached - end, gradient, end_gradient), leave, arrive, stiffness)

    tree = problem.tree
    return jax.lax.map(on_edge, (tree.origins(problem.root, iterate.x), iterate, problem.edges, tree.share))


def newton_step(problem: TreeNLP, iterate: Iterate, barrier: Barrier, least: Array, last: Array) -> Step:
    """`least` and `last` are dampings, as in `factorize`."""
    tree, model = problem.tree, linearize(problem, iterate, barrier, problem.expand)
    factors = factorize(tree, model.quadratic, barrier.unit / problem.u_size**2, least, last)
    direction = substitute(tree, model.quadratic.jacobian, factors, model.linear)

    def on_edge(carry: tuple[Array, ...], inputs: tuple[Any, ...]) -> tuple[tuple[Array, ...], Rows]:
        (primal, dual, slope), (v, dx, leave, arrive, stiffness, rows, share) = carry, inputs
        mu, (slack, excess, force, reserve) = share * barrier.mu, rows
        value = jnp.concatenate([leave.rows + leave.jacobian @ v, arrive.rows + arrive.jacobian @ dx])
        centre, prices = centres(problem, rows, share, barrier.mu), marginal_prices(problem, rows, share)
        step = change(problem, rows, share, barrier.mu, stiffness * (value + centre[0] - centre[1]))
        d_slack, d_excess, d_force, d_reserve = step
        slope += leave.gradient @ v + arrive.gradient @ dx + prices[0] @ d_slack + prices[1] @ d_excess
        slope -= mu * jnp.sum(d_slack / slack + d_excess / excess)
        primal = jnp.maximum(primal, jnp.max(jnp.maximum(-d_slack / slack, -d_excess / excess), initial=0))
        dual = jnp.maximum(dual, jnp.max(jnp.maximum(-d_force / force, -d_reserve / reserve), initial=0))
        return (primal, dual, slope), step

    zero = jnp.zeros_like(barrier.level)
    per_edge = (departures(problem, direction), direction.x, *model[2:], iterate.rows, tree.share)
    (primal, dual, slope), rows = jax.lax.scan(on_edge, (zero, zero, zero), per_edge)
    if problem.quadratic_price is not None:
        primal = dual = jnp.maximum(primal, dual)
    fraction = 1 - jnp.clip(barrier.level, rounding(zero) ** 0.5, 0.01)  # of the way to the boundary
    return Step(
        change=Iterate(direction.x, direction.u, direction.costate - iterate.costate, rows),
        primal=fraction / jnp.maximum(primal, fraction),
        dual=fraction / jnp.maximum(dual, fraction),
        slope=slope,
        decrement=jnp.sum(direction.whitened[sorted(set(tree.eldest.tolist())), :] ** 2),
        damping=factors.damping,
        usable=factors.convex & jnp.isfinite(slope),
    )


def departures(problem: TreeNLP, direction: Direction) -> Float[Array, "edges x+u"]:
    """(δx, δu) at the start of each edge."""
    return jnp.hstack([problem.tree.origins(jnp.zeros_like(problem.root), direction.x), direction.u])
