"""The cost of everything after the horizon, if no limit binds there: the Riccati terminal weight."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmpc.numerics.linalg import solve, symmetrize
from jaxmpc.numerics.riccati import solve_riccati


class CostToGo(NamedTuple):
    """For z = (δx, the last δu), half the cost has the gradient  curvature z + of_push push + of_error error.

    `push` is a constant added to each state update. `error` holds the outputs' errors, then the inputs', at z = 0.
    """

    curvature: Float[Array, "z z"]
    of_push: Float[Array, "z x"]
    of_error: Float[Array, "z y+u"]


def cost_to_go(
    a: Float[Array, "x x"],
    b: Float[Array, "x u"],
    c: Float[Array, "y x"],
    weights: tuple[Float[Array, "y"], Float[Array, "u"], Float[Array, "u"]],
) -> CostToGo:
    """Of the weights on outputs, inputs and moves, for ever. NaN if the inputs cannot stabilize the model.

    The affine terms stand in for a steady-state target, and stay right where the setpoints cannot all be met.
    """
    (n, m), (on_error, on_move) = b.shape, (jnp.concatenate(weights[:2]), weights[2])
    eye = np.eye(n + m, dtype=a.dtype)
    # z⁺ = phi z + gamma Δu + push, and a sample costs ‖seen z⁺ + weighted error‖² + ‖on_move Δu‖².
    phi = jnp.vstack([jnp.hstack([a, b]), eye[n:]])
    gamma = phi[:, n:]
    seen = on_error[:, None] * jnp.vstack([jnp.pad(c, ((0, 0), (0, m))), eye[n:]])
    # A slight discount makes the solution unique when spare inputs leave a direction that costs nothing.
    keep = 1 - float(jnp.finfo(a.dtype).eps) ** 0.5
    stage = symmetrize(seen.T @ seen)
    # `total` is the cost of arriving at z and of all that follows.
    total, gain, converged = solve_riccati(keep**0.5 * phi, keep**0.5 * gamma, stage, keep * jnp.diag(on_move**2))
    closed = keep * (phi - gamma @ gain).T
    slope = closed @ solve(eye - closed, jnp.hstack([total[:, :n], seen.T * on_error]))
    return CostToGo(jnp.where(converged, total - stage, jnp.nan), slope[:, :n], slope[:, n:])
