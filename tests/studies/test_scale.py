"""Studies that outgrow one sitting, one device or one process."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers.common import INPUT_LIMITS, lag

import jaxmpc as jm
from jaxmpc.compiler.programs import use_backend
from jaxmpc.examples import headbox
from jaxmpc.studies.experiment import Experiment

HERE = Path(__file__).parent
ENVIRONMENT = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (HERE, *HERE.parents[:2])))}
MODEL = lag(a=0.8, b=0.4)
DESIGN = jm.augment(MODEL, outputs=["x"])
CONTROLLER = jm.Controller(jm.EKF(DESIGN, 0.01), jm.SuccessiveLinearMPC(DESIGN, 4, 2, move_weight=3.0))
PLANTS, NOISY = jm.perturb(MODEL, jax.random.key(0), 101), jm.Scenario(30, 1.0, measurement_noise=0.1)


def results(devices):
    found = {}
    for backend in ("lanes", "xla"):
        with use_backend(backend):
            found[backend] = jm.monte_carlo(CONTROLLER, PLANTS, NOISY, devices=devices)["iae"]
    tuned = jm.tune(CONTROLLER, PLANTS.member(slice(20)), NOISY, steps=4, devices=devices)
    return found | {"tuned": list(tuned.values.values())}


def launch(*arguments):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.Popen(command, env=ENVIRONMENT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)


@pytest.mark.parametrize("processes", [1, 2], ids=["three devices", "two processes on loopback"])
@pytest.mark.slow
def test_sharding_changes_no_result(processes, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    files = [tmp_path / f"{k}.npz" for k in range(processes)]
    workers = [
        launch(HERE / "sharded_study.py", file, *((port, k) if processes > 1 else ())) for k, file in enumerate(files)
    ]
    try:
        expected = results(None)
        for worker, file in zip(workers, files, strict=True):
            output = worker.communicate(timeout=600)[0]
            assert worker.returncode == 0, output
            found = np.load(file)
            assert found["devices"] == 2 + processes
            for name, values in expected.items():
                np.testing.assert_array_equal(found[name], values, err_msg=name)
    finally:
        for worker in workers:
            worker.kill()


def long_study(**options):
    return jm.monte_carlo(CONTROLLER, MODEL, NOISY, n=60_000, **options)


@pytest.mark.slow
def test_a_killed_study_resumes_with_identical_results(tmp_path, monkeypatch):
    worker = launch(
        "-c", f"import conftest, test_scale; test_scale.long_study(checkpoint={str(tmp_path)!r}, chunk_size=4)"
    )
    while not any(tmp_path.glob("runs-*.npz")):
        assert worker.poll() is None, worker.communicate()[0]
        time.sleep(0.05)
    worker.kill()
    assert worker.wait() == -signal.SIGKILL
    saved = max(int(file.stem.split("-")[2]) for file in tmp_path.glob("runs-*.npz"))

    asked, batch = [], Experiment.batch
    monkeypatch.setattr(Experiment, "batch", lambda self, runs: asked.append(runs) or batch(self, runs))
    resumed = long_study(checkpoint=tmp_path)
    assert min(rows.start for rows in asked if isinstance(rows, slice) and rows.stop > 1) == saved
    pd.testing.assert_frame_equal(resumed.to_pandas(), long_study().to_pandas(), check_exact=True)


def test_a_checkpoint_survives_damage_and_refuses_another_study(tmp_path):
    def study(controller=CONTROLLER, plants=PLANTS):
        return jm.monte_carlo(controller, plants, NOISY, checkpoint=tmp_path, chunk_size=40).to_pandas()

    whole, last = study(), max(tmp_path.glob("runs-*.npz"))
    last.write_bytes(last.read_bytes()[:300])
    pd.testing.assert_frame_equal(study(), whole, check_exact=True)
    with pytest.raises(ValueError, match="other u_max"):
        study(CONTROLLER.replace(u_max=1e3))
    with pytest.raises(ValueError, match="other plants"):
        study(plants=jm.perturb(MODEL, jax.random.key(1), 101))
    with pytest.raises(ValueError, match="other results"):
        study(jm.Controller(CONTROLLER.estimator, jm.SuccessiveLinearMPC(DESIGN, 4, 1, move_weight=3.0)))
    pd.testing.assert_frame_equal(study(), whole, check_exact=True)


def test_a_checkpoint_tells_rounding_from_the_edit_of_one_plant(tmp_path):
    def study(a, scenario=NOISY):
        plants = PLANTS.with_params({"a": a, "b": PLANTS.params["b"]})
        return jm.monte_carlo(CONTROLLER, plants, scenario, checkpoint=tmp_path)["iae"]

    a = np.asarray(PLANTS.params["a"])
    stored = study(a)
    rounded = jm.Scenario(30, np.nextafter(1.0, 0), measurement_noise=0.1)
    np.testing.assert_array_equal(study(np.nextafter(a, 9), rounded), stored)
    # Runs 1 to 3 are not among those that are computed again.
    edited, swapped = a * (1 + 1e-9 * (np.arange(101) == 1)), a[np.r_[0, 3, 2, 1, 4:101]]
    for other in (edited, swapped, np.where(np.arange(101) == 1, -a, a)):
        with pytest.raises(ValueError, match=r"other plants\."):
            study(other)


def test_what_cannot_fit_is_refused_at_once():
    with pytest.raises(MemoryError, match=r"plants would take [\d,.]+ GB.*smaller populations"):
        jm.perturb(MODEL, jax.random.key(0), 10**13)
    with pytest.raises(
        MemoryError, match=r"trajectories of 2,000,000,000 runs would take [\d,.]+ GB.*only the metrics"
    ):
        jm.monte_carlo(CONTROLLER, MODEL, NOISY, n=2 * 10**9, keep_runs=True)


@pytest.mark.slow
def test_the_study_and_its_gradient_lower_for_cuda():
    controller = headbox.controllers["three disturbances"].replace(**INPUT_LIMITS)

    def cost(move_weight, key):
        study = jm.monte_carlo(
            controller.replace(move_weight=move_weight), headbox.plants(key, 64), headbox.tuning_scenario
        )
        return jnp.mean(study["ise"])

    exported = jax.export.export(jax.jit(jax.value_and_grad(cost)), platforms=["cuda"])(0.2, jax.random.key(0))
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",) and "stablehlo.while" in text
    assert "lapack" not in text and "callback" not in text
