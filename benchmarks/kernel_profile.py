"""Where a study's time goes, by source file. Needs Linux's `perf` and binutils' `nm`.

The kernel gets a label wherever the source of its operations changes. LLVM moves some arithmetic across the labels,
so the shares are good to a few per cent.
"""

import collections
import itertools
import os
import re
import shutil
import signal
import subprocess
import tempfile
import time
from pathlib import Path

import harness
import problems

PARTS = {
    "the model and its sensitivities": (
        "integration",
        "models/base",
        "model",
        "augmented",
        "headbox",
        "problems",
        "loops",
    ),
    "matrix exponentials": ("expm",),
    "EKF": ("ekf", "gaussian"),
    "prediction and the QP's matrices": (
        "prediction",
        "trajectory",
        "prestabilize",
        "successive_linear",
        "stagewise",
        "tracking/base",
    ),
    "Riccati recursions": ("recursion",),
    "the rest of the QP": ("solve", "active_set", "box", "problem", "stages", "springs", "pivoting", "central_path"),
    "checks, records and metrics": ("law", "screening", "simulate", "metrics", "experiment"),
}
OUTSIDE = "Python and NumPy"


def label_kernels(folder):
    from jaxmpc.compiler.lanes import deferring, interpreter, kernel, native

    native.host()
    native.llvm.initialize_native_asmparser()
    apply, load, open_parts = interpreter._apply, kernel.load_function, [len(PARTS) - 1]
    borrowed, defer = [], deferring.Deferring.if_read
    numbers = {file: k for k, files in enumerate(PARTS.values()) for file in files}

    def label(code):
        if getattr(code, "part", None) != open_parts[-1]:
            code.part = open_parts[-1]
            code.lines.append(f'call void asm sideeffect "part{code.part}_${{:uid}}: nop", ""()')

    def labelled(code, equation, operands):
        # Inside one of JAX's own jitted functions, the frames are those of whoever called it first.
        frames = () if any(borrowed) else getattr(equation.source_info.traceback, "frames", ())
        is_jit = equation.primitive.name == "jit"
        borrowed.append(is_jit and "site-packages" in equation.params["jaxpr"].jaxpr.debug_info.func_src_info)
        paths = (Path(frame.file_name) for frame in frames if "site-packages" not in frame.file_name)
        files = (name for path in paths for name in (f"{path.parent.name}/{path.stem}", path.stem))
        open_parts.append(next((numbers[file] for file in files if file in numbers), open_parts[-1]))
        label(code)
        results = apply(code, equation, operands)
        open_parts.pop()
        borrowed.pop()
        return results

    def deferred(code, slots, emit, loop=None):
        """A loop that is emitted later takes its label along."""
        part = open_parts[-1]

        def emit_labelled(wanted):
            code.lines.append(f'call void asm sideeffect "part{part}_${{:uid}}: nop", ""()')
            emit(wanted)

        defer(code, slots, emit_labelled, loop)

    def announced(native):
        """Tell `perf` which addresses belong to which label."""
        function = load(native)
        (folder / "kernel.o").write_bytes(native)
        symbols = re.findall(
            r"(\w+) t (part\d+)_", subprocess.check_output(["nm", "-n", folder / "kernel.o"], text=True)
        )
        base = function.engine.get_function_address("kernel")
        with open(f"/tmp/perf-{os.getpid()}.map", "a") as file:
            for (start, name), (stop, _) in itertools.pairwise([*symbols, (f"{len(native):x}", "")]):
                file.write(f"{base + int(start, 16):x} {int(stop, 16) - int(start, 16):x} {name}\n")
        return function

    interpreter._apply, kernel.load_function = labelled, announced
    deferring.Deferring.if_read = deferred


def shares(study, folder):
    study()
    data = folder / "perf.data"
    with subprocess.Popen(["perf", "record", "-q", "-e", "cpu-clock", "-o", data, "-p", str(os.getpid())]) as perf:
        time.sleep(0.5)
        harness.measure(study, 3)
        perf.send_signal(signal.SIGINT)
    report = subprocess.check_output(["perf", "report", "-i", data, "--stdio", "-n", "--sort", "sym", "-q"], text=True)
    samples = collections.Counter()
    for count, part in re.findall(r"% +(\d+) +\[.\] (?:part(\d+)\b)?", report):
        samples[list(PARTS)[int(part)] if part else OUTSIDE] += int(count)
    return [f"{100 * samples[part] / samples.total():.0f} %" for part in (*PARTS, OUTSIDE)]


def main():
    if not (shutil.which("perf") and shutil.which("nm")):
        print("\nThe profile is skipped: it needs `perf` and `nm`.")
        return
    harness.set_up()
    import jax
    import loops

    import jaxmpc as jm
    from jaxmpc.examples import headbox

    cases = {
        "headbox": (headbox.design(("H2", "N2")), headbox.model, jm.Scenario(problems.STEPS, {"H2": -1.0}), 8192),
        "with limits": (*loops.limited_headbox(), 8192),
        "12 states": (*loops.chain(12, relinearize="plan"), 64),
        "40 states": (*loops.chain(40, relinearize="plan"), 64),
    }
    columns = []
    with tempfile.TemporaryDirectory() as folder:
        label_kernels(Path(folder))
        for controller, model, scenario, count in cases.values():
            arguments = controller, jm.perturb(model, jax.random.key(0), count), scenario
            columns.append(shares(lambda a=arguments: jm.monte_carlo(*a), Path(folder)))
    Path(f"/tmp/perf-{os.getpid()}.map").unlink()
    harness.table("Where the time goes", ["", *cases], zip((*PARTS, OUTSIDE), *columns, strict=True))


if __name__ == "__main__":
    main()
