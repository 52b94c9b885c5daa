"""A tuning: its convergence, before and after, and its path over the cost."""

from typing import TYPE_CHECKING

import numpy as np

from jaxmpc.plots.style import colour, grid, label_log_axes, plain
from jaxmpc.support.drawing import draw
from jaxmpc.tuning.result import Landscape, Tuning

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@draw.register(Tuning)
def plot_tuning(tuning: Tuning, x: str | None, y: str | None) -> "Figure":
    history = tuning.history
    names = list(history.columns[history.columns.get_loc("seconds") + 1 :])  # pyright: ignore[reportOperatorIssue]
    landscape = tuning.landscape(x, y) if len(names) > 1 else None
    figure, ((convergence, values), (comparison, surface)) = grid(2, 2, height=3.6, width=5.4)

    for k, (plants, rows) in enumerate(history.groupby("plants")):
        convergence.plot(rows.index, rows["cost"], ".-", color=colour(k), label=f"on {plants:,} plants")
    wide = history["cost"].max() > 10 * history["cost"].min() > 0
    convergence.set(title="Convergence", xlabel="step", ylabel="cost", yscale="log" if wide else "linear")
    convergence.legend(frameon=False)

    positive = all((history[name] > 0).all() or (history[name] < 0).all() for name in names)
    for k, name in enumerate(names):
        sign, label = _for_log_axis(name, history[name].to_numpy(), positive)
        values.plot(sign * history[name], color=colour(k), linestyle=("-", "--", ":")[k // 6 % 3], label=label)
    values.set(title="Tunables", xlabel="step", ylabel="value", yscale="log" if positive else "symlog")
    values.legend(frameon=False, fontsize=8, ncols=1 + len(names) // 7)

    _draw_before_and_after(comparison, tuning)
    if landscape is None:
        surface.remove()
    else:
        _draw_landscape(figure, surface, landscape)
    label_log_axes(figure)
    return figure


def _for_log_axis(name: str, values: np.ndarray, logarithmic: bool) -> tuple[int, str]:
    """The sign that makes a negative gain drawable, and the label that says so."""
    return (-1, plain(f"−{name}")) if logarithmic and values.max() < 0 else (1, plain(name))


def _draw_before_and_after(ax: "Axes", tuning: Tuning) -> None:
    for k, (name, score) in enumerate((("before", tuning.before), ("after", tuning.after))):
        costs = np.sort(score.costs[~score.failed])
        label = f"{name}: {score.cost:.4g}" + (f", {score.failed.sum()} failed" if score.failed.any() else "")
        ax.step(costs, np.arange(1, len(costs) + 1) / len(score.costs), where="post", color=colour(k), label=label)
        if len(costs) and costs[-1] > 10 * costs[0] > 0:
            ax.set_xscale("log")
    ax.set(title="Unseen plants and noise", xlabel="cost of a run", ylabel="share of runs at or below", ylim=(0, 1.02))
    ax.legend(frameon=False, loc="lower right")


def _draw_landscape(figure: "Figure", ax: "Axes", landscape: Landscape) -> None:
    from matplotlib.colors import BoundaryNorm

    best = landscape.costs.min()
    excess = 100 * (landscape.costs - best) / (abs(best) or 1)
    # Constraints may hold the tuned point far above the best, and the contours should still tell something there.
    column, row = (
        np.argmin(np.abs(v - end)) for v, end in zip((landscape.x, landscape.y), landscape.path[-1], strict=True)
    )
    levels = np.array([0, 1, 2, 5, 10, 20, 50, 100, 200]) * 10 ** np.ceil(np.log10(max(excess[row, column] / 50, 1)))
    norm = BoundaryNorm(levels, 256, extend="max")
    shown = np.minimum(excess, 2 * levels[-1])  # so that a failure does not swallow the contours next to it
    (x_sign, xlabel), (y_sign, ylabel) = map(
        _for_log_axis, landscape.names, (landscape.x, landscape.y), landscape.logarithmic
    )
    filled = ax.contourf(
        x_sign * landscape.x, y_sign * landscape.y, shown, levels, cmap="YlGnBu", norm=norm, extend="max"
    )
    figure.colorbar(filled, ax=ax, label="cost above the grid's best [%]")
    path = landscape.path * [x_sign, y_sign]
    ax.plot(*path.T, ".-", color=colour(1), linewidth=1, label="path")
    ax.plot(*path[0], "o", color="black", markerfacecolor="white", label="start")
    ax.plot(*path[-1], "*", color="black", markerfacecolor=colour(1), markersize=13, label="tuned")
    xscale, yscale = ("log" if logarithmic else "linear" for logarithmic in landscape.logarithmic)
    ax.set(title="Cost", xlabel=xlabel, ylabel=ylabel, xscale=xscale, yscale=yscale)
    ax.legend(fontsize=8)
