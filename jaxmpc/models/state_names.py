"""A state's name tells whether it is free or follows from others, wherever a list of names is passed or joined.

A process's states are the user's own, then the algebraic ones, then its memory. What users write for their own states,
a single number or a sequence, thus keeps its meaning when the model gains more.
"""

import numpy as np
from jaxtyping import Bool


class Algebraic(str):
    """The name of a state that an equation without a derivative determines."""

    __slots__ = ()


class Stored(str):
    """The name of a past value of an input, a disturbance or an output."""

    __slots__ = ()


class Reading(Stored):
    """The name of what a linear model's late sensor has yet to report."""

    __slots__ = ()


class Register(str):
    """The name of a linear model's past input or disturbance. It is free, but a sequence may leave it out."""

    __slots__ = ()


def are(kind: type, names: tuple[str, ...]) -> Bool[np.ndarray, "n"]:
    return np.array([isinstance(name, kind) for name in names], bool)


def free(names: tuple[str, ...]) -> tuple[str, ...]:
    """Those that do not follow from others."""
    return tuple(name for name in names if not isinstance(name, Algebraic | Stored))


def upgrade_hint(names: tuple[str, ...]) -> str:
    """For an error about these names, if a program may have been written for others."""
    return (
        " A LinearModel with a late sensor stores past outputs, where an earlier jaxmpc stored past inputs and copies "
        'of states. Give values for its own states alone; see "Upgrading" in docs/dead-time.md.'
    ) * any(isinstance(name, Reading) for name in names)


def spoken_of(names: tuple[str, ...], count: int | None) -> tuple[str, ...]:
    """The names that `count` values are for, or a single number if it is None. All of them if no fewer fit."""
    if count is None:
        return free(names)
    for left_out in ((), (Stored,), (Stored, Register), (Stored, Register, Algebraic)):
        if len(kept := tuple(name for name in names if not isinstance(name, left_out))) == count:
            return kept
    return names
