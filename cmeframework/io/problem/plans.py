"""What a problem file asks for after a fit: a forecast, and the design of the next experiment."""

from __future__ import annotations

from typing import Any

from cmeframework.io.problem.measurements import conditions
from cmeframework.io.problem.section import Kind, Section
from cmeframework.io.problem.table_files import data_clock, model_times

_DESIGN_OPTIONS: dict[str, Kind] = {"cells": int, "trajectories": int, "criterion": str}


def forecast(file: Section) -> dict[str, Any]:
    """The arguments of `PosteriorEstimator.forecast`."""
    section = file.table("forecast")
    section.allow(["times", "draws"])
    times = {"times": model_times(section, "times", data_clock(file))} if section.entries else {}
    return times | section.given({"draws": int})


def design(file: Section) -> dict[str, Any]:
    """The arguments of `PosteriorEstimator.best_design`."""
    section = file.table("design")
    section.allow(["times", "parameters", "conditions", *_DESIGN_OPTIONS])
    found = section.given(_DESIGN_OPTIONS)
    if isinstance(section.get("times", (list, dict)), dict):
        found["times"] = {name: section.table("times").numbers(name) for name in section.table("times")}
    elif "times" in section:
        found["times"] = section.numbers("times")
    if "parameters" in section:
        found["parameters"] = section.texts("parameters")
    if "conditions" in section:
        choices = section.table("conditions")
        found["conditions"] = {name: conditions(choices.table(name)) for name in choices}
    return found
