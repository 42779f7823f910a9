"""Where a jump lands: the stoichiometry, then the events on counts, then the boundary of the box."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.errors import ModelError
from cmeframework.spaces.state_index import ABSENT, StateIndex

if TYPE_CHECKING:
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
        self.is_reflecting = space.boundary == "reflecting" and self.boxed
        self._consumed = [(r, k, -self.changes[r, k]) for r, k in np.argwhere(self.changes < 0)]

    @cached_property
    def dimension(self) -> int:
        """The number of independent directions in which the reactions move."""
        return int(np.linalg.matrix_rank(self.network.steps())) if self.changes.size else 0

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
        return self.is_reflecting and any(k == species for k, _ in self._box)

    def possible(self, states: np.ndarray) -> np.ndarray:
        """States × reactions: false where a count would turn negative."""
        possible = np.ones((len(self.changes), len(states)), dtype=bool)
        for reaction, k, needed in self._consumed:
            possible[reaction] &= states[:, k] >= needed
        return possible.T

    def landed(self, reached: np.ndarray) -> np.ndarray:
        """Where jumps into rows of counts come to rest. A burst sets off events by its end alone."""
        return self.network.redirect(reached) if self.network.state_events else reached

    def targets(
        self, states: np.ndarray, firing: np.ndarray, locate: Callable[..., np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Number the landing states with a `StateIndex`'s `add` or `find`.

        Also returns `firing` without the jumps that a reflecting boundary switches off.
        """
        for reaction in self.network.bursts:
            raise ModelError(
                f"Reaction {self.network.reactions[reaction].label} has a burst, which lands on many states. "
                "This task needs a network without bursts."
            )
        if not (self.is_reflecting or self.network.state_events):
            return locate(states, self.changes, firing), firing
        sources, reactions = np.nonzero(firing)
        landing = self.landed(states[sources] + self.changes[reactions])
        if self.is_reflecting:
            inside = ~self.outside(landing)
            sources, reactions, landing = sources[inside], reactions[inside], landing[inside]
        targets, firing = np.full(firing.shape, ABSENT, dtype=np.int32), np.zeros(firing.shape, dtype=bool)
        targets[sources, reactions] = locate(landing)
        firing[sources, reactions] = True
        return targets, firing
