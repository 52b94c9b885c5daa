"""A controller's state as a file: a NumPy archive without pickles, with a description of whose state it is."""

import dataclasses
import hashlib
import io
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxmpc.loop.law import AbstractControlLaw
from jaxmpc.loop.online.readings import read_arguments
from jaxmpc.loop.online.runner import Runner, concrete_runner
from jaxmpc.support.files import write_atomically

FORMAT = 1
_KIND = "jaxmpc controller state"


def save_state(controller: AbstractControlLaw, state: Any, path: str | os.PathLike[str]) -> None:
    runner = concrete_runner(controller, "saved")
    runner.check(state)
    leaves, first = jax.tree.leaves(state), jax.tree.leaves(runner.first_state)
    arrays = {f"state{k}": np.asarray(a, like.dtype) for k, (a, like) in enumerate(zip(leaves, first, strict=True))}
    if not all(np.all(np.isfinite(array)) for array in arrays.values()):
        raise ValueError(f"`state` holds a value that is not finite, so {path} was left as it was.")
    header = json.dumps({"kind": _KIND, "format": FORMAT, **_fingerprint(controller, runner)})
    arrays["header"] = np.frombuffer(header.encode(), np.uint8)
    archive = io.BytesIO()
    np.savez(archive, digest=_digest(arrays), **arrays)  # pyright: ignore[reportArgumentType]
    write_atomically(Path(path), archive.getvalue())


def load_state(controller: AbstractControlLaw, path: str | os.PathLike[str], allow_changes: bool) -> Any:
    runner = concrete_runner(controller, "loaded")
    header, arrays = _read(Path(path))
    own = _fingerprint(controller, runner)
    for what, value in own["structure"].items():
        if header["structure"].get(what) != value:
            raise ValueError(
                f"{path} is the state of a different controller: it has {what} {header['structure'].get(what)}, "
                f"and this one has {value}. Start from controller.init()."
            )
    if not allow_changes:
        changed = [name for name in own["numbers"] | header["numbers"] if not _same(own, header, name)]
        if changed:
            names = ", ".join(name for name in changed if name != "behaviour") or "its equations or options"
            raise ValueError(
                f"{path} is the state of a different controller: this one differs in {names}. "
                "If it is meant to carry on from that state, pass allow_changes=True."
            )
    structure = jax.tree.structure(runner.first_state)
    return structure.unflatten(arrays[f"state{k}"] for k in range(structure.num_leaves))


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    content = path.read_bytes()
    damaged = ValueError(
        f"{path} is damaged, or is not a file from save_state. Use an earlier copy, or start from controller.init()."
    )
    try:
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            arrays = dict(archive)
        header = json.loads(arrays["header"].tobytes())
        kind, version, digest = header["kind"], header["format"], arrays.pop("digest", None)
    except Exception:  # zipfile, NumPy and json have many ways to refuse
        raise damaged from None
    if kind == _KIND and version != FORMAT:
        raise ValueError(f"{path} has format {version}, but this jaxmpc reads format {FORMAT}. Upgrade jaxmpc.")
    if kind != _KIND or digest is None or not np.array_equal(digest, _digest(arrays)):
        raise damaged
    return header, arrays


def _digest(arrays: dict[str, np.ndarray]) -> np.ndarray:
    digest = hashlib.sha256()
    for name, array in sorted(arrays.items()):
        digest.update(f"{name}{array.dtype.str}{array.shape}".encode() + array.tobytes())
    return np.frombuffer(digest.digest(), np.uint8)


def _fingerprint(controller: AbstractControlLaw, runner: Runner) -> dict[str, Any]:
    """What a state cannot outlive, and the numbers that may change under it."""
    if runner.fingerprint is None:
        model, leaves = controller.model, jax.tree.leaves(runner.first_state)
        structure = {
            "the estimator": type(controller.estimator).__name__,
            "the planner": type(controller.planner).__name__,
            **{what: getattr(model, what) for what in ("states", "inputs", "outputs", "disturbances", "dt")},
            "the measurements": controller.estimator.measured + model.measured_disturbances,
            "the horizon": controller.planner.horizon,
            "the precision": model.x0.dtype.name,
            "state arrays of the shapes": [leaf.shape for leaf in leaves],
        }
        numbers: dict[str, Any] = {name: one.value for name, one in controller.settings().items()}
        for part in (controller.estimator, controller.planner):
            process = part.model.process
            for field in dataclasses.fields(process):
                arrays = [
                    a for a in jax.tree.leaves(getattr(process, field.name)) if isinstance(a, jax.Array | np.ndarray)
                ]
                name = f"the model's {field.name}"
                numbers[name] = [*numbers.get(name, []), *arrays]
        numbers["behaviour"] = _behaviour(controller, runner)
        flat = {name: [x for a in jax.tree.leaves(v) for x in np.ravel(a).tolist()] for name, v in numbers.items()}
        runner.fingerprint = json.loads(json.dumps({"structure": structure, "numbers": flat}))
    return runner.fingerprint


def _behaviour(controller: AbstractControlLaw, runner: Runner) -> list[np.ndarray]:
    """A few steps without measurements. They tell functions apart, whose names and source may change harmlessly."""
    model, state, seen = controller.model, runner.first_state, []
    nudge = 0.05 * np.asarray(model.u_scale) * (1 + np.arange(len(model.inputs)) / 7)
    for _ in range(4):
        readings = read_arguments(
            controller.estimator, controller.planner, {}, None, None, np.asarray(model.u0) + nudge
        )
        u, state, info = runner.step(state, runner.reader.flatten(readings))
        seen += [u, info.estimate, info.predicted_outputs[-1]]
    return seen


def _same(own: dict[str, Any], saved: dict[str, Any], name: str) -> bool:
    """But for rounding, which differs between machines."""
    a, b = (np.array(side["numbers"].get(name, ()), float) for side in (own, saved))
    eps = float(np.finfo(own["structure"]["the precision"]).eps)
    rtol = eps ** (0.35 if name == "behaviour" else 0.7)
    atol = rtol * 1e-2 * np.max(np.abs(a), initial=0, where=np.isfinite(a)) if name == "behaviour" else 0
    return a.shape == b.shape and bool(np.allclose(a, b, rtol, atol, equal_nan=True))
