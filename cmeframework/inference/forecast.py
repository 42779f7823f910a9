"""Counts and readings to come, given the data: the posterior predictive law beyond the last row."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmeframework.arguments import checked_choice, checked_positive, checked_times
from cmeframework.errors import DataError, ModelError
from cmeframework.inference.data.tables import Data, Table
from cmeframework.inference.likelihood.courses import Course, table_courses
from cmeframework.inference.observation.base import ObservationModel
from cmeframework.inference.observation.conditions import observed_columns, timed_tables
from cmeframework.inference.observation.factors import Observed
from cmeframework.inference.observation.simulated import draw_readings, row_settings
from cmeframework.model import formula
from cmeframework.solve.futures import PATHS_PER_POINT, paths_ahead
from cmeframework.views import html_view

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from cmeframework.inference.posterior import Posterior
    from cmeframework.solve import TimeIntegrator


@dataclass(frozen=True, eq=False, repr=False)
class Forecast:
    """Simulated futures of one trajectory, as `PosteriorEstimator.forecast` returns them.

    Attributes
    ----------
    data : DataFrame
        The measurements so far, by `time`.
    counts : DataFrame
        A row for each (draw, time), and a column for each species, counter and observable.
    readings : DataFrame
        The same rows, with the noise of each measured column.
    """

    data: pd.DataFrame
    counts: pd.DataFrame
    readings: pd.DataFrame

    def bands(self, probability: float = 0.9, of: str = "both") -> pd.DataFrame:
        """The columns `lower`, `median`, `upper` and `mean`, with a row for each (column, time).

        `of` is "readings", "counts", or "both": the readings, and the counts of all that is not measured.
        """
        tail = (1 - checked_positive("probability", probability, below=1.0)) / 2
        draws, tables = self.draws(of), {}
        for column in draws:
            values = draws[column].unstack("time")
            ends = np.quantile(values, [tail, 0.5, 1 - tail], axis=0, method="inverted_cdf")
            tables[column] = pd.DataFrame(ends.T, values.columns, ["lower", "median", "upper"]).assign(
                mean=values.mean()
            )
        return pd.concat(tables, names=["column", "time"])

    def draws(self, of: str = "both") -> pd.DataFrame:
        """The `readings`, the `counts`, or "both" as in `bands`."""
        if checked_choice("of", of, ("both", "readings", "counts")) != "both":
            return getattr(self, of)
        return self.readings.join(self.counts.drop(columns=self.readings.columns, errors="ignore"))

    def plot(self, *columns: str, **options: Any) -> Any:
        """Draw the data, and the bands that follow them."""
        from cmeframework import plots

        return plots.forecast(self, *columns, **options)

    def __repr__(self) -> str:
        draws, times = (self.counts.index.unique(level) for level in ("draw", "time"))
        return f"<Forecast of {len(draws):,} paths, for the times {times.min():g} to {times.max():g}>"

    def _repr_html_(self) -> str:
        return html_view(repr(self), self.bands())


def forecasts(
    integrator: TimeIntegrator,
    observation: ObservationModel,
    posterior: Posterior,
    data: Data,
    times: ArrayLike,
    draws: int,
    rng: np.random.Generator,
) -> dict[Hashable, Forecast]:
    """One for each trajectory, by its label. A draw has the same parameters in all."""
    asked, found = np.unique(checked_times(times)), {}
    points = posterior.sample(math.ceil(draws / PATHS_PER_POINT), rng)
    for table in timed_tables(data, integrator):
        if table.snapshots:
            raise DataError(
                "Snapshots have no time course to go on with. predictive() simulates other cells."
            )
        parts = observed_columns(table, observation, integrator.network, posterior.names)
        for course in table_courses(table, parts, integrator.network):
            if course.informative and asked[0] <= (last := course.informative[-1].time):
                raise ModelError(
                    f"A forecast is for times after the last reading, at {last:g}, not for {asked[0]:g}. "
                    "hidden_states() gives the counts at earlier times."
                )
            if course.label in found:
                raise DataError(f"Two data sets are labelled {course.label!r}. Name each differently.")
            past = replace(course, readings=tuple(x for x in course.readings if x.time < asked[0]))
            found[course.label] = _forecast(integrator, observation, table, parts, past, points, asked, rng)
    return found


def _forecast(
    shared: TimeIntegrator,
    observation: ObservationModel,
    table: Table,
    parts: list[Observed],
    course: Course,
    points: pd.DataFrame,
    times: np.ndarray,
    rng: np.random.Generator,
) -> Forecast:
    integrator = course.integrator(shared)
    network, seed = integrator.network, int(rng.integers(2**32))
    paths = paths_ahead(integrator, list(points), points.to_numpy(), course.readings, times, seed)
    index = pd.MultiIndex.from_product([range(len(points) * PATHS_PER_POINT), times], names=["draw", "time"])
    states, when = paths.reshape(len(index), -1), index.get_level_values("time").to_numpy()
    values = {name: np.repeat(points[name].to_numpy(), len(index) // len(points)) for name in points}
    counts = dict(zip(network.species, states.T, strict=True))
    scope = {**network.parameters, **values, **counts}
    counts |= {
        name: np.broadcast_to(formula.evaluate(tree, scope, when), len(index))
        for name, tree in network.observables.items()
    }
    in_order = course.rows[np.argsort(table.times[course.rows], kind="stable")]
    settings = {name: cells[in_order[-1]] for name, cells in row_settings(parts).items()}
    for part in parts:  # a setting that each row has for itself stays as it was last read
        for row in in_order[part.measured[in_order]][-1:]:
            settings |= {name: part.columns[name][row] for name in part.observer.row_settings}
    own = {name: values.get(x, x) if isinstance(x, str) else x for name, x in table.parameters.items()}
    readings = draw_readings(observation, network, states, when, rng, {**values, **own, **settings})
    measured = {
        name: cells[course.rows] for part in parts for name, cells in part.columns.items() if name in readings
    }
    past = pd.DataFrame(measured, pd.Index(table.times[course.rows], name="time")).sort_index()
    return Forecast(past, pd.DataFrame(counts, index), pd.DataFrame(readings, index))
