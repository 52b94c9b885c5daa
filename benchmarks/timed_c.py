"""Time a step in C, in one way for jaxmpc's export and for acados."""

import os
import subprocess
from pathlib import Path

import numpy as np

FLAGS = ["-O2", "-march=native"]

# A side defines `set_up()`, `restart()` and `step(given, u)`.
_DRIVER = """
#include <stdio.h>
#include <time.h>

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return 1e6 * (double)time.tv_sec + 1e-3 * (double)time.tv_nsec;
}

int main(void)
{
    static double given[%(samples)d][%(width)d], found[%(samples)d][2 + %(inputs)d];
    if (!fread(given, sizeof given, 1, stdin)) return 1;
    set_up();
    for (int round = 0; round < 1000; ++round) {
        restart();
        for (int k = 0; k < %(samples)d; ++k) {
            double begun = now();
            found[k][1] = step(given[k], &found[k][2]);
            double time = now() - begun;
            if (round == 0 || time < found[k][0]) found[k][0] = time;
        }
    }
    FILE *file = fopen("found", "wb");
    return !fwrite(found, sizeof found, 1, file) || fclose(file);
}
"""


def build(folder, side, given, inputs, *arguments):
    """`given` has a row of arguments for each sample, and `arguments` are the compiler's."""
    sizes = {"samples": len(given), "width": len(given[0]), "inputs": inputs}
    Path(folder, "timed.c").write_text(side + _DRIVER % sizes)
    Path(folder, "given").write_bytes(np.asarray(given, float).tobytes())
    subprocess.run(
        [os.environ.get("CC", "cc"), *FLAGS, "timed.c", *arguments, "-lm", "-o", "timed"], cwd=folder, check=True
    )


def run(folder, samples):
    """Each sample's µs, the least of 1,000 runs so that interruptions do not count, its status and its inputs."""
    subprocess.run(["./timed"], cwd=folder, input=Path(folder, "given").read_bytes(), check=True)
    found = np.fromfile(Path(folder, "found")).reshape(samples, -1)
    return found[:, 0], found[:, 1], found[:, 2:]


def code_bytes(*files):
    """Their code and constants."""
    table = subprocess.run(["size", *files], capture_output=True, text=True, check=True).stdout
    return sum(int(line.split()[0]) for line in table.splitlines()[1:])
