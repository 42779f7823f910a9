"""The law of some species at given times, at many parameter points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.saving import Saved, are_equal, packed, unpacked
from cmeframework.engines.sparse.batched.generator import BatchedGenerator, check_memory
from cmeframework.engines.sparse.batched.intervals import shares_structure, stages_until
from cmeframework.engines.sparse.batched.lanes import LANES, from_lanes, in_blocks
from cmeframework.engines.sparse.batched.points import Points, Region, first_guesses, settings_at
from cmeframework.engines.sparse.batched.start import Start, lane_start, restored_start
from cmeframework.engines.sparse.engine import SparseEngine
from cmeframework.engines.sparse.snapshots.section import SnapshotStage
from cmeframework.parallel import on_workers
from cmeframework.spaces.jumps import Jumps
from cmeframework.spaces.state_index import StateIndex

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from cmeframework.engines.distribution import Distribution
    from cmeframework.engines.protocol import Settings

Marginal = tuple[np.ndarray, np.ndarray]  # rows of counts, and their probabilities (rows × points)

_TRUSTED_FACTOR = 1.5  # how far from the pilots their time steps are taken to hold
_MARGIN = 1e-2  # pilots lose this much less than they may, for the sake of their neighbours
_LOST = 0.5  # a point that loses more has its probability elsewhere
_MOST_TRIES = 2  # as a pilot, before a point is left to the adaptive engine
_BLOAT = 2.0  # a plan is made anew when it costs this many times what the points need


@dataclass(frozen=True)
class _Plan:
    start: Start
    sections: list[SnapshotStage]
    entries: list[csr_array]
    region: Region  # of the pilots

    @cached_property
    def saved(self) -> Saved:
        return {
            "start": self.start.saved(),
            "knots": packed([section.stage.knots for section in self.sections]),
            "states": packed([section.generator.states for section in self.sections]),
            "divisions": np.array([section.division for section in self.sections]),
            "region": asdict(self.region),
        }


class SparseMarginals:
    """Solves from time 0 on lists of states that are kept between calls, eight points at a time.

    Parameters
    ----------
    settings
        Its `tol` is the probability that a point may lose.
    names
        The parameters that vary.
    times
        Increasing.
    species
        Those whose joint marginal is wanted.
    time_tol
        The error allowed where rates vary with time. Unlike a loss, it is spread in proportion to the
        probabilities, so rare counts do not need a smaller one.
    """

    def __init__(
        self,
        settings: Settings,
        names: Sequence[str],
        times: Sequence[float],
        species: Sequence[str],
        time_tol: float = 1e-5,
    ) -> None:
        self._settings, self._names, self._time_tol = settings, tuple(names), max(time_tol, 1e-12)
        self._times, self._species = tuple(times), tuple(species)
        self._shared = bool(self._times) and shares_structure(settings.space.network, names)
        self._plan: _Plan | None = None
        self._evaluations, self._next_review = 0, 256

    def __call__(
        self, points: np.ndarray, matters: Callable[[list[Marginal]], np.ndarray] | None = None
    ) -> list[Marginal]:
        """For each time, the rows of counts and their probabilities at each row of `points`.

        `matters` is shown provisional results, and says which points need the full accuracy. The others
        may lack the probability that strays from the states in use, which bounds their cost.
        """
        points = np.asarray(points, dtype=float)
        parts, alone = [], np.arange(len(points))
        if self._shared and len(points):
            marginals, served = self._on_shared_states(points, matters)
            parts, alone = [(marginals, np.arange(len(points)))], np.flatnonzero(~served)
        parts += zip(on_workers(self._alone, list(points[alone])), alone[:, None], strict=True)
        return _merged(parts, len(points))

    def saved(self) -> Saved:
        plan = self._plan.saved if self._plan else {}
        return {"evaluations": self._evaluations, "next_review": self._next_review, "plan": plan}

    def restore(self, saved: Saved) -> None:
        self._evaluations, self._next_review = int(saved["evaluations"]), int(saved["next_review"])
        if not (plan := saved.get("plan")):
            self._plan = None
        elif not (self._plan and are_equal(self._plan.saved, plan)):
            self._plan = self._restored_plan(plan)

    def _restored_plan(self, saved: Saved) -> _Plan:
        start, sections = restored_start(self._settings, self._names, saved["start"]), []
        kept = unpacked(saved["knots"]), unpacked(saved["states"]), saved["divisions"].tolist()
        for empty, knots, states, division in zip(self._empty_sections(), *kept, strict=True):
            generator = BatchedGenerator(empty.stage.factored, states, with_sink=True)
            sections.append(
                SnapshotStage(replace(empty.stage, knots=knots), generator, empty.columns, division)
            )
        arrivals = [start.states, *(section.landing for section in sections)]
        return _Plan(
            start, sections, list(map(SnapshotStage.entry, sections, arrivals)), Region(**saved["region"])
        )

    def _on_shared_states(
        self, points: np.ndarray, matters: Callable[[list[Marginal]], np.ndarray] | None
    ) -> tuple[list[Marginal], np.ndarray]:
        """Widen the plan until it serves the points. Also says which of them it could serve."""
        plan = self._plan or self._fresh_plan(first_guesses(self._settings, self._names, points)[0][None])
        varying = any(section.stage.factored.varying for section in plan.sections)
        (marginals, losses), tries = self._evaluate(plan, points), np.zeros(len(points), dtype=int)
        while True:
            untried = varying & ~plan.region.holds(points, _TRUSTED_FACTOR)
            doubtful = ((losses > self._settings.tol) | untried) & ~np.isnan(losses)
            wanted = matters(marginals) if matters and doubtful.any() else np.ones(len(points), dtype=bool)
            losses[doubtful & wanted & (tries == _MOST_TRIES)] = np.nan
            if not len(rows := np.flatnonzero(doubtful & wanted & (tries < _MOST_TRIES))):
                break
            if matters and (losses[rows] > _LOST).any():  # the nearest may show that the others do not matter
                near = rows[losses[rows] <= _LOST]
                rows = near if len(near) else rows[[np.argmin(plan.region.distances(points[rows]))]]
            pilots = rows[_extremes(points[rows], losses[rows])]
            plan = self._widened(plan, points[pilots])
            tries[pilots] += 1
            rows = np.flatnonzero(doubtful & wanted)
            better, losses[rows] = self._evaluate(plan, points[rows])
            marginals = _merged([(marginals, np.arange(len(points))), (better, rows)], len(points))
        self._plan = self._reviewed(plan, points[wanted & (losses <= self._settings.tol)])
        return marginals, ~np.isnan(losses)

    def _reviewed(self, plan: _Plan, points: np.ndarray) -> _Plan:
        """Now and then, replace a plan that has grown for points which are no longer asked for."""
        self._evaluations += max(len(points), LANES)
        if self._evaluations < self._next_review or not len(points):
            return plan
        self._next_review = 4 * self._evaluations
        fresh = self._fresh_plan(points[_extremes(points, np.zeros(len(points)))])
        return fresh if _work(plan) > _BLOAT * _work(fresh) else plan

    def _evaluate(self, plan: _Plan, points: np.ndarray) -> tuple[list[Marginal], np.ndarray]:
        """The marginals, and each point's loss: NaN if it is stiff or has a rate that is not valid."""
        widest = max(len(section.generator) for section in plan.sections)
        blocks = in_blocks(
            partial(self._evaluate_block, plan), points, widest, _work(plan), self._settings.threads
        )
        *tables, losses = (np.hstack(parts) for parts in zip(*blocks, strict=True))
        counts = [section.summation[0] for section in plan.sections if section.columns is not None]
        return list(zip(counts, tables, strict=True)), losses

    def _evaluate_block(self, plan: _Plan, rows: np.ndarray) -> list[np.ndarray]:
        points, tables = Points(self._names, rows), []
        failed, cutoff = points.flags(), self._settings.tol / (4 * len(plan.sections))
        start, losses = plan.start.vectors(points, failed)
        laws = from_lanes(start)
        for section, entry in zip(plan.sections, plan.entries, strict=True):
            laws = section.run(entry @ laws, points, cutoff, failed)
            laws, losses = laws[:-1], losses + laws[-1]
            if section.columns is not None:
                tables.append(section.summation[1] @ laws)
        return [table[..., : len(rows)] for table in (*tables, np.where(failed.ravel(), np.nan, losses))]

    def _empty_sections(self) -> list[SnapshotStage]:
        space = self._settings.space
        columns = [space.network.species.index(name) for name in self._species]
        nothing = np.empty((0, len(space.network.species)), dtype=np.int64)
        return [
            SnapshotStage(
                stage,
                BatchedGenerator(stage.factored, nothing),
                columns if stage.end in self._times else None,
            )
            for stage in stages_until(Jumps(space), self._names, self._times)
        ]

    def _fresh_plan(self, pilots: np.ndarray) -> _Plan:
        start = lane_start(self._settings, self._names)
        return self._widened(_Plan(start, self._empty_sections(), [], Region.around(pilots)), pilots)

    def _widened(self, plan: _Plan, pilots: np.ndarray) -> _Plan:
        """The plan with all the states and steps that these points need."""
        points, count = Points(self._names, pilots), len(plan.sections)
        failed, depth = points.flags(), self._settings.tol * _MARGIN / count
        start = plan.start.covering(points, self._settings.tol / 4)
        states, laws = start.states, from_lanes(start.vectors(points, failed)[0])
        sections: list[SnapshotStage] = []
        entries = []

        def check_size(size: int) -> None:
            check_memory(self._settings, [*(len(section.generator) for section in sections), size])

        for section in plan.sections:
            section = replace(section, stage=section.stage.resolving(points, states))
            section = section.grown(states, laws, points, depth, failed, check_size)
            entries.append(section.entry(states))
            section, laws = section.refined(entries[-1] @ laws, points, depth, self._time_tol / count, failed)
            sections.append(section)
            states, laws = section.landing, laws[:-1]
        return _Plan(start, sections, entries, plan.region.including(pilots))

    def _alone(self, point: np.ndarray) -> list[Marginal]:
        """One point on the adaptive engine."""
        tol = self._settings.tol / max(len(self._times), 1)
        engine = SparseEngine(settings_at(self._settings, self._names, point, tol))
        law: Distribution = engine.start()
        marginals = []
        for time in self._times:
            law = engine.forward(law, time).end
            counts, probabilities = law.joint_table(self._species)
            marginals.append((counts, probabilities[:, None]))
        return marginals


