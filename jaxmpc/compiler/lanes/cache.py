"""Translations are kept beside XLA's programs, under a digest of all that they depend on."""

import contextlib
import enum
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

from jaxmpc.compiler.folders import claim, is_trusted, trim
from jaxmpc.compiler.lanes.native import host
from jaxmpc.compiler.lanes.parameters import known_parameters

_MOST_BYTES = 512 << 20
_PLAIN = (bool, int, float, str, type(None), enum.Enum)
# Read on import, as the files may be replaced while a process that runs the old ones is still at work.
_SOURCE = [hashlib.sha256(path.read_bytes()).hexdigest() for path in sorted(Path(__file__).parent.glob("*.py*"))]


class Translation(NamedTuple):
    """Arrays only, so that reading one never unpickles."""

    native: np.ndarray  # the bytes of an object file
    slots: np.ndarray
    instructions: np.ndarray
    constant_slots: np.ndarray
    constants: np.ndarray  # the words of those slots
    tables: np.ndarray


def cached(translate: Callable[[], Translation], jaxpr: Any, options: tuple[Any, ...]) -> Translation:
    """`translate()`, or what it gave before if JAX's compilation cache is on, local and private."""
    config = jax.config.values
    root = str(config["jax_compilation_cache_dir"] or "")
    if not (_SOURCE and root and config["jax_enable_compilation_cache"]) or "://" in root:
        return translate()
    folder = Path(root, "jaxmpc-kernels")
    if not (claim(folder.parent) and claim(folder)):
        return translate()
    compiler = (_SOURCE, jax.__version__, np.__version__, llvmlite.__version__, host())
    path = folder / _digest(f"{compiler}{options}{_describe(jaxpr, {})}".encode())
    translation = _read(path)
    if translation is None:
        _write(path, translation := translate())
        limit = config["jax_compilation_cache_max_size"]
        trim(folder, r"[0-9a-f]{64}|tmp\w{8}", _MOST_BYTES if limit < 0 else limit)
    return translation


def _read(path: Path) -> Translation | None:
    with contextlib.suppress(OSError), path.open("rb") as file:
        seal, content = file.read(32), file.read()
        if is_trusted(os.fstat(file.fileno())) and seal == _seal(path, content):
            with contextlib.suppress(OSError):
                os.utime(path)
            stream = io.BytesIO(content)
            return Translation(*(np.load(stream) for _ in Translation._fields))
    return None


def _write(path: Path, translation: Translation) -> None:
    stream = io.BytesIO()
    for array in translation:
        np.save(stream, array)
    with contextlib.suppress(OSError):  # a cache that cannot be written only costs time
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(_seal(path, stream.getvalue()) + stream.getvalue())
        os.replace(file.name, path)


def _seal(path: Path, content: bytes) -> bytes:
    """Neither a damaged file nor one under another's name must ever be run."""
    return hashlib.sha256(path.name.encode() + content).digest()


def _describe(value: Any, seen: dict[int, str]) -> str:
    """Text that differs whenever a translation could. No `repr` is trusted but that of a plain value."""
    if isinstance(value, _PLAIN):
        return repr(value)
    if hasattr(value, "eqns"):
        if id(value) not in seen:
            seen[id(value)] = _describe_jaxpr(value, seen)
        return seen[id(value)]
    if isinstance(value, tuple | list):
        return f"({','.join(_describe(item, seen) for item in value)})"
    if hasattr(value, "__array__"):
        return _describe_array(value)
    raise TypeError(f"a {type(value).__name__} has no digest")


def _describe_jaxpr(closed: Any, seen: dict[int, str]) -> str:
    jaxpr, numbers = getattr(closed, "jaxpr", closed), {}

    def names(variables: Any) -> str:
        return " ".join(
            f"{_describe_array(v.val) if isinstance(v, Literal) else numbers.setdefault(v, len(numbers))}"
            f":{_type_name(getattr(v.aval, 'dtype', None))}{getattr(v.aval, 'shape', '')}"
            for v in variables
        )

    lines = [_describe(getattr(closed, "consts", ()), seen), names(jaxpr.constvars), names(jaxpr.invars)]
    for equation in jaxpr.eqns:
        params = _describe(sorted(known_parameters(equation).items()), seen)
        lines.append(f"{equation.primitive.name}{params}{names(equation.invars)} -> {names(equation.outvars)}")
    return _digest("\n".join([*lines, names(jaxpr.outvars)]).encode())


def _describe_array(value: Any) -> str:
    if jnp.issubdtype(getattr(value, "dtype", float), jax.dtypes.extended):
        return repr(value.dtype)  # such as random keys, which are never translated
    array = np.asarray(value)
    return f"{array.dtype.str}{array.shape}{_digest(array.tobytes())}"


_type_name = functools.cache(str)  # NumPy is slow to name a dtype


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
