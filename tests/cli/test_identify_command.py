import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from helpers.step_tests import respond, steps

import jaxmpc as jm
from jaxmpc.cli.main import main
from jaxmpc.cli.process import Process
from jaxmpc.cli.stored import StoredProcess

RELEASED = Path(__file__).parent.parent / "released" / "files" / "32123cb"
TITLE = "T'\"\"\"); print('ran') #{model} $x^\\"
LAG = """\
import jaxmpc as jm
from helpers.common import lag
model = lag(a=0.8, b=0.4)
design = jm.augment(model, outputs=["x"])
controller = jm.Controller(jm.EKF(design, 0.01), jm.SuccessiveLinearMPC(design, 4, 2))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    threshold = jax.config.jax_persistent_cache_min_compile_time_secs
    yield tmp_path
    jax.config.update("jax_persistent_cache_min_compile_time_secs", threshold)


def identified(denominator=(6, 1), output="T", *flags):
    rng = np.random.default_rng(0)
    u = steps(rng, 200, 25)
    y = 300 + respond([2 if denominator[-1] else 0.1], denominator, 2.5, u) + 0.02 * rng.normal(size=200)
    pd.DataFrame({"time": np.arange(200), "valve": 50 + u, output: y}).to_csv("test.csv", index=False)
    return main(["identify", "test.csv", "--inputs", "valve", "--outputs", output, "--out", "out", *flags])


def test_writes_a_short_process_file_in_which_titles_stay_text(capsys):
    assert identified((6, 1), TITLE, "--json") == 0
    printed, process = json.loads(capsys.readouterr().out), Process("out/process.py")
    assert capsys.readouterr().out == "" and process.model.outputs == (TITLE,)
    assert printed == json.loads(Path("out/fit.json").read_text()) and all(
        Path(f).stat().st_size for f in printed["files"]
    )
    assert process.model.params["delay"][0, 0] == pytest.approx(printed["values"]["delay[0,0]"], rel=1e-3)
    assert len(Path("out/process.py").read_text().splitlines()) < 55

    Path("out/process.py").write_text("# my edits")
    assert identified() == 0 and Path("out/process-1.py").read_text() == "# my edits"
    plants = StoredProcess("out/process.py", Path("out/fit.json"), None, None).plants(0, 4000, 0)
    error = json.loads(Path("out/fit.json").read_text())["standard_errors"]["delay[0,0]"]
    assert np.std(plants.params["delay"]) == pytest.approx(error, rel=0.06)


@pytest.mark.slow
def test_three_commands_lead_to_a_tuned_controller_and_its_study(capsys):
    assert identified() == 0
    assert main(["tune", "out/process.py", "--out", "out", "-n", "32", "--steps", "5"]) == 0
    capsys.readouterr()
    stored = ["--fit", "out/fit.json", "--tuning", "out/tuning.json"]
    assert main(["study", "out/process.py", *stored, "-n", "32", "--out", "out"]) == 0
    runs = pd.read_csv("out/runs.csv")
    assert set(runs["controller"]) == {"controller", "controller, tuned"} and runs["ok"].all()


@pytest.mark.slow
def test_the_controller_of_an_integrator_removes_the_offset_on_the_fast_path():
    assert identified((1, 0)) == 0
    process = Process("out/process.py")
    study = jm.monte_carlo(process.controllers["controller"], process.plants(0, 32, 0), process.scenario)
    assert study.backend == "lanes" and study.ok.all()
    assert np.max(study.to_pandas()["offset[T]"]) < 0.05 * process.model.y_scale[0]


def test_a_process_takes_the_fit_and_the_tuning_of_the_release():
    Path("lag.py").write_text(LAG)
    process = StoredProcess("lag.py", RELEASED / "command-fit.json", RELEASED / "tuning.json", None, compare=True)
    before, after = process.controllers.values()
    for model in (process.model, before.estimator.model, after.planner.model):
        assert model.params["a"] == pytest.approx(0.7027081511769421)
    assert (before.planner.move_weight[0], after.planner.move_weight[0]) == pytest.approx((0.1, 0.11538393116458356))
    drawn = process.plants(0, 4000, 0).params
    assert np.corrcoef(drawn["a"], drawn["b"])[0, 1] == pytest.approx(-9.9017e-07 / (8.7813e-4 * 1.25988e-3), abs=0.02)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[1, 2", "is not a fit.json"),
        ((RELEASED / "tuning.json").read_text(), "is not a fit.json"),
        ('{"format": 2, "values": {}, "covariance": []}', "Upgrade"),
        ('{"format": 1, "values": {"k": 1}, "covariance": [[1]]}', "no parameter 'k'"),
        ('{"format": 1, "values": {"a": 1}, "covariance": [[1]], "signals": {"inputs": ["v"]}}', "for the inputs 'v'"),
    ],
)
def test_a_fit_that_does_not_belong_is_refused(text, message):
    Path("lag.py").write_text(LAG)
    Path("fit.json").write_text(text)
    with pytest.raises(ValueError, match=message):
        StoredProcess("lag.py", Path("fit.json"), None, None)


def test_messages_name_flags(capsys):
    pd.DataFrame({"time": range(30), "u": 1, "y": range(30)}).to_csv("test.csv", index=False)
    assert main(["identify", "test.csv", "--inputs", "u", "--outputs", "y"]) == 1
    assert "as --u0" in capsys.readouterr().err
