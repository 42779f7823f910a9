"""Propagation with bursts at constant rates.

A burst can land anywhere along its species, so states cannot be added one jump at a time. Each step runs on
a fixed list and measures where probability leaves it. If that is too much, the list grows there and the step
is redone (Munsky and Khammash, 2006). No burst is cut short unnoticed: what passes the list's end is lost.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from cmeframework.engines.sparse.adaptive.budget import ErrorBudget, SparseVector, StepStats, step_share
from cmeframework.engines.sparse.adaptive.implicit import implicit_work
from cmeframework.engines.sparse.adaptive.uniformization import MOST_TICKS
from cmeframework.engines.sparse.bursts.chain import BurstChain
from cmeframework.engines.sparse.bursts.steps import (
    SHORTEST_SHARE,
    BurstSpan,
    BurstStep,
    explicit_step,
    implicit_burst_step,
)
from cmeframework.errors import TooLargeError
from cmeframework.spaces.state_index import StateIndex

if TYPE_CHECKING:
    from cmeframework.engines.sparse.adaptive.state_graph import StateGraph

_MINOR = 0.01  # of a step's loss, for each of: the sizes of bursts, the Poisson series and pruning
_GROWTH = 0.5  # of the list at each attempt, so that all attempts together cost three times the last
_FEWEST_ADDED = 64  # states; setting up a list costs more than stepping on so few
_BYTES_PER_JUMP = 100  # in the matrix and in its copies while it is built
_CHEAP_WORK = 1e8  # a tenth of a second: explicit steps, whose error is known exactly, do all that costs less
_DEEPEST_IMPLICIT_LOSS = 1e-14  # a Krylov basis is accurate beside the whole probability, not in its tails

# The list on which a graph's last propagation ended. The next is likely to start there.
_last_chains: WeakKeyDictionary[StateGraph, BurstChain] = WeakKeyDictionary()


class BurstStepper:
    """Carries a vector over `duration` at the graph's rates. It keeps a list of its own."""

    def __init__(self, graph: StateGraph, vector: SparseVector, duration: float, budget: ErrorBudget) -> None:
        self._graph, self._duration, self._budget, self._stats = graph, duration, budget, StepStats()
        self._left = self._horizon = duration
        self._jumps, self._rates = graph.jumps, graph.propensities
        kept = vector.probabilities > _MINOR * budget.loss / max(len(vector.states), 1)
        self._stats.lost = self._stats.missed = vector.probabilities[~kept].sum()
        self._states, self._probabilities = vector.states[kept], vector.probabilities[kept]

    def run(
        self, advance: Callable[[float], object] = lambda duration: None
    ) -> tuple[SparseVector, StepStats]:
        if not len(self._states):
            return SparseVector(self._states, self._probabilities), self._stats
        last = _last_chains.get(self._graph)
        self._use(StateIndex(self._states if last is None else np.vstack([last.states, self._states])), last)
        while self._left > 0 and self._probabilities.any():
            step, is_implicit = self._attempt()
            allowed = self._allowed(step.duration).loss
            if (reached := self._chain.faults[step.occupancy[self._chain.faults] > 0]).size:
                state = self._states[reached[0]]
                self._rates.refuse(state, self._jumps.possible(state[None])[0])
            if step.lost > allowed:
                self._grow(step, allowed, is_implicit)
                continue
            self._enter(step, is_implicit)
            advance(step.duration)
            self._prune(step, allowed)
        _last_chains[self._graph] = self._chain
        live = self._probabilities > 0
        return SparseVector(self._states[live], self._probabilities[live]), self._stats

    def _allowed(self, duration: float) -> ErrorBudget:
        return self._budget * (0.9 * step_share(duration / self._duration, self._stats.steps))

    def _use(self, index: StateIndex, known: BurstChain | None = None) -> None:
        """Move onto another list. States that it lacks are dropped."""
        positions = index.find(self._states)
        self._probabilities = np.bincount(positions + 1, self._probabilities, len(index) + 1)[1:]
        self._states = index.states
        network = self._jumps.network
        fastest = np.nan_to_num(
            self._rates.at(self._states, self._jumps.possible(self._states))[:, list(network.bursts)]
        ).max()
        left_out = _MINOR * self._budget.loss / max(len(network.bursts) * fastest * self._duration, 1.0)
        if known and len(known) == len(index) and known.left_out <= left_out and self._same_rates(known):
            self._chain = known
            return
        self._check_size(len(index), left_out)
        self._chain = BurstChain(
            self._jumps, index, self._rates, left_out / 100
        )  # deep enough to be used again
        self._stats.work += _BYTES_PER_JUMP * self._chain.flows.nnz

    def _same_rates(self, chain: BurstChain) -> bool:
        old, new = chain.rates, self._rates
        means = (
            [x.mean_at(time=rates.times[0]) for x in new.network.bursts.values()] for rates in (old, new)
        )
        return old.formulas == new.formulas and not new.varying and next(means) == next(means)

    def _check_size(self, states: float, left_out: float) -> None:
        network, time = self._jumps.network, self._rates.times[0]
        per_state = len(network.reactions) + len(network.species)
        for burst in network.bursts.values():
            per_state += (
                2
                if burst.law == "geometric"
                else len(burst.likely_sizes(float(burst.mean_at(time=time)), left_out)[0])
            )
        if _BYTES_PER_JUMP * per_state * states > self._graph.max_memory:
            raise self._too_large(f"needs more than {states:,.0f} states")

    def _too_large(self, what: str) -> TooLargeError:
        self._graph.add(self._states[np.r_[self._states.argmin(axis=0), self._states.argmax(axis=0)]])
        return self._graph.too_large(what)

    def _attempt(self) -> tuple[BurstStep, bool]:
        chain, horizon = self._chain, min(self._horizon, self._left)
        speed, per_tick = chain.leaving.max(), chain.flows.nnz + 2 * chain.nodes
        if (
            speed * self._left * per_tick > _CHEAP_WORK
            and self._allowed(horizon).loss > _DEEPEST_IMPLICIT_LOSS
        ):
            cost = (
                implicit_work(self._states, self._jumps.dimension, self._graph.max_memory)
                * chain.nodes
                / len(chain)
            )
            if speed * horizon * per_tick > (cost := cost + _BYTES_PER_JUMP * chain.flows.nnz):
                self._spend(cost, horizon)
                if step := implicit_burst_step(chain, self._probabilities, horizon, self._allowed):
                    self._horizon = step.duration * (4 if step.duration == horizon else 1.2)
                    return step, True
                self._horizon = SHORTEST_SHARE * horizon
        duration = self._left if speed * self._left <= MOST_TICKS else MOST_TICKS / speed
        step = explicit_step(chain, self._probabilities, duration, _MINOR * self._allowed(duration).loss)
        self._horizon += duration
        self._spend(step.iterations * per_tick, max(duration, self._horizon))
        return step, False

    def _spend(self, work: float, duration: float) -> None:
        self._stats.work += work
        try:
            self._stats.check_pace(self._graph, work * self._left / duration)
        except (TooLargeError, ValueError):  # the graph has no states to name in its message
            raise self._too_large(f"would need more than {self._graph.max_work:.0e} operations") from None

    def _enter(self, step: BurstStep, is_implicit: bool) -> None:
        stats, chain = self._stats, self._chain
        ends = (self._probabilities, step.probabilities) if is_implicit else None
        span, last = (
            BurstSpan(chain.states, self._rates, chain.left_out, step.duration, ends),
            stats.tape[-1:],
        )
        if (
            last
            and not is_implicit
            and isinstance(last[0], BurstSpan)
            and last[0].ends is None
            and last[0].states is chain.states
        ):
            span = replace(span, duration=stats.tape.pop().duration + step.duration)  # type: ignore[attr-defined]
        stats.absorb(
            StepStats(
                lost=step.lost + step.boxed,
                boxed=step.boxed,
                missed=step.lost,
                relative_error=step.relative_error,
                absolute_error=step.absolute_error,
                steps=1,
                implicit_steps=int(is_implicit),
                iterations=step.iterations,
                max_states=len(chain),
                tape=[span],  # type: ignore[list-item]
            )
        )
        self._probabilities, self._left = step.probabilities, self._left - step.duration

    def _grow(self, step: BurstStep, allowed: float, is_implicit: bool) -> None:
        """Add the states to which too much leaks, and some more in the direction of each leak."""
        leaks = self._chain.leaks
        flows = step.occupancy[leaks.sources] * leaks.rates
        least = allowed / (10 * max(len(flows), 1))
        if not (chosen := np.flatnonzero(flows > least)).size:
            assert is_implicit, "an explicit step knows where all its loss goes"
            self._horizon = SHORTEST_SHARE * step.duration
            return
        ratios, directions = leaks.ratios[chosen], leaks.directions[chosen]
        moving = directions.any(axis=1)
        reach = math.ceil(max(_GROWTH * len(self._chain), _FEWEST_ADDED) / max(moving.sum(), 1))
        with np.errstate(divide="ignore"):
            known = np.log(least / flows[chosen]) / np.log(ratios)  # the flow falls geometrically
        lengths = np.where(ratios > 0, np.ceil(1.2 * known) + 1, np.where(moving, reach, 1))
        self._check_size(lengths.sum() / 4, self._chain.left_out)  # lines overlap, but hardly fourfold
        lengths = lengths.astype(np.int64)
        distances = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        added = (
            np.repeat(leaks.landings[chosen], lengths, axis=0)
            + np.repeat(directions, lengths, axis=0) * distances[:, None]
        )
        self._use(StateIndex(np.vstack([self._states, added[~self._jumps.outside(added)]])))

    def _prune(self, step: BurstStep, allowed: float) -> None:
        """Drop the states that the step hardly used, if they are most of the list or set its pace."""
        chain = self._chain
        traffic = step.probabilities + step.occupancy[: len(chain)] * chain.leaving
        kept = traffic > _MINOR**2 * allowed / len(chain)
        if kept.any() and kept.mean() * chain.leaving[kept].max() < 0.6 * chain.leaving.max():
            dropped = self._probabilities[~kept].sum()
            self._stats.absorb(StepStats(lost=dropped, missed=dropped))
            self._use(StateIndex(self._states[kept]))
