"""What a forward propagation notes for the way back, and that way back."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np

from cmeframework.engines.listed import SparseMessage
from cmeframework.engines.sparse.adaptive.chain import Chain
from cmeframework.engines.sparse.adaptive.implicit import implicit_step_back
from cmeframework.engines.sparse.adaptive.rates import Rates
from cmeframework.engines.sparse.adaptive.uniformization import uniformized_back
from cmeframework.spaces.jumps import Jumps
from cmeframework.spaces.state_index import ABSENT, StateIndex

if TYPE_CHECKING:
    from cmeframework.model.events import Reset


class TapePart(Protocol):
    @property
    def states(self) -> np.ndarray: ...

    def carry_back(
        self, message: SparseMessage, jumps: Jumps, cutoff: float, tol: float
    ) -> SparseMessage: ...


@dataclass(frozen=True)
class ConstantRates:
    """A time with constant rates, and the states used in it.

    For an implicit step, `ends` holds their probabilities at both ends, against which errors are measured.
    """

    states: np.ndarray
    rates: Rates
    duration: float
    ends: tuple[np.ndarray, np.ndarray] | None = None

    def carry_back(self, message: SparseMessage, jumps: Jumps, cutoff: float, tol: float) -> SparseMessage:
        index = StateIndex(self.states)
        found = index.find(message.states)
        values = np.zeros(len(index) + 1)
        values[found] = message.values
        if not (peak := values[:-1].max(initial=0)):
            return SparseMessage(self.states, values[:-1], 0.0)
        rates = self.rates.at(self.states, jumps.possible(self.states))
        targets, firing = jumps.targets(self.states, rates > 0, index.find)
        targets[targets == ABSENT] = len(index)
        chain = Chain(self.states, targets.view(np.uint32), rates * firing)
        if self.ends is None:
            values = uniformized_back(chain, values[:-1] / peak, self.duration, cutoff)
        else:
            values = implicit_step_back(chain, values[:-1] / peak, self.duration, *self.ends, tol)
        return SparseMessage(self.states, values, message.log_scale + np.log(peak))


@dataclass(frozen=True)
class TimedEvent:
    """A timed event, and the states that it moved."""

    states: np.ndarray
    reset: Reset

    def carry_back(self, message: SparseMessage, jumps: Jumps, cutoff: float, tol: float) -> SparseMessage:
        landing = self.reset.apply(self.states, jumps.network.parameters)
        return SparseMessage(self.states, message.values_at(landing), message.log_scale)


@dataclass(frozen=True)
class Tape:
    """An interval's parts in the order of time, the probability of the paths left out, and their cost."""

    parts: tuple[TapePart, ...]
    cutoff: float
    work: float = 0.0

    def states(self) -> np.ndarray:
        """All the states used."""
        index = StateIndex(self.parts[0].states)
        for part in self.parts[1:]:
            index.add(part.states)
        return index.states

    def carry_back(self, message: SparseMessage, jumps: Jumps, tol: float) -> SparseMessage:
        share = 0.1 / max(len(self.parts), 1)
        for part in reversed(self.parts):
            message = part.carry_back(message, jumps, self.cutoff * share, tol * share)
        return message
