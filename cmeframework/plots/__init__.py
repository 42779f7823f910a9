"""Figures of results. A result's `plot` method calls one of these, and each returns matplotlib axes."""

from cmeframework.plots.checks import forecast, predictive
from cmeframework.plots.counts import distribution, first_passage, ranks, solution
from cmeframework.plots.overview import fits
from cmeframework.plots.parameters import corner
from cmeframework.plots.planning import design, profile, sensitivities
from cmeframework.plots.states import smoothed

__all__ = [
    "corner",
    "design",
    "distribution",
    "first_passage",
    "fits",
    "forecast",
    "predictive",
    "profile",
    "ranks",
    "sensitivities",
    "smoothed",
    "solution",
]