def _work(plan: _Plan) -> int:
    """The edges of all pieces. Those of a stage with constant rates are long, and count several times."""
    return sum(
        len(x.generator.shapes) * (8 + 2 * x.division * (len(x.stage.knots) - 1)) for x in plan.sections
    )


def _extremes(points: np.ndarray, losses: np.ndarray) -> list[int]:
    """Up to a chunk of the points: those that lose most, and those with the largest and smallest values."""
    order = [*np.argsort(-losses)[:2], *points.argmax(axis=0), *points.argmin(axis=0)]
    return list(dict.fromkeys(order))[:LANES]


def _merged(parts: list[tuple[list[Marginal], np.ndarray]], count: int) -> list[Marginal]:
    """Results for some points each, on shared rows of counts. A later result replaces an earlier one."""
    if len(parts) == 1:
        return parts[0][0]
    merged = []
    for marginals in zip(*(result for result, _ in parts), strict=True):
        rows = np.unique(np.concatenate([counts for counts, _ in marginals]), axis=0)
        index, table = StateIndex(rows), np.zeros((len(rows), count))
        for (counts, probabilities), (_, points) in zip(marginals, parts, strict=True):
            table[:, points] = 0
            table[np.ix_(index.find(counts), points)] = probabilities
        merged.append((rows, table))
    return merged
