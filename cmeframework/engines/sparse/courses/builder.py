"""Which states a projection keeps: those that the paths of a few pilot points visit, given all the readings.

A forward-backward pass gives each state's expected occupancy. States with too little are pruned, and the
neighbours of the others are tried, until they add too little. The sets start from a rough filter's.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cmeframework.engines.forward_backward import Stop
from cmeframework.engines.protocol import Reading, Settings
from cmeframework.engines.saving import Saved
from cmeframework.engines.sparse.adaptive.start import listed
from cmeframework.engines.sparse.batched.generator import check_memory
from cmeframework.engines.sparse.batched.intervals import FactoredPropensities, stages_until
from cmeframework.engines.sparse.batched.lanes import LANES
from cmeframework.engines.sparse.batched.points import Points
from cmeframework.engines.sparse.batched.start import FixedStart, Start, lane_start, restored_start
from cmeframework.engines.sparse.courses.projection import Occupancy, Projection
from cmeframework.engines.sparse.courses.start import CourseStart, InferredStart, inferred_starts
from cmeframework.engines.sparse.courses.state_sets import (
    DEEPEST_CUTOFF,
    LOOSEST_CUTOFF,
    RIM,
    StateSets,
    Support,
)
from cmeframework.engines.sparse.courses.timetable import Timetable, moving_parameters
from cmeframework.model import formula
from cmeframework.parallel import in_threads, thread_count
from cmeframework.spaces.jumps import Jumps

# Only to end loops: each round may double the layers, and each division quarters the step.
_MOST_ROUNDS, _MOST_LAYERS, _MOST_DIVISIONS = 40, 64, 4096
_STILL_GAINING = 0.01  # in a log-likelihood: the paths have not been enclosed yet, so more layers are tried


class ProjectionBuilder:
    """Makes state sets and projections for one time course."""

    def __init__(self, settings: Settings, names: Sequence[str], readings: Sequence[Reading]) -> None:
        self._settings, self._names, self._threads = settings, names, thread_count(settings.threads)
        times, self._inferred = [reading.time for reading in readings], inferred_starts(settings, names)
        is_moving = moving_parameters(settings.space.network, names)
        self.timetable = Timetable(settings, names, times) if is_moving else None
        self._stages = (
            self.timetable.stages() if self.timetable else stages_until(Jumps(settings.space), names, times)
        )
        by_time = {reading.time: reading for reading in readings}
        self._readings = [by_time.get(stage.end) for stage in self._stages]

    def projections(self, sets: StateSets) -> tuple[Projection, Projection]:
        """The whole projection, and its core, which also has longer steps and rougher sums."""
        return self._projection(sets, 2), self._projection(sets.core(), 1, RIM)

    def restored(self, saved: Saved) -> StateSets:
        """The sets that were saved."""
        start = self._with_inferred_counts(restored_start(self._settings, self._names, saved["start"]))
        return _starting_anywhere(StateSets.restored(saved, start, self._stages))

    @property
    def stage_ends(self) -> list[float]:
        return [stage.end for stage in self._stages]

    def sets_used(self, stops: Sequence[Stop]) -> StateSets:
        """The states that a filter with stops at `stage_ends` has used."""
        by_time, supports, cutoffs = {stop.time: stop for stop in stops}, [], []
        for stop in map(by_time.__getitem__, self.stage_ends):
            tape = stop.interval.tape if stop.interval else None
            supports.append(
                Support.untried(tape.states() if tape else listed(stop.filtered, self._settings).states)
            )
            cutoffs.append(min(tape.cutoff, LOOSEST_CUTOFF) if tape else LOOSEST_CUTOFF)
        start, parts = self._with_inferred_counts(self._start), np.ones(len(cutoffs), dtype=np.int64)
        return StateSets(
            start, min(cutoffs) * LOOSEST_CUTOFF, self._stages, supports, np.array(cutoffs), parts
        )

    def widened(
        self, sets: StateSets, pilots: np.ndarray, allowed: np.ndarray, neighbours: np.ndarray
    ) -> tuple[StateSets, np.ndarray]:
        """Sets whose core misses about `allowed` of each pilot's likelihood, and those log-likelihoods.

        The states around the needed ones are tried until they add too little. Where initial counts are
        inferred, a pilot also stands in for those of the points `neighbours` that start near it.
        """
        points, others = Points(self._names, pilots), Points(self._names, neighbours)
        allowed = np.append(allowed, np.full(LANES - len(allowed), np.inf))
        stages = [x.resolving(points, y.states) for x, y in zip(sets.stages, sets.supports, strict=True)]
        past = sets = replace(sets, stages=stages)
        layers, logs = int(all(x.need.all() for x in sets.supports)), np.full(LANES, -np.inf)
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            trial, occupancy = self._surveyed(sets, points, others, layers)
            if not (occupancy.log_likelihoods > -np.inf).any():
                return _starting_anywhere(replace(past, start=trial.start)), occupancy.log_likelihoods[
                    : len(pilots)
                ]
            sets = trial.judged(occupancy, allowed, past)
            added = sets.unsearched_visits(occupancy)
            deep = (sets.cutoffs > trial.cutoffs / RIM).all() and sets.start_depth > trial.start_depth / RIM
            deep &= np.array_equal(sets.parts, trial.parts)
            if (layers and deep and (added <= allowed).all()) or not rounds_left:
                break
            least = sets.least_need()
            sets = replace(sets, supports=[x.where(x.need > least) for x in sets.supports])
            gain = (occupancy.log_likelihoods[logs > -np.inf] - logs[logs > -np.inf]).max(initial=0)
            layers = (
                min(2 * layers, _MOST_LAYERS) if layers and gain > _STILL_GAINING else max(layers // 2, 1)
            )
            logs = occupancy.log_likelihoods
        least = sets.least_need()
        sets = self._each_support(
            sets, lambda support, factored: support.trimmed(factored, self._sideways, least)
        )
        return self._with_enough_steps(_starting_anywhere(sets), points, allowed), occupancy.log_likelihoods[
            : len(pilots)
        ]

    @cached_property
    def _start(self) -> Start:
        return lane_start(self._settings, self._names)

    @cached_property
    def _sideways(self) -> np.ndarray:
        """Steps up and down in the counts, to states that no reaction links to the known ones.

        Such states come from a start that is inferred, or random and part of a conserved sum; and from events
        and the restart of counters, which change sums that the reactions conserve.
        """
        states, network = self._start.states, self._settings.space.network
        chosen = (states != states[:1]).any(axis=0) & np.any(network.conserved_sums, axis=0)
        chosen[self._inferred] = True
        chosen |= bool(network.counters or network.resets)
        steps = np.eye(len(network.species), dtype=np.int64)[chosen]
        return np.vstack([steps, -steps])

    def _with_inferred_counts(self, start: Start) -> CourseStart:
        if not self._inferred:
            return start
        assert isinstance(start, FixedStart), "a stationary start with inferred counts is filtered alone"
        return InferredStart(self._settings.space.network, start, self._inferred, start.states)

    def _surveyed(
        self, sets: StateSets, points: Points, others: Points, layers: int
    ) -> tuple[StateSets, Occupancy]:
        """The sets with more states and longer series, and the pilots' paths in it."""
        trial = self._each_support(
            sets, lambda support, factored: support.dilated(factored, self._sideways, layers)
        )
        trial = replace(
            trial, cutoffs=sets.cutoffs / RIM, start=sets.start.covering(points, sets.start_depth)
        )
        trial = _starting_anywhere(trial)
        shared = replace(trial.start, neighbours=others) if isinstance(trial.start, InferredStart) else None
        start = (shared or trial.start).vectors(points, points.flags())[0]
        return trial, self._projection(trial, 2).occupancy(start, points)

    def _each_support(
        self, sets: StateSets, change: Callable[[Support, FactoredPropensities], Support]
    ) -> StateSets:
        stages = range(len(sets.stages))
        return replace(
            sets,
            supports=in_threads(
                lambda i: change(sets.supports[i], sets.stages[i].factored), stages, self._threads
            ),
        )

    def _projection(self, sets: StateSets, division: int, excess: float = 1.0) -> Projection:
        check_memory(self._settings, [len(support) for support in sets.supports])
        stages = [stage.divided(sets.division * division) for stage in sets.stages]
        supports = [support.states for support in sets.supports]
        steps = np.maximum(sets.cutoffs, DEEPEST_CUTOFF), sets.parts, excess
        return Projection.through(sets.start.states, stages, self._readings, supports, steps, self._threads)

    def _with_enough_steps(self, sets: StateSets, points: Points, allowed: np.ndarray) -> StateSets:
        sets = replace(sets, start=sets.start.covering(points, sets.start_depth))
        if not any(stage.varies(points) for stage in sets.stages):
            return sets
        projection, start = self._projection(sets, 1), sets.start.vectors(points, points.flags())[0]
        coarse = projection.log_likelihoods(start, points)
        while sets.division < _MOST_DIVISIONS:
            finer = replace(projection, stages=[stage.divided(2 * sets.division) for stage in sets.stages])
            fine = finer.log_likelihoods(start, points)
            with np.errstate(invalid="ignore"):
                if not (np.abs(fine - coarse) > allowed / 2).any():
                    break
            sets, coarse = replace(sets, division=2 * sets.division), fine
        return sets


def _starting_anywhere(sets: StateSets) -> StateSets:
    """Inferred counts may start in any state of the first stage."""
    if not isinstance(sets.start, InferredStart):
        return sets
    return replace(sets, start=replace(sets.start, candidates=sets.supports[0].states))


def can_project(settings: Settings, names: Sequence[str]) -> bool:
    """Whether the points can share their lists of states."""
    network = settings.space.network
    formulas = [x for event in network.state_events for x in (event.condition, *event.assignments.values())]
    if any(not formula.names(x).isdisjoint(names) for x in formulas):
        return False
    return not (isinstance(settings.initial, str) and inferred_starts(settings, names))
