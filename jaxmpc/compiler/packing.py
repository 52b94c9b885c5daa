"""Many small arrays as a few vectors. Handing a kernel an array costs more than the kernel's work on it."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree


class Layout:
    """Where a pytree's leaves lie in one vector for each dtype. Those that are not `packed` stay here as constants.

    Layouts compare by identity, which is cheap: each is made once, when the function that packs is traced.
    """

    def __init__(self, tree: PyTree, packed: Callable[[Any], bool]) -> None:
        leaves, self.structure = jax.tree.flatten(tree)
        kinds = [np.dtype(leaf.dtype).name if packed(leaf) else "" for leaf in leaves]
        self._members = {kind: [k for k, own in enumerate(kinds) if own == kind] for kind in sorted(set(kinds) - {""})}
        self._entries = [
            jax.ShapeDtypeStruct(leaf.shape, kind) if kind else leaf for leaf, kind in zip(leaves, kinds, strict=True)
        ]
        # The fields of a record are the quickest way to many views.
        self._records = [
            (np.dtype([(str(k), kind, leaves[k].shape) for k in members]), [(k, str(k)) for k in members])
            for kind, members in self._members.items()
        ]

    def pack(self, tree: PyTree, xp: Any) -> list[Any]:
        """`xp` is NumPy or jax.numpy."""
        leaves = jax.tree.leaves(tree)
        return [
            xp.concatenate([xp.asarray(leaves[k], kind).ravel() for k in own]) for kind, own in self._members.items()
        ]

    def unpack(self, vectors: Sequence[Any]) -> PyTree:
        leaves = self._entries.copy()
        for members, vector in zip(self._members.values(), vectors, strict=True):
            for k, leaf in zip(members, split(vector, [leaves[k] for k in members]), strict=True):
                leaves[k] = leaf
        return self.structure.unflatten(leaves)

    def view(self, vectors: Sequence[np.ndarray]) -> PyTree:
        """`unpack` for NumPy's vectors, without copying."""
        leaves = self._entries.copy()
        for k, (dtype, fields) in enumerate(self._records):
            record = np.ndarray((), dtype, vectors[k])
            for place, name in fields:
                leaves[place] = record[name]
        return self.structure.unflatten(leaves)


class Packed(eqx.Module):
    vectors: Sequence[Any]
    layout: Layout = eqx.field(static=True)

    @staticmethod
    def of(tree: PyTree, packed: Callable[[Any], bool] = eqx.is_array) -> "Packed":
        layout = Layout(tree, packed)
        return Packed(layout.pack(tree, jnp), layout)

    def unpack(self) -> PyTree:
        return self.layout.unpack(self.vectors)


def split(numbers: Float[Array, "n"], forms: Sequence[Any]) -> list[Any]:
    """Consecutive parts of a vector, with the shapes and dtypes of `forms`."""
    ends = np.cumsum([math.prod(form.shape) for form in forms]).tolist()
    return [numbers[a:b].reshape(f.shape).astype(f.dtype) for a, b, f in zip([0, *ends], ends, forms, strict=False)]
