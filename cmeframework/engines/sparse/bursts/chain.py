"""The master equation with bursts on a fixed list of states.

A geometric burst reaches every count above its start, but it needs no jump for each. Let c(u) be the flow of
bursts that are under way at count u of their species, and g(u) the flow that starts there. Then

    c(u) = g(u) + q c(u - 1),   and (1 - q) c(u) lands at u.

So it costs two jumps for each state, whatever its mean. The c(u) are held by *transit* nodes, which follow
the states in one vector. A Poisson burst is narrow, and is a jump for each of its likely sizes.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array

from cmeframework.engines.sparse.bursts.kernels import fill_transit
from cmeframework.spaces.state_index import ABSENT, StateIndex

if TYPE_CHECKING:
    from cmeframework.engines.sparse.adaptive.rates import Rates
    from cmeframework.model.bursts import BurstLaw
    from cmeframework.spaces.jumps import Jumps

# As a state of an ordinary chain, a transit node is left this many times faster than any state is. The share
# of time spent in transit is then below round-off.
_INSTANT = 1e20


class Leaks(NamedTuple):
    """Jumps that leave the list: from which node, at what rate, where to, and in which direction."""

    sources: np.ndarray
    rates: np.ndarray
    landings: np.ndarray
    directions: np.ndarray
    ratios: np.ndarray  # by which the flow falls with each further step that way; 0 if that is not known


class BurstChain:
    """Jumps among states and transit nodes. The sizes of a burst that are not followed hold `left_out`.

    Attributes
    ----------
    flows : csr_array
        The rate from each node (column) to each node (row). A transit node passes on all that it gets.
    leaving : ndarray
        Each state's total rate.
    leaks : Leaks
        The jumps to states that the list could take in.
    boxed, lost : ndarray
        For each node, the rate at which it loses probability to a fixed box, and otherwise.
    faults : ndarray
        The states with a propensity that is not valid. Nothing leaves them.
    """

    def __init__(self, jumps: Jumps, index: StateIndex, rates: Rates, left_out: float) -> None:
        self.states, self.rates, self.left_out = index.states, rates, left_out
        self._jumps, self._index, self.nodes = jumps, index, len(index)
        self._edges: list[tuple[np.ndarray, ...]] = []
        self._leaks: list[Leaks] = []
        self._boxed: list[tuple[np.ndarray, np.ndarray]] = []
        self._cut: list[tuple[np.ndarray, np.ndarray]] = []
        values = rates.at(self.states, jumps.possible(self.states))
        self.faults = np.flatnonzero(np.isnan(values).any(axis=1))
        values[self.faults] = 0
        self.leaving = values.sum(axis=1)
        for reaction, (change, column) in enumerate(zip(jumps.changes, values.T, strict=True)):
            if len(sources := np.flatnonzero(column)):
                self._add_reaction(sources, column[sources], change, jumps.network.bursts.get(reaction))
        self._assemble()

    def __len__(self) -> int:
        return len(self.states)

    def through_transit(self, vector: np.ndarray, backward: bool = False) -> np.ndarray:
        """A vector over the states, followed by what it puts on the transit nodes."""
        matrix, full = self.transposed if backward else self.flows, np.zeros(self.nodes)
        full[: len(vector)] = vector
        fill_transit(matrix.indptr, matrix.indices, matrix.data, len(self), full, backward)
        return full

    @cached_property
    def transposed(self) -> csr_array:
        return self.flows.T.tocsr()

    @cached_property
    def exit(self) -> np.ndarray:
        """The total rate of each node in `generator`."""
        return np.append(self.leaving, np.full(self.nodes - len(self), _INSTANT * self.leaving.max()))

    def generator(self, with_sinks: bool = False) -> csc_array:
        """A of an ordinary chain on the nodes. Two last ones may collect what is boxed and what is lost."""
        speeds = diags_array(np.append(np.ones(len(self)), self.exit[len(self) :]))
        matrix = self.flows @ speeds - diags_array(self.exit)
        if with_sinks:
            from scipy.sparse import vstack

            matrix = vstack([matrix, csr_array(np.stack([self.boxed, self.lost])) @ speeds], format="csc")
            matrix.resize(self.nodes + 2, self.nodes + 2)
        return matrix.tocsc()

    def _add_reaction(
        self, sources: np.ndarray, rates: np.ndarray, change: np.ndarray, burst: BurstLaw | None
    ) -> None:
        reached = self.states[sources] + change
        if burst is None:
            return self._land(sources, rates, reached, change)
        mean = float(burst.mean_at(time=self.rates.times[0]))
        unit = np.eye(len(change), dtype=np.int64)[burst.column]
        if burst.law == "geometric":
            return self._add_transit(sources, rates, reached, unit, burst, mean)
        sizes, lacking = burst.likely_sizes(mean, self.left_out)
        for size, weight in zip(sizes.tolist(), burst.pmf(sizes, mean).tolist(), strict=True):
            self._land(sources, rates * weight, reached + size * unit, unit)
        self._cut.append((sources, rates * lacking))
        return None

    def _add_transit(
        self,
        sources: np.ndarray,
        rates: np.ndarray,
        entries: np.ndarray,
        unit: np.ndarray,
        burst: BurstLaw,
        mean: float,
    ) -> None:
        """Nodes along each line of counts, from the lowest entry to the highest entry or listed state."""
        column, ratio = burst.column, mean / (1 + mean)
        lines = StateIndex(entries[:0])
        line_of, listed = lines.add(entries * (1 - unit)), lines.find(self.states * (1 - unit))
        lowest, highest = np.full(len(lines), entries[:, column].max()), np.zeros(len(lines), dtype=np.int64)
        np.minimum.at(lowest, line_of, entries[:, column])
        np.maximum.at(highest, line_of, entries[:, column])
        np.maximum.at(highest, listed[listed != ABSENT], self.states[listed != ABSENT, column])
        if redirects := bool(
            self._jumps.network.state_events
        ):  # then bursts pass counts that are never listed
            highest += burst.likely_sizes(mean, self.left_out)[0][-1]
        lengths = highest - lowest + 1
        firsts = np.cumsum(lengths) - lengths
        rows = np.repeat(lines.states, lengths, axis=0)
        rows[:, column] = np.arange(len(rows)) + np.repeat(lowest - firsts, lengths)
        nodes, lasts = self.nodes + np.arange(len(rows)), firsts + lengths - 1
        self.nodes += len(rows)

        self._edges.append((sources, nodes[(firsts - lowest)[line_of] + entries[:, column]], rates))
        inner = np.delete(nodes, lasts)
        self._edges.append((inner, inner + 1, np.full(len(inner), ratio)))
        self._land(nodes, np.full(len(nodes), 1 / (1 + mean)), rows, 0 * unit)
        if redirects:
            self._cut.append((nodes[lasts], np.full(len(lasts), ratio)))
        else:
            self._leak(nodes[lasts], np.full(len(lasts), ratio), rows[lasts] + unit, unit, ratio)

    def _land(
        self, sources: np.ndarray, rates: np.ndarray, reached: np.ndarray, direction: np.ndarray
    ) -> None:
        landings = self._jumps.landed(reached)
        targets = self._index.find(landings)
        found = targets != ABSENT
        self._edges.append((sources[found], targets[found], rates[found]))
        self._leak(sources[~found], rates[~found], landings[~found], direction)

    def _leak(
        self,
        sources: np.ndarray,
        rates: np.ndarray,
        landings: np.ndarray,
        direction: np.ndarray,
        ratio: float = 0.0,
    ) -> None:
        inside = ~self._jumps.outside(landings)
        self._boxed.append((sources[~inside], rates[~inside]))
        directions = np.broadcast_to(direction, landings.shape)[inside]
        self._leaks.append(
            Leaks(
                sources[inside], rates[inside], landings[inside], directions, np.full(len(directions), ratio)
            )
        )

    def _assemble(self) -> None:
        none, rows = np.empty(0, dtype=np.int32), self.states[:0]
        sources, targets, rates = map(
            np.concatenate, zip((none, none, np.empty(0)), *self._edges, strict=True)
        )
        self.flows = csr_array(
            (rates, (targets.astype(np.int32), sources.astype(np.int32))), (self.nodes,) * 2
        )
        self.leaks = Leaks(
            *map(np.concatenate, zip((none, np.empty(0), rows, rows, none), *self._leaks, strict=True))
        )
        self.boxed, self.lost = self._by_node(self._boxed), self._by_node([*self._cut, self.leaks[:2]])
        del self._edges, self._leaks, self._boxed, self._cut
        if self._jumps.is_reflecting:
            self._switch_off_boxed()

    def _by_node(self, parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """The sums of rates that are given with their sources."""
        totals = np.zeros(self.nodes)
        for sources, rates in parts:
            totals += np.bincount(sources, rates, self.nodes)
        return totals

    def _switch_off_boxed(self) -> None:
        """A jump beyond a reflecting boundary does not happen, so its rate comes off its state's total."""
        from scipy.sparse import eye_array
        from scipy.sparse.linalg import spsolve_triangular

        size, blocked = len(self), self.boxed[: len(self)]
        if self.nodes > size:
            system = (eye_array(self.nodes - size) - self.transposed[size:, size:]).tocsr()
            blocked = blocked + self.transposed[:size, size:] @ spsolve_triangular(
                system, self.boxed[size:], lower=False
            )
        self.leaving, self.boxed = np.maximum(self.leaving - blocked, 0), np.zeros(self.nodes)
