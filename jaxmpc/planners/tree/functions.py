"""The costs and constraints that users write for a tree planner."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxmpc.compiler.frozen import Frozen
from jaxmpc.models.base import AbstractProcess
from jaxmpc.models.functions import as_vector, hand_over
from jaxmpc.support.pytrees import is_traced

Function = Callable[..., Any]

COSTS = ("stage_cost", "terminal_cost")
CONSTRAINTS = ("constraints", "terminal_constraints", "equalities", "terminal_equalities")


class Arguments(NamedTuple):
    """All that a user's function may ask for. The states are those of the process."""

    x: Float[Array, "x"]
    u: Float[Array, "u"]
    d: Float[Array, "d"]
    setpoint: Float[Array, "y"] | None
    p: PyTree


class UserFunction(NamedTuple):
    frozen: Frozen
    takes: tuple[str, ...]  # of the `Arguments`

    def __call__(self, *args: Any) -> Array:
        """With the arguments in the user's order."""
        return self.frozen(*args[:-2], args[-1], args[-2]) if "setpoint" in self.takes else self.frozen(*args)

    def on(self, given: Arguments) -> Float[Array, "rows"]:
        return as_vector(self.frozen(*(getattr(given, name) for name in self.takes)), given.x)

    @property
    def rows(self) -> int:
        return int(np.prod(self.frozen.result.shape))


def read_function(function: Function | None, argument: str, given: Arguments) -> UserFunction | None:
    """A function gets the setpoint if it cannot do without one more argument, so that one with a default keeps it."""
    if function is None:
        return None
    takes = ("x", "d", "p") if "terminal" in argument else ("x", "u", "d", "p")
    call = f"({', '.join(takes)})"
    if not _binds(function, len(takes)) and _binds(function, len(takes) + 1):
        function, takes, call = _SetpointLast(function), (*takes[:-1], "setpoint", "p"), f"{call[:-1]}, setpoint)"
    frozen = hand_over(function, argument, call, *(getattr(given, name) for name in takes))
    shape = frozen.result.shape
    if argument in COSTS and shape not in ((), (1,)):
        raise ValueError(f"`{argument}` returns shape {shape}, but must return one number; add up its terms.")
    if len(shape) > 1 or shape == (0,):
        raise ValueError(f"`{argument}` returns shape {shape}, but must return a number or a vector.")
    return UserFunction(frozen, takes)


def setpoints_read(functions: list[UserFunction], given: Arguments, process: AbstractProcess) -> tuple[bool, ...]:
    """For each output, whether a NaN for its setpoint spoils a result. All may be read where that tells nothing."""
    seeing, count = [function for function in functions if "setpoint" in function.takes], len(process.outputs)
    if not seeing or count == 1 or is_traced(given):
        return (bool(seeing),) * count

    def spoilt(setpoint: Any) -> int:
        with jax.ensure_compile_time_eval():
            results = [function.on(given._replace(setpoint=setpoint)) for function in seeing]
        return 0 if is_traced(results) else int(np.isnan(np.concatenate(results)).sum())

    none, *each = map(spoilt, np.where(np.eye(count + 1, count, -1), np.nan, 1).astype(given.x.dtype))
    return tuple(found > none or max(each) == none for found in each)


def _binds(function: Any, count: int) -> bool:
    try:
        inspect.signature(function).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


class _SetpointLast:
    """`hand_over` wants the parameters last. A class, so that it can be pickled."""

    def __init__(self, function: Function) -> None:
        self.__wrapped__, self.__name__ = function, getattr(function, "__name__", type(function).__name__)

    def __call__(self, *args: Any) -> Any:
        return self.__wrapped__(*args[:-2], args[-1], args[-2])
