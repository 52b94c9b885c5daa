"""Build and run exported C."""

import functools
import os
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pytest

CC = shutil.which(os.environ.get("CC", "cc")) or shutil.which("gcc") or shutil.which("clang")
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wshadow", "-Wdouble-promotion"]
SANITIZED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]
needs_c = pytest.mark.skipif(CC is None, reason="there is no C compiler")

# Each record has a flag for new settings, one for each argument that is NULL, the settings, and the arguments.
_REPLAY = """
#include <stdio.h>
#include "%(name)s.h"

int main(void)
{
    static %(name)s_state state;
    static %(real)s flags[5], y[%(y)d + 1], setpoint[%(setpoint)d + 1], d[%(disturbance)d + 1], u[%(applied)d];
    %(name)s_init(&state);
    while (fread(flags, sizeof flags, 1, stdin)) {
        %(real)s codes[2] = {0, 0};
#if %(adjustable)d
        %(name)s_settings settings;
        if (flags[0] > 0 && fread(&settings, sizeof settings, 1, stdin)) {
            codes[0] = (%(real)s)%(name)s_set_settings(&state, &settings);
        }
#endif
        size_t count = fread(y, sizeof *y, %(y)d, stdin);
        count += fread(setpoint, sizeof *y, %(setpoint)d, stdin);
        count += fread(d, sizeof *y, %(disturbance)d, stdin);
        if (count + fread(u, sizeof u, 1, stdin) != %(y)d + %(setpoint)d + %(disturbance)d + 1) return 2;
        codes[1] = (%(real)s)%(name)s_step(
            &state, flags[1] > 0 ? NULL : y, flags[2] > 0 ? NULL : setpoint, flags[3] > 0 ? NULL : d,
            flags[4] > 0 ? NULL : u, u);
        fwrite(codes, sizeof codes, 1, stdout);
        fwrite(u, sizeof u, 1, stdout);
    }
    return 0;
}
"""


@functools.cache
def _has_sanitizers():
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "empty.c").write_text("int main(void) { return 0; }\n")
        return not subprocess.run([CC, *SANITIZED, "empty.c"], cwd=folder, capture_output=True).returncode


def build(folder, *arguments, sanitized=True, compiler=None, output="program"):
    """`arguments` are files in `folder`, and flags. Any warning fails."""
    if sanitized and not _has_sanitizers():
        pytest.skip("the C compiler has no sanitizers")
    flags = [*(STRICT if compiler is None else STRICT[1:]), *SANITIZED * sanitized]
    done = subprocess.run([compiler or CC, *flags, *arguments, "-lm", "-o", output], cwd=folder, capture_output=True)
    assert not done.returncode and not done.stderr, done.stderr.decode()[:3000]
    return Path(folder, output)


def run(program, given=b""):
    environment = {"ASAN_OPTIONS": "detect_leaks=0"}
    done = subprocess.run([program], input=given, capture_output=True, env=environment, timeout=300)
    assert not done.returncode and not done.stderr, (done.stderr or done.stdout)[:3000].decode(errors="replace")
    return done.stdout


class Exported:
    """A controller as C, built once under the sanitizers, for its self-test and for any number of runs."""

    def __init__(self, controller, folder, name="tank", flags=(), **options):
        self.folder, self.name = folder, name
        self.header, self.source, _ = (path.read_text() for path in controller.export_c(folder, name, **options))
        model, ahead = controller.model, controller.planner.horizon if options.get("preview") else 0
        self.sizes = {
            "y": len(controller.estimator.measured),
            "setpoint": max(ahead, 1) * len(model.outputs),
            "disturbance": (ahead + 1) * len(model.measured_disturbances),
            "applied": len(model.inputs),
        }
        real = "float" if options.get("precision") == "single" else "double"
        self.dtype = np.float32 if real == "float" else np.float64
        adjustable = f"{name}_set_settings" in self.header
        (folder / "replay.c").write_text(_REPLAY % {"name": name, "real": real, "adjustable": adjustable, **self.sizes})
        build(folder, *flags, "-c", f"{name}.c", output="controller.o")
        self._program = build(folder, "controller.o", "replay.c")

    def self_test(self):
        return run(build(self.folder, "controller.o", f"{self.name}_test.c", output="self_test")).decode()

    def replay(self, samples):
        """From rows of (settings or None, y, setpoint, disturbance, applied), the inputs, flags and refusals."""
        numbers = []
        for settings, *arguments in samples:
            numbers += [[settings is not None, *(argument is None for argument in arguments)], *(settings or ())]
            for argument, size in zip(arguments, self.sizes.values(), strict=True):
                numbers.append(np.zeros(size) if argument is None else np.broadcast_to(np.ravel(argument), size))
        with np.errstate(over="ignore"):
            given = np.concatenate([np.ravel(part) for part in numbers], dtype=self.dtype)
        results = np.frombuffer(run(self._program, given.tobytes()), self.dtype).reshape(len(samples), -1)
        return results[:, 2:], results[:, 1].astype(int), results[:, 0].astype(int)
