"""Bounds on an estimate: how they are written, and how a filter keeps to them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmpc.models import labels, signals
from jaxmpc.models.base import AbstractModel
from jaxmpc.models.parameters import Element, read_elements
from jaxmpc.models.signals import Names
from jaxmpc.numerics.linalg import cholesky
from jaxmpc.numerics.qp import QP, QPResult, solve_qp
from jaxmpc.support.pytrees import is_traced


class Box(NamedTuple):
    """lower ≤ x ≤ upper, where a bound may be infinite."""

    lower: Float[Array, "x"]
    upper: Float[Array, "x"]

    def clip(self, x: Float[Array, "*k x"]) -> Float[Array, "*k x"]:
        """Unlike `jnp.clip`, it does not halve the derivative of a value that rests on a bound."""
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def project(self, x: Float[Array, "x"], cov: Float[Array, "x x"]) -> Float[Array, "x"]:
        """The most likely point of N(x, cov) in the box, so correlated states move with one that meets its bound.

        If `cov` allows no such point, x is clipped.
        """
        factor, nothing = cholesky(cov), jnp.zeros_like(x)
        found = solve_qp(QP(None, nothing, factor, self.lower - x, self.upper - x, nothing[:0]))
        # Exactly on the bound: a rounding error away from it, a square root has an enormous slope.
        moved = jnp.where(found.binding < 0, self.lower, jnp.where(found.binding > 0, self.upper, x + factor @ found.z))
        return self.clip(jnp.where(found.result == QPResult.SOLVED.value, moved, x))

    def continued(
        self, function: Callable[[Array], tuple[Array, Any]], points: Float[Array, "k x"], difference: Callable
    ) -> tuple[Float[Array, "k n"], Any]:
        """`function` of the points, though it is called only inside the box. It gives values, and something else.

        Beyond a bound it is continued by its mirror image, f(b + s) = 2 f(b) − f(b − s), which leaves a linear function
        as it is. Clipping the points would shift their mean and shrink their spread.
        """
        edge, width = self.clip(points), jax.lax.stop_gradient(self.upper - self.lower)
        beyond = jnp.where(width > 0, points - edge, 0)
        length, room = jnp.abs(beyond), jnp.where(width > 0, width, 1)
        stretch = jnp.max(jnp.where(length > room, length / room, 1), axis=1, keepdims=True)  # of a narrow box
        values, rest = function(jnp.concatenate([edge, self.clip(edge - beyond / stretch)]))
        at_edge, mirrored = jnp.split(values, 2)
        return at_edge + stretch * difference(at_edge, mirrored), rest


def bounded_names(model: AbstractModel) -> Names:
    """The states, and then the parameters that some of them stand for."""
    return model.states + tuple(_estimated_params(model))


def read_bound(model: AbstractModel, value: Any, argument: str, none: float) -> Float[Array, "bounded"]:
    """One number speaks of the process's states alone, as a disturbance's bounds are seldom theirs."""
    names, value = bounded_names(model), labels.squeezed(value)
    if labels.is_pandas(value) and value.ndim == 1 and labels.is_row(value):
        value = labels.by_name(value, argument)
    length = len(value) if isinstance(value, list | tuple) or getattr(value, "ndim", 0) else None
    if isinstance(value, Mapping) or length == len(names):
        return signals.limit(value, names, argument, none)
    given = signals.limit(value, model.states if length == len(model.states) else model.process.states, argument, none)
    xp = jnp if is_traced(given) else np
    return jnp.asarray(xp.pad(given, (0, len(names) - len(given)), constant_values=none))


def box_of(model: AbstractModel, lower: Array | None, upper: Array | None) -> Box | None:
    """The bounds on the states. A parameter's state is its change from the model's present value."""
    if lower is None and upper is None:
        return None
    n, params = len(model.states), _estimated_params(model).values()

    def on_states(bound: Array | None, none: float) -> Array:
        if bound is None:
            return jnp.full(n, none, model.x0.dtype)
        if not params:
            return bound
        elements, places = zip(*params, strict=True)
        own, change = bound[np.array(places)], bound[n:] - read_elements(model.params, elements)
        return jnp.asarray(bound)[:n].at[np.array(places)].set(jnp.where((change > own) == (none < 0), change, own))

    return Box(on_states(lower, -np.inf), on_states(upper, np.inf))


def _estimated_params(model: AbstractModel) -> dict[str, tuple[Element, int]]:
    """By name, each with the place of its state. General `dynamics` give a parameter no state of its own."""
    elements = getattr(model, "elements", ())
    channels = getattr(model, "channels", ())[-len(elements) :] if elements else ()
    return {
        f"params.{element.name}" if element.name in model.states else element.name: (element, model.states.index(state))
        for element, channel in zip(elements, channels, strict=True)
        if (state := f"w[{channel}]") in model.states
    }
