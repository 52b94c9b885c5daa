"""`jaxmpc COMMAND`: parse the arguments, set JAX up, and turn errors into messages."""

import argparse
import atexit
import gc
import importlib
import os
import pkgutil
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

import jaxmpc
from jaxmpc.cli import options
from jaxmpc.cli.flags import flags_of, with_flags

_MOST_CACHED_BYTES = 512 << 20  # of XLA's programs; the kernels have a bound of their own


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="jaxmpc", description="Model predictive control on JAX.")
    parser.add_argument("--version", action="version", version=jaxmpc.__version__)
    subparsers = parser.add_subparsers(required=True, metavar="COMMAND")
    for found in pkgutil.iter_modules(options.__path__):
        module = importlib.import_module(f"{options.__name__}.{found.name}")
        if not hasattr(module, "add_parser"):  # flags that commands share
            continue
        command = module.add_parser(subparsers)
        command.add_argument("--out", type=Path, metavar="FOLDER", help="where to write (jaxmpc-results/NAME)")
        command.add_argument("--debug", action="store_true", help="show a traceback on an error")
        command.set_defaults(command=found.name, parser=command)
    arguments = parser.parse_args(argv)
    flags = flags_of(arguments.parser, arguments)

    def show_warning(message: Warning | str, *_: object) -> None:
        print(f"jaxmpc: warning: {with_flags(str(message), flags)}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_warning
            _set_up()
            importlib.import_module(f"jaxmpc.cli.commands.{arguments.command}").run(arguments)
    except KeyboardInterrupt:
        print("jaxmpc: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if arguments.debug:
            raise
        print(f"jaxmpc: error: {_describe(error, getattr(arguments, 'process', ''), flags)}", file=sys.stderr)
        return 1
    return 0


def _set_up() -> None:
    import jax

    from jaxmpc.compiler.folders import claim, trim

    importlib.import_module("jaxmpc.plots")  # which gives results their `plot`
    gc.set_threshold(100_000, 50, 100)  # tracing makes millions of objects, and next to no cycles
    atexit.register(gc.freeze)  # so that the interpreter does not search them all once more as it ends
    os.environ.setdefault("MPLBACKEND", "Agg")
    jax.config.update("jax_enable_x64", True)
    chosen = jax.config.values["jax_compilation_cache_dir"]
    folder = str(chosen or Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jaxmpc"))
    private = "://" in folder or claim(Path(folder))  # XLA's programs are machine code too
    jax.config.update("jax_compilation_cache_dir", folder if private else None)
    if private and not chosen:
        trim(Path(folder), r".*-cache", _MOST_CACHED_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _describe(error: BaseException, process: str, flags: dict[str, str]) -> str:
    """The message, after the line of the user's file that led to it. There, arguments keep their Python names."""
    expected = isinstance(error, ValueError | TypeError | OSError | MemoryError)
    message = str(error) if expected else f"{type(error).__name__}: {error}"
    frames = [f for e in (error, error.__cause__) if e is not None for f in traceback.extract_tb(e.__traceback__)]
    lines = [frame.lineno for frame in frames if process and frame.filename == os.path.abspath(process)]
    return f"{process}, line {lines[-1]}: {message}" if lines else with_flags(message, flags)
