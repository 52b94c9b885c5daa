"""Run a pure function of pytrees as fast as its arguments allow: on the lane compiler if it can, on XLA otherwise."""

import collections
import contextlib
import functools
import os
import platform
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.extend.core import ClosedJaxpr
from jax.interpreters import partial_eval
from jaxtyping import PyTree

from jaxmpc.compiler.checking import CheckedKernel
from jaxmpc.compiler.lanes import Kernel, Unsupported, equations, native_width
from jaxmpc.support.pytrees import is_traced

P = ParamSpec("P")
T = TypeVar("T")
Backend = Literal["auto", "lanes", "xla", "check"]

_ARRAYS = (np.ndarray, jax.Array, np.number, np.bool_, float)
_MOST_PROGRAMS = 256
_programs: collections.OrderedDict[Any, "Program"] = collections.OrderedDict()
_backends: list[str] = []
_identity = jax.jit(lambda arrays: arrays)


@contextlib.contextmanager
def use_backend(backend: Backend) -> Iterator[None]:
    """Insist on one backend, in place of the environment variable JAXMPC_BACKEND."""
    _backends.append(backend)
    try:
        yield
    finally:
        _backends.pop()


def chosen_backend() -> str:
    backend = _backends[-1] if _backends else os.environ.get("JAXMPC_BACKEND", "auto")
    if backend not in ("auto", "lanes", "xla", "check"):
        raise ValueError(f"JAXMPC_BACKEND is {backend!r}; choose 'auto', 'lanes', 'xla' or 'check'.")
    return "xla" if backend == "auto" and _reason_for_xla() else backend


def _reason_for_xla() -> str | None:
    """Why no kernel is built unless one is asked for."""
    if jax.config.jax_disable_jit or jax.config.jax_debug_nans:  # pyright: ignore[reportAttributeAccessIssue]
        return "one of JAX's debugging options is on"
    if jax.default_backend() != "cpu":
        return "JAX has an accelerator"
    if sys.platform != "linux" or platform.machine() not in ("x86_64", "aarch64") or sys.maxsize < 2**32:
        return "kernels are untested on this platform; JAXMPC_BACKEND=check tries them"
    return None


class Program:
    """A function traced once for one structure of arguments. Its methods take the array leaves alone."""

    def __init__(self, function: Callable[..., Any], structure: Any, signature: tuple[Any, ...]) -> None:
        self._avals = [jax.ShapeDtypeStruct(*entry) for entry in signature if isinstance(entry, tuple)]
        self._kernels: dict[Any, Kernel | str] = {}
        self._mapped: dict[Any, Any] = {}
        self._lock = threading.Lock()
        self._x64 = jax.config.values["jax_enable_x64"]
        self.results: Any = None  # their pytree structure, once traced
        if any(aval.dtype == np.float32 for aval in self._avals):
            _warn_of_float32()

        def on_leaves(*arrays: Any) -> list[Any]:
            remaining = iter(arrays)
            leaves = [next(remaining) if isinstance(entry, tuple) else entry.value for entry in signature]
            results, self.results = jax.tree.flatten(function(*structure.unflatten(leaves)))
            return results

        on_leaves.__name__ = self._name = getattr(function, "__name__", "program")
        self.jitted = jax.jit(on_leaves)

    @functools.cached_property
    def jaxpr(self) -> Any:
        with jax.enable_x64(self._x64):  # as when it was looked up, however much later this is
            return self.jitted.trace(*self._avals).jaxpr

    @functools.cached_property
    def captures_tracers(self) -> bool:
        """Whether the function closes over traced values, which JAX turns into further arguments."""
        return len(self.jaxpr.in_avals) != len(self._avals) or is_traced(self.jaxpr.consts)

    @functools.cached_property
    def is_heavy(self) -> bool:
        """Whether it has matrix products large enough for BLAS to matter."""
        products: Any = (e for e in equations(self.jaxpr) if e.primitive.name == "dot_general")
        return any(min(variable.aval.size for variable in (*e.invars, *e.outvars)) >= 400 for e in products)

    def kernel(self, batched: Sequence[bool] | None = None) -> Kernel | CheckedKernel | str:
        """The kernel for one problem or for a batch, or the reason why there is none."""
        backend, key = chosen_backend(), batched and tuple(batched)
        if backend == "xla":
            return _reason_for_xla() or "XLA was chosen"
        with self._lock:
            if key not in self._kernels:
                self._kernels[key] = self._build(batched, insist=backend == "lanes")
        kernel = self._kernels[key]
        if isinstance(kernel, str):
            if backend == "lanes":
                raise Unsupported(kernel)
            return kernel
        return CheckedKernel(kernel, self._on_xla, self._result_name) if backend == "check" else kernel

    def _build(self, batched: Sequence[bool] | None, insist: bool) -> Kernel | str:
        if self.captures_tracers:  # this traces, and an error in the function itself is not the compiler's
            return "the lane compiler declined, as it closes over a traced value"
        try:
            width = 1 if batched is None else native_width()
            return Kernel(_pruned(self.jaxpr), batched or [False] * len(self._avals), width)
        except Unsupported as reason:
            return f"the lane compiler declined, as {reason}"
        except Exception as fault:
            if insist or isinstance(fault, Warning):  # a warning that the user has made an error
                raise
            reason = f"the lane compiler failed with {type(fault).__name__}: {str(fault)[:300]}"
        warnings.warn(
            f"`{self._name}` runs on XLA, which is slower, as {reason}. Please report this; "
            "JAXMPC_BACKEND=lanes shows the traceback.",
            RuntimeWarning,
            stacklevel=2,
        )
        return reason

    @functools.cached_property
    def _executable(self) -> Any:
        """Unlike `jitted`, it is not traced by a surrounding jit."""
        return self.jitted.lower(*self._avals).compile()

    def _on_xla(self, arrays: Sequence[Any]) -> list[np.ndarray]:
        with self._lock:
            executable = self._executable
        exact = (np.asarray(array, aval.dtype) for array, aval in zip(arrays, self._avals, strict=True))
        return [np.asarray(result) for result in executable(*exact)]

    def _result_name(self, index: int) -> str:
        paths = jax.tree.leaves_with_path(self.results.unflatten(range(self.results.num_leaves)))
        return f"{self._name}(...){jax.tree_util.keystr(paths[index][0])}"

    def call_one(self, arrays: Sequence[Any]) -> Any:
        kernel = "traced" if any(isinstance(array, Tracer) for array in arrays) else self.kernel()
        results = self.jitted(*arrays) if isinstance(kernel, str) else kernel.call_one(arrays)
        return self.results.unflatten(results)

    def mapped(self, batched: Sequence[bool], block: int | None = None) -> Any:
        """XLA's version of a batch: `block` problems at a time, or all at once."""
        key = (tuple(batched), block)
        if key not in self._mapped:

            def over_batch(*arrays: Any) -> list[Any]:
                def one(own: list[Any]) -> list[Any]:
                    remaining = iter(own)
                    return self.jitted(*(next(remaining) if b else a for a, b in zip(arrays, batched, strict=True)))

                varying = [array for array, varies in zip(arrays, batched, strict=True) if varies]
                if block is None:
                    return jax.vmap(one)(varying)
                return jax.lax.map(one, varying, batch_size=block if block > 1 else None)

            self._mapped[key] = jax.jit(over_batch)
        return self._mapped[key]


