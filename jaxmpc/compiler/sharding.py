"""Share rows between devices, which may belong to several processes. Every process gets every result."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_ROWS, _WHOLE = PartitionSpec("rows"), PartitionSpec()


def mesh_of(devices: Sequence[Any]) -> Mesh:
    if not (isinstance(devices, Sequence) and devices and all(isinstance(d, jax.Device) for d in devices)):
        raise TypeError(f"`devices` must be a list of JAX devices, such as jax.devices(), not {devices!r}.")
    return Mesh(np.array(devices), ("rows",))


def map_on_devices(mesh: Mesh, function: Any, arrays: Sequence[Any], varying: Sequence[bool]) -> list[np.ndarray]:
    """XLA runs `function` on each device's share of the varying arrays."""
    specs = tuple(_ROWS if varies else _WHOLE for varies in varying)
    placed = [
        jax.make_array_from_callback(array.shape, NamedSharding(mesh, spec), array.__getitem__)
        for array, spec in zip(map(np.asarray, arrays), specs, strict=True)
    ]
    return _gather(mesh, _sharded(mesh, function, specs)(*placed))


def compute_on_hosts(mesh: Mesh, compute: Callable[[slice], list[np.ndarray]], count: int) -> list[np.ndarray]:
    """Each process calls `compute` on the rows of its own devices. This is how CPUs keep the lane compiler."""
    sharding = NamedSharding(mesh, _ROWS)
    indices: Any = sharding.addressable_devices_indices_map((count,))
    own = {d: compute(slice(*index[0].indices(count))) for d, index in indices.items()}
    results = []
    for shards in zip(*own.values(), strict=True):
        placed = [jax.device_put(shard, device) for device, shard in zip(own, shards, strict=True)]
        results.append(jax.make_array_from_single_device_arrays((count, *shards[0].shape[1:]), sharding, placed))
    return _gather(mesh, results)


@functools.lru_cache(64)
def _sharded(mesh: Mesh, function: Any, specs: tuple[PartitionSpec, ...]) -> Any:
    # qpax's loops do not pass the check of varying axes.
    return jax.jit(jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=_ROWS, check_vma=False))


@functools.lru_cache(64)
def _replicate(mesh: Mesh) -> Any:
    return jax.jit(lambda array: array, out_shardings=NamedSharding(mesh, _WHOLE))


def _gather(mesh: Mesh, results: Sequence[jax.Array]) -> list[np.ndarray]:
    """One exchange at a time, so that every process makes them in the same order."""
    return [
        np.asarray(result if result.is_fully_addressable else _replicate(mesh)(result).addressable_data(0))
        if result.size
        else np.zeros(result.shape, result.dtype)
        for result in results
    ]
