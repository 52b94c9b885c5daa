"""One run: outputs, inputs and estimates."""

from typing import TYPE_CHECKING

import jax

from jaxmpc.loop.run import Run
from jaxmpc.plots.style import close_unused, colour, draw_limits, grid, plain, shared_legend, stairs
from jaxmpc.support.drawing import draw

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@draw.register(Run)
def plot_run(run: Run, estimates: bool) -> "Figure":
    if run.status.ndim != 1:
        raise ValueError("This Run holds a batch of runs. Plot one, such as study.replay(0), or the study.")
    run = jax.device_get(run)
    labels, limits, t = run.labels, run.limits, run.t
    estimates = estimates and not labels.estimates == labels.measured != labels.states  # a PID's are its readings
    used = [len(labels.outputs) + len(labels.inputs), *([len(labels.estimates)] if estimates else [])]
    figure, axes = grid(max(used), len(used), height=1.5, sharex=True)

    for k, (name, ax) in enumerate(zip(labels.outputs, axes[:, 0], strict=False)):
        if name in labels.measured:
            measurement = run.measurement[:, labels.measured.index(name)]
            if (measurement != run.y[:, k]).any():
                ax.plot(t, measurement, ".", color="0.6", markersize=3, label="measured")
        ax.plot(t, run.y[:, k], color=colour(0), label="plant")
        if run.output_weight[k] > 0:
            stairs(ax, t, run.setpoint[:, k], labels.dt, color="black", linestyle="--", linewidth=1, label="setpoint")
        draw_limits(ax, k, limits.y_min, limits.y_max, t=t)
        if name in labels.states:
            draw_limits(ax, labels.states.index(name), limits.x_min, limits.x_max, t=t)
        ax.set_ylabel(plain(labels.axis(name)))
    for k, (name, ax) in enumerate(zip(labels.inputs, axes[len(labels.outputs) :, 0], strict=False)):
        stairs(ax, t, run.u[:, k], labels.dt, color=colour(2), label="input")
        draw_limits(ax, k, limits.u_min, limits.u_max, t=t, held_for=labels.dt)
        ax.set_ylabel(plain(labels.axis(name)))
    for k, (name, ax) in enumerate(zip(labels.estimates if estimates else (), axes[:, -1], strict=False)):
        if name in labels.states:
            ax.plot(t, run.x[:, labels.states.index(name)], color=colour(0), label="plant")
            draw_limits(ax, labels.states.index(name), limits.x_min, limits.x_max, t=t)
        ax.plot(t, run.estimate[:, k], color=colour(1), linestyle="--", label="estimate")
        ax.set_ylabel(plain(labels.axis(name)))

    close_unused(axes, used, labels.axis("time"))
    if run.status.any():
        first = run.status.nonzero()[0][0]
        figure.suptitle(f"This run has status flags from t = {t[first]:g}: see run.report()", color="firebrick")
    shared_legend(figure, figure.axes)
    return figure
