"""The law of some species at given times, at many parameter points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.errors import TooLargeError
from cmeframework.solve.sparse.engine import SparseEngine
from cmeframework.solve.sparse.flow import Flow
from cmeframework.solve.sparse.index import ABSENT, StateIndex
from cmeframework.solve.sparse.jumps import Jumps
from cmeframework.solve.sparse.lane_start import Start, lane_start
from cmeframework.solve.sparse.lanes import LANES, from_lanes, in_blocks, to_lanes
from cmeframework.solve.sparse.stages import (
    Points,
    Region,
    Stage,
    settings_at,
    shares_structure,
    stages_until,
)

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from cmeframework.solve.protocol import Settings

Marginal = tuple[np.ndarray, np.ndarray]  # rows of counts, and their probabilities (rows × points)

_TRUSTED_FACTOR = 1.5  # how far from the pilots their time steps are taken to hold
_MARGIN = 1e-3  # supports made for pilots are this much deeper, so that they serve their neighbours
_MOST_ROUNDS = 60


@dataclass(frozen=True)
class _Section:
    """A stage on its states. `columns` are the species whose marginal is wanted at its end, if any."""

    stage: Stage
    division: int
    flow: Flow
    columns: list[int] | None

    @cached_property
    def landing(self) -> np.ndarray:
        return self.stage.landing(self.flow.states)

    @cached_property
    def summation(self) -> tuple[np.ndarray, csr_array]:
        counts = self.landing[:, self.columns]
        rows = np.unique(counts[~self.flow.laws.jumps.outside(self.landing)], axis=0)
        return rows, _selection(
            np.where(self.flow.laws.jumps.outside(self.landing), ABSENT, StateIndex(rows).find(counts)),
            len(rows),
        )

    def entry(self, states: np.ndarray) -> csr_array:
        """The matrix that puts a law on `states` into this section. What is left out goes to the sink."""
        places = np.where((places := self.flow.index.find(states)) == ABSENT, len(self.flow), places)
        return _selection(np.where(self.flow.laws.jumps.outside(states), ABSENT, places), len(self.flow) + 1)

    def run(self, laws: np.ndarray, points: Points, cutoff: float, failed: np.ndarray) -> np.ndarray:
        """Laws (states and sink × points) at the end of the stage."""
        vectors, knots = to_lanes(laws), self.stage.divided(self.division).knots
        for piece in self.flow.pieces(points, knots, failed):
            self.flow.advance(vectors, piece, cutoff / (2 * len(knots)), failed)
        return from_lanes(vectors)


@dataclass(frozen=True)
class _Plan:
    start: Start
    sections: list[_Section]
    entries: list[csr_array]
    region: Region | None  # of the pilots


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
        self._settings, self._names, self._times, self._species = (
            settings,
            tuple(names),
            tuple(times),
            tuple(species),
        )
        self._time_tol, self._plan = max(time_tol, 1e-12), None
        self._shared = bool(self._times) and shares_structure(settings.space.network, names)

    def __call__(
        self, points: np.ndarray, matters: Callable[[list[Marginal]], np.ndarray] | None = None
    ) -> list[Marginal]:
        """For each time, the rows of counts and their probabilities at each row of `points`.

        `matters` is shown provisional results, and says which points need the full accuracy. The others
        may lack the probability that strays from the states in use, which bounds their cost.
        """
        points = np.asarray(points, dtype=float)
        if not self._shared:
            return _merged(
                [self._alone(point) for point in points], [[row] for row in range(len(points))], len(points)
            )
        if self._plan is None:
            self._plan = self._widened(self._blank(), self._first_pilot(points)[None])
        plan, results, places = self._plan, [], []
        rows, tries = np.arange(len(points)), np.zeros(len(points), dtype=int)
        losses = np.zeros(len(points))
        while len(rows):
            marginals, losses[rows] = self._evaluate(plan, points[rows])
            results, places = (
                [_merged([*results, marginals], [*places, rows], len(points))],
                [np.arange(len(points))],
            )
            doubtful = losses > self._settings.tol
            if any(section.stage.laws.varying for section in plan.sections):
                doubtful |= ~plan.region.holds(points, _TRUSTED_FACTOR) & ~np.isnan(losses)
            rows = np.flatnonzero(
                doubtful & (tries < 2) & (matters(results[0]) if matters and doubtful.any() else True)
            )
            losses[doubtful & (tries >= 2)] = np.nan
            if len(rows):
                pilots = self._pilots(points, rows, losses, cautious=matters is not None)
                self._plan = plan = self._widened(plan, points[pilots])
                tries[pilots] += 1
        alone = np.flatnonzero(np.isnan(losses))
        return _merged(
            [*results, *(self._alone(points[row]) for row in alone)], [*places, *alone[:, None]], len(points)
        )

    def _first_pilot(self, points: np.ndarray) -> np.ndarray:
        parameters, middle = (
            self._settings.space.network.parameters,
            np.sort(points, axis=0)[len(points) // 2],
        )
        own = np.array([parameters.get(name, value) for name, value in zip(self._names, middle, strict=True)])
        return own if Region.around(points).holds(own[None], 1.0)[0] else middle

    def _pilots(self, points: np.ndarray, rows: np.ndarray, losses: np.ndarray, cautious: bool) -> np.ndarray:
        """The rows that lose most, and the extreme ones. If `cautious`, those far off wait for their turn."""
        if cautious and (losses[rows] > 0.5).any():
            near = rows[losses[rows] <= 0.5]
            rows = near if len(near) else rows[[np.argmin(losses[rows])]]
        order = [*np.argsort(-losses[rows])[:3], *points[rows].argmax(axis=0), *points[rows].argmin(axis=0)]
        outside = ~self._plan.region.holds(points[rows], _TRUSTED_FACTOR)
        return rows[
            list(
                dict.fromkeys(
                    sorted(
                        order, key=lambda row: not (outside[row] or losses[rows[row]] > self._settings.tol)
                    )
                )
            )[:LANES]
        ]

    def _evaluate(self, plan: _Plan, points: np.ndarray) -> tuple[list[Marginal], np.ndarray]:
        """The marginals, and each point's loss: NaN if it is stiff or has a rate that is not valid."""
        widest, work = (
            max(len(x.flow) for x in plan.sections),
            sum(len(x.flow.shapes) * x.division for x in plan.sections),
        )
        blocks = in_blocks(
            partial(self._evaluate_block, plan), points, widest, 10 * work, self._settings.threads
        )
        tables = [np.concatenate(parts, axis=-1) for parts in zip(*blocks, strict=True)]
        counts = [section.summation[0] for section in plan.sections if section.columns is not None]
        return list(zip(counts, tables[:-1], strict=True)), tables[-1]

    def _evaluate_block(self, plan: _Plan, rows: np.ndarray) -> list[np.ndarray]:
        points, tables = Points(self._names, rows), []
        failed = np.zeros((len(points) // LANES, LANES), dtype=bool)
        start, losses = plan.start.laws(points, failed)
        laws = from_lanes(start)
        for section, entry in zip(plan.sections, plan.entries, strict=True):
            laws = section.run(entry @ laws, points, self._share(plan) / 10, failed)
            laws, losses = laws[:-1], losses + laws[-1]
            if section.columns is not None:
                tables.append(section.summation[1] @ laws)
        return [table[..., : len(rows)] for table in (*tables, np.where(failed.ravel(), np.nan, losses))]

    def _share(self, plan: _Plan) -> float:
        return self._settings.tol / (len(plan.sections) + 1)

    def _blank(self) -> _Plan:
        network = self._settings.space.network
        columns, nothing = (
            [network.species.index(name) for name in self._species],
            np.empty((0, len(network.species)), dtype=np.int64),
        )
        stages = stages_until(Jumps(self._settings.space), self._names, self._times)
        sections = [
            _Section(x, 1, Flow(x.laws, nothing), columns if x.end in self._times else None) for x in stages
        ]
        return _Plan(lane_start(self._settings, self._names), sections, [], None)

    def _widened(self, plan: _Plan, pilots: np.ndarray) -> _Plan:
        """The plan, with all the states and steps that these points need."""
        points, depth = Points(self._names, pilots), self._share(plan) * _MARGIN
        start, failed = plan.start.covering(points, self._share(plan)), np.zeros((1, LANES), dtype=bool)
        states, laws = start.states, from_lanes(start.laws(points, failed)[0])
        sections, entries = [], []
        for section in plan.sections:
            section = replace(section, stage=section.stage.resolving(points, states))
            section = self._grown(section, states, laws, points, depth, failed)
            entries.append(section.entry(states))
            section, laws = self._refined(
                section, entries[-1] @ laws, points, depth, len(plan.sections), failed
            )
            sections.append(section)
            states, laws = section.landing, laws[:-1]
        region = plan.region.including(pilots) if plan.region else Region.around(pilots)
        return _Plan(start, sections, entries, region)

    def _grown(
        self,
        section: _Section,
        states: np.ndarray,
        laws: np.ndarray,
        points: Points,
        depth: float,
        failed: np.ndarray,
    ) -> _Section:
        """Add states until the pilots lose less than `depth`, and then drop the new ones that they do not use."""
        old, jumps = len(section.flow), section.flow.laws.jumps
        index = StateIndex(section.flow.states)
        index.add(states[(laws.max(axis=1) > depth / (10 * len(laws))) & ~jumps.outside(states)])
        for attempt in range(_MOST_ROUNDS):
            if len(index) > len(section.flow):
                section = replace(
                    section, flow=self._flow(section, index.states[~jumps.outside(index.states)])
                )
            flow, rough = section.flow, replace(section, division=1)
            start = to_lanes(section.entry(states) @ laws)
            start[:, -1] = 0
            loss = np.where(failed[0], 0, rough.run(from_lanes(start), points, depth, failed)[-1]).max()
            if loss <= depth and not attempt:
                return section
            pieces = list(flow.pieces(points, rough.stage.knots, failed))
            visits = flow.occupancy(start, pieces, depth).max(axis=1)
            if loss <= depth:
                kept = (np.arange(len(flow)) < old) | (visits > depth / len(flow))
                return replace(section, flow=self._flow(section, flow.states[kept]))
            leaking = flow.rim
            index = _surrounded(
                flow, leaking[visits[leaking] > depth / len(leaking)], 2 if loss > 1e-3 else 1.3
            )
        return section

    def _refined(
        self,
        section: _Section,
        laws: np.ndarray,
        points: Points,
        depth: float,
        count: int,
        failed: np.ndarray,
    ) -> tuple[_Section, np.ndarray]:
        """Shorten the Magnus steps until they meet their share of `time_tol`. Also returns the laws at the end."""
        while True:
            result = section.run(laws, points, depth, failed)
            if not section.stage.laws.varying or section.division > 4096:
                return section, result
            finer = replace(section, division=2 * section.division).run(laws, points, depth, failed)
            ratio = np.where(failed[0], 0, np.abs(finer - result).sum(axis=0)).max() * count / self._time_tol
            if ratio <= 1:
                return section, result
            section = replace(section, division=int(np.ceil(section.division * min(1.1 * ratio**0.25, 8))))

    def _flow(self, section: _Section, states: np.ndarray) -> Flow:
        network = section.flow.laws.network
        if (
            len(states)
            * (2000 + len(self._times) * (24 * len(network.species) + 36 * len(network.reactions) + 100))
            > self._settings.max_memory
        ):
            raise TooLargeError(
                f"The distribution at time {section.stage.end:g} needs more than {len(states):,} states, too many for the "
                f"sparse engine. Try engine='tt', narrower bounds, or a max_memory above {self._settings.max_memory:.3g} bytes."
            )
        return Flow(section.flow.laws, states, with_sink=True)

    def _alone(self, point: np.ndarray) -> list[Marginal]:
        """One point on the adaptive engine."""
        engine = SparseEngine(
            settings_at(self._settings, self._names, point, self._settings.tol / max(len(self._times), 1))
        )
        law, marginals = engine.start(), []
        for time in self._times:
            law = engine.forward(law, time).end
            counts, probabilities = law._table(self._species)
            marginals.append((counts, probabilities[:, None]))
        return marginals


def _surrounded(flow: Flow, front: np.ndarray, growth: float) -> StateIndex:
    """The flow's states, and layers beyond its states `front` until there are `growth` times as many."""
    index, layer = StateIndex(flow.states), flow.states[front]
    while len(layer) and len(index) < growth * len(flow) + 50:
        done = len(index)
        flow.laws.successors(index, layer)
        layer = index.states[done:][~flow.laws.jumps.outside(index.states[done:])]
    return index


def _selection(places: np.ndarray, size: int) -> csr_array:
    """The matrix that adds entry i of a vector to the place `places[i]`, unless that is `ABSENT`."""
    from scipy.sparse import csr_array

    columns = np.flatnonzero(places != ABSENT)
    return csr_array((np.ones(len(columns)), (places[columns], columns)), shape=(size, len(places)))


def _merged(results: list[list[Marginal]], places: Sequence[Sequence[int]], count: int) -> list[Marginal]:
    """Results for some points each, on shared rows of counts. A later result replaces an earlier one."""
    if len(results) == 1 and len(places[0]) == count:
        return results[0]
    merged = []
    for marginals in zip(*results, strict=True):
        rows = np.unique(np.concatenate([counts for counts, _ in marginals]), axis=0)
        index, table = StateIndex(rows), np.zeros((len(rows), count))
        for (counts, probabilities), points in zip(marginals, places, strict=True):
            table[:, points] = 0
            table[np.ix_(index.find(counts), points)] = probabilities
        merged.append((rows, table))
    return merged
