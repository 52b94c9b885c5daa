"""Studies: quantile fans of the signals and histograms of the metrics, for one controller or several."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxmpc.loop.causes import onset
from jaxmpc.loop.run import Labels, Run
from jaxmpc.plots.style import close_unused, colour, draw_limits, grid, label_log_axes, plain, shared_legend, stairs
from jaxmpc.studies.study import Study
from jaxmpc.support.drawing import draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FAN_RUNS = 2000  # enough to fix the 5 % and 95 % curves to the width of a line


@draw.register(Study)
def _plot_study(study: Study, metrics: Sequence[str] | None) -> "Figure":
    return plot_studies({"controller": study}, metrics)


def plot_studies(studies: Mapping[str, Study], metrics: Sequence[str] | None = None) -> "Figure":
    """Controllers side by side: a column of fans for each, on shared axes, and their histograms overlaid.

    `metrics` are columns such as "iae[T]". By default they are the user's own, violations, IAE and final offset.
    """
    if not isinstance(studies, Mapping) or not studies or not all(isinstance(s, Study) for s in studies.values()):
        raise TypeError("`studies` must be a dict from names to results of jm.monte_carlo.")
    first = next(iter(studies.values()))
    labels, signals = first.labels, _signals({name: study.first for name, study in studies.items()})
    metrics = _default_metrics(first)[: max(len(signals), 4)] if metrics is None else list(metrics)
    used = [len(signals)] * len(studies)
    figure, axes = grid(max(len(signals), len(metrics)), len(studies) + 1, width=4.0)

    for c, (title, study) in enumerate(studies.items()):
        runs = jax.device_get(study.first_runs(FAN_RUNS))
        for ax, row, name in zip(axes[:, c], axes, signals, strict=False):
            _draw_fan(ax, runs, jax.device_get(study.first), name, colour(c))
            if c:
                ax.sharey(row[0])
        failed = int(np.count_nonzero(study.status))
        axes[0, c].set_title(plain(f"{title}\n{len(study):,} runs, {failed:,} failed"), color=colour(c), fontsize=11)
    for row, name in zip(axes, signals, strict=False):
        row[0].set_ylabel(plain(labels.axis(name)))
        row[0].autoscale(axis="y")
    for ax, metric in zip(axes[:, -1], metrics, strict=False):
        _draw_histograms(ax, [_column(study, metric, study is first) for study in studies.values()])
        ax.set_xlabel(plain(metric_axis(metric, labels)))
    for ax in axes[len(metrics) :, -1]:
        ax.remove()
    close_unused(axes[:, :-1], used, labels.axis("time"))
    shared_legend(figure, list(axes[: len(signals), 0]))
    label_log_axes(figure)
    return figure


def plot_runs(runs: Mapping[str, Run]) -> "Figure":
    """A column for each. One that diverged is drawn until its numbers are in doubt, as its end would dwarf the rest."""
    signals = _signals(runs)
    # Fixed margins, in inches: fitting them to the labels takes longer than all the drawing.
    width, height = 4.6 * len(runs) + 0.3, 1.25 * len(signals) + 1.15
    figure, axes = grid(len(signals), len(runs), sharex="col", figsize=(width, height), layout=None)
    figure.subplots_adjust(1 / width, 0.55 / height, 1 - 0.15 / width, 1 - 0.6 / height, wspace=0.22, hspace=0.3)
    for c, (title, run) in enumerate(runs.items()):
        run = jax.device_get(run)
        end = onset(run.status) + 1 if np.isnan(run.y[-1]).any() else len(run.t)
        for ax, name in zip(axes[:, c], signals, strict=True):
            style = "steps-post" if name in run.labels.inputs else "default"
            ax.plot(run.t[:end], run[name][:end], color=colour(c), drawstyle=style, marker="." * (end < 10))
            _draw_targets(ax, run, name)
            ax.set_ylabel(plain(run.labels.axis(name)) * (c == 0))
            ax.locator_params(axis="y", nbins=3)
        lost = f", lost after t = {run.t[end - 1]:g}" if end < len(run.t) else ""
        axes[0, c].set_title(plain(title + lost), color=colour(c), fontsize=11, y=1)
        axes[-1, c].set_xlabel(plain(run.labels.axis("time")))
    return figure


def _signals(runs: Mapping[str, Run]) -> list[str]:
    """The first's outputs and inputs, and the states on which any has limits."""
    labels, limited = next(iter(runs.values())).labels, []
    for title, run in runs.items():
        own = run.labels.outputs + run.labels.inputs + run.labels.states
        if lacking := [name for name in labels.outputs + labels.inputs if name not in own]:
            raise ValueError(f"{title!r} has no signal {lacking[0]!r}; compare studies of one process.")
        limits = [np.isfinite(limit) for limit in (run.limits.x_min, run.limits.x_max) if limit is not None]
        limited += [name for k, name in enumerate(run.labels.states) if any(finite[..., k].any() for finite in limits)]
    limited = [name for name in limited if all(name in run.labels.states for run in runs.values())]
    return list(dict.fromkeys([*labels.outputs, *limited, *labels.inputs]))


