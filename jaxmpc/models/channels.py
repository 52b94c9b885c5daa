"""Process models: from each input to each output, a dead time and one of

    K (τ₀s + 1)/(τs + 1),    K (τ₀s + 1)/(τ²s² + 2ζτs + 1),    K/s,    K (τ₀s + 1)/(s (τs + 1)),

with the gain K, the time constant τ, the damping ζ and the lead τ₀. The last is K/s + K (τ₀ − τ)/(τs + 1), so that an
output needs one integrator however many inputs fill it; the difference of two could not be observed.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmpc.models import signals
from jaxmpc.models.signals import Names
from jaxmpc.numerics.expm import zero_order_hold
from jaxmpc.support.pytrees import is_traced

Pairs = tuple[tuple[int, int], ...]  # an output and an input each

_SQUARINGS = 24  # enough for a lag of a ten-millionth of a sample


class Channels(NamedTuple):
    """Which dynamics each pair has. The states are the lags, each second order's z and τ z′, and the integrals."""

    lags: Pairs
    second_order: Pairs
    integrating: Pairs
    direct: Pairs = ()  # lags with a lead: K τ₀/τ + K (1 − τ₀/τ)/(τs + 1)

    @property
    def integrals(self) -> list[int]:
        return sorted({i for i, _ in self.integrating})

    @property
    def outputs(self) -> list[int]:
        """The output that each state is a part of."""
        return [i for i, _ in self.lags + 2 * self.second_order] + self.integrals

    def state_names(self, outputs: Names, held: Names) -> Names:
        names = [f"{outputs[i]}[{held[j]}]" for i, j in self.lags + self.second_order]
        names += [f"{outputs[i]}[{held[j]}]'" for i, j in self.second_order]
        return (*names, *(f"integral[{outputs[i]}]" for i in self.integrals))

    def check(self, params: dict[str, Any]) -> None:
        """Refuse a number that no state would feel."""
        lagging = self.lags + self.second_order
        with_lead = self.second_order + self.direct + tuple(set(self.lags) & set(self.integrating))
        used = {"gain": lagging + self.integrating, "time_constant": lagging, "damping": self.second_order}
        for name, pairs in (used | {"lead": with_lead}).items():
            if name in params and not is_traced(params[name]):
                given = np.asarray(params[name]) != 0
                for i, j in np.argwhere(given.reshape(-1, *given.shape[-2:]).any(axis=0)).tolist():
                    if (i, j) not in pairs:
                        raise ValueError(
                            f"`{name}[{i},{j}]` must be zero, as that channel has no such term. A gain needs a time "
                            "constant or `integrating`, and a damping or a lead a time constant. A first-order "
                            "channel has a lead only if it was built with one."
                        )

    def matrices(self, params: dict[str, Any]) -> tuple[Array, Array, Array]:
        """The continuous B, C and D."""
        gain, lag = params["gain"], params["time_constant"]
        lead = params.get("lead", np.zeros(gain.shape, gain.dtype))
        outputs, held = (np.eye(size, dtype=gain.dtype) for size in gain.shape)
        at_once = {p: gain[p] * lead[p] / lag[p] for p in self.direct}
        lagging = {p: gain[p] - at_once[p] for p in self.direct}
        lagging |= {p: gain[p] * (lead[p] - lag[p]) for p in self.lags if p in self.integrating}
        b = [(lagging[p] if p in lagging else gain[p]) / lag[p] * held[p[1]] for p in self.lags]
        b += [0 * held[0] for _ in self.second_order] + [gain[p] / lag[p] * held[p[1]] for p in self.second_order]
        b += [sum(gain[p] * held[p[1]] for p in self.integrating if p[0] == i) for i in self.integrals]
        c = [outputs[i] for i, _ in self.lags + self.second_order]
        c += [lead[p] / lag[p] * outputs[p[0]] for p in self.second_order] + [outputs[i] for i in self.integrals]
        d = sum((at_once[i, j] * np.outer(outputs[i], held[j]) for i, j in self.direct), jnp.zeros_like(gain))
        return jnp.stack(b), jnp.stack(c, axis=1), d

    def hold(self, params: dict[str, Any], time: Float[Array, "n"]) -> tuple[Array, Array]:
        """exp(A t) and its integral, with a time for each state."""
        first, second, lags = len(self.lags), len(self.second_order), params["time_constant"]
        lag, integral = lags[_indices(self.lags)], time[first + 2 * second :]
        blocks = [
            (jnp.diag(jnp.exp(-time[:first] / lag)), jnp.diag(-lag * jnp.expm1(-time[:first] / lag))),
            (jnp.eye(len(integral), dtype=time.dtype), jnp.diag(integral)),
        ]
        if second:
            places = _indices(self.second_order)
            own = jax.vmap(_hold_second_order)(lags[places], params["damping"][places], time[first : first + second])
            blocks.insert(1, tuple(jnp.block([[jnp.diag(m[:, r, c]) for c in (0, 1)] for r in (0, 1)]) for m in own))  # pyright: ignore[reportArgumentType]
        transition, held = (
            jax.scipy.linalg.block_diag(*(m for m in part if m.size)) for part in zip(*blocks, strict=True)
        )
        return transition, held


def lay_out(params: dict[str, Any], integrating: np.ndarray) -> Channels:
    """A time constant or a damping of zero means that there is none."""
    lag, damping = params["time_constant"], params.get("damping", np.zeros(integrating.shape))
    if is_traced(lag, damping):
        raise TypeError("`time_constant` and `damping` choose the states, so they cannot be traced; use `with_params`.")
    if np.any(lag < 0) or np.any(damping < 0):
        raise ValueError("`time_constant` and `damping` must not be negative. Use LinearModel.from_control for that.")
    if np.any(integrating & (damping > 0)):
        raise ValueError("An `integrating` channel has at most one lag, so its `damping` must be zero.")
    first_order, lead = (lag > 0) & (damping == 0), params.get("lead", 0)
    direct = first_order & ~integrating & (not is_traced(lead) and lead != 0)
    kinds = (first_order, (lag > 0) & (damping > 0), integrating, direct)
    channels = Channels(*(tuple((i, j) for i, j in np.argwhere(kind).tolist()) for kind in kinds))
    channels.check(params)
    if not channels.outputs:
        raise ValueError("No channel has a `time_constant` or is `integrating`, so the model has no dynamics.")
    return channels


def _indices(pairs: Pairs) -> tuple[np.ndarray, ...]:
    return tuple(np.array(pairs, int).reshape(-1, 2).T)


def _hold_second_order(lag: Array, damping: Array, time: Array) -> tuple[Array, Array]:
    a = jnp.array([[0, 1], [-1, -2 * damping]], signals.float_dtype()) / lag
    return zero_order_hold(a, time, _SQUARINGS)[:2]
