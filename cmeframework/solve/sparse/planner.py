"""Finding a corridor: a rough pass of the adaptive engine, then local widening and pruning."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cmeframework.errors import TooLargeError
from cmeframework.solve.protocol import Factor, Reading, Settings
from cmeframework.solve.sparse.corridor import Corridor, Survey
from cmeframework.solve.sparse.engine import SparseEngine
from cmeframework.solve.sparse.index import StateIndex
from cmeframework.solve.sparse.jumps import Jumps
from cmeframework.solve.sparse.lane_start import Start, lane_start
from cmeframework.solve.sparse.lanes import LANES, in_threads, thread_count
from cmeframework.solve.sparse.stages import Points, Stage, settings_at, stages_until

RIM = 50.0  # a corridor reaches to states that are needed this many times less than those of its core
_ROUGH_TOLS = (0.3, 1e-10, 1e-50)
_MOST_ROUNDS = 40
_SEEDING_NEED = 0.3  # the neighbours of states that are needed less are not tried


@dataclass(frozen=True)
class Support:
    """The states of one stage. A state with a `need` above 1 is in the core, one above 1/RIM in the rim."""

    states: np.ndarray
    need: np.ndarray

    def joined(self, states: np.ndarray) -> Support:
        index = StateIndex(self.states)
        index.add(states)
        return Support(index.states.copy(), np.append(self.need, np.zeros(len(index) - len(self.need))))

    def above(self, need: float) -> Support:
        kept = np.flatnonzero(self.need > need)
        return Support(self.states.take(kept, axis=0), self.need[kept])


@dataclass(frozen=True)
class Draft:
    """All that a corridor is built from."""

    start: Start
    stages: list[Stage]
    supports: list[Support]
    cutoffs: np.ndarray
    start_depth: float
    division: int = 1  # of the Magnus steps

    def faded(self, factor: float) -> Draft:
        """The same with less regard for the points that it was made for."""
        supports = [Support(x.states, x.need * factor) for x in self.supports]
        return replace(self, supports=supports, cutoffs=np.minimum(self.cutoffs / max(factor, 1e-300), 1e-3))


class Planner:
    """Makes drafts and corridors for one time course."""

    def __init__(self, settings: Settings, names: Sequence[str], readings: Sequence[Reading]) -> None:
        self.settings, self.names, self.threads = settings, names, thread_count(settings.threads)
        self._stages = stages_until(Jumps(settings.space), names, [reading.time for reading in readings])
        by_time = {reading.time: reading for reading in readings}
        self._readings = [by_time.get(stage.end) for stage in self._stages]

    def blank(self) -> Draft:
        nothing = Support(
            np.empty((0, len(self.settings.space.network.species)), dtype=np.int64), np.empty(0)
        )
        count = len(self._stages)
        return Draft(
            lane_start(self.settings, self.names), self._stages, [nothing] * count, np.full(count, 1e-3), 1e-3
        )

    def corridors(self, draft: Draft) -> tuple[Corridor, Corridor]:
        """The whole corridor, and its core, which also has longer steps and shorter series."""
        core = replace(draft, supports=[x.above(1.0) for x in draft.supports], cutoffs=draft.cutoffs * RIM)
        return self._corridor(draft, 2), self._corridor(core, 1)

    def seeded(self, draft: Draft, point: np.ndarray, max_memory: float) -> Draft | None:
        """The draft with the states that the engine uses at this point; None if the readings are impossible."""
        for tol in _ROUGH_TOLS:
            engine = SparseEngine(
                replace(settings_at(self.settings, self.names, point, tol), max_memory=max_memory)
            )
            supports, cutoffs = self._trail(engine, dict(zip(self.names, point, strict=True)))
            if len(cutoffs) == len(self._stages):
                joined = [
                    support.joined(states) for support, states in zip(draft.supports, supports, strict=True)
                ]
                return replace(
                    draft,
                    supports=joined,
                    cutoffs=np.minimum(draft.cutoffs, cutoffs),
                    start_depth=min(draft.start_depth, tol * 1e-6),
                )
            if max(map(len, supports)) > 20_000:
                break
        return None

    def widened(self, draft: Draft, pilots: np.ndarray, allowed: np.ndarray) -> tuple[Draft, np.ndarray]:
        """A draft whose core misses about `allowed` of each pilot's likelihood, and those log-likelihoods.

        The states around the needed ones are tried until none of them proves to be needed.
        """
        points = Points(self.names, pilots)
        allowed = np.append(allowed, np.full(LANES - len(allowed), np.inf))
        stages = [
            x.resolving(points, support.states)
            for x, support in zip(draft.stages, draft.supports, strict=True)
        ]
        past = draft = replace(draft, stages=stages)
        layers, before = 0 if min(x.need.min() for x in draft.supports) == 0 else 1, np.full(LANES, -np.inf)
        for _ in range(_MOST_ROUNDS):
            known = [len(x.states) for x in draft.supports]
            draft = self._dilated(draft, points, layers)
            start = draft.start.laws(points, np.zeros((1, LANES), dtype=bool))[0]
            trial = replace(draft, cutoffs=draft.cutoffs / RIM)
            survey = self._corridor(trial, 2).survey(start, points, self.threads)
            if not (survey.log_likelihoods > -np.inf).any():
                return past, survey.log_likelihoods[: len(pilots)]
            judged = _judged(draft, past, survey, allowed)
            newest = sum(
                visits[count:].sum(axis=0) for visits, count in zip(survey.visits, known, strict=True)
            )
            settled = (
                layers
                and (newest <= allowed).all()
                and (judged.cutoffs > trial.cutoffs / RIM).all()
                and judged.start_depth > draft.start_depth / RIM
            )
            draft = replace(judged, supports=[x.above(1 / RIM) for x in judged.supports])
            if settled:
                break
            with np.errstate(invalid="ignore"):
                far = layers and (survey.log_likelihoods - before)[before > -np.inf].max(initial=0) > 0.1
            layers, before = min(2 * layers, 64) if far else max(layers // 2, 1), survey.log_likelihoods
        return self._with_enough_steps(draft, points, allowed), survey.log_likelihoods[: len(pilots)]

    def _corridor(self, draft: Draft, division: int) -> Corridor:
        size, network = sum(len(x.states) for x in draft.supports), self.settings.space.network
        widest = max(len(x.states) for x in draft.supports)
        if (
            size * (24 * len(network.species) + 36 * len(network.reactions) + 300) + 2000 * widest
            > self.settings.max_memory
        ):
            raise TooLargeError(
                f"The likelihood needs {size:,} states over the time course, too many for the sparse engine. "
                f"Try engine='tt', narrower bounds, or a max_memory above {self.settings.max_memory:.3g} bytes."
            )
        stages = [stage.divided(draft.division * division) for stage in draft.stages]
        supports = [x.states for x in draft.supports]
        return Corridor.through(
            draft.start.states, stages, self._readings, supports, draft.cutoffs, self.threads
        )

    def _trail(
        self, engine: SparseEngine, values: Mapping[str, float]
    ) -> tuple[list[np.ndarray], list[float]]:
        """Each stage's states and Poisson cutoff. The cutoffs end before a reading that is impossible."""
        readings = [bound(reading, values) for reading in self._readings if reading]
        law, supports, cutoffs = engine.start(), [], []
        for stage, reading in zip(self._stages, self._readings, strict=True):
            leg = engine.forward(law, stage.end, readings[:1])
            index = StateIndex(leg.route.parts[0].states if leg.route.parts else law.states)
            for part in leg.route.parts[1:]:
                index.add(part.states)
            supports.append(index.states)
            law, log_likelihood = engine.weigh(leg.end, readings.pop(0)) if reading else (leg.end, 0.0)
            if log_likelihood == -np.inf:
                break
            cutoffs.append(leg.route.cutoff)
        return supports, cutoffs

    def _dilated(self, draft: Draft, points: Points, layers: int) -> Draft:
        supports = in_threads(
            lambda i: _dilated(draft.supports[i], draft.stages[i], layers),
            range(len(draft.stages)),
            self.threads,
        )
        return replace(draft, supports=supports, start=draft.start.covering(points, draft.start_depth))

    def _with_enough_steps(self, draft: Draft, points: Points, allowed: np.ndarray) -> Draft:
        draft = replace(draft, start=draft.start.covering(points, draft.start_depth))
        if not any(stage.laws.varying for stage in draft.stages):
            return draft
        corridor, start = (
            self._corridor(draft, 1),
            draft.start.laws(points, np.zeros((1, LANES), dtype=bool))[0],
        )
        coarse = corridor.log_likelihoods(start, points)
        while draft.division < 4096:
            finer = replace(corridor, stages=[stage.divided(2 * draft.division) for stage in draft.stages])
            fine = finer.log_likelihoods(start, points)
            with np.errstate(invalid="ignore"):
                if not (np.abs(fine - coarse) > allowed / 2).any():
                    break
            draft, coarse = replace(draft, division=2 * draft.division), fine
        return draft


