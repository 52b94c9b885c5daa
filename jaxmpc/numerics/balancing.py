"""Units in which a linear system's numbers are of like size, found on the host."""

import numpy as np
from jaxtyping import Float

_BADLY_SCALED = 1e4


def balancing_units(
    a: Float[np.ndarray, "n n"], c: Float[np.ndarray, "m n"]
) -> tuple[Float[np.ndarray, "n"], Float[np.ndarray, "m"]]:
    """Units of the states and the outputs that bring the nonzero couplings nearest to 1, or ones if they are near.

    This is least squares on the logarithms. SciPy's `matrix_balance` leaves a one-way coupling as it is.
    """
    n, couplings = len(a), np.vstack([a - np.diag(np.diag(a)), c])
    to, origin = np.nonzero(couplings)
    signals = np.eye(len(couplings))
    units = np.exp(np.linalg.lstsq(signals[to] - signals[origin], np.log(np.abs(couplings[to, origin])))[0])
    units = units if np.max(units) > _BADLY_SCALED * np.min(units) else np.ones_like(units)
    return units[:n], units[n:]


def unknown_sizes(jacobian: Float[np.ndarray, "m n"], residual: Float[np.ndarray, "m"]) -> Float[np.ndarray, "n"]:
    """How large each unknown must be for its terms to be like the residuals of the equations, in the same sense."""
    terms = np.column_stack([jacobian, residual])
    rows, columns = np.nonzero(terms)
    design = np.hstack([-np.eye(terms.shape[1])[columns, :-1], np.eye(len(terms))[rows]])
    return np.exp(np.linalg.lstsq(design, np.log(np.abs(terms[rows, columns])))[0][: jacobian.shape[1]])
