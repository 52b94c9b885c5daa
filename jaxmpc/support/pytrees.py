"""Helpers on pytrees of arrays."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Bool, PyTree

T = TypeVar("T")


def is_traced(*trees: PyTree) -> bool:
    """Whether any leaf is a tracer, whose value the host cannot look at."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(trees))


def select(condition: Bool[ArrayLike, ""], if_true: T, if_false: T) -> T:
    """`jnp.where` on every leaf."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def all_finite(tree: PyTree) -> Bool[Array, ""]:
    """Whether no floating-point leaf holds a NaN or an infinity."""
    finite = jnp.array(True)
    for leaf in jax.tree.leaves(tree):
        if eqx.is_inexact_array(leaf):
            finite &= jnp.all(jnp.isfinite(leaf))
    return finite


def with_fields(module: T, **changes: Any) -> T:
    """A copy of an immutable module with some fields changed, static ones too, without running its constructor."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):  # pyright: ignore[reportArgumentType]
        object.__setattr__(copy, field.name, changes.pop(field.name, getattr(module, field.name)))
    if changes:
        raise AttributeError(f"{type(module).__name__} has no field {', '.join(changes)}")
    return copy
