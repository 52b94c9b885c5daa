"""Where in the user's code an equation comes from."""

import contextlib
import itertools
import linecache
import site
import sysconfig
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax

from jaxmpc.compiler.lanes.code import TooLong, Unsupported

_INSTALLED = (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
_LIBRARIES = (*map(Path, _INSTALLED), Path(jax.__file__).parent, Path(__file__).parents[2])
_LONGEST_QUOTE = 70


@contextlib.contextmanager
def naming_the_source() -> Iterator[None]:
    """Add the user's expression, file and line to the message of an `Unsupported`."""
    try:
        yield
    except Unsupported as reason:
        if not isinstance(reason, TooLong) and (source := _source(reason.equations)):
            reason.args = (f"{reason}, {source}",)
        reason.equations = []
        raise


def _source(equations: Sequence[Any]) -> str | None:
    return next((_quote(code, offset) for code, offset in _calls(equations) if not is_library(code.co_filename)), None)


def _calls(equations: Sequence[Any]) -> Iterator[tuple[Any, int]]:
    """Those that made an equation and the ones around it, innermost first, as code and an instruction's offset."""
    for equation in equations:
        if traceback := equation.source_info.traceback:
            # JAX reuses a trace, so the calls outside it may be those of an earlier use.
            calls = zip(*traceback.raw_frames(), strict=True)
            yield from itertools.takewhile(lambda call: "trace_to_jaxpr" not in call[0].co_name, calls)


def is_library(filename: str) -> bool:
    path = Path(filename)
    return filename.startswith("<frozen") or any(map(path.is_relative_to, _LIBRARIES)) or "site-packages" in path.parts


def _quote(code: Any, offset: int) -> str:
    line, last, start, end = next(itertools.islice(code.co_positions(), offset // 2, None))
    text = linecache.getline(code.co_filename, line or 0).encode()[start : end if last == line else None]
    text = text.decode(errors="replace").strip()
    text = text if len(text) <= _LONGEST_QUOTE else f"{text[:_LONGEST_QUOTE]}…"
    return f"in `{text or code.co_name}` at {code.co_filename}:{line}"
