"""Every benchmark, or those named, one after another. Prints the tables of docs/performance.md. Needs Linux."""

import platform
import subprocess
import sys

import harness

BENCHMARKS = (
    "headbox_study",
    "transformations",
    "kernel_profile",
    "against_acados",
    "horizons",
    "nonlinear",
    "exported",
    "mass_matrix",
    "filters",
    "mhe",
    "tuning",
    "multistage",
    "stiff",
    "qp_solvers",
    "scale",
)

if __name__ == "__main__":
    packages = harness.versions("jaxmpc", "jax", "llvmlite", "diffrax", "qpax")
    print(
        f"{platform.machine()}, {len(harness.CORES)} cores, Python {platform.python_version()}, {packages}", flush=True
    )
    codes = [
        subprocess.run([sys.executable, harness.HERE / f"{name}.py"]).returncode for name in sys.argv[1:] or BENCHMARKS
    ]
    sys.exit(any(codes))
