"""Call and check the functions that users write."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxmpc.compiler.frozen import Frozen
from jaxmpc.models.signals import Names, listing

_NUMPY_ON_TRACERS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


def as_vector(result: Any, like: Array) -> Float[Array, "n"]:
    """A function's result, which may be a list or a lone scalar, as a vector with the dtype of `like`."""
    return jnp.atleast_1d(jnp.asarray(result, like.dtype))


def hand_over(function: Callable[..., Any], argument: str, signature: str, *args: Any) -> Frozen:
    """`function` as it is now, for arguments like `args`, or an error that says what is wrong with it.

    It returns one array, whose shape is `.result.shape`.
    """
    call = f"`{argument}{signature}`"
    if not callable(function):
        raise TypeError(f"`{argument}` must be a function, {call}, not {type(function).__name__}.")
    try:
        inspect.signature(function).bind(*args)
    except TypeError as error:
        raise TypeError(f"`{argument}` must take {len(args)} arguments, as in {call}: {error}.") from None
    except ValueError:
        pass  # a builtin without a signature
    try:
        frozen = Frozen(_ReturningArray(function), args)
        _require_indices_in_range(function, args)
        return frozen
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(f"{call} branches on a signal. Use jnp.where or jnp.maximum, not `if` or `max`.") from error
    except _NUMPY_ON_TRACERS as error:
        raise TypeError(f"{call} uses NumPy, `math` or `float` on a signal. Use jax.numpy in their place.") from error
    except Exception as error:
        if isinstance(error.__cause__, _NUMPY_ON_TRACERS):
            raise TypeError(f"{call} stores a signal in a NumPy array. Build it with jax.numpy.array.") from error
        raise ValueError(
            f"{call} failed on arguments of the declared sizes: {type(error).__name__}: {error}"
        ) from error


def traced_shape(function: Callable[..., Any], argument: str, signature: str, *args: Any) -> tuple[int, ...]:
    return hand_over(function, argument, signature, *args).result.shape


def require_one_each(shape: tuple[int, ...], names: Names, argument: str, kind: str) -> None:
    if shape != (len(names),) and not (shape == () and len(names) == 1):
        raise ValueError(
            f"`{argument}` returns shape {shape}, but must return a vector of {len(names)}: "
            f"one value for each of the {kind} {listing(names)}."
        )


class _ReturningArray:
    """A class, so that it can be pickled."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__, self.__name__ = function, getattr(function, "__name__", type(function).__name__)

    def __call__(self, *args: Any) -> Array:
        result = self.__wrapped__(*args)
        if result is None:
            raise ValueError("it returned None; is `return` missing?")
        return jnp.asarray(result)


def _require_indices_in_range(function: Callable[..., Any], args: tuple[Any, ...]) -> None:
    """JAX reads x[4] of four states as x[3], which turns a miscounted signal into a wrong number. NumPy objects."""
    try:
        with np.errstate(all="ignore"):
            function(*(np.ones(arg.shape, arg.dtype) if eqx.is_array(arg) else arg for arg in args))
    except IndexError as error:
        if "out of bounds" in str(error):
            raise
    except Exception:  # it needs JAX's arrays, so this check cannot tell
        return
