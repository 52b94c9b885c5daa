"""What all the plots share."""

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")


def colour(k: int) -> str:
    return COLOURS[k % len(COLOURS)]


def plain(text: str) -> str:
    """A user's text, which matplotlib must neither read as mathematics nor hide for a leading underscore."""
    text = text.replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def grid(rows: int, columns: int, height: float = 1.9, width: float = 4.6, **options: Any) -> tuple["Figure", Any]:
    """A figure and a two-dimensional array of axes."""
    import matplotlib.pyplot as plt

    options = {"figsize": (max(width * columns, 6), height * rows + 0.7), "layout": "constrained"} | options
    figure, axes = plt.subplots(rows, columns, squeeze=False, **options)
    for ax in axes.flat:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def stairs(ax: "Axes", t: np.ndarray, values: Any, dt: float, **options: Any) -> None:
    """A signal that is held over each sample, the last one included."""
    ax.step(np.append(t, t[-1] + dt), np.append(values, values[-1]), where="post", **options)


def draw_limits(ax: "Axes", k: int, *limits: Any, t: Any = None, held_for: float | None = None) -> None:
    """Of signal k. A limit that varies has a row for each time `t`: an input's is `held_for` a sample from then on."""
    style: Any = {"color": "firebrick", "linestyle": ":", "linewidth": 1.2, "label": "limit"}
    for values in (np.asarray(limit)[..., k] for limit in limits if limit is not None):
        finite = np.isfinite(values)
        if finite.all() and np.ptp(values) == 0:
            ax.axhline(float(values.flat[0]), **style)
        elif finite.any():
            width = held_for or t[1] - t[0]
            edges = np.append(t, t[-1] + width) - (0 if held_for else width / 2)
            ax.plot(np.repeat(edges, 2)[1:-1], np.repeat(np.where(finite, values, np.nan), 2), **style)


def shared_legend(figure: "Figure", axes: Sequence["Axes"]) -> None:
    entries = {label: handle for ax in axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    if entries:
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=min(len(entries), 5), frameon=False)


def label_log_axes(figure: "Figure") -> None:
    """At most five short labels on each logarithmic axis, once all is drawn. Matplotlib's own run into each other."""
    from matplotlib.ticker import MaxNLocator, NullLocator

    for axis in (axis for ax in figure.axes for axis in (ax.xaxis, ax.yaxis) if axis.get_scale() == "log"):
        low, high = sorted(axis.get_view_interval())
        decades = np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
        choices = [np.outer(10**decades, steps).ravel() for steps in ((1, 2, 5), (1, 3))]
        choices += [10 ** decades[decades % stride == 0] for stride in range(1, len(decades) + 1)]
        ticks = next(own for own in (c[(low <= c) & (c <= high)] for c in choices) if len(own) <= 5)
        if high < 10 * low:
            ticks = [tick for tick in MaxNLocator(4).tick_values(low, high) if low <= tick <= high]
        axis.set_ticks(
            ticks, [f"{tick:g}".replace("e-0", "e-").replace("e+0", "e").replace("e+", "e") for tick in ticks]
        )
        axis.set_minor_locator(NullLocator())


def png_of(figure: "Figure") -> bytes:
    """The picture, after which the figure is closed."""
    import matplotlib.pyplot as plt

    figure.set_dpi(110)
    if (layout := figure.get_layout_engine()) is not None:  # `savefig` would draw everything once more to lay it out
        layout.execute(figure)
        figure.set_layout_engine(None)
    figure.savefig(content := io.BytesIO(), format="png", dpi=110)
    plt.close(figure)
    return content.getvalue()


def close_unused(axes: Any, used: Sequence[int], xlabel: str) -> None:
    """Remove the axes below the first `used[c]` of each column c, and label the lowest that is left."""
    for column, count in zip(axes.T, used, strict=True):
        for ax in column[count:]:
            ax.remove()
        if count:
            column[count - 1].set_xlabel(plain(xlabel))
            column[count - 1].tick_params(labelbottom=True)
