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
