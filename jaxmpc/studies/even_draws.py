"""Draws that fill their space more evenly than random ones."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxmpc.support.memory import require_memory
from jaxmpc.support.pytrees import is_traced


def even_draws(
    sampling: str, seed: Any, n: int, sizes: list[int], uniform: bool = False
) -> list[Float[np.ndarray, "n size"]]:
    """Standard normal draws, or `uniform` ones on ± 1, from one design whose columns are split by `sizes`."""
    from scipy.special import ndtri
    from scipy.stats import qmc

    if is_traced(seed):
        raise TypeError(f"Sampling by {sampling!r} cannot take a traced `key`. Draw the plants outside of jit or vmap.")
    size, rng = sum(sizes), np.random.default_rng(np.asarray(seed))
    if sampling == "sobol" and size > qmc.Sobol.MAXDIM:
        raise ValueError(
            f"Sobol's sequence has {qmc.Sobol.MAXDIM:,} dimensions, not {size:,}. Choose some with `only`."
        )
    require_memory(48 * n * size, f"{n:,} plants", "Run several smaller populations, each with its own key.")
    source: Any = {"seed": rng}  # which SciPy also calls `rng` from 1.15 on
    if sampling == "sobol":
        points = qmc.Sobol(size, bits=52, **source).random_base2((n - 1).bit_length())[:n]
    else:
        points = qmc.LatinHypercube(size, **source).random(n)
    points = np.clip(points, 2.0**-53, 1 - 2.0**-53)
    return np.hsplit(2 * points - 1 if uniform else ndtri(points), np.cumsum(sizes)[:-1])
