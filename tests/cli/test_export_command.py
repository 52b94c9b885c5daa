from pathlib import Path

import pytest
from cli.test_identify_command import folder, identified  # noqa: F401  (a fixture)
from helpers.c_programs import build, needs_c, run

from jaxmpc.cli.main import main

PROCESS = """\
import jaxmpc as jm
from helpers.common import lag
model = lag(a=0.8, b=0.4)
gains = {"slow": 0.125, "fast": 0.75}
controllers = {name: jm.PID(model, {"x": "u"}, gain=gain, u_max=2.0) for name, gain in gains.items()}
"""


def test_exports_the_chosen_controller_under_a_name_that_c_can_use(capsys):
    Path("2nd tank.py").write_text(PROCESS)
    assert main(["export", "2nd tank.py", "--controller", "slow", "--precision", "single", "--adjustable", "gain"]) == 0
    header = Path("jaxmpc-results/2nd tank/x2nd_tank.h").read_text()
    assert "float gain[1]; /* for x; exported as 0.125 */" in header and "u_max[" not in header
    assert "cd 'jaxmpc-results/2nd tank'" in capsys.readouterr().out
    for flags, words in (["--controller", "fsat"], "Did you mean 'fast'"), (["--name", "a b"], "--name"):
        assert main(["export", "2nd tank.py", *flags]) == 1 and words in capsys.readouterr().err


@needs_c
@pytest.mark.slow
def test_from_a_log_to_c_that_passes_its_self_test():
    assert identified() == 0 and main(["export", "out/process.py", "--fit", "out/fit.json", "--out", "c"]) == 0
    assert b"passed" in run(build(Path("c").resolve(), "process.c", "process_test.c", sanitized=False))
