"""The branches of a scenario tree: values that the parameters and the disturbances may take."""

import itertools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmpc.compiler.frozen import is_argument
from jaxmpc.models import labels, signals
from jaxmpc.models.base import AbstractModel, require_single
from jaxmpc.models.parameters import choose_elements, read_elements, shift_elements
from jaxmpc.models.settings import filled_in
from jaxmpc.models.signals import PerSignal
from jaxmpc.support.pytrees import is_traced

_MOST_BRANCHES = 100_000


class Branches(NamedTuple):
    """Branch b has row b of each. A parameter without the leading axis is the same in all."""

    params: PyTree
    disturbances: Float[Array, "branches d"] | None = None


def make_branches(
    model: AbstractModel, ranges: Mapping[str, Any], *, relative: bool = False, corners: bool = False
) -> Branches:
    """The `branches` of a `MultiStageMPC`. The first is the model's own values.

    Args:
        ranges: By the name of a parameter or a disturbance: (lowest, highest), or one number for that far either way.
        relative: A range is in multiples of the model's value, so that 0.15 is the same as (0.85, 1.15).
        corners: For n ranges, only the centre and the 2ⁿ corners, in place of the full grid of 3ⁿ.
    """
    require_single(model, "model")
    ranges = labels.by_name(ranges, "ranges")
    if not isinstance(ranges, Mapping) or not ranges:
        raise TypeError(f"`ranges` must be a dict by name, such as {{'k': (1.0, 1.4)}}, not {ranges!r}.")
    disturbed, elements, levels = [name for name in ranges if name in model.disturbances], (), []
    for name in ranges:
        if name not in disturbed:
            own = choose_elements(model.params, name, "ranges")
            elements += own
            levels += [_levels(name, centre, ranges[name], relative) for centre in read_elements(model.params, own)]
    if len({element.name for element in elements}) < len(elements):
        raise ValueError("`ranges` covers a parameter twice; give each one range.")
    places = signals.positions(disturbed, model.disturbances, "ranges")
    levels += [_levels(name, model.d0[k], ranges[name], relative) for name, k in zip(disturbed, places, strict=True)]

    count = 2 ** len(levels) + 1 if corners else 3 ** len(levels)
    if count > _MOST_BRANCHES:
        remedy = "Give fewer" if corners else "Set `corners=True`, or give fewer"
        raise ValueError(f"`ranges` covers {len(levels)} numbers, which makes {count:,} branches. {remedy} ranges.")
    picks = list(itertools.product((1, 2) if corners else (0, 1, 2), repeat=len(levels)))
    shifts = jnp.stack(levels)[np.arange(len(levels)), np.array([(0,) * len(levels)] * corners + picks)]
    leaves, structure = jax.tree.flatten(model.params)
    varied = sorted({element.leaf for element in elements})

    def shifted(shift: Array) -> list[Array]:
        every = jax.tree.leaves(shift_elements(model.params, elements, shift))
        return [every[k] for k in varied]

    replaced = dict(zip(varied, jax.vmap(shifted)(shifts[:, : len(elements)]), strict=True))
    params = structure.unflatten(replaced.get(k, leaf) for k, leaf in enumerate(leaves))
    if not disturbed:
        return Branches(params)
    return Branches(params, jnp.tile(model.d0, (count, 1)).at[:, places].add(shifts[:, len(elements) :]))


def _levels(name: str, centre: Array, extent: Any, relative: bool) -> Float[Array, "3"]:
    """The distances from the centre to itself and to the two ends."""
    extent = signals.numbers(extent, "ranges")
    if extent.shape not in ((), (2,)) or not (is_traced(extent) or np.all(np.isfinite(extent))):
        raise ValueError(f"`ranges` needs (lowest, highest) or one finite number for {name!r}, not {extent}.")
    if not is_traced(extent) and (extent[0] > extent[1] if extent.ndim else extent < 0):
        raise ValueError(f"`ranges` is reversed or negative for {name!r}; give (lowest, highest).")
    if relative and not is_traced(centre) and centre == 0:
        raise ValueError(f"{name!r} is zero in the model, so a relative range is empty. Leave out `relative`.")
    if extent.ndim:
        return jnp.append(0, centre * (extent - 1) if relative else extent - centre)
    return jnp.array([0, -1, 1]) * (centre * extent if relative else extent)


def read_branches(model: AbstractModel, branches: Any, disturbances: PerSignal | None) -> tuple[Branches, int]:
    """Checked branches and their number. The parameters become a list of leaves, None for the model's own."""
    process = model.process
    if isinstance(branches, Branches):
        if branches.disturbances is not None and disturbances is not None:
            raise ValueError("`branches` already has disturbances; leave out `disturbance_branches`.")
        branches, disturbances = branches.params, branches.disturbances if disturbances is None else disturbances
    if isinstance(branches, AbstractModel):
        branches = branches.params
    counts, leaves = set(), [None] * len(process.param_shapes)
    if branches is not None:
        given = filled_in(model.params, branches, "branches")
        try:
            population = process.with_params(given)
            counts.add(population.population_size())
        except ValueError as error:
            raise ValueError(f"`branches` must be like the model's `params`, with a leading axis. {error}") from None
        pairs = list(zip(jax.tree.leaves(population.params), jax.tree.leaves(model.params), strict=True))
        if any(not is_argument(leaf) and leaf is not own for leaf, own in pairs):
            raise ValueError("`branches` differs from the model in a parameter that is not an array; make them agree.")
        leaves = [None if leaf is own else leaf for leaf, own in pairs]
    if disturbances is not None:
        if not model.disturbances:
            raise ValueError("`disturbance_branches` needs a model with `disturbances`.")
        table = signals.per_sample(disturbances, model.disturbances, "disturbance_branches", model.d0, None)
        disturbances = jnp.asarray(table)
        counts.add(len(table))
    counts.discard(None)
    if len(counts) > 1:
        raise ValueError(
            f"`branches` and `disturbance_branches` have {signals.listing(sorted(counts))} rows. "
            "Branch b takes row b of both, so make them equal, or combine ranges with jm.make_branches."
        )
    if counts == {0} or (branches is not None and not counts):
        raise ValueError("`branches` has no leading axis, or an empty one; give a row for each branch.")
    for values in jax.tree.leaves((leaves, disturbances)):
        if eqx.is_inexact_array(values) and not is_traced(values) and not np.all(np.isfinite(values)):
            raise ValueError("`branches` and `disturbance_branches` must be finite.")
    return Branches(leaves, disturbances), math.prod(counts)  # pyright: ignore[reportArgumentType]


def moved_branches(branches: Branches, before: PyTree, after: PyTree) -> Branches:
    """Checked branches, for a model whose parameters have changed.

    A parameter that has one sign throughout keeps its ratios to the model's value, so that it keeps that sign too.
    Any other keeps its distances from it.
    """

    def moved(rows: Any, old: Any, new: Any) -> Any:
        if rows is None or new is old or not eqx.is_inexact_array(rows):
            return rows
        xp = jnp if is_traced(rows, old, new) else np
        rows, old, new = map(xp.asarray, (rows, old, new))
        alike = xp.sign(rows) * xp.sign(old) > 0
        scales = (xp.all(alike, axis=0) if rows.ndim > old.ndim else alike) & (xp.sign(new) == xp.sign(old))
        return jnp.asarray(xp.where(scales, rows * (new / xp.where(scales, old, 1)), rows + (new - old)))

    leaves = zip(branches.params, jax.tree.leaves(before), jax.tree.leaves(after), strict=True)
    return branches._replace(params=[moved(*each) for each in leaves])
