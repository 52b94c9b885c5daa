"""How results get a `plot` method without importing the plots, which depend on them."""

import functools
from typing import Any


@functools.singledispatch
def draw(result: Any, *args: Any, **options: Any) -> Any:
    """`jaxmpc.plots` registers a function for each kind of result."""
    raise TypeError(f"There is no plot for {type(result).__name__}.")
