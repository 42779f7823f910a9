"""Paths beyond the last reading, each from a state that a filter draws given the readings."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from cmeframework.engines.forward_backward import unresolved
from cmeframework.engines.particles.likelihood import MOST_WORK, ParticleCourse, in_blocks, too_many_firings
from cmeframework.engines.protocol import Reading, Settings
from cmeframework.parallel import on_workers, thread_count
from cmeframework.progress import progress
from cmeframework.simulation.lanes import WIDTH

# A filter's draws are biased by about the variance of its log-likelihood, and recent readings hold only a
# share of that.
_VARIANCE = 0.5
_FEWEST_PARTICLES = 256  # sixteen for each path that is drawn from them
_SWARMS_PER_TASK, _TASKS_AT_ONCE = 16, 4  # enough to hide Python, few enough for progress to show
_RETRIES, _MORE = 3, 8  # a filter that dies out runs again, with this many times the particles


def future_counts(
    settings: Settings,
    names: Sequence[str],
    points: np.ndarray,
    readings: Sequence[Reading],
    times: Sequence[float],
) -> np.ndarray:
    """Counts as (points, `WIDTH` paths, times, species), at increasing times after the readings."""
    course = ParticleCourse(settings, names, readings)
    typical = points[np.abs(points - np.median(points, axis=0)).sum(axis=1).argmin()]
    pilot = course.estimate(typical, 0.2)
    if pilot.log_likelihood == -np.inf:
        raise unresolved(readings[pilot.passed], "particles")
    size = max(pilot.standard_error**2 * pilot.particles / _VARIANCE, _FEWEST_PARTICLES)
    counts = np.full((len(points), WIDTH, len(times), len(settings.space.network.species)), np.nan)
    waiting, share = np.arange(len(points)), _SWARMS_PER_TASK if course.is_shared else 1
    with progress("Forecasting", total=len(points)) as advance:
        for attempt in range(_RETRIES):
            task = partial(_futures, course, in_blocks(size * _MORE**attempt), pilot.is_guided, times, points)
            groups = [waiting[k : k + share] for k in range(0, len(waiting), share)]
            for first in range(0, len(groups), _TASKS_AT_ONCE):
                some = groups[first : first + _TASKS_AT_ONCE]
                counts[np.concatenate(some)] = np.concatenate(
                    on_workers(task, some, thread_count(settings.threads))
                )
                advance(sum(map(len, some)))
            if not len(waiting := np.flatnonzero(np.isnan(counts[:, 0, 0, 0]))):
                return counts.astype(np.int64)
    raise unresolved(readings[-1], "particles")


def _futures(
    course: ParticleCourse,
    size: int,
    is_guided: bool,
    times: Sequence[float],
    points: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    """NaN for a point whose filter has died out."""
    most_firings = MOST_WORK / _FEWEST_PARTICLES
    swarms, _ = course.filtered(
        points[rows], rows[:, None], size, most_firings, is_guided, keep_absorbed=True
    )
    is_alive, ahead = swarms.are_alive, swarms.drawn(WIDTH)
    recorded = []
    for time in times:
        ahead.advance(time, None, most_firings)
        recorded.append(ahead.particles.counts.transpose(0, 2, 1).copy())
        ahead.weigh(Reading(time, ()))
    if (
        np.isnan(swarms.log_means).any()
        or (ahead.particles.log_weights[is_alive] != 0).any()
        or np.isnan(ahead.log_means[is_alive]).any()
    ):
        raise too_many_firings(
            most_firings, ", or leaves the fixed box, before the last time of the forecast"
        )
    return np.where(is_alive[:, None, None, None], np.stack(recorded, axis=2), np.nan)
