"""Figures of hidden counts beside the readings that they were estimated from."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cmeframework.plots import panels
from cmeframework.plots.counts import mean_and_spread, only_moments
from cmeframework.plots.panels import BAND_LEVELS, DATA, MODEL, literal

if TYPE_CHECKING:
    from cmeframework.inference import StateEstimate
    from cmeframework.solve import Distribution


def smoothed(estimate: StateEstimate, *names: str, ax: Any = None) -> Any:
    """Draw the mean and the central 50% and 95% of each count over time, with its readings.

    Arguments and result are those of `distribution`. By default observables that were read get a panel too.
    """
    network, data = estimate.network, estimate.data
    read = [name for name in network.observables if name in data]
    chosen = names or panels.shown([*network.species, *read])
    laws = [estimate.at(time) for time in np.unique(estimate.times)]
    axes = panels.panels(len(chosen), ax)
    for axis, name in zip(axes, chosen, strict=True):
        draw = mean_and_spread if only_moments(laws[0], name) else _bands
        draw(axis, laws, name, mean_label=f"{estimate.kind} mean")
        if name in data:
            axis.plot(data["time"], data[name], "o", color=DATA, markersize=3, label="raw readings")
    panels.shared_legend(axes, own_figure=ax is None)
    return panels.returned(axes)


def _bands(axis: Axes, laws: list[Distribution], name: str, mean_label: str) -> None:
    times, tables = [law.time for law in laws], [law.table(name) for law in laws]
    quantiles = np.array(
        [np.quantile(t.index, BAND_LEVELS, weights=t, method="inverted_cdf") for t in tables]
    )
    axis.plot(times, [np.average(t.index, weights=t) for t in tables], color=MODEL, label=mean_label)
    panels.bands(axis, times, quantiles.T)
    axis.set(xlabel="time", ylabel=literal(name))
    axis.yaxis.set_major_locator(
        MaxNLocator("auto", steps=[1, 2, 5, 10], integer=name in laws[0].network.species)
    )
