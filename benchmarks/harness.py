"""What the benchmarks share: one core, timing, the peers' environments, and Markdown tables."""

import importlib.metadata
import json
import os
import resource
import subprocess
import sys
import time
import warnings
from pathlib import Path

HERE = Path(__file__).parent
CORES = sorted(os.sched_getaffinity(0))


def set_up(cores=1):
    """Call before importing anything that starts threads. No compilation cache, so compile times are cold."""
    os.sched_setaffinity(0, CORES[:cores])
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ.update(JAX_ENABLE_X64="1", OMP_NUM_THREADS=str(cores), OPENBLAS_NUM_THREADS=str(cores))
    warnings.filterwarnings("ignore", message=".* runs failed")


def once(function):
    begun = time.perf_counter()
    result = function()
    return time.perf_counter() - begun, result


def measure(function, repeats=5):
    """The seconds of the quickest call, what the first call took beyond that, and the result."""
    first, result = once(function)
    best = min(once(function)[0] for _ in range(repeats))
    return best, max(first - best, 0), result


def peak_memory():
    return f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f} MB"


def in_process(python, script, *arguments):
    """The JSON that a script prints last. It inherits this process's cores."""
    done = subprocess.run([python, HERE / script, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(f"{script} failed:\n{done.stderr[-2000:]}")
    return json.loads(done.stdout.splitlines()[-1])


def alone(script, *arguments):
    """In a process of its own, so that its compile time and peak memory are its own."""
    return in_process(sys.executable, script, *arguments)


def peer(name, *arguments):
    python = HERE.parent / f".venv-{name}" / "bin" / "python"
    if not python.exists():
        raise SystemExit(f"{name} is not installed: run `make benchmark`.")
    return in_process(python, f"peers/run_{name}.py", *arguments)


def versions(*packages):
    return ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)


def table(title, header, rows):
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n### {title}\n\n" + "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines), flush=True)
