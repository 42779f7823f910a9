"""Hidden counts from noisy readings: prediction, filtering and smoothing."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmeframework.errors import DataError, ModelError
from cmeframework.inference.data import Data, Table, tables
from cmeframework.inference.likelihood_courses import (
    Course,
    courses,
    observed_columns,
    table_courses,
    under_conditions,
)
from cmeframework.inference.likelihood_snapshots import SnapshotLikelihood
from cmeframework.inference.observation import ObservationModel, checked_observation
from cmeframework.inference.observation_factors import Observed
from cmeframework.inference.smoothing_pass import Pass, checked_pass
from cmeframework.inference.smoothing_process import SmoothedProcess
from cmeframework.inference.smoothing_results import StateEstimate, StateEstimates
from cmeframework.progress import progress
from cmeframework.solve import Distribution, TimeIntegrator
from cmeframework.solve.arguments import checked_choice, checked_times
from cmeframework.solve.digest import KEEP, kept_part
from cmeframework.solve.solution import merged_stats, plain_settings

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


class Smoother:
    """Estimates the hidden counts behind readings, at known parameter values.

    `predict`, `filter` and `smooth` take the same arguments:

    data : DataFrame, Experiment or a list of them
        A `time` column and the columns that the observation model reads.
    times : float or sequence of float, optional
        When to report. By default, at the distinct times of the data, in increasing order.
    keep : {"distributions", "marginals", "moments"}
        As for `TimeIntegrator.solve`.

    Each returns a `StateEstimate`, or `StateEstimates` if the data hold several trajectories.

    Parameters
    ----------
    integrator : TimeIntegrator
    observation : ObservationModel
    """

    def __init__(self, integrator: TimeIntegrator, observation: ObservationModel) -> None:
        if not isinstance(integrator, TimeIntegrator):
            raise ModelError(
                f"A Smoother needs a TimeIntegrator, not a {type(integrator).__name__}. "
                "Write Smoother(TimeIntegrator(StateSpace(network)), observation)."
            )
        self._integrator, self._observation = integrator, checked_observation(observation)

    @property
    def integrator(self) -> TimeIntegrator:
        return self._integrator

    @property
    def observation(self) -> ObservationModel:
        return self._observation

    def predict(self, data: Data, times: ArrayLike | None = None, keep: str = "distributions") -> Any:
        """p(x(t) | the readings before t)."""
        return self._estimate("predicted", data, times, keep)

    def filter(self, data: Data, times: ArrayLike | None = None, keep: str = "distributions") -> Any:
        """p(x(t) | the readings up to and at t).

        `Snapshots` give their log-likelihood, with the distributions of a cell that was not measured.
        """
        return self._estimate("filtered", data, times, keep)

    def smooth(self, data: Data, times: ArrayLike | None = None, keep: str = "distributions") -> Any:
        """p(x(t) | all the readings)."""
        return self._estimate("smoothed", data, times, keep)

    def process(self, data: Data) -> SmoothedProcess:
        """The reaction process given the readings of one trajectory: its propensities and sample paths."""
        course, *others = courses(data, self._observation, self._integrator.network)
        if others:
            raise DataError(f"The data hold {len(others) + 1} trajectories. Give the rows of one of them.")
        return SmoothedProcess(
            _pass(course.integrator(self._integrator), course), self._integrator.settings.tol
        )

    def __repr__(self) -> str:
        return f"Smoother({self._integrator!r}, {self._observation!r})"

    def _estimate(
        self, kind: str, data: Data, times: ArrayLike | None, keep: str
    ) -> StateEstimate | StateEstimates:
        asked, keep = None if times is None else checked_times(times), checked_choice("keep", keep, KEEP)
        network, jobs = self._integrator.network, []
        for table in tables(data):
            if table.snapshots and kind == "smoothed":
                raise DataError(
                    "Snapshots have no time course to smooth. filter() gives their log-likelihood."
                )
            parts = observed_columns(table, self._observation, network)
            integrator = under_conditions(self._integrator, table.initial, table.parameters)
            jobs += [(integrator, table, parts, course) for course in table_courses(table, parts, network)]
        estimates = {}
        for integrator, table, parts, course in _with_progress(jobs):
            if course.label in estimates:
                raise DataError(f"Two data sets are labelled {course.label!r}. Give each a name of its own.")
            when = np.unique(table.times[course.rows]) if asked is None else asked
            if table.snapshots:
                fields = _population(integrator, table, parts, when, keep)
            else:
                fields = _hidden_states(integrator, course, kind, when, keep)
            measured, settings = _measured(table, parts, course.rows), plain_settings(integrator.settings)
            estimates[course.label] = StateEstimate(
                when, settings=settings, kind=kind, data=measured, **fields
            )
        return StateEstimates(estimates) if len(estimates) > 1 else next(iter(estimates.values()))


def _with_progress(jobs: list[Any]) -> Iterator[Any]:
    if len(jobs) == 1:  # its pass shows a finer bar
        yield jobs[0]
        return
    with progress("Trajectories", total=len(jobs)) as advance:
        for job in jobs:
            yield job
            advance(1)


def _pass(integrator: TimeIntegrator, course: Course, times: Sequence[float] = ()) -> Pass:
    until = max([course.end, *times])
    guides = course.readings if until <= course.end else ()
    return integrator._run(lambda choice: checked_pass(choice, course.readings, times), until, guides)


def _hidden_states(
    integrator: TimeIntegrator, course: Course, kind: str, times: np.ndarray, keep: str
) -> dict[str, Any]:
    distinct = np.unique(times).tolist()
    if kind == "smoothed":
        done = _pass(integrator, course, distinct)
        by_time, error = {p.time: p for p in done.smoothed}, done.error
        found = (replace(by_time[time], error=error) for time in distinct)
    else:
        # The last time is a stop, so that the engine is chosen for it too.
        done = _pass(integrator, course, distinct[-1:] if distinct[-1] > course.end else ())
        found = _branches(done, distinct, before=kind == "predicted")
    box = integrator.space.sizes
    return {
        "engine": done.engine.name,
        "_distributions": {p.time: kept_part(replace(p, box=box), keep) for p in found},
        "_stats": _stats(done, distinct),
        "log_likelihood": float(done.log_likelihoods[-1]),
        "passes": done.attempts,
    }


def _branches(done: Pass, times: list[float], before: bool) -> Iterator[Distribution]:
    """Solve on from the last reading up to each time, or before it, with no later reading as a guide."""
    stop_times, errors = [stop.time for stop in done.stops], list(accumulate(done.errors))
    base, current = None, done.stops[0].filtered
    for time in times:
        last = (bisect_left if before else bisect_right)(stop_times, time) - 1
        if last < 0:
            yield done.engine.start()
            continue
        if last != base:
            base, current = last, replace(done.stops[last].filtered, error=errors[last])
        if time > current.time:
            current = done.engine.forward(current, time).end
        yield current


def _stats(done: Pass, times: list[float]) -> dict[float, dict[str, float]]:
    """The work of each leg, counted under the first time asked for that is not before its end."""
    legs: dict[float, list[dict[str, float]]] = {}
    for stop, message in zip(done.stops, done.messages, strict=True):
        memory = {"forward_bytes": stop.filtered.nbytes, "backward_bytes": message.nbytes if message else 0}
        time = times[min(bisect_left(times, stop.time), len(times) - 1)]
        legs.setdefault(time, []).append({**(stop.leg.stats if stop.leg else {}), **memory})
    return {time: merged_stats(stats) for time, stats in legs.items()}


def _population(
    integrator: TimeIntegrator, table: Table, parts: Sequence[Observed], times: np.ndarray, keep: str
) -> dict[str, Any]:
    log_likelihood = SnapshotLikelihood(integrator, table, parts, ()).at_known_parameters()
    solution = integrator.solve(times, keep)
    fields = {name: getattr(solution, name) for name in ("engine", "_distributions", "_stats")}
    return fields | {"log_likelihood": log_likelihood}


def _measured(table: Table, parts: Sequence[Observed], rows: np.ndarray) -> pd.DataFrame:
    columns = {name: cells for part in parts for name, cells in part.columns.items() if cells.dtype != object}
    columns = {"time": table.times, **columns}
    return pd.DataFrame({name: cells[rows] for name, cells in columns.items()}, dtype=float)
