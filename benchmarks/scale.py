"""Time to first result from the command line, and time and memory against the number of plants. On all cores."""

import compileall
import json
import os
import subprocess
import sys
import tempfile
import time

import harness


def one_size(n):
    harness.set_up(len(harness.CORES))
    import jax

    import jaxmpc as jm
    from jaxmpc.examples import headbox

    def study(n):
        plants = headbox.plants(jax.random.key(0), n)
        return jm.monte_carlo(headbox.controllers["three disturbances"], plants, jm.Scenario(60, {"H2": -1.0}))

    study(8)
    return {"seconds": harness.once(lambda: study(int(n)))[0], "memory": harness.peak_memory()}


def command_times(folder):
    """The seconds until the table is printed, and until the command has written its files and ended."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    begun = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, "-m", "jaxmpc", "study", "headbox"],
        cwd=folder,
        env=environment | {"XDG_CACHE_HOME": f"{folder}/cache"},
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    ) as process:
        process.stdout.readline()
        table = time.perf_counter() - begun
        process.stdout.read()
    if process.returncode:
        raise RuntimeError("`jaxmpc study headbox` failed.")
    return table, time.perf_counter() - begun


def main():
    compileall.compile_dir(harness.HERE.parent / "jaxmpc", quiet=1)  # as pip does when it installs
    cold, cached = [], []
    for _ in range(2):
        with tempfile.TemporaryDirectory() as folder:
            cold.append(command_times(folder))
            cached += [command_times(folder) for _ in range(2)]
    rows = [[name, *(f"{t:.1f} s" for t in min(times))] for name, times in (("cold", cold), ("with the cache", cached))]
    harness.table("`jaxmpc study headbox`", ["", "to the table", "to the CSV and the picture"], rows)
    rows = []
    for n in (10_000, 100_000, 1_000_000):
        row = harness.alone("scale.py", n)
        rows.append([f"{n:,}", f"{row['seconds']:.1f} s", f"{1e6 * row['seconds'] / n:.0f}", row["memory"]])
    harness.table("Many plants", ["plants", "`perturb` and `monte_carlo`", "µs a plant", "peak memory"], rows)


if __name__ == "__main__":
    print(json.dumps(one_size(*sys.argv[1:]))) if len(sys.argv) > 1 else main()
