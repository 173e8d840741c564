"""The end of a digital loop's frequency axis."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pybridge.plots.style import GREY

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The axis goes on by this factor, so that the mark does not lie on the frame.
_ROOM = 1.1


def end_at_nyquist(ax: Axes, T: float) -> None:
    """Does nothing in continuous time."""
    if not T:
        return
    nyquist = np.pi / T
    ax.axvline(nyquist, color=GREY, linestyle="--", linewidth=1.0)
    ax.set_xlim(right=_ROOM * nyquist)
    ax.annotate(
        f"Nyquist {nyquist:.4g}",
        (1, 0.5),
        xycoords="axes fraction",
        xytext=(2, 0),
        textcoords="offset points",
        rotation=90,
        va="center",
        size="small",
    )
