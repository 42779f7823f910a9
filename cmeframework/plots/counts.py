"""Figures of the distribution of the counts, at one time and over time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cmeframework.errors import ModelError
from cmeframework.plots import panels
from cmeframework.plots.bins import bin_edges, binned, label_counts, ticks
from cmeframework.plots.panels import DATA, DENSITY, MODEL, literal
from cmeframework.solve.digest import Digest

if TYPE_CHECKING:
    import pandas as pd

    from cmeframework.solve import Distribution, Solution
    from cmeframework.solve.passage import FirstPassage

_MOST_CURVES = 5  # more cannot be told apart


def distribution(law: Distribution, *names: str, ax: Any = None) -> Any:
    """Draw the joint law of two named species as a heat map, or else a marginal for each name.

    Parameters
    ----------
    law : Distribution
    *names : str
        Species or observables. By default the species, and at most 20 of them.
    ax : Axes or sequence of Axes, optional
        Where to draw, one for each panel.

    Returns
    -------
    Axes, or an array of them for several panels
    """
    if len(names) == 2:
        table = law.table(*names)
        (axis,) = panels.panels(1, ax)
        _joint(axis, table)
        axis.set(xlabel=literal(names[0]), ylabel=literal(names[1]), title=_title(law))
        return axis
    tables = {name: law.table(name) for name in names or panels.shown(law.network.species)}
    axes = panels.panels(len(tables), ax)
    for axis, (name, table) in zip(axes, tables.items(), strict=True):
        edges = bin_edges([table])
        axis.stairs(binned(table, edges), edges, fill=True, color=MODEL, alpha=0.85)
        label_counts(axis, name, edges)
    if ax is None:
        axes[0].figure.suptitle(_title(law))
    return panels.returned(axes)


def solution(result: Solution, *names: str, ax: Any = None) -> Any:
    """Draw each species' marginal over time.

    Up to five times are drawn as curves. More become a heat map with the mean, in which each time
    is shaded relative to its own peak. Where only moments were kept, a band shows one standard deviation.
    Arguments and result are those of `distribution`.
    """
    times = np.unique(result.times)
    laws = [result.at(time) for time in times]
    chosen = names or panels.shown(result.network.species)
    axes = panels.panels(len(chosen), ax)
    for axis, name in zip(axes, chosen, strict=True):
        if only_moments(laws[0], name):
            mean_and_spread(axis, laws, name)
        elif len(times) <= _MOST_CURVES:
            _curves(axis, laws, name)
        else:
            _heat_map(axis, laws, name, own_figure=ax is None and axis is axes[-1])
    panels.shared_legend(axes, own_figure=ax is None)
    return panels.returned(axes)


def first_passage(passage: FirstPassage, *, ax: Axes | None = None) -> Axes:
    """Draw the probability that the condition has been met by each time, and return the axes."""
    (axis,) = panels.panels(1, ax)
    cdf = passage.cdf.sort_index()
    axis.plot(cdf.index, cdf, color=MODEL, marker="o" if len(cdf) < 15 else None)
    axis.set(
        xlabel="time", ylabel="probability by then", title=f"First passage to {literal(passage.condition)}"
    )
    axis.set_ylim(bottom=0)
    return axis


def ranks(result: Solution, *, ax: Axes | None = None) -> Axes:
    """Draw a solve's size over time: its largest and mean tensor-train rank, or its number of states."""
    (axis,) = panels.panels(1, ax)
    stats = result.stats
    if result.engine == "tt":
        laws = [result.at(time) for time in stats.index]
        if "max_rank" in stats:
            axis.plot(stats.index, stats["max_rank"], ":", color=panels.PRIOR, label="largest while stepping")
        if not isinstance(laws[0], Digest):
            bonds = [law.ranks[1:-1] or (1,) for law in laws]  # type: ignore[attr-defined]
            axis.plot(stats.index, [max(bond) for bond in bonds], color=MODEL, label="largest")
            axis.plot(stats.index, [np.mean(bond) for bond in bonds], "--", color=MODEL, label="mean")
        axis.set_ylabel("tensor-train rank")
        axis.legend(frameon=False)
    else:
        axis.plot(stats.index, stats.reindex(columns=["max_states"]), color=MODEL)
        axis.set_ylabel("states in use")
    axis.set_xlabel("time")
    axis.set_ylim(bottom=0)
    axis.yaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return axis


def only_moments(law: Distribution, name: str) -> bool:
    """Whether the marginal of a species or observable was dropped to save memory."""
    if not isinstance(law, Digest) or name not in law.mean():
        return False
    try:
        law.table(name)
    except ModelError:
        return True
    return False


def _joint(axis: Axes, table: pd.Series) -> None:
    edges = [bin_edges([table], level) for level in (0, 1)]
    points = table.index.to_frame().to_numpy(dtype=float)
    probabilities = np.histogramdd(points, edges, weights=table.to_numpy())[0]
    mesh = axis.pcolormesh(*edges, probabilities.T, cmap=DENSITY, vmin=0, rasterized=True)
    axis.figure.colorbar(mesh, ax=axis, label="probability")
    axis.xaxis.set_major_locator(ticks(edges[0]))
    axis.yaxis.set_major_locator(ticks(edges[1]))


def _curves(axis: Axes, laws: list[Distribution], name: str) -> None:
    tables = [law.table(name) for law in laws]
    edges = bin_edges(tables)
    colours = plt.colormaps["viridis_r"](np.linspace(0.15, 0.9, len(laws))) if len(laws) > 1 else [MODEL]
    for law, table, colour in zip(laws, tables, colours, strict=True):
        axis.stairs(binned(table, edges), edges, color=colour, linewidth=1.6, label=f"time {law.time:g}")
    label_counts(axis, name, edges)


def _heat_map(axis: Axes, laws: list[Distribution], name: str, own_figure: bool) -> None:
    times, tables = np.array([law.time for law in laws]), [law.table(name) for law in laws]
    edges = bin_edges(tables)
    columns = np.array([binned(table, edges) for table in tables])
    shades = columns / columns.max(axis=1, keepdims=True)
    time_edges = np.concatenate([times[:1], (times[1:] + times[:-1]) / 2, times[-1:]])
    mesh = axis.pcolormesh(time_edges, edges, shades.T, cmap=DENSITY, vmin=0, vmax=1, rasterized=True)
    axis.plot(times, [np.average(t.index, weights=t) for t in tables], color=DATA, label="mean")
    axis.set(xlabel="time", ylabel=literal(name))
    axis.yaxis.set_major_locator(ticks(edges))
    if own_figure:
        label = "probability / peak at that time"
        axis.figure.colorbar(mesh, ax=axis.figure.axes, label=label, aspect=30, pad=0.02)


def mean_and_spread(axis: Axes, laws: list[Distribution], name: str, mean_label: str = "mean") -> None:
    """Draw a band of one standard deviation about the mean."""
    times = [law.time for law in laws]
    mean, std = np.array([(law.mean()[name], law.std()[name]) for law in laws]).T
    axis.fill_between(
        times, mean - std, mean + std, color=MODEL, alpha=0.25, lw=0, label="± standard deviation"
    )
    axis.plot(times, mean, color=MODEL, marker="o" if len(times) <= _MOST_CURVES else None, label=mean_label)
    axis.set(xlabel="time", ylabel=literal(name))


def _title(law: Distribution) -> str:
    return f"time {law.time:g}" if law.time else ""  # a stationary law has the time 0 too
