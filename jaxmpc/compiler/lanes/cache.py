"""Translations are kept beside XLA's programs, under a digest of all that they depend on."""

import contextlib
import functools
import hashlib
import io
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import llvmlite
import numpy as np
from jax.extend.core import Literal

from jaxmpc.compiler.lanes.native import host


class Translation(NamedTuple):
    """Arrays only, so that reading one never unpickles."""

    native: np.ndarray  # the bytes of an object file
    library_functions: np.ndarray
    slots: np.ndarray
    instructions: np.ndarray
    constant_slots: np.ndarray
    constants: np.ndarray  # the words of those slots
    tables: np.ndarray


def cached(translate: Callable[[], Translation], jaxpr: Any, options: tuple[Any, ...]) -> Translation:
    """`translate()`, or what it gave before if JAX's compilation cache is on and local."""
    folder = jax.config.values["jax_compilation_cache_dir"]
    if not folder or "://" in folder or not jax.config.values["jax_enable_compilation_cache"]:
        return translate()
    path = Path(folder, "jaxmpc-kernels", _digest(f"{_compiler()}{options}{_describe(jaxpr, {})}".encode()))
    with contextlib.suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:  # a damaged file must never be run
            stream = io.BytesIO(stored[32:])
            return Translation(*(np.load(stream) for _ in Translation._fields))
    translation, stream = translate(), io.BytesIO()
    for array in translation:
        np.save(stream, array)
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(hashlib.sha256(stream.getvalue()).digest() + stream.getvalue())
        os.replace(file.name, path)
    return translation


@functools.cache
def _compiler() -> str:
    source = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py*")))
    return f"{_digest(source)}{jax.__version__}{np.__version__}{llvmlite.__version__}{host()}"


def _describe(value: Any, seen: dict[int, str]) -> str:
    """Text that differs whenever a translation could. An address in a `repr` can only cause a miss."""
    if hasattr(value, "eqns"):
        if id(value) not in seen:
            seen[id(value)] = _describe_jaxpr(value, seen)
        return seen[id(value)]
    if isinstance(value, tuple | list):
        return f"({','.join(_describe(item, seen) for item in value)})"
    if hasattr(value, "__array__") and not isinstance(value, type):
        return _describe_array(value)
    # Derivative rules and policies have done their work by now.
    is_rule = hasattr(value, "call_wrapped") or (callable(value) and not isinstance(value, type))
    return "rule" if is_rule else repr(value)


def _describe_jaxpr(closed: Any, seen: dict[int, str]) -> str:
    jaxpr, numbers = getattr(closed, "jaxpr", closed), {}

    def names(variables: Any) -> str:
        return " ".join(
            f"{_describe_array(v.val) if isinstance(v, Literal) else numbers.setdefault(v, len(numbers))}"
            f":{getattr(v.aval, 'dtype', v.aval)!r}{getattr(v.aval, 'shape', '')}"
            for v in variables
        )

    lines = [_describe(getattr(closed, "consts", ()), seen), names(jaxpr.constvars), names(jaxpr.invars)]
    for equation in jaxpr.eqns:
        params = _describe(sorted(equation.params.items()), seen)
        lines.append(f"{equation.primitive.name}{params}{names(equation.invars)} -> {names(equation.outvars)}")
    return _digest("\n".join([*lines, names(jaxpr.outvars)]).encode())


def _describe_array(value: Any) -> str:
    if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.extended):
        return repr(value.dtype)  # such as random keys, which are never translated
    array = np.asarray(value)
    return f"{array.dtype.str}{array.shape}{_digest(array.tobytes())}"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
