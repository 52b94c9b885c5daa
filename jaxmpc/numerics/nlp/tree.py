"""A scenario tree as a list of edges in depth-first order, and the two ways to sweep it.

In that order a sweep is one scan over the edges. It needs to remember only one value for each level that forks.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxmpc.support.pytrees import select

T = TypeVar("T")


@dataclasses.dataclass(frozen=True, eq=False)
class Tree:
    """Edge e leads from the end of edge `parent[e]`, or from the root for −1, to a node of its own."""

    branches: int
    forks: int  # how many levels fork
    horizon: int
    parent: Int[np.ndarray, "edges"]
    stage: Int[np.ndarray, "edges"]
    choices: Int[np.ndarray, "edges forks"]  # the branch taken at each fork so far, and −1 for the forks to come
    eldest: Int[np.ndarray, "edges"]  # the first edge that leaves the same node
    paths: Int[np.ndarray, "scenarios horizon"]  # the edges of each scenario

    def __len__(self) -> int:
        return len(self.parent)

    @property
    def branch(self) -> Int[np.ndarray, "edges"]:
        """The branch last taken."""
        if not self.forks:
            return np.zeros(len(self), np.int32)
        return self.choices[np.arange(len(self)), np.minimum(self.stage, self.forks - 1)]

    @property
    def share(self) -> Float[np.ndarray, "edges"]:
        """One over the number of edges of the same stage."""
        share = float(self.branches) ** -np.minimum(self.stage + 1, self.forks)
        return share.astype(jax.dtypes.canonicalize_dtype(np.float64))

    def origins(self, root: Float[Array, "n"], ends: Float[Array, "edges n"]) -> Float[Array, "edges n"]:
        """The value at the start of each edge."""
        return jnp.concatenate([root[None], ends])[self.parent + 1]

    def down(self, step: Callable[[T, Any], tuple[T, Any]], root: T, edges: PyTree) -> PyTree:
        """From the root to the leaves: `step(value at the start, edge)` gives the value at the end, and a result."""

        def visit(carry: tuple[T, list[T]], inputs: tuple[Any, ...]) -> tuple[tuple[T, list[T]], Any]:
            (value, forks), (stage, rank, edge) = carry, inputs
            for level, remembered in enumerate(forks):
                value = select((stage == level) & (rank > 0), remembered, value)
            forks = [select(stage == level, value, remembered) for level, remembered in enumerate(forks)]
            value, result = step(value, edge)
            return (value, forks), result

        return jax.lax.scan(visit, (root, [root] * self.forks), (self.stage, self.branch, edges))[1]

    def up(
        self,
        send: Callable[[Array, Any], tuple[Array, Any]],
        receive: Callable[[Array, Any], tuple[Array, Any]],
        zeros: tuple[Array, Array],
        edges: PyTree,
    ) -> tuple[PyTree, PyTree]:
        """From the leaves to the root. `zeros` are a value, as at a leaf, and a message.

        `send(value at the end, edge)` gives a message, and `receive(sum of a node's messages, edge)` that node's value.
        Each also gives a result. For every edge, returns that of `send` and that of `receive` at the edge's start.
        """

        def visit(carry: tuple[Array, list[Array]], inputs: tuple[Any, ...]) -> tuple[Any, Any]:
            (value, forks), (stage, rank, edge) = carry, inputs
            total, sent = send(jnp.where(stage == self.horizon - 1, 0, value) if self.forks else value, edge)
            for level, so_far in enumerate(forks):
                total += jnp.where((stage == level) & (rank < self.branches - 1), so_far, 0)
            forks = [jnp.where(stage == level, total, so_far) for level, so_far in enumerate(forks)]
            value, received = receive(total, edge)
            return (value, forks), (sent, received)

        start = (zeros[0], [zeros[1]] * self.forks)
        sent, received = jax.lax.scan(visit, start, (self.stage, self.branch, edges), reverse=True)[1]
        return sent, jax.tree.map(lambda leaf: leaf[self.eldest], received) if self.forks else received


def node_count(branches: int, forks: int, horizon: int) -> int:
    """Without the root, and so also the number of edges."""
    return sum(branches**level for level in range(1, forks + 1)) + branches**forks * (horizon - forks)


@functools.lru_cache(maxsize=64)
def scenario_tree(branches: int, forks: int, horizon: int) -> Tree:
    """Each node of the first `forks` levels has `branches` children, and each later one has one."""
    forks = forks if branches > 1 else 0
    parent, stage, choices, eldest, paths = [], [], [], [], []
    path, first_child = [-1] * (horizon + 1), {}
    for scenario in np.ndindex(*[branches] * forks):
        # A scenario leaves the one before it at its last choice that is not the first branch.
        for level in range(max((k for k, choice in enumerate(scenario) if choice), default=0), horizon):
            path[level + 1] = len(parent)
            eldest.append(first_child.setdefault(path[level], len(parent)))
            parent.append(path[level])
            stage.append(level)
            choices.append([choice if k <= level else -1 for k, choice in enumerate(scenario)])
        paths.append(path[1:])
    return Tree(branches, forks, horizon, *(np.array(a, np.int32) for a in (parent, stage, choices, eldest, paths)))
