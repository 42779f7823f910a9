"""Where the reactions lead from given states, and at which rates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.model.formula import evaluate, has_time
from cmeframework.model.propensities import round_off
from cmeframework.solve.sparse.index import ABSENT, StateIndex

if TYPE_CHECKING:
    from sympy import Expr

    from cmeframework.model import ReactionNetwork
    from cmeframework.spaces import StateSpace


class Jumps:
    """The moves that a space allows, whatever their rates."""

    def __init__(self, space: StateSpace) -> None:
        self.network = space.network
        self.changes = np.array(self.network.changes, dtype=np.int64)
        self._box = [
            (k, space.sizes[name]) for k, name in enumerate(self.network.species) if name in space.sizes
        ]
        self.boxed = bool(self._box)
        self._reflects = space.boundary == "reflecting" and self.boxed
        self._consumed = [(r, k, -self.changes[r, k]) for r, k in np.argwhere(self.changes < 0)]

    @cached_property
    def dimension(self) -> int:
        """The number of independent directions in which the reactions move."""
        return int(np.linalg.matrix_rank(self.changes)) if self.changes.size else 0

    def outside(self, states: np.ndarray) -> np.ndarray:
        """Which states lie beyond the fixed box."""
        beyond = np.zeros(states.shape[:-1], dtype=bool)
        for k, size in self._box:
            beyond |= states[..., k] >= size
        return beyond

    def excluded(self, states: np.ndarray) -> np.ndarray:
        """Which states no path can rest in: those beyond the box, and those that trigger an event."""
        return np.any([self.outside(states), *(x.holds(states) for x in self.network.state_events)], axis=0)

    def leave_box(self, states: np.ndarray, firing: np.ndarray) -> np.ndarray:
        """States × reactions: which of the `firing` jumps land beyond the box."""
        index = StateIndex(states[:0])
        targets, firing = self.targets(states, firing, index.add)
        return firing & np.append(self.outside(index.states), False)[targets]

    def reflects(self, species: int) -> bool:
        """Whether a reflecting boundary bounds this species."""
        return self._reflects and any(k == species for k, _ in self._box)

    def possible(self, states: np.ndarray) -> np.ndarray:
        """States × reactions: false where a count would turn negative."""
        possible = np.ones((len(self.changes), len(states)), dtype=bool)
        for reaction, k, needed in self._consumed:
            possible[reaction] &= states[:, k] >= needed
        return possible.T

    def targets(
        self, states: np.ndarray, firing: np.ndarray, locate: Callable[..., np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Number the landing states with a `StateIndex`'s `add` or `find`.

        Also returns `firing` without the jumps that a reflecting boundary switches off.
        """
        if not (self._reflects or self.network.state_events):
            return locate(states, self.changes, firing), firing
        sources, reactions = np.nonzero(firing)
        landing = states[sources] + self.changes[reactions]
        if self.network.state_events:
            landing = self.network.redirect(landing)
        if self._reflects:
            inside = ~self.outside(landing)
            sources, reactions, landing = sources[inside], reactions[inside], landing[inside]
        targets, firing = np.full(firing.shape, ABSENT, dtype=np.int32), np.zeros(firing.shape, dtype=bool)
        targets[sources, reactions] = locate(landing)
        firing[sources, reactions] = True
        return targets, firing


@dataclass(frozen=True)
class Rates:
    """Propensities held constant: a weighted sum of their values at a few times."""

    network: ReactionNetwork
    laws: tuple[Expr, ...]
    times: tuple[float, ...]
    weights: tuple[float, ...] = (1.0,)

    @classmethod
    def frozen(cls, network: ReactionNetwork, time: float) -> Rates:
        return cls(network, tuple(network.propensities), (time,))

    @property
    def varying(self) -> list[int]:
        """The reactions whose law depends on time."""
        return [reaction for reaction, law in enumerate(self.laws) if has_time(law)]

    def at(self, states: np.ndarray, possible: np.ndarray) -> np.ndarray:
        """States × reactions. NaN marks a propensity that is negative or not finite."""
        samples = [checked_values(self.network, self.laws, states, possible, time) for time in self.times]
        if len(samples) == 1:
            return samples[0]
        return np.maximum(sum(w * sample for w, sample in zip(self.weights, samples, strict=True)), 0)

    def refuse(self, state: np.ndarray, possible: np.ndarray) -> None:
        """Raise the error for a propensity that `at` marks at this state."""
        for time in self.times:
            for r in np.flatnonzero(
                np.isnan(checked_values(self.network, self.laws, state[None], possible[None], time))
            ):
                value = evaluate(self.laws[r], _scope(self.network, state), time)
                raise self.network.propensity_error(int(r), state, float(value), time)


def checked_values(
    network: ReactionNetwork,
    laws: Sequence[Expr],
    states: np.ndarray,
    possible: np.ndarray,
    time: float = 0.0,
) -> np.ndarray:
    """States × laws: 0 where a jump is not `possible`, and NaN where its law is negative or not finite."""
    scope, values = _scope(network, states), np.zeros((len(laws), len(states)))
    for row, law, allowed in zip(values, laws, possible.T, strict=True):
        np.copyto(row, evaluate(law, scope, time), where=allowed)
    if not 0 <= values.min(initial=0) <= values.max(initial=0) < np.inf:
        for row, law in zip(values, laws, strict=True):
            if (suspect := ~((row >= 0) & (row < np.inf))).any():
                harmless = np.isfinite(row) & (-row <= round_off(law, scope, time))
                row[suspect] = np.where(harmless[suspect], 0, np.nan)
    return np.ascontiguousarray(values.T)


def _scope(network: ReactionNetwork, states: np.ndarray) -> dict[str, np.ndarray | float]:
    counts = np.array(states.T, dtype=float, order="C")
    return {**network.parameters, **dict(zip(network.species, counts, strict=True))}
