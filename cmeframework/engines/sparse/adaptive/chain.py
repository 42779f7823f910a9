"""A Markov chain on a fixed list of states."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse.adaptive.state_graph import StateGraph

if TYPE_CHECKING:
    from scipy.sparse import csc_array


@dataclass(frozen=True)
class Chain:
    """`targets` and `rates` are states × reactions. The target `len(states)` stands for all other states."""

    states: np.ndarray
    targets: np.ndarray
    rates: np.ndarray

    @classmethod
    def within(cls, graph: StateGraph, numbers: np.ndarray) -> Chain:
        """The chain on some of the expanded states of a graph."""
        position = np.full(len(graph), len(numbers), dtype=np.uint32)
        position[numbers] = np.arange(len(numbers))
        return cls(graph.states[numbers], position[graph.targets[numbers]], graph.rates[numbers])

    def __len__(self) -> int:
        return len(self.states)

    @property
    def exit(self) -> np.ndarray:
        """The total rate of each state."""
        return self.rates @ np.ones(self.rates.shape[1])

    @property
    def leak(self) -> np.ndarray:
        """The rate at which each state is left for a state outside the list."""
        return (self.rates * (self.targets == len(self))).sum(axis=1)

    def part(self, positions: np.ndarray) -> Chain:
        """The chain on some of its own states."""
        renumbered = np.full(len(self) + 1, len(positions), dtype=np.uint32)
        renumbered[positions] = np.arange(len(positions))
        return Chain(self.states[positions], renumbered[self.targets[positions]], self.rates[positions])

    def flows(self) -> csc_array:
        """The rates between different states of the list, from column to row."""
        from scipy.sparse import csc_array

        sources, reactions = np.nonzero(self._moving & (self.targets < len(self)))
        entries = (
            self.rates[sources, reactions],
            (self.targets[sources, reactions].astype(np.int32), sources.astype(np.int32)),
        )
        return csc_array(entries, shape=(len(self), len(self)))

    def generator(self) -> csc_array:
        """The matrix A of dp/dt = A p. Jumps that leave the list are lost."""
        from scipy.sparse import diags_array

        return (self.flows() - diags_array((self.rates * self._moving).sum(axis=1))).tocsc()

    @property
    def _moving(self) -> np.ndarray:
        return (self.rates > 0) & (self.targets != np.arange(len(self))[:, None])
