import json

import jax
import pandas as pd
import pytest

import jaxmpc as jm
from jaxmpc.cli.main import main
from jaxmpc.cli.process import Process

PROCESS = """\
import jaxmpc as jm
from helpers.common import lag
print("loading")
model = lag(a=0.8, b=0.4)
design = jm.augment(model, outputs=["x"])
controllers = {"=cmd|$x^": jm.Controller(jm.EKF(design, 0.01), jm.SuccessiveLinearMPC(design, 4, 2, move_weight=3.0))}
scenario = jm.Scenario(30, 1.0, measurement_noise=0.1)
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my process.py").write_text(PROCESS)
    threshold = jax.config.jax_persistent_cache_min_compile_time_secs
    yield tmp_path
    jax.config.update("jax_persistent_cache_min_compile_time_secs", threshold)


def test_study_of_the_headbox(folder, capsys):
    assert main(["study", "headbox", "-n", "200"]) == 0
    printed, runs = capsys.readouterr().out, pd.read_csv(folder / "jaxmpc-results/headbox/runs.csv")
    assert "one disturbance" in printed and "three disturbances" in printed and "offset[H2]" in printed
    offsets = runs.groupby("controller")["offset[H2]"].median()
    assert len(runs) == 400 and offsets["one disturbance"] > 0.05 > 1e-4 > offsets["three disturbances"]
    assert (folder / "jaxmpc-results/headbox/study.png").read_bytes().startswith(b"\x89PNG")
    assert printed.splitlines()[2].startswith("“three disturbances” tracks N2 best")
    assert "jaxmpc study headbox --plants 200" in (folder / "jaxmpc-results/headbox/report.html").read_text()


def test_a_failed_run_is_told_once_and_after_the_result(folder, capsys):
    failing = 'plants = jm.perturb(model, samples={"a": [0.8, 0.7, 5.0, 0.9]})\n'
    (folder / "my process.py").write_text(PROCESS + failing)
    assert main(["study", "my process.py"]) == 0
    printed = capsys.readouterr()
    assert "warning" not in printed.err and printed.out.count("runs failed") == 1
    assert printed.out.index("iae[x]") < printed.out.index("1 of 4 runs failed (run 2): DIVERGED")


@pytest.mark.slow
def test_flags_add_the_searches_to_the_report_of_a_pid(folder, capsys):
    pid = 'controllers = {"PI": jm.PID(model, {"x": "u"}, gain=0.5, integral_time=4.0)}\n'
    (folder / "my process.py").write_text(PROCESS + pid)
    assert main(["tune", "my process.py", "-n", "24", "--worst-case", "--sobol", "--json", "--out", "."]) == 0
    report, page = json.loads(capsys.readouterr().out), (folder / "report.html").read_text()
    assert set(report["values"]) == {"gain", "integral_time"} and report["files"][-1] == "report.html"
    assert "The worst case, by search: after" in page and "Sobol indices: before" in page
    assert "jaxmpc tune 'my process.py' --plants 24 --worst-case --sobol<" in page

    (folder / "my process.py").write_text(PROCESS + pid + 'search_bounds = {"c": (0, 1)}')
    assert main(["study", "my process.py", "-n", "6", "--worst-case", "--out", "kept"]) == 1
    assert "'c'" in capsys.readouterr().err and (folder / "kept/report.html").exists()


def test_study_of_a_users_file_as_json_keeps_text_and_earlier_results(folder, capsys):
    for _ in range(2):
        assert main(["study", "my process.py", "-n", "20", "--json"]) == 0
        report = json.loads(capsys.readouterr().out)
    assert report["controllers"]["=cmd|$x^"]["rates"]["failed"]["count"] == 0
    assert sorted(path.name for path in (folder / "jaxmpc-results").iterdir()) == ["my process", "my process-2"]
    assert set(pd.read_csv(report["files"][0])["controller"]) == {"'=cmd|$x^"}


def test_tune_a_users_file(folder, capsys):
    assert main(["tune", "my process.py", "-n", "24", "--json", "--sensitivity", "--out", "here"]) == 0
    report = json.loads(capsys.readouterr().out)
    assert report["improved"] and report["after"]["cost"] < report["before"]["cost"]
    (controller,) = Process("my process.py").controllers.values()
    assert jm.load_tuning("here/tuning.json", controller).planner.move_weight[0] == report["values"]["move_weight"]
    assert all((folder / name).stat().st_size for name in report["files"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (("4, 2,", "4, 9,"), "my process.py, line 6: `moves` is 9"),
        (("scenario =", "scene ="), "must define `scenario`"),
        (("1.0, meas", "{'y': 1}, meas"), "`setpoint` has the unknown name 'y'"),
        (("print(", "print(("), "SyntaxError"),
        (("lag(a", "lagg(a"), "line 4: NameError"),
    ],
)
def test_a_faulty_file_gets_a_message_and_no_traceback(folder, capsys, change, message):
    (folder / "my process.py").write_text(PROCESS.replace(*change))
    assert main(["study", "my process.py"]) == 1
    error = capsys.readouterr().err
    assert message in error and "Traceback" not in error


def test_an_unknown_process_lists_the_examples(capsys):
    assert main(["study", "headbx"]) == 1
    assert "headbox" in capsys.readouterr().err