def bound(reading: Reading, values: Mapping[str, float]) -> Reading:
    """The reading at given values of its parameters."""
    factors = tuple(
        Factor(x.species, (), partial(_log_at, x, {name: values[name] for name in x.parameters}))
        for x in reading.factors
    )
    return replace(reading, factors=factors)


def _log_at(factor: Factor, values: Mapping[str, float], counts: Mapping[str, Any]) -> np.ndarray:
    return factor.log({**counts, **values})


def _judged(draft: Draft, past: Draft, survey: Survey, allowed: np.ndarray) -> Draft:
    """The draft with the needs and depths of the survey, or those of earlier pilots where they are greater."""
    allowed = np.where(survey.log_likelihoods > -np.inf, allowed, np.inf)
    # The states just under a threshold are about as many as those above it, and share the error.
    counts = sum(np.count_nonzero(visits > allowed * 1e-3, axis=0) for visits in survey.visits)
    scale = np.maximum(counts / 10, 10) / allowed
    supports = []
    for support, old, visits in zip(draft.supports, past.supports, survey.visits, strict=True):
        need = (visits * scale).max(axis=1)
        need[: len(support.need)] = np.maximum(
            need[: len(support.need)], _recalled(old, support.states[: len(support.need)])
        )
        supports.append(Support(support.states, need))
    usable = allowed < np.inf
    share = allowed[usable] / (RIM * len(supports))
    cutoffs = np.minimum((survey.fits[:, usable] * share).min(axis=1), past.cutoffs)
    start_depth = max(min((survey.start_fits[usable] * share).min(), past.start_depth), 1e-200)
    return replace(draft, supports=supports, cutoffs=np.maximum(cutoffs, 1e-290), start_depth=start_depth)


def _recalled(old: Support, states: np.ndarray) -> np.ndarray:
    return np.append(old.need, 0.0)[StateIndex(old.states).find(states)]


def _dilated(support: Support, stage: Stage, layers: int) -> Support:
    """Add the valid states within `layers` jumps, forwards or backwards, of the support."""
    laws, index = stage.laws, StateIndex(support.states)
    layer = support.above(min(_SEEDING_NEED, support.need.max(initial=0) / 1e3)).states
    for _ in range(layers):
        done = len(index)
        laws.successors(index, layer)
        index.add(layer, -laws.jumps.changes)
        layer = index.states[done:]
        if len(index) > 8 * len(support.states) + 1000:
            break
    new = index.states[len(support.states) :]
    new = new[~(np.isnan(laws.shapes_at(new).sum(axis=1)) | laws.jumps.excluded(new))]
    return Support(np.concatenate([support.states, new]), np.append(support.need, np.zeros(len(new))))
