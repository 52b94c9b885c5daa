"""LU factors of a matrix that is near the identity or dominated by its diagonal, such as I − hJ.

Without pivoting the factors keep most zeros of a sparse Jacobian, which the fast path then never computes, and a
change of units changes no decision. The loops run over constant masks, as in `linalg`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float


class Factors(NamedTuple):
    """The matrix is (I + lower) diag(1 / reciprocals) (I + upper)."""

    lower: Float[Array, "n n"]
    reciprocals: Float[Array, "n"]
    upper: Float[Array, "n n"]

    def solve(self, b: Float[Array, "n"]) -> Float[Array, "n"]:
        return _substitute(self.upper, self.reciprocals * _substitute(self.lower, b, reverse=False), reverse=True)

    def solve_transposed(self, b: Float[Array, "n"]) -> Float[Array, "n"]:
        return Factors(self.upper.T, self.reciprocals, self.lower.T).solve(b)

    @property
    def determinant_is_positive(self) -> Bool[Array, ""]:
        return jnp.prod(jnp.where(self.reciprocals > 0, 1.0, -1.0)) > 0


def factorize(matrix: Float[Array, "n n"]) -> Factors:
    """A pivot of zero gives factors that are not finite."""

    def eliminate(rest: Array, masks: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array, Array]]:
        here, later = masks
        row, column = (jnp.sum(jnp.where(here, side, 0), axis=1) for side in (rest.T, rest))
        reciprocal = 1 / jnp.sum(jnp.where(here, row, 0))
        row, column = jnp.where(later, row, 0), jnp.where(later, column, 0) * reciprocal
        return rest - jnp.outer(column, row), (column, reciprocal, row * reciprocal)

    masks = (jnp.asarray(np.eye(len(matrix), dtype=bool)), jnp.asarray(~np.tri(len(matrix), dtype=bool)))
    columns, reciprocals, rows = jax.lax.scan(eliminate, matrix, masks)[1]
    return Factors(columns.T, reciprocals, rows)


def _substitute(triangle: Float[Array, "n n"], b: Float[Array, "n"], reverse: bool) -> Float[Array, "n"]:
    """(I + triangle)⁻¹ b."""

    def eliminate(x: Array, line: tuple[Array, Array]) -> tuple[Array, None]:
        here, row = line
        return jnp.where(here, x - row @ x, x), None

    return jax.lax.scan(eliminate, b, (jnp.asarray(np.eye(len(b), dtype=bool)), triangle), reverse=reverse)[0]
