"""Check an argument that counts something."""

from typing import Any

import numpy as np


def whole_number(value: Any, argument: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"`{argument}` must be a whole number, at least {least}, not {value!r}.")
    return int(value)
