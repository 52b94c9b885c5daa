import subprocess
import sys

import pytest

import jaxmpc


@pytest.mark.parametrize(
    ("arguments", "answer"),
    [(["--help"], "study"), (["--version"], jaxmpc.__version__), (["study", "--help"], "headbox")],
)
def test_help_answers_without_jax(arguments, answer):
    command = [sys.executable, "-X", "importtime", "-m", "jaxmpc", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert answer in done.stdout and "argparse" in imported
    assert not imported & {"jax", "numpy"}
