"""The time line of a batch, and its propensities split into what varies between points and what does not."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from sympy import Expr, Mul

from cmeframework.engines.sparse import magnus
from cmeframework.engines.sparse.adaptive.rates import checked_values
from cmeframework.model import formula
from cmeframework.spaces.jumps import Jumps

if TYPE_CHECKING:
    from cmeframework.engines.sparse.batched.points import Points
    from cmeframework.model import ReactionNetwork
    from cmeframework.model.events import Reset


class FactoredPropensities:
    """Each propensity as shape(counts) × scale(inferred parameters, time, counts entangled with them)."""

    def __init__(self, jumps: Jumps, propensities: Iterable[Expr], names: Sequence[str]) -> None:
        self.jumps, self.network = jumps, jumps.network
        self.shapes, self.scales = [], []
        for propensity in propensities:
            factors = Mul.make_args(propensity)
            varies = [formula.has_time(x) or not formula.names(x).isdisjoint(names) for x in factors]
            self.scales.append(Mul(*(x for x, flag in zip(factors, varies, strict=True) if flag)))
            self.shapes.append(Mul(*(x for x, flag in zip(factors, varies, strict=True) if not flag)))
        self.entangled = [
            [k for k, x in enumerate(self.network.species) if x in formula.names(scale)]
            for scale in self.scales
        ]
        self.varying = any(map(formula.has_time, self.scales))

    def shapes_at(self, states: np.ndarray) -> np.ndarray:
        """States × reactions. NaN marks a shape that is negative or not finite."""
        return checked_values(self.network, self.shapes, states, self.jumps.possible(states))

    def scales_at(
        self, reaction: int, counts: np.ndarray, values: Mapping[str, np.ndarray], times: np.ndarray
    ) -> np.ndarray:
        """A reaction's scale, in a shape that broadcasts to times × rows of its entangled counts × points.

        `times` may have a column for each point.
        """
        columns = {self.network.species[k]: counts[:, [j]] for j, k in enumerate(self.entangled[reaction])}
        return formula.evaluate(
            self.scales[reaction],
            {**self.network.parameters, **values, **columns},
            times.reshape(len(times), 1, -1),
        )

    def curves(self, states: np.ndarray, points: Points, times: np.ndarray) -> np.ndarray:
        """The scales that vary, as rows over `times`: for these points, at a few of these states."""
        some = states[:: len(states) // 4 + 1]
        scales = (self.scales_at(r, some[:, ks], points.values, times) for r, ks in enumerate(self.entangled))
        return np.concatenate([x.reshape(len(times), -1).T for x in scales if x.ndim == 3])

    def successors(self, states: np.ndarray, locate: Callable[..., np.ndarray]) -> np.ndarray:
        """The states that one jump leads to, numbered by a `StateIndex`'s `add` or `find`."""
        return self.jumps.targets(states, self.shapes_at(states) > 0, locate)[0]


class Leg(NamedTuple):
    """A time without a switch, and the events at its end with the lanes in which each happens.

    The `knots` may have a column for each lane, which is constant where the lane has no such leg.
    """

    factored: FactoredPropensities
    knots: np.ndarray
    events: tuple[tuple[Reset, list[int]], ...] = ()


@dataclass(frozen=True)
class Stage:
    """A time without a switch, and the timed event at its end. Magnus steps run between the `knots`."""

    factored: FactoredPropensities
    knots: np.ndarray
    reset: Reset | None

    @property
    def end(self) -> float:
        return float(self.knots[-1])

    def legs(self, points: Points) -> list[Leg]:
        """The times without a switch in which these points cross the stage."""
        return [Leg(self.factored, self.knots)]

    def varies(self, points: Points) -> bool:
        return any(leg.factored.varying for leg in self.legs(points))

    def landing(self, states: np.ndarray) -> np.ndarray:
        """Where the event at the end puts these states."""
        return states if self.reset is None else self.reset.apply(states)

    def divided(self, parts: int) -> Stage:
        """The same with every Magnus step cut into `parts`."""
        return replace(self, knots=magnus.divided(self.knots, parts)) if self.factored.varying else self

    def resolving(self, points: Points, states: np.ndarray) -> Stage:
        """The same with knots that resolve the rates of these points, at a few of these states."""
        if not self.factored.varying or self.knots[0] == self.end:
            return self
        return self.with_knots_for(partial(self.factored.curves, states, points))

    def with_knots_for(self, curves: Callable[[np.ndarray], np.ndarray]) -> Stage:
        knots = magnus.resolving_knots(curves, self.knots[0], self.end)
        return replace(self, knots=np.union1d(self.knots, knots))


def stages_until(jumps: Jumps, names: Sequence[str], stops: Sequence[float]) -> list[Stage]:
    """Stages that end at every one of the increasing `stops`. One at time 0 gets a stage of no length."""
    network, stages, start = jumps.network, [], 0.0
    known: dict[tuple[Expr, ...], FactoredPropensities] = {}
    resets = {reset.time: reset for reset in network.resets}
    for stop in stops:
        for low, high in magnus.intervals(network, start, stop) if stop > start else [(start, stop)]:
            propensities = tuple(network.propensities_between(low, high))
            if propensities not in known:
                known[propensities] = FactoredPropensities(jumps, propensities, names)
            stages.append(
                Stage(known[propensities], np.array([low, high]), resets.get(high) if high > low else None)
            )
        start = stop
    return stages


def shares_structure(network: ReactionNetwork, names: Sequence[str]) -> bool:
    """Whether all values of these parameters give the same start, switch times and events."""
    return network.structural_parameters.isdisjoint(names)
