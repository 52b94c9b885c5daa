"""Write a command's files."""

import importlib
import itertools
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jaxmpc.plots.style import png_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def import_writers() -> None:
    """What tables and pictures need, which takes two seconds to load."""
    for name in ("pandas", "matplotlib.pyplot", "matplotlib.backends.backend_agg", "scipy.special"):
        importlib.import_module(name)


def output_folder(chosen: Path | None, name: str) -> Path:
    """The user's folder, or a new one under jaxmpc-results/, so that earlier results are never overwritten."""
    if chosen is None:
        candidates = (Path("jaxmpc-results", name if k == 1 else f"{name}-{k}") for k in itertools.count(1))
        chosen = next(path for path in candidates if not path.exists() or (path.is_dir() and not any(path.iterdir())))
    try:
        chosen.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(f"Cannot make the folder {chosen}: {error.strerror}. Choose another with --out.") from None
    return chosen


def write_csv(table: "pd.DataFrame", path: Path) -> Path:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    table = table.rename(columns=_as_text)
    for column in table.select_dtypes(exclude=["number", "bool"]):
        table[column] = table[column].map({text: _as_text(text) for text in table[column].unique()})
    table.to_csv(path, index=False)
    return path


def write_figure(figure: "Figure", path: Path) -> Path:
    path.write_bytes(png_of(figure))
    return path


def _as_text(text: Any) -> Any:
    risky = isinstance(text, str) and (text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r")))
    return f"'{text}" if risky else text
