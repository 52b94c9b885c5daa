"""Run one function on many problems: in chunks, on every core, with results that depend on neither."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from tqdm.auto import tqdm

from jaxmpc.compiler.backends import has_accelerator
from jaxmpc.compiler.backends import worker_count as worker_count
from jaxmpc.compiler.lanes import native_width
from jaxmpc.compiler.programs import find_program, is_array
from jaxmpc.compiler.sharding import compute_on_hosts, map_on_devices, mesh_of
from jaxmpc.support.pytrees import is_traced

# XLA always gets blocks of one size, so that it compiles once and rounds each problem alike.
_XLA_BLOCK, _XLA_HEAVY_BLOCK, _MOST_ON_ACCELERATOR = 32, 2, 4096
_CHUNK_BYTES = 12 << 20  # of results: enough to outweigh the Python around a chunk, and still within the cache


class Batch:
    """`function(*arguments)` for each row of the leaves that `varying`, a prefix of `arguments`, marks True.

    If these rows are part of a larger piece of work, `among` is the number of rows in that.
    """

    def __init__(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], varying: PyTree[bool], among: int | None = None
    ) -> None:
        self._among = among
        marks = jax.tree.leaves(jax.tree.broadcast(varying, arguments))
        self._program, self._arrays = find_program(function, arguments, marks)
        self._varying = [mark for mark, leaf in zip(marks, jax.tree.leaves(arguments), strict=True) if is_array(leaf)]
        self.traced = is_traced(self._arrays) or self._program.captures_tracers

    @property
    def shapes(self) -> PyTree[jax.ShapeDtypeStruct]:
        """The results of one problem."""
        avals = self._program.out_avals
        return self._program.results.unflatten(avals)

    @property
    def backend(self) -> str:
        """ "lanes", "xla" with the reason, or "traced" while that is open. Asking compiles the kernel."""
        if self.traced:
            return "traced"
        kernel = self._program.kernel(self._varying)
        return f"xla ({kernel})" if isinstance(kernel, str) else "lanes"

    def chunk_size(self, count: int, workers: int) -> int:
        """A size that keeps every worker busy and the progress bar moving."""
        if self.backend != "lanes":
            return self._block(count)
        size = min(_CHUNK_BYTES // max(byte_count(self.shapes), 1), 1024, -(-count // (4 * workers)))
        return max(-(-size // native_width()), 1) * native_width()

    def run(self, wanted: PyTree[bool] = True) -> PyTree:
        """Every row, in the calling thread unless traced. Results that the prefix `wanted` marks False become None."""
        keep = self._kept(wanted)
        return self._as_tree(keep, self._leaves(keep))

    def run_on_all_cores(
        self, workers: int | None = None, devices: Sequence[Any] | None = None, wanted: PyTree[bool] = True
    ) -> PyTree:
        """Every row, shared between threads and, if they are given, between devices."""
        keep, workers = self._kept(wanted), worker_count(workers)
        if self.traced or devices is None:
            return self._as_tree(keep, (self._leaves if self.traced else self._leaves_by_threads)(keep, workers))
        mesh, count = mesh_of(devices), len(self)
        if self.backend == "lanes":
            padded = self._part(np.minimum(np.arange(-(-count // mesh.size) * mesh.size), count - 1))
            results = compute_on_hosts(
                mesh, lambda rows: padded._part(rows)._leaves_by_threads(keep, workers), len(padded)
            )
            return self._as_tree(keep, [result[:count] for result in results])
        return self._as_tree(keep, self._leaves_on_xla(keep, mesh))

    def __len__(self) -> int:
        return next(len(array) for array, varies in zip(self._arrays, self._varying, strict=True) if varies)

    def _kept(self, wanted: PyTree[bool]) -> list[int]:
        return [k for k, mark in enumerate(jax.tree.leaves(jax.tree.broadcast(wanted, self.shapes))) if mark]

    def _as_tree(self, keep: Sequence[int], leaves: Sequence[Any]) -> PyTree:
        found, structure = dict(zip(keep, leaves, strict=True)), self._program.results
        return structure.unflatten(found.get(k) for k in range(structure.num_leaves))

    def _part(self, rows: slice | np.ndarray) -> "Batch":
        part = object.__new__(Batch)
        arrays = [np.asarray(a)[rows] if varies else a for a, varies in zip(self._arrays, self._varying, strict=True)]
        vars(part).update(vars(self), _arrays=arrays, _among=self._among or len(self))
        return part

    def _leaves(self, keep: Sequence[int], workers: int | None = None) -> list[Any]:
        if self.traced:
            everything = self._program.call_traced(self._arrays, self._varying, workers)
            return [everything[k] for k in keep]
        kernel = self._program.kernel(self._varying)
        return self._leaves_on_xla(keep) if isinstance(kernel, str) else kernel.call_many(self._arrays, len(self), keep)

    def _leaves_by_threads(self, keep: Sequence[int], workers: int) -> list[np.ndarray]:
        size = self.chunk_size(len(self), workers)
        chunks = in_chunks(lambda rows: self._part(rows)._leaves(keep), len(self), size, workers, progress=False)
        return [np.concatenate(column) for column in zip(*(leaves for _, leaves in chunks), strict=True)]

    def _leaves_on_xla(self, keep: Sequence[int], mesh: Any = None) -> list[np.ndarray]:
        count, devices, parts = len(self), mesh.size if mesh else 1, []
        each = self._block(count, devices)
        block = each * devices
        # Large matrices keep a core busy by themselves, and alone a problem skips the branches it does not take.
        call = self._program.mapped(self._varying, 1 if each == _XLA_HEAVY_BLOCK else None)
        for start in range(0, count, block):
            arrays = self._part(np.minimum(np.arange(start, start + block), count - 1))._arrays
            results = call(*arrays) if mesh is None else map_on_devices(mesh, call, arrays, self._varying)
            parts.append([np.asarray(results[k])[: count - start] for k in keep])
        return [np.concatenate(column) for column in zip(*parts, strict=True)]

    def _block(self, count: int, devices: int = 1) -> int:
        """How many problems XLA runs at a time on one device."""
        if not has_accelerator():
            return _XLA_HEAVY_BLOCK if self._program.is_heavy else _XLA_BLOCK
        share = math.ceil((self._among or count) / devices)
        even = share / math.ceil(share / _MOST_ON_ACCELERATOR)
        return math.ceil(even / _XLA_BLOCK) * _XLA_BLOCK


def in_chunks(
    compute: Callable[[slice], Any], count: int, size: int, workers: int, progress: bool | None, label: str = "runs"
) -> Iterator[tuple[slice, Any]]:
    """`compute(rows)` for consecutive slices, in order. Threads suffice, as compiled code releases the GIL."""
    chunks = [slice(start, min(start + size, count)) for start in range(0, count, size)]
    x64 = jax.config.jax_enable_x64  # pyright: ignore[reportAttributeAccessIssue]

    def work(rows: slice) -> Any:
        with jax.enable_x64(x64):  # the caller may have set it for its own thread only
            return compute(rows)

    with progress_bar(count, label, progress) as bar, ThreadPoolExecutor(workers) as pool:
        waiting: dict[int, Any] = {}
        try:
            for k, rows in enumerate(chunks):
                # Only a few chunks run ahead, which bounds both memory and the wait after Ctrl-C.
                for ahead in range(k + len(waiting), min(k + 4 * workers, len(chunks))):
                    waiting[ahead] = pool.submit(work, chunks[ahead])
                yield rows, waiting.pop(k).result()
                bar.update(rows.stop - rows.start)
        finally:
            pool.shutdown(cancel_futures=True)


def progress_bar(total: int, label: str, progress: bool | None) -> Any:
    """With `progress` None the bar shows in a terminal or a notebook, once the work has taken a moment."""
    disable = None if progress is None else not progress
    return tqdm(total=total, desc=label, disable=disable, delay=0 if progress else 0.5, leave=False)


def byte_count(shapes: PyTree) -> int:
    return sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(shapes))
