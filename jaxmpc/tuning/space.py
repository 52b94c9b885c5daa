"""The settings being tuned, as one vector θ that is zero at the start and cannot make a covariance indefinite."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmpc.loop.controller import Controller
from jaxmpc.models import signals
from jaxmpc.models.settings import Setting
from jaxmpc.models.signals import Names, PerSignal
from jaxmpc.numerics.linalg import cholesky, diagonal

Form = Literal["scalar", "diagonal", "full"]

_REACH = np.log(1e6)  # how far a tunable without bounds may go, as the logarithm of a factor


@dataclasses.dataclass(frozen=True)
class Tunable:
    """A setting to tune. Weights and variances change by factors, so those that are zero stay zero.

    Args:
        name: A weight, covariance, limit or target of the controller, such as "move_weight".
        form: One number for all signals ("scalar"), one for each ("diagonal"), or correlations too ("full").
        bounds: (lowest, highest) for its values, or for a covariance's variances. Each may be per signal, or None.
        only: Tune just these signals.
    """

    name: str
    form: Form = "scalar"
    bounds: tuple[PerSignal | None, PerSignal | None] = (None, None)
    only: Sequence[str] | None = None


Tunables = str | Tunable | Iterable[str | Tunable] | Mapping[str, Form]


class _Block(NamedTuple):
    """The part of θ that belongs to one setting."""

    name: str
    form: Form
    positive: bool  # it moves by factors, not by steps
    movers: tuple[tuple[int, ...], ...]  # the signals that each coordinate moves
    pairs: tuple[tuple[int, int], ...]  # the correlations that further coordinates move
    labels: Names


class Space(eqx.Module):
    blocks: tuple[_Block, ...] = eqx.field(static=True)
    lower: Float[Array, "theta"]
    upper: Float[Array, "theta"]
    steps: tuple[Array | None, ...]  # for each block of limits or targets, what one unit of θ adds to each

    def __init__(self, controller: Controller, tunables: Tunables) -> None:
        chosen, settings = _as_tunables(tunables), controller.settings()
        signals.positions(signals.as_names([t.name for t in chosen], "tunables"), tuple(settings), "tunables")
        self.blocks = tuple(_block(tunable, settings[tunable.name]) for tunable in chosen)
        steps = [None if block.positive else _step_size(controller, block.name) for block in self.blocks]
        self.steps = tuple(None if step is None else jnp.asarray(step) for step in steps)
        bounds = [
            _bounds(t, settings[t.name], block, step) for t, block, step in zip(chosen, self.blocks, steps, strict=True)
        ]
        self.lower, self.upper = (jnp.asarray(side) for side in np.concatenate(bounds).T)

    @property
    def labels(self) -> Names:
        """Such as "move_weight", "process_cov[T]" and "process_cov[T,c]"."""
        return tuple(label for block in self.blocks for label in block.labels)

    def apply(self, controller: Controller, theta: Float[Array, "theta"]) -> Controller:
        return controller.replace(**self.settings_at(controller, theta))

    def settings_at(self, controller: Controller, theta: Float[Array, "theta"]) -> dict[str, Array]:
        settings, values = controller.settings(), {}
        for block, step in zip(self.blocks, self.steps, strict=True):
            own, theta = theta[: len(block.labels)], theta[len(block.labels) :]
            values[block.name] = _moved(block, jnp.asarray(settings[block.name].value), own, step)
        return values

    def coordinates(self, values: Mapping[str, Any]) -> Float[np.ndarray, "theta"]:
        """The natural value behind each label: a weight, a variance or a correlation; the largest of a group."""
        found = []
        for block in self.blocks:
            value = np.asarray(values[block.name])
            sizes = _sizes(value)
            found += [np.max(sizes[list(group)]) for group in block.movers]
            found += [value[i, j] / np.sqrt(sizes[i] * sizes[j]) for i, j in block.pairs]
        return np.array(found)

    def is_logarithmic(self) -> list[bool]:
        return [b.positive and k < len(b.movers) for b in self.blocks for k in range(len(b.labels))]


def _as_tunables(tunables: Tunables) -> list[Tunable]:
    if isinstance(tunables, Mapping):
        chosen: list[Any] = [Tunable(str(name), form) for name, form in tunables.items()]  # pyright: ignore
    else:
        chosen = [tunables] if isinstance(tunables, str) or not isinstance(tunables, Iterable) else list(tunables)
    if not chosen or not all(isinstance(item, str | Tunable) for item in chosen):
        raise TypeError("`tunables` must be names or jm.Tunable objects, such as ('process_cov', 'move_weight').")
    return [Tunable(item) if isinstance(item, str) else item for item in chosen]


def _sizes(value: Any) -> np.ndarray:
    value = np.asarray(value)
    return np.diag(value) if value.ndim == 2 else np.atleast_1d(value)


def _block(tunable: Tunable, setting: Setting) -> _Block:
    name, form, names = tunable.name, tunable.form, setting.names or (tunable.name,)
    if form not in ("scalar", "diagonal", "full") or (form == "full" and setting.kind != "covariance"):
        raise ValueError(
            f"`{name}` cannot have the form {form!r}; choose 'scalar', 'diagonal' or, for a covariance, 'full'."
        )
    if setting.value is None:
        raise ValueError(
            f"`{name}` is not set, so there is nothing to tune. Give it a starting value in the controller."
        )
    sizes, positive = _sizes(setting.value), setting.kind in ("weight", "covariance")
    wanted = names if tunable.only is None else signals.as_names(tunable.only, "only")
    free = [
        int(k)
        for k in sorted(signals.positions(wanted, names, "only"))
        if (sizes[k] > 0 if positive else np.isfinite(sizes[k]))
    ]
    if not free:
        raise ValueError(
            f"`{name}` is {'zero' if positive else 'infinite'} or empty, so it cannot move. Start from another value."
        )
    if form == "scalar" or setting.names is None:
        return _Block(name, "scalar", positive, (tuple(free),), (), (name,))
    pairs = tuple((i, j) for i in free for j in free if j < i and form == "full")
    labels = (*(f"{name}[{names[k]}]" for k in free), *(f"{name}[{names[i]},{names[j]}]" for i, j in pairs))
    return _Block(name, form, positive, tuple((k,) for k in free), pairs, labels)


def _step_size(controller: Controller, name: str) -> np.ndarray:
    """A quarter of a limit or target. One at zero takes its size from the opposite limit, or the operating point."""
    settings, model = controller.settings(), controller.model.process
    value = np.asarray(settings[name].value)
    opposite = settings.get(name[:-3] + {"min": "max", "max": "min"}.get(name[-3:], ""))
    sizes = [value, None if opposite is None else opposite.value]
    if settings[name].names == model.inputs:
        sizes += [model.u0, model.u_scale]
    elif name.startswith("x_"):
        sizes += [model.x0, model.x_scale]
    elif name.startswith("y_"):
        sizes += [model.y0, model.y_scale]
    step = np.ones_like(value)
    for size in (np.abs(np.asarray(size)) for size in reversed(sizes) if size is not None):
        step = np.where((size > 0) & (size < np.inf), size, step)
    return 0.25 * step


def _moved(block: _Block, value: Array, theta: Array, step: Array | None) -> Array:
    n = len(value) if value.ndim else 1
    change = (
        np.array([[k in group for group in block.movers] for k in range(n)], value.dtype) @ theta[: len(block.movers)]
    )
    if value.ndim < 2:
        change = change.reshape(value.shape)
        return value * jnp.exp(change) if step is None else value + step * change
    factor = jnp.exp(change / 2)
    if block.pairs:
        # Shear the Cholesky factor, then restore the variances, which have coordinates of their own.
        shear = jnp.eye(n, dtype=value.dtype).at[tuple(np.transpose(block.pairs))].set(theta[len(block.movers) :])
        root = cholesky(value) @ shear
        variances, value = diagonal(value), root @ root.T
        factor *= jnp.sqrt(jnp.where(variances > 0, variances, 1) / jnp.where(variances > 0, diagonal(value), 1))
    return factor[:, None] * value * factor


def _bounds(tunable: Tunable, setting: Setting, block: _Block, step: np.ndarray | None) -> Float[np.ndarray, "theta 2"]:
    name, names, sizes = tunable.name, setting.names or (tunable.name,), _sizes(setting.value)
    if not isinstance(tunable.bounds, tuple | list) or len(tunable.bounds) != 2:
        raise ValueError(f"`bounds` of `{name}` must be a pair (lowest, highest).")
    sides = []
    for bound, sign in zip(tunable.bounds, (-1, 1), strict=True):
        bound = signals.per_signal(bound, names, f"bounds` of `{name}", sign * np.inf)
        with np.errstate(all="ignore"):
            side = np.log(np.maximum(bound, 0) / sizes) if step is None else (bound - sizes) / step
        sides.append(np.where(sign * side == np.inf, sign * _REACH, side))
    rows = [(np.max(sides[0][list(group)]), np.min(sides[1][list(group)])) for group in block.movers]
    if not all(low <= 1e-12 and high >= -1e-12 for low, high in rows):
        raise ValueError(
            f"`{name}` starts at {sizes}, outside its `bounds` {tunable.bounds}. Widen them, or start inside."
        )
    return np.array(rows + [(-_REACH, _REACH)] * len(block.pairs), signals.float_dtype())
