"""The look that all plots share."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLUE, RED, GREY, GREEN = "#1f63a8", "#c8402a", "#93a1b0", "#23794a"


def _plain(text: str) -> str:
    """Users' names are text, never mathematics."""
    return text.replace("$", r"\$")


def short(text: str, length: int = 32) -> str:
    return _plain(text if len(text) <= length else text[: length - 1] + "…")


def power_of_ten(value: float, position: float | None = None) -> str:
    """A tick's label, which is never so long that it runs into the next."""
    if not value or 1e-3 <= abs(value) <= 1e3:
        return f"{value:g}"
    digits, exponent = f"{value:e}".split("e")
    return f"{float(digits):g}e{int(exponent)}"


def labelled(ax: Axes | None, x: str, y: str, logarithmic: str = "") -> Axes:
    from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator, ScalarFormatter

    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y, **{f"{name}scale": "log" for name in logarithmic})
    for name in logarithmic:
        # Minor ticks and typeset exponents would take most of a report's time.
        axis = getattr(ax, f"{name}axis")
        axis.set_major_locator(LogLocator(numticks=6))
        axis.set_major_formatter(FuncFormatter(power_of_ten))
        axis.set_minor_locator(NullLocator())
    # A long label would run off the figure, and a common factor would stand under the legend.
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "linear":
            axis.set_major_formatter(formatter := ScalarFormatter())
            formatter.set_powerlimits((-4, 5))
    ax.yaxis.get_offset_text().set(x=-0.01, horizontalalignment="right")
    ax.grid(alpha=0.25)
    return ax


def legend(ax: Axes) -> None:
    """Above the axes, where it hides nothing."""
    if not (count := len(ax.get_legend_handles_labels()[1])):
        return
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=2 if count == 4 else 3,
        frameon=False,
        borderaxespad=0.1,
        columnspacing=1.0,
        labelspacing=0.2,
        handlelength=1.4,
        markerscale=0.7,
        fontsize="small",
    )


def span_decades(ax: Axes) -> None:
    """At least two labelled ticks, and no more depth than can be read."""
    low, high = ax.get_ylim()
    # A flat curve would otherwise lie on the frame.
    high *= 1.2
    ax.set_ylim(min(max(low, high / 1e6), 10 ** np.floor(np.log10(high) - 1)), high)


def remark(ax: Axes, text: str) -> None:
    """In the lower right corner."""
    ground = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85, "pad": 1.5}
    ax.text(
        0.98, 0.03, text, transform=ax.transAxes, ha="right", color=RED, size="small", bbox=ground
    )
