"""Logs beside a model's simulation of them, and a filter's pass over a log."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxmpc.identification.filtering import Filtered
from jaxmpc.identification.result import Fit, Validation
from jaxmpc.plots.style import close_unused, colour, grid, plain, shared_legend, stairs
from jaxmpc.support.drawing import draw

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS = {"marker": ".", "linestyle": "", "color": "0.55", "markersize": 2.5}


@draw.register(Fit)
def plot_fit(fit: Fit, validations: Sequence[Validation]) -> "Figure":
    return _side_by_side(validations, ["fitted" if one.log in fit.logs else "not fitted" for one in validations])


@draw.register(Validation)
def plot_validation(validation: Validation) -> "Figure":
    return _side_by_side([validation], [""])


def _side_by_side(validations: Sequence[Validation], notes: Sequence[str]) -> "Figure":
    """A column for each log: the sensors, their errors, and the inputs."""
    model, sensors = validations[0].model, validations[0].log.measured
    figure, axes = grid(len(sensors) + 2, len(validations), height=1.6, sharex="col", sharey="row")
    for column, validation, note in zip(axes.T, validations, notes, strict=True):
        log, rms = validation.log, validation.rms
        column[0].set_title(plain(f"{log.name} ({note})" if note else log.name))
        for k, name in enumerate(sensors):
            seen = ~np.isnan(log.y[:, k])
            t, y, simulated = log.t[seen], log.y[seen, k], validation.simulated[seen, k]
            column[k].plot(t, y, label="measured", **_DOTS)
            column[k].plot(t, simulated, color=colour(0), linewidth=1.2, label="simulated")
            column[-2].plot(
                t,
                y - simulated,
                color=colour(k + 1),
                linewidth=0.8,
                label=plain(f"{name}: RMS {rms.get(name, np.nan):.2g}"),
            )
            axes[k, 0].set_ylabel(plain(textwrap.fill(model.label(name), 16)))
        for k, (name, values) in enumerate(
            zip(log.inputs + log.measured_disturbances, [*log.u.T, *log.d.T], strict=True)
        ):
            stairs(column[-1], log.t, values, log.dt, color=colour(k), linewidth=1, label=plain(model.label(name)))
        for ax in column[-2:]:
            ax.legend(fontsize="x-small", ncols=2, loc="upper right", framealpha=0.7)
            ax.margins(y=0.25)
        column[-1].set_xlabel(plain(model.label("time")))
    axes[-2, 0].set_ylabel("error")
    axes[-1, 0].set_ylabel("inputs")
    shared_legend(figure, list(axes[0]))
    return figure


@draw.register(Filtered)
def plot_filtered(filtered: Filtered) -> "Figure":
    if filtered.status.ndim != 1:
        raise ValueError("This result holds a batch of logs. Filter one log to plot it.")
    model, t = filtered.model, filtered.t
    used = [len(model.states), len(filtered.measured)]
    figure, axes = grid(max(used), 2, height=1.4, sharex=True)
    for k, (name, ax) in enumerate(zip(model.states, axes[:, 0], strict=False)):
        x = np.asarray(filtered.x[:, k])
        ax.plot(t, x, color=colour(0), linewidth=1.2, label="estimate")
        if filtered.cov is not None:
            reach = 1.96 * np.sqrt(np.maximum(filtered.cov[:, k, k], 0))
            ax.fill_between(t, x - reach, x + reach, color=colour(0), alpha=0.2, linewidth=0, label="95 % band")
        ax.set_ylabel(plain(model.label(name)))
    for k, (name, ax) in enumerate(zip(filtered.measured, axes[:, 1], strict=False)):
        seen = ~np.isnan(filtered.innovation[:, k])
        ax.plot(t[seen], filtered.innovation[seen, k], label="innovation", **_DOTS)
        if filtered.innovation_cov is not None:
            reach = 1.96 * np.sqrt(filtered.innovation_cov[seen, k, k])
            if len(reach):  # the first sample's band, which is the prior's, would dwarf the rest
                ax.set_ylim(np.array([-2, 2]) * np.nanpercentile([reach, abs(filtered.innovation[seen, k])], 97))
            ax.fill_between(t[seen], -reach, reach, color=colour(0), alpha=0.2, linewidth=0)
        ax.set_ylabel(plain(model.label(name)))
    close_unused(axes, used, model.label("time"))
    shared_legend(figure, figure.axes)
    return figure
