"""The rule for `sort`: a network of comparisons, which is the same in every lane."""

from collections.abc import Iterator

import numpy as np

from jaxmpc.compiler.lanes.arithmetic import apply, choose
from jaxmpc.compiler.lanes.arrays import Arrays
from jaxmpc.compiler.lanes.code import BOOL, INDEX, Unsupported, is_constant
from jaxmpc.compiler.lanes.interpreter import dtype_of, rule
from jaxmpc.compiler.lanes.parameters import Equation

_LONGEST = 1024


@rule("sort")
def _sort(code: Arrays, equation: Equation, *operands: np.ndarray) -> list[np.ndarray]:
    """Stable, with NaN last and −0 equal to 0."""
    axis, keys = equation.params["dimension"], equation.params["num_keys"]
    arrays = [np.moveaxis(a, axis, -1).copy() for a in operands]
    if all(np.all(is_constant(a)) for a in arrays[:keys]):  # such as the knots of a table
        order = np.lexsort([code.values_of(a) for a in reversed(arrays[:keys])])
        return [np.moveaxis(np.take_along_axis(a, order, -1), -1, axis) for a in arrays]
    if (length := arrays[0].shape[-1]) > _LONGEST:
        raise Unsupported(f"it sorts more than {_LONGEST} values")

    dtypes = [dtype_of(variable) for variable in equation.invars]
    arrays.insert(keys, np.broadcast_to(code.constants_of(np.arange(length), INDEX), arrays[0].shape).copy())
    dtypes.insert(keys, INDEX)  # the first places break ties
    for low, high in _rounds(length):
        swap = apply(code, "lt", INDEX, arrays[keys][..., high], arrays[keys][..., low], result=BOOL)
        for a, dtype in zip(arrays[keys - 1 :: -1], dtypes[keys - 1 :: -1], strict=True):
            before, not_after = (
                apply(code, n, dtype, a[..., high], a[..., low], result=BOOL) for n in ("lt_to", "le_to")
            )
            swap = choose(code, BOOL, swap, not_after, before)
        for a, dtype in zip(arrays, dtypes, strict=True):
            first, second = a[..., low], a[..., high]
            a[..., low], a[..., high] = (
                choose(code, dtype, swap, second, first),
                choose(code, dtype, swap, first, second),
            )
    del arrays[keys]
    return [np.moveaxis(a, -1, axis) for a in arrays]


def _rounds(length: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The pairs of Batcher's odd–even merge sort. Those of a round share no place."""
    for level in range((length - 1).bit_length()):
        run = 1 << level
        for gap in (run >> k for k in range(level + 1)):
            low = np.arange(length - gap)
            low = low[(low // gap % 2 == (gap < run)) & (low // (2 * run) == (low + gap) // (2 * run))]
            yield low, low + gap