def _default_metrics(study: Study) -> list[str]:
    columns = [name for name, values in study.columns(relevant=True).items() if values.dtype != bool]
    order = [*dict(study.experiment.metrics), "violation", "state_violation", "constraint_violation"]
    order += ["iae", "offset", "travel"]
    return [column for metric in order for column in columns if column.split("[")[0] == metric]


def _column(study: Study, metric: str, required: bool) -> np.ndarray:
    """Empty where a controller lacks the metric, as one without limits on states does."""
    return np.asarray(study[metric] if required or metric in study.metrics | study.columns() else [], float)


def metric_axis(column: str, labels: Labels) -> str:
    metric, _, signal = column.removesuffix("]").partition("[")
    unit, time = dict(labels.units).get(signal), dict(labels.units).get("time")
    factors = {"iae": [unit, time], "ise": [unit and f"({unit})²", time], "settling_time": [time], "overshoot": []}
    unit = "·".join(factor for factor in factors.get(metric, [unit]) if factor)
    return f"{column}, {unit}" if unit else column


def _draw_fan(ax: "Axes", runs: Run, first: Run, name: str, shade: str) -> None:
    labels, t = first.labels, first.t
    ordered = np.sort(runs[name], axis=0)  # with the NaN of lost runs last; `nanquantile` takes ten times as long
    last = np.maximum(np.count_nonzero(~np.isnan(ordered), axis=0) - 1, 0)
    curves = np.take_along_axis(ordered, np.outer([0.05, 0.25, 0.5, 0.75, 0.95], last).round().astype(int), axis=0)
    held: Any = "post" if name in labels.inputs else None
    ax.fill_between(t, curves[0], curves[4], step=held, color=shade, alpha=0.2, linewidth=0, label="5–95 %")
    ax.fill_between(t, curves[1], curves[3], step=held, color=shade, alpha=0.4, linewidth=0, label="25–75 %")
    ax.plot(t, curves[2], color=shade, drawstyle="steps-post" if held else "default", label="median")
    _draw_targets(ax, first, name)


def _draw_targets(ax: "Axes", first: Run, name: str) -> None:
    labels, limits, t = first.labels, first.limits, first.t
    if name in labels.outputs:
        k = labels.outputs.index(name)
        if first.output_weight[k] > 0:
            stairs(ax, t, first.setpoint[:, k], labels.dt, color="black", linestyle="--", linewidth=1, label="setpoint")
        draw_limits(ax, k, limits.y_min, limits.y_max, t=t)
    if name in labels.states:
        draw_limits(ax, labels.states.index(name), limits.x_min, limits.x_max, t=t)
    if name in labels.inputs:
        draw_limits(ax, labels.inputs.index(name), limits.u_min, limits.u_max, t=t, held_for=labels.dt)


def _draw_histograms(ax: "Axes", samples: Sequence[np.ndarray]) -> None:
    """On a logarithmic axis where the values span decades. The tails pile up in the end bins."""
    pooled = np.concatenate(samples)
    finite = pooled[np.isfinite(pooled)]
    if len(finite):
        low, middle, high = np.quantile(finite, [0.002, 0.25, 0.998])
        if low >= 0 and high > 30 * middle > 0:
            low = max(low, 1e-3 * middle)
            bins = np.geomspace(low, high, 41)
            ax.set_xscale("log")
        else:
            margin = 0 if high - low > 1e-9 * abs(high) else 0.05 * abs(high) or 0.5
            bins = np.linspace(low - margin, high + margin, 41)
            ax.locator_params(axis="x", nbins=5)  # or long labels run together
        for k, values in enumerate(samples):
            shown = np.clip(values[np.isfinite(values)], bins[0], bins[-1])
            ax.stairs(np.histogram(shown, bins)[0], bins, fill=True, color=colour(k), alpha=0.55)
    if len(finite) < len(pooled):
        ax.set_title(f"not finite: {len(pooled) - len(finite):,}", loc="right", fontsize=8)
    ax.set_ylabel("runs")
