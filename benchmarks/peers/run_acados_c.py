"""acados's generated C for the headbox, built into a program for each QP solver in the given folder. Prints JSON."""

import contextlib
import importlib.metadata
import json
import os
import sys
from pathlib import Path

import acados
import run_acados

sys.path.insert(0, str(Path(__file__).parent.parent))
import timed_c

SIDE = """
#include "acados_solver_NAME.h"

static NAME_solver_capsule *solver;

static void set_up(void)
{
    solver = NAME_acados_create_capsule();
    NAME_acados_create(solver);
}

static void restart(void)
{
    NAME_acados_reset(solver, 1); /* to zeros, which is where the run starts */
}

static int step(double *x, double *u)
{
    ocp_nlp_constraints_model_set(solver->nlp_config, solver->nlp_dims, solver->nlp_in, 0, "lbx", x);
    ocp_nlp_constraints_model_set(solver->nlp_config, solver->nlp_dims, solver->nlp_in, 0, "ubx", x);
    int status = NAME_acados_solve(solver);
    ocp_nlp_out_get(solver->nlp_config, solver->nlp_dims, solver->nlp_out, 0, "u", u);
    return status;
}
"""


def program(qp_solver, condensed, mode="SPEED"):
    solver, rate, dt, start = run_acados.build("headbox", qp_solver, condensed, mode)
    _, states, inputs = zip(*run_acados.closed_loop(solver, rate, dt, start), strict=True)
    folder = Path(f"m_headbox_{qp_solver}_{condensed}_{mode}".lower()).resolve()
    generated = folder / f"libacados_ocp_solver_{folder.name}.so"
    libraries = [Path(acados.LIB_DIR, f"lib{name}.so") for name in ("acados", "hpipm", "blasfeo", "qpOASES_e")]
    includes = [f"-I{acados.INCLUDE_DIR}/{part}" for part in ("", "acados", "blasfeo/include", "hpipm/include")]
    links = generated, *libraries, f"-Wl,--disable-new-dtags,-rpath,{folder}:{acados.LIB_DIR}"
    timed_c.build(folder, SIDE.replace("NAME", folder.name), states, 2, *includes, *links)
    return {
        "settings": qp_solver
        + f", condensed to {condensed} stages" * bool(condensed)
        + f", {mode}" * (mode != "SPEED"),
        "folder": str(folder),
        "generated": timed_c.code_bytes(generated),
        "libraries": timed_c.code_bytes(*libraries),
        "u": [u.tolist() for u in inputs],
    }


if __name__ == "__main__":
    out = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # acados and make print as they build
    with contextlib.chdir(sys.argv[1]):
        programs = [program(*settings) for settings in run_acados.CANDIDATES["headbox"]]
    version = importlib.metadata.version("comma-deps-acados")
    print(json.dumps({"version": version, "programs": programs}), file=out, flush=True)
