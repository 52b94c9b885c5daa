"""The exported C step of the limited headbox, filter included, beside acados's generated C, which is told the state."""

import os
import subprocess
import tempfile
from pathlib import Path

import harness
import problems
import timed_c

ROUNDS = 3  # the sides take turns, as the machine has slow spells

SIDE = """
#include "headbox.h"

static headbox_state state;
static const double setpoint[HEADBOX_NSETPOINT] = {[HEADBOX_SETPOINT_H2] = -1.0};

static void set_up(void) {}

static void restart(void)
{
    headbox_init(&state);
}

static int step(double *y, double *u)
{
    return headbox_step(&state, y, setpoint, 0, 0, u);
}
"""


def ours(folder):
    import loops

    import jaxmpc as jm

    controller, model, scenario = loops.limited_headbox()
    run = jm.simulate(controller, model, scenario)
    controller.export_c(folder, "headbox")
    subprocess.run([os.environ.get("CC", "cc"), *timed_c.FLAGS, "-c", "headbox.c"], cwd=folder, check=True)
    timed_c.build(folder, SIDE, run.y, 2, "headbox.o")
    return {"folder": folder, "generated": timed_c.code_bytes(folder / "headbox.o"), "libraries": 0, "u": run.u}


def main():
    harness.set_up()
    import numpy as np

    with tempfile.TemporaryDirectory() as folder:
        python = harness.HERE.parent / ".venv-acados" / "bin" / "python"
        if not python.exists():
            raise SystemExit("acados is not installed: run `make benchmark`.")
        theirs = harness.in_process(python, "peers/run_acados_c.py", folder)
        sides = {f"acados, {program['settings']}": program for program in theirs["programs"]}
        sides["**`export_c`**"] = ours(Path(folder, "jaxmpc"))
        times = dict.fromkeys(sides, np.inf)
        for name, side in [*sides.items()] * ROUNDS:
            found, status, u = timed_c.run(side["folder"], problems.STEPS)
            assert not status.any() and np.allclose(u, side["u"], atol=1e-6), f"{name} differs from its run in Python"
            times[name] = np.minimum(times[name], found)
    best = min(times[name].mean() for name in sides if "acados" in name)
    rows = [
        [
            name,
            f"{times[name].mean():.1f}",
            f"{times[name].max():.1f}",
            f"{best / times[name].mean():.1f}×",
            *(f"{side[part] / 1024:,.0f} KB" if side[part] else "none" for part in ("generated", "libraries")),
        ]
        for name, side in sides.items()
    ]
    header = ["", "mean µs a step", "worst µs", "speed-up", "generated code", "its libraries"]
    harness.table(f"One step in C, against acados {theirs['version']}", header, rows)


if __name__ == "__main__":
    main()
