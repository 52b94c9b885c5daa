"""The report's parts on a tuning, and on the results that take a compilation of their own."""

from typing import TYPE_CHECKING, Any
from xml.etree.ElementTree import Element

import numpy as np

from jaxmpc.plots.report.markup import image, table, tag
from jaxmpc.plots.style import png_of
from jaxmpc.studies.findings import quoted
from jaxmpc.studies.sobol import SobolIndices
from jaxmpc.studies.summary import percent
from jaxmpc.studies.worst_case import Margin, WorstCase
from jaxmpc.tuning.result import Tuning

if TYPE_CHECKING:
    import pandas as pd

_ROWS = 30


def tuning_part(tuning: Tuning, picture: bytes | None) -> list[Element]:
    parts = [tag("pre", repr(tuning).replace(f"\n{tuning.verdict}", ""))]
    if len(tuning.constraints):
        parts.append(_frame(tuning.constraints))
    return [*parts, image(picture or png_of(tuning.plot()), "The course of the tuning, and the costs before and after")]


def answer_part(heading: str, name: str, answer: Any) -> list[Element]:
    parts = [tag("h3", f"{heading}: {name}" if name else heading), tag("pre", repr(answer))]
    if hasattr(answer, "plot") and getattr(answer, "run", True) is not None:
        parts.append(image(png_of(answer.plot()), heading))
    if getattr(answer, "table", None) is not None:
        parts.append(tag("details", tag("summary", "The numbers"), _frame(answer.table)))
    return parts


def answer_finding(name: str, answer: Any) -> str:
    """Empty for a result whose first line is only a title."""
    text = repr(answer).partition("\n")[0]
    if isinstance(answer, WorstCase) and answer.value < np.inf:
        text += " A worse plant may exist, within the bounds of the search or beyond them."
    elif isinstance(answer, SobolIndices) and (total := answer.table["total"]).any():
        text = f"By Sobol indices {total.index[0]} matters most: {percent(min(total.iloc[0], 1))} of the variance."
    elif isinstance(answer, Margin) and answer.scale < np.inf:
        text += " The true margin may be smaller." * (answer.scale > 0)
    return "" if not text.endswith(".") else f"{quoted(name)}: {text}" if name else text


def _frame(frame: "pd.DataFrame") -> Element:
    def cell(value: Any) -> str:
        return f"{value:.5g}" if isinstance(value, float) else " ".join(value) if type(value) is tuple else str(value)

    rows = [list(map(cell, row)) for row in frame[:_ROWS].itertuples(name=None)]
    more = [[f"and {len(frame) - _ROWS:,} more"]] if len(frame) > _ROWS else []
    return table(["", *map(str, frame.columns)], rows + more)
