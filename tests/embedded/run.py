"""`make test-embedded`: the limited headbox controller on emulated Cortex-Ms, with the flash and RAM that it takes."""

import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jax

HERE = Path(__file__).resolve().parent
MOST_FLASH, MOST_RAM = 64 * 1024, 16 * 1024
TARGETS = {  # the processor, its floating-point unit, and QEMU's board
    "double": ("cortex-m7", "fpv5-d16", "mps2-an500"),
    "single": ("cortex-m4", "fpv4-sp-d16", "mps2-an386"),
}
FLAGS = """-std=c99 -Os -Wall -Wextra -Werror -pedantic -Wdouble-promotion -mthumb -mfloat-abi=hard -fno-math-errno
    -ffunction-sections -fdata-sections -Wl,--gc-sections -nostartfiles --specs=nano.specs -DHEADBOX_NO_MAIN -I."""


def output_of(folder, *command):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, stdin=subprocess.DEVNULL, timeout=600)
    if done.returncode:
        sys.exit(f"{command[0]} failed:\n{done.stdout}{done.stderr}")
    return done.stdout + done.stderr


def passes(controller, precision, folder):
    processor, unit, board = TARGETS[precision]
    header, *sources = controller.export_c(folder, "headbox", precision=precision)
    target = f"-mcpu={processor}", f"-mfpu={unit}", "-T", HERE / "board.ld", HERE / "board.c"
    output_of(folder, "arm-none-eabi-gcc", *FLAGS.split(), *target, *sources, "-lm", "-o", "image")
    text, data, bss = map(int, output_of(folder, "arm-none-eabi-size", "image").splitlines()[1].split()[:3])
    alone = "-display", "none", "-serial", "none", "-monitor", "none", "-semihosting"
    told = output_of(folder, "qemu-system-arm", "-M", board, *alone, "-kernel", "image")
    stack, stated = int(re.search(r"stack (\d+)", told)[1]), int(re.search(r"_BYTES (\d+)", header.read_text())[1])
    flash, ram = text + data, data + bss + stack
    print(
        f"{precision} on a {processor}: the self-test passed. With it and the C library, {flash:,} bytes of flash and "
        f"{ram:,} of RAM, of which {stack:,} are stack (the header allows {stated:,})."
    )
    faults = {
        f"more than {MOST_FLASH:,} bytes of flash": flash > MOST_FLASH,
        f"more than {MOST_RAM:,} bytes of RAM": ram > MOST_RAM,
        "more stack than the header states": stack > stated,
        "double precision in software": re.search(r"__aeabi_(d|\w+2d)", output_of(folder, "arm-none-eabi-nm", "image")),
    }
    for fault in (fault for fault, found in faults.items() if found):
        print(f"  FAILED: it needs {fault}.")
    return not any(faults.values())


def main():
    if not (shutil.which("arm-none-eabi-gcc") and shutil.which("qemu-system-arm")):
        sys.exit("Install the tools first: apt-get install gcc-arm-none-eabi libnewlib-arm-none-eabi qemu-system-arm")
    jax.config.update("jax_enable_x64", True)
    sys.path.insert(0, str(HERE.parents[1] / "benchmarks"))
    import loops

    controller = loops.limited_headbox()[0]
    with tempfile.TemporaryDirectory() as folder:
        results = [passes(controller, precision, folder) for precision in TARGETS]
    sys.exit(not all(results))


if __name__ == "__main__":
    main()
