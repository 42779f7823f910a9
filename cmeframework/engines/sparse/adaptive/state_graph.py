"""The part of the reaction graph that a solve has explored so far."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse.adaptive.rates import Rates
from cmeframework.errors import TooLargeError
from cmeframework.parallel import thread_count
from cmeframework.spaces.jumps import Jumps
from cmeframework.spaces.state_index import ABSENT, StateIndex
from cmeframework.tt.compiled import kernel

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Settings
    from cmeframework.spaces import StateSpace

Guide = Callable[[np.ndarray], np.ndarray]

_LOOKAHEAD = 2048  # a call to numpy costs as much as this many jumps, so small expansions are padded
_WORK_PER_BYTE = 500  # jumps that a solve may follow for each byte of max_memory: by default, half an hour
_SAMPLE = 1000  # states
_BLOCK = 1 << 18  # jumps evaluated at once


class StateGraph:
    """States with their outgoing jumps.

    A state is *open* until `expand` has evaluated its jumps; `exit`, the sum of its rates, is then
    infinite. It is NaN where a propensity is not valid, which matters only if probability gets there.
    A jump that cannot fire has rate 0 and leads back to its source. `weight` says how much a state
    counts: its guide's value, or 0 outside the box. The arrays may be longer than the graph.
    """

    def __init__(
        self,
        space: StateSpace,
        rates: Rates,
        max_memory: float,
        max_work: float | None = None,
        threads: int | None = 1,
    ) -> None:
        self.jumps, self.propensities, self.max_memory = Jumps(space), rates, max_memory
        self.max_work = max_work or _WORK_PER_BYTE * max_memory
        self.threads = thread_count(threads)
        self._guide: Guide | None = None
        reactions, species = self.jumps.changes.shape
        # The factor allows for the spare capacity of the arrays, and for their copies while they grow.
        self.most_states = int(max_memory / (3 * (8 * species + 12 * reactions + 80)))
        self._restart(np.empty((0, species), dtype=np.int64))

    @classmethod
    def empty(cls, settings: Settings, max_work: float | None = None) -> StateGraph:
        """A graph with no states yet, at the rates of time 0."""
        return cls(
            settings.space,
            Rates.frozen(settings.space.network, 0.0),
            settings.max_memory,
            max_work,
            settings.threads,
        )

    def __len__(self) -> int:
        return len(self.index)

    @property
    def states(self) -> np.ndarray:
        return self.index.states

    @property
    def is_uniform(self) -> bool:
        """Whether each reaction moves every state alike, and all states count the same."""
        return self._guide is None and not (self.jumps.boxed or self.jumps.network.state_events)

    def add(self, states: np.ndarray) -> np.ndarray:
        """The numbers of these states, which are open if new."""
        numbers = self.index.add(states)
        self._register()
        return numbers

    def follow(self, guide: Guide | None) -> None:
        if guide is not self._guide:
            self._guide = guide
            self.weight[: len(self)] = self._weigh(self.states)

    def use(self, rates: Rates) -> None:
        """Change the rates of all jumps."""
        if rates.equals(self.propensities):
            return
        self.propensities = rates
        self._evaluate(np.flatnonzero(self.exit[: len(self)] != np.inf))

    def expand(self, numbers: np.ndarray) -> None:
        """Evaluate the jumps of these open states, and of some beyond them."""
        reach = _LOOKAHEAD // max(len(numbers) * len(self.jumps.changes), 1)
        if reach > len(self.jumps.changes) and not self.jumps.network.state_events:
            shifts = _nearby_shifts(self.jumps.changes.tobytes(), self.jumps.changes.shape)
            near = np.unique(self.index.add(self.states[numbers], shifts[: min(reach, 64 + len(self) // 2)]))
            self._register()
            near = near[near != ABSENT]
            numbers = np.union1d(numbers, near[(self.exit[near] == np.inf) & (self.weight[near] > 0)])
        self._evaluate(numbers)

    def sampled_rates(self, states: np.ndarray) -> np.ndarray:
        """The valid propensities at some of these states: enough to tell fast reactions from slow ones."""
        some = states[:: len(states) // _SAMPLE + 1]
        return np.nan_to_num(self.propensities.at(some, self.jumps.possible(some)))

    def check(self, numbers: np.ndarray) -> None:
        """Raise if one of these states, which probability reaches, has a propensity that is not valid."""
        for number in numbers[np.isnan(self.exit[numbers])][:1]:
            state = self.states[number]
            self.propensities.refuse(state, self.jumps.possible(state[None])[0])

    def surround(self, core: np.ndarray, size: int, layers: int = 0) -> np.ndarray:
        """`core` and the states it reaches, nearest first: `layers` layers, then more up to `size`."""
        queue, seen = core.astype(np.int64), np.zeros(0, dtype=bool)
        head, tail, depth = 0, len(core), 0
        while True:
            layer = queue[head:tail]
            if len(unknown := layer[self.exit[layer] == np.inf]):
                self.expand(unknown)
            self.check(layer)
            if head == tail or (tail >= size and depth >= layers):
                return queue[:tail].copy()
            if len(seen) < len(self):
                queue, seen = padded(queue, len(self.exit)), padded(seen, len(self.exit))
                seen[core] = True
            head, tail, depth = _add_layers(
                self.targets, self.rates, self.exit, self.weight, queue, seen, head, tail, depth, size, layers
            )

    def keep(self, numbers: np.ndarray) -> np.ndarray:
        """Forget all but these states and their targets. Returns the new numbers of `numbers`."""
        closed = numbers[self.exit[numbers] != np.inf]
        targets, rates, exits = self.targets[closed], self.rates[closed], self.exit[closed]
        kept = np.zeros(len(self), dtype=bool)
        kept[numbers] = kept[targets] = True
        renumbered = np.cumsum(kept) - 1
        self._restart(self.states[kept])
        closed = renumbered[closed]
        self.targets[closed], self.rates[closed], self.exit[closed] = renumbered[targets], rates, exits
        return renumbered[numbers]

    def too_large(self, what: str, states: np.ndarray | None = None) -> TooLargeError:
        """The error for a solve that has outgrown its limits, with the widest species and advice."""
        states = self.states if states is None else states
        names, low, high = self.jumps.network.species, states.min(axis=0), states.max(axis=0)
        widest = ", ".join(f"{names[k]} {low[k]:,}..{high[k]:,}" for k in np.argsort(low - high)[:3])
        return TooLargeError(
            f"The sparse engine {what} (counts so far: {widest}). Check the model for growth without bound; "
            "or try an earlier time, a larger tol, a fixed box in StateSpace, engine='tt' if there are many "
            f"species, simulate(), or a max_memory above {self.max_memory:.3g} bytes."
        )

    def _restart(self, states: np.ndarray) -> None:
        self.index, self._registered = StateIndex(states), 0
        self.targets = np.empty((0, len(self.jumps.changes)), dtype=np.uint32)
        self.rates = np.empty((0, len(self.jumps.changes)))
        self.exit, self.weight = np.empty(0), np.empty(0)
        self._register()

    def _register(self) -> None:
        """Give the states that are new in the index their entries in the arrays."""
        if len(self) > self.most_states:
            raise self.too_large(f"needs more than {self.most_states:,} states")
        if len(self) > len(self.exit):
            capacity = min(2 * len(self) + 256, self.most_states)
            self.targets, self.rates, self.exit, self.weight = (
                padded(array[: self._registered], capacity)
                for array in (self.targets, self.rates, self.exit, self.weight)
            )
        if len(self) > self._registered:
            new = slice(self._registered, len(self))
            self.exit[new], self.weight[new] = np.inf, self._weigh(self.states[new])
            self._registered = len(self)

    def _weigh(self, states: np.ndarray) -> np.ndarray:
        inside = ~self.jumps.outside(states)
        return inside if self._guide is None else inside * self._guide(states)

    def _evaluate(self, numbers: np.ndarray) -> None:
        block = max(_BLOCK // max(len(self.jumps.changes), 1), 1)
        for first in range(0, len(numbers), block):
            part = numbers[first : first + block]
            states = self.states.take(part, axis=0)
            rates = self.propensities.at(states, self.jumps.possible(states))
            targets, firing = self.jumps.targets(states, rates > 0, self.index.add)
            self._register()
            rates *= firing  # NaN stays
            self.targets[part] = np.where(firing, targets, part[:, None])
            self.rates[part], self.exit[part] = rates, rates @ np.ones(rates.shape[1])


def padded(array: np.ndarray, length: int) -> np.ndarray:
    """`array` with zeros appended up to `length` rows."""
    longer = np.zeros((length, *array.shape[1:]), dtype=array.dtype)
    longer[: len(array)] = array
    return longer


@lru_cache(maxsize=32)
def _nearby_shifts(packed_changes: bytes, shape: tuple[int, int]) -> np.ndarray:
    """The net changes of short sequences of reactions, shortest first."""
    changes = np.frombuffer(packed_changes, dtype=np.int64).reshape(shape)
    origin = np.full((1, shape[1]), 1 << 40)  # the index holds no negative counts
    index, done = StateIndex(origin), 0
    while done < len(index) < _LOOKAHEAD:
        layer, done = index.states[done:], len(index)
        index.add(layer, changes)
    return index.states[:_LOOKAHEAD] - origin


@kernel
def _add_layers(
    targets: np.ndarray,
    rates: np.ndarray,
    exits: np.ndarray,
    weight: np.ndarray,
    queue: np.ndarray,
    seen: np.ndarray,
    head: int,
    tail: int,
    depth: int,
    size: int,
    layers: int,
) -> tuple[int, int, int]:
    """Breadth-first search, until it is done or the last layer `queue[head:tail]` needs attention."""
    known = True
    while known and head < tail and (tail < size or depth < layers):
        end = tail
        for position in range(head, end):
            source = queue[position]
            for reaction in range(targets.shape[1]):
                target = targets[source, reaction]
                if rates[source, reaction] > 0 and weight[target] > 0 and not seen[target]:
                    seen[target], queue[tail] = True, target
                    tail += 1
                    known &= exits[target] < np.inf
        head, depth = end, depth + 1
    return head, tail, depth
