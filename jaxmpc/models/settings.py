"""The numbers of an estimator or planner that users can change and tune by name."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Self, dataclass_transform

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxmpc.models import signals
from jaxmpc.models.signals import Names
from jaxmpc.support.pytrees import with_fields

# A "gain" and a "value" may have either sign. Tuning keeps a gain's.
SettingKind = Literal["covariance", "weight", "gain", "lower", "upper", "value"]


class Setting(NamedTuple):
    kind: SettingKind
    names: Names | None  # None for a single number
    value: Array | None  # None when switched off, as a limit that was not given


def setting(kind: SettingKind, over: str | Callable[[Any], Names] | None = None) -> Any:
    """Declare a field as a setting. `over` names a list of the model's signals, or finds the names on the part."""
    return eqx.field(metadata={"setting": (kind, over)})


# Tells type checkers that `setting` declares a field, and gives it no default.
@dataclass_transform(kw_only_default=True, field_specifiers=(setting, eqx.field))
class Configurable(eqx.Module):
    """A part whose `setting` fields are read, checked and replaced in one way."""

    __getattribute__ = object.__getattribute__  # Equinox's wraps each method that is looked up, at 50 µs a time

    model: eqx.AbstractVar[Any]

    def settings(self) -> dict[str, Setting]:
        """The numbers that `replace` and `tune` know by name."""
        return {name: Setting(*self._describe(name), getattr(self, name)) for name in self._declared()}

    def replace(self, **values: Any) -> Self:
        """A copy with other settings, given in any form that the constructor takes."""
        signals.positions(values, tuple(self._declared()), "replace")
        changed = with_fields(self, **{name: self._read(name, value) for name, value in values.items()})
        changed._check_settings()
        return changed

    def prepare(self) -> Self:
        """A copy that holds whatever is the same at every sample. The loop calls this once, before the first."""
        return self

    def _assign(self, **values: Any) -> None:
        """For constructors, once `model` is set."""
        for name, value in values.items():
            setattr(self, name, self._read(name, value))
        self._check_settings()

    def _check_settings(self) -> None:
        """Check what concerns several settings at once."""

    def _declared(self) -> dict[str, tuple[SettingKind, Any]]:
        return {f.name: f.metadata["setting"] for f in dataclasses.fields(self) if "setting" in f.metadata}

    def _describe(self, name: str) -> tuple[SettingKind, Names | None]:
        kind, over = self._declared()[name]
        return kind, getattr(self.model, over) if isinstance(over, str) else over and over(self)

    def _read(self, name: str, value: Any) -> Array | None:
        kind, names = self._describe(name)
        if value is None:
            return None
        if names is None:
            number = signals.numbers(value, name)
            if number.ndim:
                raise ValueError(f"`{name}` must be a single number, not an array of shape {number.shape}.")
            usable = (abs(number) < np.inf) & ((number >= 0) | (kind != "weight"))
            signals.require(
                usable[None], (name,), f"`{name}` must be finite{' and not negative' * (kind == 'weight')}."
            )
            return jnp.asarray(number)
        if kind == "covariance":
            return signals.covariance(value, names, name)
        if kind == "weight":
            return signals.weights(value, names, name, self._resting_value(name))
        if kind in ("gain", "value"):
            return signals.finite_vector(value, names, name, self._resting_value(name))
        return signals.limit(value, names, name, -np.inf if kind == "lower" else np.inf)

    def _resting_value(self, name: str) -> Any:
        """What a "weight", "gain" or "value" setting takes for the signals that a dict leaves out."""
        return 0.0
