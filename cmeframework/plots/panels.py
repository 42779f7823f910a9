"""The layout and colours that all figures share."""

from collections.abc import Sequence
from math import ceil
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from cmeframework.errors import ModelError

Item = TypeVar("Item")

MODEL, DATA, PRIOR = "#1f5fa8", "#d1495b", "#7d7d7d"
INNER_BAND, OUTER_BAND = "#9ec5e8", "#d6e5f5"
BAND_LEVELS = (0.025, 0.25, 0.75, 0.975)
DENSITY = LinearSegmentedColormap.from_list("density", ["white", INNER_BAND, MODEL, "#0b2545"])

_MOST_PANELS = 20  # what a page holds


def panels(count: int, ax: Any = None) -> list[Axes]:
    """The caller's axes, or `count` new ones in a grid."""
    if ax is not None:
        given = list(np.ravel(ax))
        if len(given) != count:
            raise ModelError(f"This figure has {count} panels, and `ax` holds {len(given)} axes.")
        return given
    columns = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4
    rows = ceil(count / columns)
    width, height = (6.0, 3.8) if count == 1 else (4.4, 3.0) if columns == 2 else (3.4, 2.6)
    figure = plt.figure(figsize=(width * columns, height * rows + 0.3), layout="constrained")
    return [plain(figure.add_subplot(rows, columns, number + 1)) for number in range(count)]


def plain(ax: Axes) -> Axes:
    """Drop the frame's top and right sides."""
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def returned(axes: Sequence[Axes]) -> Any:
    """One axes by itself and several as an array, as `plt.subplots` gives them."""
    return axes[0] if len(axes) == 1 else np.array(axes, dtype=object)


def shown(names: Sequence[Item]) -> list[Item]:
    """As many of the names as fit a figure, spread evenly from the first to the last."""
    chosen = np.linspace(0, len(names) - 1, min(len(names), _MOST_PANELS))
    return [names[index] for index in np.rint(chosen).astype(int)]


def shared_legend(axes: Sequence[Axes], own_figure: bool) -> None:
    """One legend for all panels, above them where the figure is ours to lay out."""
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    if own_figure:
        columns = min(len(entries), 5)
        axes[0].figure.legend(
            entries.values(), entries.keys(), loc="outside upper center", ncols=columns, frameon=False
        )
    else:
        axes[0].legend(entries.values(), entries.keys(), frameon=False)


def bands(axis: Axes, times: Any, quantiles: np.ndarray) -> None:
    """Shade the central 50% and 95%, given a row of quantiles for each of `BAND_LEVELS`."""
    style: dict[str, Any] = {"linewidth": 0, "zorder": 0}
    axis.fill_between(times, quantiles[0], quantiles[3], color=OUTER_BAND, label="95%", **style)
    axis.fill_between(times, quantiles[1], quantiles[2], color=INNER_BAND, label="50%", **style)


def literal(name: object) -> str:
    """A user's name as matplotlib text in which a dollar sign starts no formula."""
    return str(name).replace("$", r"\$")
