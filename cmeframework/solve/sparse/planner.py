"""Finding a corridor: a rough pass of the adaptive engine, then local widening and pruning."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from cmeframework.errors import TooLargeError
from cmeframework.solve.distribution import Distribution
from cmeframework.solve.parallel import in_threads, thread_count
from cmeframework.solve.protocol import Reading, Settings
from cmeframework.solve.saving import Saved
from cmeframework.solve.sparse.corridor import Corridor, Survey
from cmeframework.solve.sparse.draft import LOOSEST_CUTOFF, RIM, Draft, Support
from cmeframework.solve.sparse.engine import SparseEngine
from cmeframework.solve.sparse.flow import check_memory
from cmeframework.solve.sparse.jumps import Jumps
from cmeframework.solve.sparse.lane_start import Start, lane_start, restored_start
from cmeframework.solve.sparse.lanes import LANES
from cmeframework.solve.sparse.points import Points, settings_at
from cmeframework.solve.sparse.stages import Laws, stages_until
from cmeframework.solve.sparse.start import listed

_ROUGH_TOLS = (0.5, 1e-10, 1e-50)  # the finer ones are for readings that seem impossible
_MOST_STATES_TO_RETRY = 20_000
_MOST_STATES_TO_DEEPEN = (8000, 1500)  # in all stages
_DEEPENING_WORK = 1e8
_MOST_ROUNDS = 40
_MOST_LAYERS = 64
_MOST_DIVISIONS = 4096


class Planner:
    """Makes drafts and corridors for one time course."""

    def __init__(self, settings: Settings, names: Sequence[str], readings: Sequence[Reading]) -> None:
        self._settings, self._names, self._threads = settings, names, thread_count(settings.threads)
        self._stages = stages_until(Jumps(settings.space), names, [reading.time for reading in readings])
        by_time = {reading.time: reading for reading in readings}
        self._readings = [by_time.get(stage.end) for stage in self._stages]

    def corridors(self, draft: Draft) -> tuple[Corridor, Corridor]:
        """The whole corridor, and its core, which also has longer steps and shorter series."""
        return self._corridor(draft, 2), self._corridor(draft.core(), 1)

    def restored(self, saved: Saved) -> Draft:
        """The draft that was saved."""
        return Draft.restored(
            saved, restored_start(self._settings, self._names, saved["start"]), self._stages
        )

    def trail(self, point: np.ndarray, max_work: float | None) -> tuple[Draft | None, float]:
        """The states that a rough solve uses, and its log-likelihood; None if the readings are impossible.

        `max_work` is that of `SparseEngine`.
        """
        for tol in _ROUGH_TOLS:
            engine = SparseEngine(settings_at(self._settings, self._names, point, tol), max_work)
            draft, log_likelihood = self._filter(engine, point)
            if log_likelihood > -np.inf:
                return draft, log_likelihood
            if max(map(len, draft.supports)) > _MOST_STATES_TO_RETRY:
                break
        return None, -np.inf

    def deepened(self, trail: Draft, point: np.ndarray) -> Draft:
        """The trail with those of finer solves, as long as they are small.

        Local widening cannot find a route that runs apart from the others for several stages.
        """
        for tol, most_states in zip(_ROUGH_TOLS[1:], _MOST_STATES_TO_DEEPEN, strict=True):
            if sum(map(len, trail.supports)) > most_states:
                break
            engine = SparseEngine(settings_at(self._settings, self._names, point, tol), _DEEPENING_WORK)
            with suppress(TooLargeError):
                finer, log_likelihood = self._filter(engine, point)
                trail = trail.joined(finer) if log_likelihood > -np.inf else trail
        return trail

    def widened(self, draft: Draft, pilots: np.ndarray, allowed: np.ndarray) -> tuple[Draft, np.ndarray]:
        """A draft whose core misses about `allowed` of each pilot's likelihood, and those log-likelihoods.

        The states around the needed ones are tried until they add too little.
        """
        points = Points(self._names, pilots)
        allowed = np.append(allowed, np.full(LANES - len(allowed), np.inf))
        stages = [x.resolving(points, y.states) for x, y in zip(draft.stages, draft.supports, strict=True)]
        past = draft = replace(draft, stages=stages)
        layers, logs = int(all(x.need.all() for x in draft.supports)), np.full(LANES, -np.inf)
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            trial, survey = self._surveyed(draft, points, layers)
            if not (survey.log_likelihoods > -np.inf).any():
                return replace(past, start=trial.start), survey.log_likelihoods[: len(pilots)]
            draft = trial.judged(survey, allowed, past)
            added = draft.unsearched_visits(survey)
            deep = (draft.cutoffs > trial.cutoffs / RIM).all() and draft.start_depth > trial.start_depth / RIM
            if (layers and deep and (added <= allowed).all()) or not rounds_left:
                break
            least = draft.least_need()
            draft = replace(draft, supports=[x.where(x.need > least) for x in draft.supports])
            gain = (survey.log_likelihoods[logs > -np.inf] - logs[logs > -np.inf]).max(initial=0)
            layers = min(2 * layers, _MOST_LAYERS) if layers and gain > 0.01 else max(layers // 2, 1)
            logs = survey.log_likelihoods
        least = draft.least_need()
        draft = self._each_support(draft, lambda support, laws: support.trimmed(laws, self._sideways, least))
        return self._with_enough_steps(draft, points, allowed), survey.log_likelihoods[: len(pilots)]

    @cached_property
    def _start(self) -> Start:
        return lane_start(self._settings, self._names)

    @cached_property
    def _sideways(self) -> np.ndarray:
        """A step up and down in each species that starts at random and is part of a conserved sum."""
        states, network = self._start.states, self._settings.space.network
        chosen = (states != states[:1]).any(axis=0) & np.any(network.conserved_sums, axis=0)
        steps = np.eye(len(network.species), dtype=np.int64)[chosen]
        return np.vstack([steps, -steps])

    def _filter(self, engine: SparseEngine, point: np.ndarray) -> tuple[Draft, float]:
        """The engine's states as a draft, which ends at an impossible reading, and the log-likelihood."""
        values = dict(zip(self._names, point, strict=True))
        readings = [reading.at(values) for reading in self._readings if reading]
        law: Distribution = engine.start()
        supports, cutoffs, work, total = [], [], 0.0, 0.0
        for stage, reading in zip(self._stages, self._readings, strict=True):
            leg = engine.forward(law, stage.end, readings[0] if readings else None)
            supports.append(
                Support.untried(
                    leg.route.states() if leg.route.parts else listed(law, engine.settings).states
                )
            )
            cutoffs.append(min(leg.route.cutoff, LOOSEST_CUTOFF))
            work = max(work, leg.route.work)
            law, log_likelihood = engine.weigh(leg.end, readings.pop(0)) if reading else (leg.end, 0.0)
            if (total := total + log_likelihood) == -np.inf:
                break
        return Draft(
            self._start, engine.settings.tol * 1e-6, self._stages, supports, np.array(cutoffs), work
        ), total

    def _surveyed(self, draft: Draft, points: Points, layers: int) -> tuple[Draft, Survey]:
        """The draft with more states and longer series, and the pilots' paths in it."""
        trial = self._each_support(draft, lambda support, laws: support.dilated(laws, self._sideways, layers))
        trial = replace(
            trial, cutoffs=draft.cutoffs / RIM, start=draft.start.covering(points, draft.start_depth)
        )
        start = trial.start.laws(points, points.flags())[0]
        return trial, self._corridor(trial, 2).survey(start, points, self._threads)

    def _each_support(self, draft: Draft, change: Callable[[Support, Laws], Support]) -> Draft:
        stages = range(len(draft.stages))
        return replace(
            draft,
            supports=in_threads(
                lambda i: change(draft.supports[i], draft.stages[i].laws), stages, self._threads
            ),
        )

    def _corridor(self, draft: Draft, division: int) -> Corridor:
        check_memory(self._settings, [len(support) for support in draft.supports])
        stages = [stage.divided(draft.division * division) for stage in draft.stages]
        supports = [support.states for support in draft.supports]
        return Corridor.through(
            draft.start.states, stages, self._readings, supports, draft.cutoffs, self._threads
        )

    def _with_enough_steps(self, draft: Draft, points: Points, allowed: np.ndarray) -> Draft:
        draft = replace(draft, start=draft.start.covering(points, draft.start_depth))
        if not any(stage.laws.varying for stage in draft.stages):
            return draft
        corridor, start = self._corridor(draft, 1), draft.start.laws(points, points.flags())[0]
        coarse = corridor.log_likelihoods(start, points)
        while draft.division < _MOST_DIVISIONS:
            finer = replace(corridor, stages=[stage.divided(2 * draft.division) for stage in draft.stages])
            fine = finer.log_likelihoods(start, points)
            with np.errstate(invalid="ignore"):
                if not (np.abs(fine - coarse) > allowed / 2).any():
                    break
            draft, coarse = replace(draft, division=2 * draft.division), fine
        return draft
