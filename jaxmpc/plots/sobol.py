"""Which uncertain numbers matter."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmpc.plots.style import colour, grid, plain, shared_legend
from jaxmpc.studies.sobol import SobolIndices
from jaxmpc.support.drawing import draw

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@draw.register(SobolIndices)
def plot_indices(indices: SobolIndices, most: int) -> "Figure":
    table, count = 100 * indices.table[:most], len(indices.table)
    figure, ((ax,),) = grid(1, 1, height=0.8 + 0.36 * len(table), width=7)
    for k, (kind, label) in enumerate(
        (("total", "with its interactions (total)"), ("first", "by itself (first order)"))
    ):
        rows = np.arange(len(table)) + 0.38 * (k - 0.5)
        ax.barh(rows, table[kind], 0.38, color=colour(5 * k), label=label)
        ends = table[f"{kind}_low"], table[f"{kind}_high"]
        ax.hlines(rows, *ends, color="black", linewidth=1, label="95 % interval" if k else None)
    ax.set_yticks(range(len(table)), [plain(name) for name in table.index])
    ax.set(xlabel="share of the objective's variance [%]", xlim=(0, None), ylim=(len(table) - 0.4, -0.6))
    ax.set_title("What matters" + (f": the first {most} of {count}" if count > most else ""))
    ax.grid(False, axis="y")
    shared_legend(figure, [ax])
    return figure
