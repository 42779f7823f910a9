"""Histograms of tables of probabilities, with bins and ticks that suit whole counts."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cmeframework.plots.panels import literal

_MOST_BINS = 300  # about one for each pixel of a panel
_UNSEEN_TAIL = 5e-4  # too low to show beside the peak


def bin_edges(tables: list[pd.Series], level: int = 0, most: int = _MOST_BINS) -> np.ndarray:
    """Bins that cover the likely values of all the tables: around whole counts where the values are such."""
    values = [table.index.get_level_values(level).to_numpy(dtype=float) for table in tables]
    ranges = np.array([_visible_range(v, t.to_numpy()) for v, t in zip(values, tables, strict=True)])
    low, high = ranges.min(), ranges.max()
    if low < high and any((column % 1).any() for column in values):
        return np.linspace(low, high, min(most, 40) + 1)
    width = np.ceil((high - low + 1) / most)
    return np.arange(low - 0.5, high + width, width)


def binned(table: pd.Series, edges: np.ndarray) -> np.ndarray:
    """The probability in each bin."""
    return np.histogram(table.index.to_numpy(dtype=float), edges, weights=table.to_numpy())[0]


def label_counts(axis: Axes, name: str, edges: np.ndarray) -> None:
    """Label a histogram of `name`."""
    width = edges[1] - edges[0]
    axis.set(xlabel=literal(name), ylabel="probability" if width == 1 else f"probability per {width:.3g}")
    axis.xaxis.set_major_locator(ticks(edges))


def ticks(edges: np.ndarray) -> MaxNLocator:
    """Ticks at whole numbers, unless the bins are narrower than 1."""
    return MaxNLocator("auto", integer=edges[1] - edges[0] >= 1, steps=[1, 2, 5, 10], min_n_ticks=1)


def _visible_range(values: np.ndarray, probabilities: np.ndarray) -> tuple[float, float]:
    """The values between which nearly all the probability lies."""
    levels = [_UNSEEN_TAIL, 1 - _UNSEEN_TAIL]
    low, high = np.quantile(values, levels, weights=probabilities, method="inverted_cdf")
    return float(low), float(high)
