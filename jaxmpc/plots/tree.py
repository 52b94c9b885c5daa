"""The scenarios that a tree planner predicts."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxmpc.planners.tree.predicted import PredictedTree
from jaxmpc.plots.style import close_unused, colour, draw_limits, grid, plain, shared_legend, stairs
from jaxmpc.support.drawing import draw

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@draw.register(PredictedTree)
def plot_tree(tree: PredictedTree) -> "Figure":
    if tree.x.ndim != 3:
        raise ValueError("This holds a batch of predicted trees. Plot the `info.details` of one step.")
    tree = jax.device_get(tree)
    (states, inputs), limits = tree.names, tree.limits
    t, used = np.arange(tree.x.shape[1]) * tree.dt, [len(states), len(inputs)]
    figure, axes = grid(max(used), 2, height=1.5, sharex=True)
    faint = {"linewidth": 1, "alpha": float(np.clip(3 / np.sqrt(len(tree.x)), 0.15, 0.8))}
    limited = max((bound.shape[-1] for bound in (limits.x_min, limits.x_max) if bound is not None), default=0)

    for k, (name, ax) in enumerate(zip(states, axes[:, 0], strict=False)):
        if tree.x_std is not None:
            x, spread = tree.x[..., k], 2 * tree.x_std[..., k]
            band = np.min(x - spread, axis=0), np.max(x + spread, axis=0)
            ax.fill_between(t, *band, color=colour(0), alpha=0.12, linewidth=0, label="±2 standard deviations")
        ax.plot(t, tree.x[..., k].T, color=colour(0), label="scenario", **faint)
        ax.plot(t[0], tree.x[0, 0, k], "o", color="black", markersize=4, label="now")
        if k < limited:
            draw_limits(ax, k, limits.x_min, limits.x_max, t=t[1:])
        ax.set_ylabel(plain(tree.label(name)))
    for k, (name, ax) in enumerate(zip(inputs, axes[:, 1], strict=False)):
        for planned in tree.u[..., k]:
            stairs(ax, t[:-1], planned, tree.dt, color=colour(2), label="planned input", **faint)
        stairs(ax, t[:1], tree.u[0, :1, k], tree.dt, color="black", linewidth=2, label="applied")
        draw_limits(ax, k, limits.u_min, limits.u_max, t=t[:-1], held_for=tree.dt)
        ax.set_ylabel(plain(tree.label(name)))

    close_unused(axes, used, f"{tree.label('time')} from now")
    if not tree.converged:
        figure.suptitle("The solver had not converged", color="firebrick")
    shared_legend(figure, figure.axes)
    return figure
