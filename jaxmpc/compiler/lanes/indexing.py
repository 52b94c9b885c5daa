"""Rules for the primitives that move elements. With constant indices they only rearrange nodes and emit nothing."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode

from jaxmpc.compiler.lanes.arithmetic import apply, choose, convert
from jaxmpc.compiler.lanes.arrays import Arrays
from jaxmpc.compiler.lanes.code import BOOL, INDEX, Unsupported, is_constant
from jaxmpc.compiler.lanes.interpreter import RULES, dtype_of, rule, shape_of
from jaxmpc.compiler.lanes.parameters import Equation

# Up to this many positions, comparing an index with each is cheaper than a load for each lane.
_MOST_COMPARED = 16

RULES.update(
    squeeze=lambda code, e, a: a.reshape(shape_of(e.outvars[0])),
    reshape=lambda code, e, a: a.transpose(e.params["dimensions"] or range(a.ndim)).reshape(shape_of(e.outvars[0])),
    transpose=lambda code, e, a: a.transpose(e.params["permutation"]),
    rev=lambda code, e, a: np.flip(a, e.params["dimensions"]),
    concatenate=lambda code, e, *parts: np.concatenate(parts, e.params["dimension"]),
    stack=lambda code, e, *parts: np.stack(parts, e.params["axis"]),
    unstack=lambda code, e, a: list(np.moveaxis(a, e.params["axis"], 0)),
    split=lambda code, e, a: np.split(a, np.cumsum(e.params["sizes"])[:-1], e.params["axis"]),
    tile=lambda code, e, a: np.tile(a, e.params["reps"]),
    optimization_barrier=lambda code, e, *operands: list(operands),
    device_put=lambda code, e, *operands: list(operands),
)


@rule("broadcast_in_dim")
def _broadcast(code: Arrays, equation: Equation, a: np.ndarray) -> np.ndarray:
    sizes = dict(zip(equation.params["broadcast_dimensions"], a.shape, strict=True))
    return a.transpose(np.argsort(list(sizes))).reshape([sizes.get(k, 1) for k in range(len(equation.params["shape"]))])


@rule("iota")
def _iota(code: Arrays, equation: Equation) -> np.ndarray:
    counts = np.indices(equation.params["shape"], sparse=True)[equation.params["dimension"]]
    return code.constants_of(counts, dtype_of(equation.outvars[0]))


@rule("empty", "empty2")
def _empty(code: Arrays, equation: Equation) -> int:
    return code.constant(0, dtype_of(equation.outvars[0]))


@rule("slice")
def _slice(code: Arrays, equation: Equation, a: np.ndarray) -> np.ndarray:
    params = equation.params
    return a[tuple(map(slice, params["start_indices"], params["limit_indices"], params["strides"] or [1] * a.ndim))]


@rule("pad")
def _pad(code: Arrays, equation: Equation, a: np.ndarray, padding: np.ndarray) -> np.ndarray:
    result = np.full(shape_of(equation.outvars[0]), padding)
    places = [
        low + np.arange(n) * (gap + 1)
        for (low, _, gap), n in zip(equation.params["padding_config"], a.shape, strict=True)
    ]
    inside = [(place >= 0) & (place < size) for place, size in zip(places, result.shape, strict=True)]
    result[np.ix_(*(place[keep] for place, keep in zip(places, inside, strict=True)))] = a[np.ix_(*inside)]
    return result


class _Windows(NamedTuple):
    """Element e of a set of windows is element start[e] + offset[e] of the flattened operand."""

    start: np.ndarray  # nodes
    offset: np.ndarray  # integers
    inside: np.ndarray  # nodes: whether the window fitted without being moved
    candidates: np.ndarray  # the values that a start can take


def _locate(code: Arrays, shape: Sequence[int], sizes: Sequence[int], starts: dict[int, np.ndarray]) -> _Windows:
    """Windows of `sizes` at the given starts along some axes, moved to fit. Their offsets are left to the caller."""
    start, inside, candidates = np.array(code.constant(0, INDEX)), np.array(code.true), np.zeros(1, np.int64)
    for axis, wanted in starts.items():
        stride, last = math.prod(shape[axis + 1 :]), shape[axis] - sizes[axis]
        fitted = apply(code, "clamp", INDEX, code.constant(0, INDEX), wanted, code.constant(last, INDEX))
        inside = apply(code, "and", BOOL, inside, apply(code, "eq", INDEX, fitted, wanted, result=BOOL))
        if last:
            start = apply(code, "add", INDEX, start, apply(code, "mul", INDEX, fitted, code.constant(stride, INDEX)))
        fixed = np.all(is_constant(fitted))
        values = np.unique(code.values_of(fitted)) if fixed else np.arange(last + 1)
        candidates = (candidates[:, None] + stride * values).ravel()
    return _Windows(start, np.zeros((), np.int64), inside, candidates)


def _as_index(code: Arrays, nodes: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype == np.uint64:  # the upper half of its range would turn negative
        nodes = apply(code, "min", dtype, nodes, code.constant(np.iinfo(INDEX).max, dtype))
    return convert(code, nodes, dtype, INDEX)


def _slice_windows(code: Arrays, shape: Sequence[int], sizes: Sequence[int], starts: Any, variables: Any) -> _Windows:
    wide = [_as_index(code, start, dtype_of(variable)) for start, variable in zip(starts, variables, strict=True)]
    offset = np.ravel_multi_index(tuple(np.indices(sizes)), shape) if len(shape) else np.zeros((), np.int64)
    return _locate(code, shape, sizes, dict(enumerate(wide)))._replace(offset=offset, inside=np.array(code.true))


def _indexed_windows(
    code: Arrays, equation: Equation, indices: np.ndarray, result: Sequence[int], numbers: Sequence[Any]
) -> _Windows:
    """The windows of a gather or a scatter, whose dimension numbers mirror each other."""
    window_axes, collapsed, indexed, operand_batch, index_batch = numbers[:5]
    shape = shape_of(equation.invars[0])
    coordinates = np.indices(result, sparse=True)
    batch = [coordinates[axis] for axis in range(len(result)) if axis not in window_axes]
    spanned = [axis for axis in range(len(shape)) if axis not in (*collapsed, *operand_batch)]
    position = {axis: coordinates[k] for axis, k in zip(spanned, window_axes, strict=True)}
    sizes = [position[axis].size if axis in position else 1 for axis in range(len(shape))]
    position |= {axis: batch[k] for axis, k in zip(operand_batch, index_batch, strict=True)}
    offset = sum((place * math.prod(shape[axis + 1 :]) for axis, place in position.items()), np.zeros(result, np.int64))
    indices = _as_index(code, indices, dtype_of(equation.invars[1]))
    windows = _locate(code, shape, sizes, {axis: np.asarray(indices[(*batch, k)]) for k, axis in enumerate(indexed)})
    clipped = equation.params["mode"] == GatherScatterMode.CLIP
    return windows._replace(offset=offset, inside=np.array(code.true) if clipped else windows.inside)


def _read(code: Arrays, dtype: np.dtype, a: np.ndarray, windows: _Windows) -> np.ndarray:
    flat = a.ravel()
    if np.all(is_constant(windows.start)):
        return flat[code.values_of(windows.start) + windows.offset]
    if len(windows.candidates) > _MOST_COMPARED:
        slots = code.constants_of(code.contiguous(flat, dtype) + windows.offset, INDEX)
        slots = apply(code, "add", INDEX, windows.start, slots)
        return code.each(functools.partial(code.fetch, dtype), dtype, [slots], [INDEX], harmless=False)
    result = flat[windows.candidates[0] + windows.offset]
    for candidate in windows.candidates[1:]:
        here = apply(code, "eq", INDEX, windows.start, code.constant(candidate, INDEX), result=BOOL)
        result = choose(code, dtype, here, flat[candidate + windows.offset], result)
    return result


def _write(
    code: Arrays, dtype: np.dtype, a: np.ndarray, windows: _Windows, updates: np.ndarray, how: str
) -> np.ndarray:
    """`how` names the operation that combines an element with its update, or is empty to replace it."""
    flat = a.ravel().copy()
    start, offset, inside = (np.broadcast_to(part, updates.shape).ravel() for part in windows[:3])
    fixed = bool(np.all(is_constant(start)))
    if not fixed and len(windows.candidates) * updates.size > 20_000:
        raise Unsupported("it writes into a large array at a computed index")
    for candidate in [code.values_of(start)] if fixed else windows.candidates:
        here = inside
        if not fixed:
            matches = apply(code, "eq", INDEX, start, code.constant(candidate, INDEX), result=BOOL)
            here = apply(code, "and", BOOL, inside, matches)
        places, waiting = candidate + offset, np.flatnonzero(here != code.false)
        while len(waiting):  # updates of one place take turns
            now = waiting[np.unique(places[waiting], return_index=True)[1]]
            old, new = flat[places[now]], updates.ravel()[now]
            flat[places[now]] = choose(code, dtype, here[now], apply(code, how, dtype, old, new) if how else new, old)
            waiting = np.setdiff1d(waiting, now)
    return flat.reshape(a.shape)


@rule("dynamic_slice")
def _dynamic_slice(code: Arrays, equation: Equation, a: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    windows = _slice_windows(code, a.shape, equation.params["slice_sizes"], starts, equation.invars[1:])
    return _read(code, dtype_of(equation.outvars[0]), a, windows)


@rule("dynamic_update_slice")
def _dynamic_update(code: Arrays, equation: Equation, a: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> Any:
    if update.size == 0:
        return a
    windows = _slice_windows(code, a.shape, update.shape, starts, equation.invars[2:])
    return _write(code, dtype_of(equation.outvars[0]), a, windows, update, "")


@rule("gather")
def _gather(code: Arrays, equation: Equation, a: np.ndarray, indices: np.ndarray) -> np.ndarray:
    dtype, params = dtype_of(equation.outvars[0]), equation.params
    windows = _indexed_windows(code, equation, indices, shape_of(equation.outvars[0]), params["dimension_numbers"])
    result = _read(code, dtype, a, windows)
    if params["mode"] != GatherScatterMode.FILL_OR_DROP:
        return result
    return choose(code, dtype, windows.inside, result, code.constant(params["fill_value"], dtype))


@rule("scatter", "scatter-add", "scatter_add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max")
def _scatter(code: Arrays, equation: Equation, a: np.ndarray, indices: np.ndarray, updates: np.ndarray) -> np.ndarray:
    how = equation.primitive.name[len("scatter-") :]
    update = equation.params.get("update_jaxpr")
    if not how and update is not None and (update.eqns or update.outvars != update.invars[1:]):
        raise Unsupported("it scatters with a function of its own")
    if updates.size == 0:
        return a
    windows = _indexed_windows(code, equation, indices, updates.shape, equation.params["dimension_numbers"])
    return _write(code, dtype_of(equation.outvars[0]), a, windows, updates, how)
