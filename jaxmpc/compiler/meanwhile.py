"""Python's own work, done while LLVM compiles on another core.

The chore stays on the thread that asked for it, since imports, matplotlib and warning filters are not safe on another.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

T = TypeVar("T")
_BRIEF = 0.1  # seconds: a small kernel leaves the chore to a larger one
_chores: contextvars.ContextVar[list[Callable[[], object]] | None] = contextvars.ContextVar("chores", default=None)


@contextlib.contextmanager
def meanwhile(chore: Callable[[], object]) -> Iterator[None]:
    """Do `chore` once: during the block's first long compilation, or else after the block. It must not run a kernel."""
    token = _chores.set(pending := [chore])
    try:
        yield
    finally:
        _chores.reset(token)
    if pending:
        chore()


def beside_chores(work: Callable[..., T], *arguments: object) -> T:
    """`work(*arguments)`, which should release the GIL."""
    if not (pending := _chores.get()):
        return work(*arguments)
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(work, *arguments)
        if wait([result], _BRIEF).not_done:
            pending.pop()()
        return result.result()
