"""Hidden counts from noisy readings: prediction, filtering and smoothing."""

from __future__ import annotations

import warnings
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmeframework.arguments import checked_choice, checked_times
from cmeframework.engines.forward_backward import Pass, checked_pass
from cmeframework.errors import CMEWarning, DataError, ModelError
from cmeframework.inference.data.tables import Data, Table
from cmeframework.inference.likelihood.courses import Course, courses, table_courses
from cmeframework.inference.likelihood.snapshots import log_likelihood_of_cells
from cmeframework.inference.observation.base import ObservationModel, checked_observation
from cmeframework.inference.observation.conditions import observed_columns, timed_tables, under_conditions
from cmeframework.inference.observation.factors import Observed
from cmeframework.inference.smoothing.process import SmoothedProcess
from cmeframework.inference.smoothing.results import StateEstimate, StateEstimates
from cmeframework.progress import progress, progress_part
from cmeframework.solve import Distribution, TimeIntegrator
from cmeframework.solve.choice import Sampling, first_that_fits, with_particles
from cmeframework.solve.digest import KEEP, kept_part
from cmeframework.solve.record import plain_settings
from cmeframework.solve.solution import merged_stats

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
        course, *others = courses(
            timed_tables(data, self._integrator), self._observation, self._integrator.network
        )
        if others:
            raise DataError(f"The data hold {len(others) + 1} trajectories. Give the rows of one of them.")
        return SmoothedProcess(
            _pass(course.integrator(self._integrator), course, sampling=None), self._integrator.settings.tol
        )

    def __repr__(self) -> str:
        return f"Smoother({self._integrator!r}, {self._observation!r})"

    def _estimate(
        self, kind: str, data: Data, times: ArrayLike | None, keep: str
    ) -> StateEstimate | StateEstimates:
        asked, keep = None if times is None else checked_times(times), checked_choice("keep", keep, KEEP)
        jobs = [job for table in timed_tables(data, self._integrator) for job in self._jobs(table, kind)]
        labels = Counter(job.label for job in jobs)
        if len(labels) < len(jobs):
            raise DataError(
                f"Two data sets are labelled {labels.most_common()[0][0]!r}. Name each differently."
            )
        estimates = {}
        with progress("Estimating the hidden counts", total=len(jobs)) as advance:
            for job in jobs:
                with progress_part(advance, 1):
                    estimates[job.label] = job.estimate(kind, asked, keep)
        return StateEstimates(estimates) if len(jobs) > 1 else estimates[jobs[0].label]

    def _jobs(self, table: Table, kind: str) -> list[_Job]:
        network = self._integrator.network
        parts = observed_columns(table, self._observation, network)
        integrator = under_conditions(self._integrator, table.initial, table.parameters)
        if not table.snapshots:
            return [_Job(integrator, table, parts, course) for course in table_courses(table, parts, network)]
        if kind == "smoothed":
            raise DataError("Snapshots have no time course to smooth. filter() gives their log-likelihood.")
        return [_Job(integrator, table, parts, None)]


@dataclass(frozen=True)
class _Job:
    """One course of a table, or else all its snapshots."""

    integrator: TimeIntegrator
    table: Table
    parts: Sequence[Observed]
    course: Course | None

    @property
    def label(self) -> Hashable:
        return self.course.label if self.course else self.table.label()

    def estimate(self, kind: str, times: np.ndarray | None, keep: str) -> StateEstimate:
        data = self._measured()
        times = np.unique(data["time"]) if times is None else times
        if self.course is None:
            log_likelihood = log_likelihood_of_cells(self.integrator, self.table, self.parts)
            if self.integrator.network.counters:  # a cell that is measured once counts from time 0
                unmeasured = Course((), None, {}, self.label, np.arange(len(data)))
                unread = replace(self, course=unmeasured).estimate(kind, times, keep)
                return replace(unread, log_likelihood=log_likelihood)
            population = vars(self.integrator.solve(times, keep))
            return StateEstimate(**population, kind=kind, log_likelihood=log_likelihood, data=data)
        asked = np.unique(times).tolist()
        done, found = _distributions(
            self.integrator,
            self.course,
            kind,
            _snapped(self.integrator.network.aligned(np.array(asked)).tolist(), self.course),
        )
        box = self.integrator.space.sizes
        return StateEstimate(
            times,
            done.engine.name,
            plain_settings(self.integrator.settings),
            {t: kept_part(replace(p, time=t, box=box), keep) for t, p in zip(asked, found, strict=True)},
            _stats(done, asked),
            kind=kind,
            log_likelihood=float(done.log_likelihoods[-1]),
            data=data,
            passes=done.attempts,
        )

    def _measured(self) -> pd.DataFrame:
        rows = self.course.rows if self.course else self.table.cell_rows()
        columns = {"time": self.table.times}
        columns |= {name: cells for part in self.parts for name, cells in part.columns.items()}
        numeric = {name: cells[rows] for name, cells in columns.items() if cells.dtype != object}
        return pd.DataFrame(numeric, dtype=float)


def _snapped(times: list[float], course: Course) -> list[float]:
    """Times that miss a reading by round-off alone mean that reading's time."""
    exact = {f"{reading.time:.12g}": reading.time for reading in course.readings}
    return [exact.get(f"{time:.12g}", time) for time in times]


def _pass(
    integrator: TimeIntegrator, course: Course, times: Sequence[float] = (), sampling: Sampling = "states"
) -> Pass:
    until = max([course.end, *times])
    guides = course.readings if until <= course.end else ()
    choices = integrator.engine_choices(until, guides)
    if sampling and integrator.engine == "auto":
        choices = with_particles(choices, sampling, until, course.readings)
    done = first_that_fits(choices, lambda choice: checked_pass(choice, course.readings, times))
    if done.engine.is_noisy and integrator.engine == "auto":
        warnings.warn(
            f"An exact solve would be slow, so engine {done.engine.name!r} has sampled the hidden counts. "
            f"Their log-likelihood has a standard error of {done.error.total:.2g}.",
            CMEWarning,
            stacklevel=2,
        )
    return done


def _distributions(
    integrator: TimeIntegrator, course: Course, kind: str, times: list[float]
) -> tuple[Pass, Iterator[Distribution]]:
    """The pass, and the distributions of one kind at increasing times."""
    if kind == "smoothed":
        done = _pass(integrator, course, times)
        by_time, error = {p.time: p for p in done.smoothed}, done.error
        return done, (replace(by_time[time], error=error) for time in times)
    # A time after the readings is a stop, so that the engine is chosen for it too.
    done = _pass(integrator, course, times[-1:] if times[-1] > course.end else ())
    return done, _branches(done, times, before=kind == "predicted")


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
            base, current = last, replace(done.stops[last].onward, error=errors[last])
        if time > current.time:
            current = done.engine.forward(current, time).end
        yield current if time > stop_times[last] else replace(done.stops[last].filtered, error=errors[last])


def _stats(done: Pass, times: list[float]) -> dict[float, dict[str, float]]:
    """The work of each interval, counted under the first time asked for that is not before its end."""
    intervals: dict[float, list[dict[str, float]]] = {}
    for stop, message in zip(done.stops, done.messages, strict=True):
        memory = {"forward_bytes": stop.filtered.nbytes, "backward_bytes": message.nbytes if message else 0}
        time = times[min(bisect_left(times, stop.time), len(times) - 1)]
        intervals.setdefault(time, []).append({**(stop.interval.stats if stop.interval else {}), **memory})
    return {time: merged_stats(stats) for time, stats in intervals.items()}
