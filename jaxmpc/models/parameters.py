"""Choose some of a model's parameters by name, and treat them as one vector."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmpc.models import signals
from jaxmpc.models.params_tree import parameter_name
from jaxmpc.models.signals import Names


class Element(NamedTuple):
    """One number in the parameters: which leaf, and where in the flattened leaf."""

    name: str
    leaf: int
    offset: int


def choose_elements(params: PyTree, names: str | Iterable[str] | None, argument: str) -> tuple[Element, ...]:
    """The numbers behind `names`, or all of them for None.

    A name is that of a leaf ("k", "reactor.k"), of a group of leaves ("reactor") or of an element ("A[0,1]").
    """
    elements, groups, fixed = [], {}, set()
    for index, (path, leaf) in enumerate(jax.tree.leaves_with_path(params)):
        name = parameter_name(path)
        if not eqx.is_inexact_array(leaf):
            fixed.add(name)
            continue
        own = [
            Element(f"{name}[{','.join(map(str, place))}]" if place else name, index, offset)
            for offset, place in enumerate(np.ndindex(leaf.shape))
        ]
        elements += own
        for depth in range(min(1, len(path)), len(path) + 1):
            groups.setdefault(parameter_name(path[:depth]), []).extend(own)
    if names is None:
        return tuple(elements)
    known = {element.name: [element] for element in elements} | groups
    wanted = [name if name in known else name.replace(" ", "") for name in signals.as_names(names, argument)]
    if refused := [name for name in wanted if name in fixed]:
        raise ValueError(
            f"`{argument}` names {signals.listing(refused)}, which cannot vary smoothly: it is not a number, or the "
            "model's functions need it as an index, a count or a plain Python value."
        )
    for name in wanted:
        if name not in known and (
            name.startswith("delay.") or (name.partition("[")[0] == "delay" and "delay" not in known)
        ):
            raise ValueError(
                f"`{argument}` names {name!r}, which is a parameter only of a model that states a `max_delay` for it."
            )
    signals.positions((name for name in wanted if name not in known), tuple(groups), argument)
    return tuple(dict.fromkeys(element for name in wanted for element in known[name]))


def longest_delays(model: Any) -> dict[str, np.ndarray]:
    """The parameters that are dead times, by the name of their leaf, with the longest that each element may be."""
    return getattr(model.process, "max_delay", {})


def usually_varied(model: Any) -> list[str] | None:
    """The names to vary when none are given: None for all, or else all but the dead times."""
    if not (delays := longest_delays(model)):
        return None
    leaves = jax.tree.leaves_with_path(model.params)
    return [
        name for path, leaf in leaves if eqx.is_inexact_array(leaf) and (name := parameter_name(path)) not in delays
    ]


def element_names(elements: Iterable[Element]) -> Names:
    return tuple(element.name for element in elements)


def read_elements(params: PyTree, elements: tuple[Element, ...]) -> Float[Array, "n"]:
    leaves = jax.tree.leaves(params)
    return jnp.array([jnp.ravel(leaves[e.leaf])[e.offset] for e in elements], signals.float_dtype())


def shift_elements(params: PyTree, elements: tuple[Element, ...], shift: Float[Array, "n"]) -> PyTree:
    """The parameters with `shift` added to the chosen numbers."""
    leaves, structure = jax.tree.flatten(params)
    padded = jnp.append(shift, 0)
    for index in sorted({element.leaf for element in elements}):
        source = np.full(leaves[index].size, len(elements))
        for k, element in enumerate(elements):
            if element.leaf == index:
                source[element.offset] = k
        leaves[index] = leaves[index] + padded[source].reshape(leaves[index].shape)
    return structure.unflatten(leaves)
