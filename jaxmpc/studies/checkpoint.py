"""A study's finished runs on disk, so that it can resume after it was killed.

The folder has study.json, which says what the study is, and files runs-START-STOP.npz of consecutive runs.
"""

import hashlib
import io
import json
import os
import time
import zipfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxmpc.models.base import parameter_name
from jaxmpc.studies.experiment import Experiment
from jaxmpc.support.files import write_atomically

_KIND, _VERSION = "jaxmpc study", 1
_SECONDS_BETWEEN_WRITES = 1.0


class Checkpoint:
    """Mirrors the leading rows of `results`, a pytree of arrays with a row for each run."""

    def __init__(self, folder: str | os.PathLike[str], experiment: Experiment, results: PyTree) -> None:
        self._folder = Path(folder)
        self._arrays = {parameter_name(path): leaf for path, leaf in jax.tree.leaves_with_path(results)}
        self._written, self._written_at = 0, -np.inf
        self._claim(_describe(experiment))

    def restore(self) -> int:
        """Fill in the runs on disk, up to the first that is absent or damaged; returns how many."""
        while True:
            candidates = sorted(self._folder.glob(f"runs-{self._written:010d}-*.npz"), reverse=True)
            if not any(map(self._read, candidates)):
                return self._written

    def record(self, done: int, last: bool = False) -> None:
        """The first `done` runs are finished."""
        if done > self._written and (last or time.monotonic() - self._written_at >= _SECONDS_BETWEEN_WRITES):
            buffer = io.BytesIO()
            np.savez(
                buffer, allow_pickle=False, **{k: array[self._written : done] for k, array in self._arrays.items()}
            )
            write_atomically(self._folder / f"runs-{self._written:010d}-{done:010d}.npz", buffer.getvalue())
            self._written, self._written_at = done, time.monotonic()

    def refuse(self, what: str) -> ValueError:
        return ValueError(
            f"{self._folder} holds a study with other {what}. Choose a new `checkpoint` folder for this one."
        )

    def _claim(self, description: dict[str, Any]) -> None:
        path = self._folder / "study.json"
        self._folder.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            if any(self._folder.glob("runs-*.npz")):
                raise self.refuse("runs and no study.json")
            write_atomically(
                path, json.dumps({"format": _KIND, "version": _VERSION, "study": description}, indent=2).encode()
            )
        try:
            stored = json.loads(path.read_bytes())
            kind, version, study = stored["format"], stored["version"], dict(stored["study"])
        except (ValueError, KeyError, TypeError):
            raise ValueError(f"{path} is damaged, or is not a study's. Choose a new `checkpoint` folder.") from None
        if (kind, version) != (_KIND, _VERSION):
            raise ValueError(
                f"{path} is {kind!r}, version {version!r}; this jaxmpc reads {_KIND!r}, version {_VERSION}."
            )
        # Only what was stored is compared, so that a release with more settings still resumes an older study.
        if differing := [name for name, value in study.items() if description.get(name) != value]:
            raise self.refuse(", ".join(differing))

    def _read(self, path: Path) -> bool:
        try:
            rows = slice(self._written, int(path.stem.rsplit("-", 1)[1]))
            with np.load(path, allow_pickle=False) as stored:
                for name, array in self._arrays.items():
                    if rows.stop <= rows.start or stored[name].shape != array[rows].shape:
                        return False
                    array[rows] = stored[name]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return False
        self._written = rows.stop
        return True


def _describe(experiment: Experiment) -> dict[str, Any]:
    """The numbers that determine a study. Its functions cannot be compared, so `collect` recomputes some runs."""
    controller, scenario = experiment.controller, experiment.scenario
    parts: dict[str, Any] = {name: setting.value for name, setting in controller.settings().items()}
    for title, model in (("plants", experiment.plants), ("model", controller.model.process)):
        parts[title] = (model.params, model.x0, model.u0, model.d0, model.u_scale, model.y_scale)
    parts |= {f"scenario.{name}": value for name, value in vars(scenario).items()}
    return {"runs": experiment.size, **{name: _digest(part) for name, part in parts.items()}}


def _digest(tree: PyTree) -> str:
    digest = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(tree):
        digest.update(parameter_name(path).encode())
        if isinstance(leaf, jax.Array | np.ndarray):
            digest.update(np.ascontiguousarray(leaf).data)
        elif not callable(leaf):
            digest.update(repr(leaf).encode())
    return digest.hexdigest()[:16]
