"""Predictive checks: the data beside what the fitted model would have produced, and will."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from cmeframework.errors import ModelError, suggestion
from cmeframework.plots import panels
from cmeframework.plots.bins import bin_edges, binned, label_counts
from cmeframework.plots.panels import DATA, INNER_BAND, MODEL, OUTER_BAND, literal

if TYPE_CHECKING:
    from cmeframework.inference.forecast import Forecast
    from cmeframework.inference.prediction import Predictive


def predictive(check: Predictive, *columns: str, ax: Any = None) -> Any:
    """Draw the readings over those that the posterior predicts.

    Time courses get a panel for each column, with the central 50% and 95% of the predicted readings.
    Snapshots get a histogram for each column and time. Arguments and result are those of `distribution`.
    """
    for column in columns:
        if column not in check.columns:
            raise ModelError(f"No column {column!r} was predicted. {suggestion(column, check.columns)}")
    measured = [column for column in columns or check.columns if check.data[column].notna().any()]
    if check.is_snapshots:
        groups = panels.shown(
            [(c, t) for c in measured for t in np.unique(check.data.dropna(subset=c)["time"])]
        )
        axes = panels.panels(len(groups), ax)
        for axis, (column, time) in zip(axes, groups, strict=True):
            _histogram(axis, check, column, time)
    else:
        axes = panels.panels(len(panels.shown(measured)), ax)
        for axis, column in zip(axes, panels.shown(measured), strict=True):
            _course(axis, check, column)
    panels.shared_legend(axes, own_figure=ax is None)
    return panels.returned(axes)


def forecast(result: Forecast, *columns: str, of: str = "both", ax: Any = None) -> Any:
    """Draw the readings so far, and the central 50% and 95% of those to come.

    By default each measured column gets a panel. Name a species for its counts; `of` is as in `bands`.
    """
    draws = result.draws(of)
    for column in columns:
        if column not in draws:
            raise ModelError(f"No column {column!r} was forecast. {suggestion(column, draws.columns)}")
    shown = panels.shown(columns or [x for x in result.readings if x in draws] or list(draws))
    axes = panels.panels(len(shown), ax)
    for axis, column in zip(axes, shown, strict=True):
        ahead = draws[column].unstack("time")
        quantiles = np.quantile(ahead, panels.BAND_LEVELS, axis=0)
        if single := ahead.shape[1] == 1:
            axis.vlines(
                np.repeat(ahead.columns, 2),
                quantiles[:2, 0],
                quantiles[:1:-1, 0],
                [OUTER_BAND, INNER_BAND],
                lw=8,
            )
        else:
            panels.bands(axis, ahead.columns, quantiles)
        axis.plot(ahead.columns, ahead.median(), "o" if single else "-", color=MODEL, label="forecast median")
        if column in result.data:
            axis.plot(result.data[column].dropna(), "o", color=DATA, ms=4, label="readings")
        axis.set(xlabel="time", ylabel=literal(column))
    panels.shared_legend(axes, own_figure=ax is None)
    return panels.returned(axes)


def _course(axis: Axes, check: Predictive, column: str) -> None:
    readings = check.data.dropna(subset=column)
    predicted = check.replicates.dropna(subset=column).groupby("time")[column]
    quantiles = predicted.quantile(np.array(panels.BAND_LEVELS)).unstack()
    axis.plot(quantiles.index, predicted.median(), color=MODEL, label="predicted median")
    panels.bands(axis, quantiles.index, quantiles.to_numpy().T)
    crowded = len(readings) > 300
    axis.plot(readings["time"], readings[column], "o", color=DATA, ms=2 if crowded else 4, label="readings")
    axis.set(xlabel="time", ylabel=literal(column))


def _histogram(axis: Axes, check: Predictive, column: str, time: float) -> None:
    seen, predicted = (_shares(frame, column, time) for frame in (check.data, check.replicates))
    edges = bin_edges([seen, predicted], most=30)
    axis.stairs(binned(predicted, edges), edges, fill=True, color=INNER_BAND, label="predicted")
    axis.stairs(binned(seen, edges), edges, color=DATA, linewidth=1.5, label="readings")
    label_counts(axis, column, edges)
    axis.set_title(f"time {time:g}", size="medium")


def _shares(frame: pd.DataFrame, column: str, time: float) -> pd.Series:
    return frame.loc[frame["time"] == time, column].value_counts(normalize=True)
