"""Switch times and timed events that inferred parameters move, so that each point has its own.

The points share a stage for each interval between readings. A point crosses it in legs, from one of its own
switches to the next, and the lanes of a batch take their first legs together, then their second, and so on.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from sympy import Expr

from cmeframework.engines.sparse import magnus
from cmeframework.engines.sparse.batched.intervals import FactoredPropensities, Leg, Stage
from cmeframework.model import formula
from cmeframework.spaces.jumps import Jumps

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Settings
    from cmeframework.engines.sparse.batched.points import Points
    from cmeframework.model import ReactionNetwork
    from cmeframework.model.events import Reset

_REMEMBERED_SCHEDULES = 5000  # about one batch of the largest kind; each takes a millisecond to work out


class _Schedule(NamedTuple):
    """One point's legs: by stage and position in it, with their propensities, times and last event."""

    legs: list[tuple[int, int, FactoredPropensities, float, float, Reset | None]]
    start: Hashable  # what the events at time 0 have done


def moving_parameters(network: ReactionNetwork, names: Sequence[str]) -> list[str]:
    """Those of the names on which a switch time or a timed event depends."""
    assigned = (formula.names(x) for reset in network.resets for x in reset.assignments.values())
    moving = network.switch_parameters.union(*assigned)
    return [name for name in names if name in moving and name in network.parameters]


class Timetable:
    """The legs of any point through stages that end at the increasing `stops`."""

    def __init__(self, settings: Settings, names: Sequence[str], stops: Sequence[float]) -> None:
        self._jumps, self._names, self._stops = Jumps(settings.space), names, list(stops)
        self._moving = moving_parameters(settings.space.network, names)
        self._is_stationary = isinstance(settings.initial, str)
        self._factored: dict[tuple[Expr, ...], FactoredPropensities] = {}
        self._schedules: dict[tuple[float, ...], _Schedule] = {}

    def stages(self) -> list[Stage]:
        throughout = self._factorised(self._jumps.network.propensities)
        return [
            MovingStage(throughout, np.array(ends), None, self, position)
            for position, ends in enumerate(pairwise([0.0, *self._stops]))
        ]

    def legs(self, points: Points) -> list[list[Leg]]:
        """For each stage, its legs in order, with their first and last times as knots."""
        if self not in points.legs:
            found: list[dict[tuple[int, FactoredPropensities], Leg]] = [{} for _ in self._stops]
            for lane, schedule in enumerate(self._of(points)):
                for stage, position, factored, low, high, reset in schedule.legs:
                    if (leg := found[stage].get((position, factored))) is None:
                        leg = Leg(factored, np.full((2, len(points)), low))
                        found[stage][position, factored] = leg
                    leg.knots[:, lane] = low, high
                    if reset:
                        found[stage][position, factored] = _with_event(leg, reset, lane)
            points.legs[self] = [[legs[key] for key in sorted(legs, key=lambda x: x[0])] for legs in found]
        return points.legs[self]

    def starts_otherwise(self, points: Points) -> np.ndarray:
        """Where an event at time 0 makes the start another than the network's."""
        usual = _start(self._jumps.network, self._is_stationary)
        return np.array([schedule.start != usual for schedule in self._of(points)])

    def routes(self, points: Points) -> list[frozenset[Hashable]]:
        """For each point, which reactions are on and which events happen in which stage."""
        return [
            frozenset(
                (stage, tuple(x == 0 for x in factored.shapes), reset and reset.label)
                for stage, _, factored, _, _, reset in schedule.legs
            )
            for schedule in self._of(points)
        ]

    def _of(self, points: Points) -> list[_Schedule]:
        if len(self._schedules) > _REMEMBERED_SCHEDULES + len(points):
            self._schedules = {}
        known, keys = self._schedules, zip(*(points.values[x].tolist() for x in self._moving), strict=True)
        return [known.get(key) or known.setdefault(key, self._schedule(key)) for key in keys]

    def _schedule(self, values: tuple[float, ...]) -> _Schedule:
        network = self._jumps.network.with_parameters(**dict(zip(self._moving, values, strict=True)))
        resets, legs, position = {reset.time: reset for reset in network.resets}, [], 0
        for low, high in magnus.intervals(network, 0.0, self._stops[-1]):
            factored = self._factorised(network.propensities_between(low, high))
            first, last = bisect_left(self._stops, low), bisect_left(self._stops, high)
            for stage in range(first + (self._stops[first] == low), last + 1):
                end = min(self._stops[stage], high)
                legs.append((stage, position, factored, low, end, resets.get(end)))
                low, position = end, 0 if end == self._stops[stage] else position + 1
        return _Schedule(legs, _start(network, self._is_stationary))

    def _factorised(self, propensities: tuple[Expr, ...]) -> FactoredPropensities:
        return self._factored.get(propensities) or self._factored.setdefault(
            propensities, FactoredPropensities(self._jumps, propensities, self._names)
        )


@dataclass(frozen=True)
class MovingStage(Stage):
    """Its knots cut each of a point's legs in the same proportions as they cut the stage."""

    timetable: Timetable = field(repr=False)
    position: int

    def legs(self, points: Points) -> list[Leg]:
        return [
            leg._replace(knots=self._times_in(leg, self.knots)) if leg.factored.varying else leg
            for leg in self.timetable.legs(points)[self.position]
        ]

    def resolving(self, points: Points, states: np.ndarray) -> Stage:
        legs = [leg for leg in self.timetable.legs(points)[self.position] if leg.factored.varying]
        if not legs:
            return self

        def curves(times: np.ndarray) -> np.ndarray:
            return np.vstack([x.factored.curves(states, points, self._times_in(x, times)) for x in legs])

        return self.with_knots_for(curves)

    def divided(self, parts: int) -> Stage:
        return replace(self, knots=magnus.divided(self.knots, parts))

    def _times_in(self, leg: Leg, times: np.ndarray) -> np.ndarray:
        shares, (low, high) = (times - self.knots[0]) / (self.end - self.knots[0]), leg.knots
        return low + shares[:, None] * (high - low)


def _start(network: ReactionNetwork, is_stationary: bool) -> Hashable:
    fixed = tuple(network.initial_formulas.get(x, count) for x, count in network.initial_counts.items())
    return fixed, is_stationary and network.propensities_between(0.0, 0.0)


def _with_event(leg: Leg, reset: Reset, lane: int) -> Leg:
    """Lanes share an event if it does the same to the counts."""
    read = frozenset().union(*map(formula.names, reset.assignments.values())).intersection(reset.parameters)
    for other, lanes in leg.events:
        if other.assignments == reset.assignments and all(
            other.parameters[name] == reset.parameters[name] for name in read
        ):
            lanes.append(lane)
            return leg
    return leg._replace(events=(*leg.events, (reset, [lane])))