class _Static:
    """A leaf that is not an array, and so is part of the program."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return hash(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Static) and type(other.value) is type(self.value) and other.value == self.value


def find_program(
    function: Callable[..., Any], arguments: tuple[Any, ...], batched: Sequence[bool] | None = None
) -> tuple[Program, list[Any]]:
    """The program for these arguments, and their array leaves. `batched` marks the leaves with a leading axis."""
    leaves, structure = jax.tree.flatten(arguments)
    arrays, signature, x64 = [], [], jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]
    for k, leaf in enumerate(leaves):
        if isinstance(leaf, _ARRAYS):
            array = np.float64(leaf) if type(leaf) is float else leaf
            arrays.append(array)
            dtype = array.dtype if x64 else jax.dtypes.canonicalize_dtype(array.dtype)  # pyright: ignore
            signature.append((array.shape[1:] if batched and batched[k] else array.shape, dtype))  # pyright: ignore
        else:
            signature.append(_Static(leaf))
    key = (function, structure, tuple(signature), x64)
    program = _programs.get(key)
    if program is None:
        program = _programs[key] = Program(function, structure, key[2])
        if len(_programs) > _MOST_PROGRAMS:
            _programs.popitem(last=False)
    return program, arrays


def is_array(leaf: Any) -> bool:
    return isinstance(leaf, _ARRAYS)


def compiled(function: Callable[P, T]) -> Callable[P, T]:
    """Like `equinox.filter_jit` on positional arguments, but the results of concrete arguments may be NumPy's."""

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        program, arrays = find_program(function, arguments)
        return program.call_one(arrays)

    return call  # pyright: ignore[reportReturnType]


def to_jax(tree: PyTree, often: bool = False) -> PyTree:
    """NumPy leaves as JAX arrays. For shapes that come `often` the move is compiled, and five times quicker."""
    leaves, structure = jax.tree.flatten(tree)
    if is_traced(leaves):
        return structure.unflatten(jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf for leaf in leaves)
    arrays = [leaf for leaf in leaves if isinstance(leaf, np.ndarray)]
    moved = iter(_identity(arrays) if often else jax.device_put(arrays))
    return structure.unflatten(next(moved) if isinstance(leaf, np.ndarray) else leaf for leaf in leaves)


def _pruned(closed: Any) -> Any:
    """The jaxpr without the equations that no result needs."""
    if hasattr(partial_eval, "lower_jaxpr2") and closed.jaxpr.is_high:  # newer JAX has operations made of others
        closed = partial_eval.lower_jaxpr2(closed)  # pyright: ignore[reportAttributeAccessIssue]
    jaxpr, _ = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.jaxpr.outvars), instantiate=True)
    return ClosedJaxpr(jaxpr, closed.consts)


@functools.cache
def _warn_of_float32() -> None:
    if not jax.config.jax_enable_x64:  # pyright: ignore[reportAttributeAccessIssue]
        warnings.warn(
            "jaxmpc is computing in float32, which is good to about four digits here. For float64, call "
            'jax.config.update("jax_enable_x64", True) before building a model.',
            stacklevel=5,
        )
