"""What a release stored opens, whole, in this one."""

import json
import runpy
import shutil
from pathlib import Path

import diffrax
import jax
import numpy as np
import pytest
from released import subjects

import jaxmpc as jm
from jaxmpc.cli.main import main

FILES = Path(__file__).parent / "files" / "32123cb"


@pytest.mark.parametrize("name", subjects.CONTROLLERS)
def test_a_controller_carries_on_from_its_stored_state(name):
    build, y, setpoint = subjects.CONTROLLERS[name]
    controller, expected = build(), json.loads((FILES / "next-steps.json").read_text())[name]
    u, _, info = controller.step(controller.load_state(FILES / f"state-{name}.npz"), y, setpoint)
    assert info.ok
    # The integrator's tolerance, as a release may choose another default one.
    np.testing.assert_allclose(u, expected["u"], rtol=1e-4)
    np.testing.assert_allclose(info.estimate, expected["estimate"], rtol=1e-4, atol=1e-9)


def test_a_stored_state_is_still_refused_by_another_controller():
    with pytest.raises(ValueError, match="move_weight"):
        subjects.tank_controller().replace(move_weight=2.0).load_state(FILES / "state-tank.npz")


def tank_with(**changes):
    """The stored tank's controller on a model with other equations or another integrator."""
    options = {"dt": 0.5, "params": {"valve": 1.0}, "states": ["h"], "inputs": ["q"], "x0": 1, "u0": 1}
    power = changes.pop("power", 0.5)
    tank = jm.Model(lambda x, u, d, p: u - p["valve"] * x**power, **options, **changes)
    design = jm.augment(tank, inputs=["q"])
    planner = jm.SuccessiveLinearMPC(design, 6, 3, y_max=1.45, **subjects.LIMITS)
    return tank, jm.Controller(jm.EKF(design, 0.01, 0.01), planner)


@pytest.mark.slow
def test_another_integrator_is_accepted_and_other_equations_are_not(tmp_path):
    def resume(tank, controller):
        folder = shutil.copytree(FILES / "checkpoint", tmp_path / "checkpoint", dirs_exist_ok=True)
        jm.monte_carlo(controller, jm.perturb(tank, jax.random.key(0), 12), subjects.SCENARIO, checkpoint=folder)

    tank, controller = tank_with(solver=diffrax.Bosh3(), substeps=4)
    assert controller.load_state(FILES / "state-tank.npz").started
    with pytest.warns(UserWarning, match="differ slightly"):
        resume(tank, controller)
    tank, controller = tank_with(power=0.7)
    with pytest.raises(ValueError, match="its equations"):
        controller.load_state(FILES / "state-tank.npz")
    with pytest.raises(ValueError, match="other results"):
        resume(tank, controller)


def test_a_checkpoint_is_read_and_not_computed_again(tmp_path):
    folder = shutil.copytree(FILES / "checkpoint", tmp_path / "checkpoint")
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    study = subjects.study(folder)
    stored = np.concatenate([np.load(path)["0.metrics.iae"] for path in sorted(folder.glob("runs-*.npz"))])
    np.testing.assert_array_equal(study.metrics["iae"], stored)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before


def test_a_checkpoint_takes_plants_that_are_rounded_otherwise_and_no_others(tmp_path):
    def resume(plants):
        return jm.monte_carlo(subjects.tank_controller(), plants, subjects.SCENARIO, checkpoint=folder)

    folder = shutil.copytree(FILES / "checkpoint", tmp_path / "checkpoint")
    plants = jm.perturb(subjects.TANK, jax.random.key(0), 12)
    with pytest.warns(UserWarning, match="their plants.*taken for rounding"):
        study = resume(plants.with_params({"valve": plants.params["valve"] * (1 + 1e-15)}))
    stored = np.concatenate([np.load(path)["0.metrics.iae"] for path in sorted(folder.glob("runs-*.npz"))])
    np.testing.assert_array_equal(study.metrics["iae"], stored)
    with pytest.raises(ValueError, match="other plants"):
        resume(jm.perturb(subjects.TANK, jax.random.key(1), 12))


def test_tuned_values_load(tmp_path):
    subjects.write_inputs_of_commands(tmp_path)
    controller = jm.load_tuning(FILES / "tuning.json", runpy.run_path(str(tmp_path / "lag.py"))["controller"])
    stored = json.loads((FILES / "tuning.json").read_text())["settings"]
    assert set(stored) == {"process_cov", "move_weight"}
    for name, entry in stored.items():
        np.testing.assert_array_equal(controller.settings()[name].value, entry["value"])


def assert_holds_the_same_fields(now, before, where="the document"):
    if isinstance(before, dict):
        for key, value in before.items():
            assert key in now, f"{where} has lost {key!r}"
            assert_holds_the_same_fields(now[key], value, key)
    elif isinstance(before, list):
        assert len(now) >= len(before), where
        for item, old in zip(now, before, strict=False):
            assert_holds_the_same_fields(item, old, where)
    else:
        assert before is None or type(now) is type(before), where


@pytest.mark.parametrize("command", subjects.COMMANDS)
def test_a_commands_json_keeps_its_fields(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    subjects.write_inputs_of_commands(tmp_path)
    assert main(subjects.COMMANDS[command]) == 0
    now, before = json.loads(capsys.readouterr().out), json.loads((FILES / f"command-{command}.json").read_text())
    assert now["format"] == before["format"] == 1
    assert_holds_the_same_fields(now, before)
