"""Which species and parameters are the modes of a tensor train, and in what order."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.model import ReactionNetwork

if TYPE_CHECKING:
    from cmeframework.spaces.state_space import StateSpace


@dataclass(frozen=True)
class Remainder:
    """A count that a conserved sum fixes: `total` plus other counts times their `weights`."""

    total: int
    weights: Mapping[str, int]


@dataclass(frozen=True, eq=False)
class Layout:
    """A mode is a species, or a parameter that takes the values in `nodes`.

    Species in `remainders` need no mode. `limits` are the highest counts that conserved sums allow.
    """

    space: StateSpace
    modes: tuple[str, ...]
    remainders: Mapping[str, Remainder] = field(default_factory=dict)
    limits: Mapping[str, int] = field(default_factory=dict)
    nodes: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def network(self) -> ReactionNetwork:
        return self.space.network

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: mode for mode, name in enumerate(self.modes)}

    @cached_property
    def shifts(self) -> list[dict[int, int]]:
        """For each reaction, how it moves the modes that it changes. A burst counts as a usual one."""
        changes = self.network.changes.copy()
        for reaction, burst in self.network.bursts.items():
            changes[reaction, burst.column] = 1 + int(burst.mean_at())
        return list(map(self.shifts_of, changes))

    def shifts_of(self, change: np.ndarray) -> dict[int, int]:
        steps = zip(self.network.species, change.tolist(), strict=True)
        return {self.position[name]: step for name, step in steps if step and name in self.position}

    @cached_property
    def adaptive_modes(self) -> list[int]:
        """The modes whose range follows the probability."""
        fixed = {*self.space.sizes, *self.nodes}
        return [mode for mode, name in enumerate(self.modes) if name not in fixed]

    def mode_names(self, names: Iterable[str]) -> set[str]:
        """The modes that determine these names. Fixed parameters need none."""
        sources = (self.remainders[name].weights if name in self.remainders else (name,) for name in names)
        return {source for group in sources for source in group if source in self.position}

    def modes_of(self, names: Iterable[str]) -> tuple[int, ...]:
        return tuple(sorted(self.position[name] for name in self.mode_names(names)))
