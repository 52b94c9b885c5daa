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
from jaxmpc.models.params_tree import with_fewest
from jaxmpc.models.signals import Names, listing
from jaxmpc.support.pytrees import is_traced

_NUMPY_ON_TRACERS = (
    jax.errors.TracerArrayConversionError,
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerIntegerConversionError,
)


def as_vector(result: Any, like: Array) -> Float[Array, "n"]:
    """A function's result, which may be a list or a lone scalar, as a vector with the dtype of `like`."""
    return jnp.atleast_1d(jnp.asarray(result, like.dtype))


def hand_over(function: Callable[..., Any], argument: str, signature: str, *args: Any) -> Frozen:
    """`freeze` for a cost or a constraint, whose last argument is the parameters of a model that is already built.

    An integer that only this function uses as an index or a count has become a float there, and is turned back.
    """
    leaves = enumerate(jax.tree.leaves(args[-1]))
    values = {k: np.asarray(a) for k, a in leaves if eqx.is_inexact_array(a) and not is_traced(a)}

    def attempt(places: set[int]) -> Frozen:
        if not places:
            return freeze(function, argument, signature, *args)
        return freeze(_WithValues(function, {k: values[k].astype(int) for k in places}), argument, signature, *args)

    frozen = with_fewest(
        [k for k, value in values.items() if np.all((value == np.round(value)) & (abs(value) < 2**31))], attempt
    )
    bound = frozen.__wrapped__.__wrapped__  # pyright: ignore[reportFunctionMemberAccess]
    for place in bound.values if isinstance(bound, _WithValues) else ():
        try:
            as_float = bound.values | {place: values[place]}
            freeze(_WithValues(function, as_float), argument, signature, *args)
        except (TypeError, ValueError):
            continue
        return attempt(set())  # it is a number after all, and branches may vary it; this says what is wrong
    return frozen


def freeze(function: Callable[..., Any], argument: str, signature: str, *args: Any) -> Frozen:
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
        jax.eval_shape(lambda: _require_indices_in_range(function, args))  # traced, so that nothing is compiled or run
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


class _WithValues:
    """A function that gets plain values at some places of its parameters."""

    def __init__(self, function: Callable[..., Any], values: dict[int, np.ndarray]) -> None:
        self.__wrapped__, self.values = function, values

    def __call__(self, *args: Any) -> Any:
        leaves, structure = jax.tree.flatten(args[-1])
        for place, value in self.values.items():
            leaves[place] = value if value.ndim else value.item()
        return self.__wrapped__(*args[:-1], structure.unflatten(leaves))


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
