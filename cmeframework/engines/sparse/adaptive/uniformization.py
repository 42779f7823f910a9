"""Uniformization: exp(tA) p as a Poisson mixture of the steps of a discrete chain.

All terms are non-negative, so tails are accurate in relative terms, and whatever is left out is
known exactly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cmeframework.engines.sparse.adaptive.chain import Chain
from cmeframework.engines.sparse.adaptive.state_graph import StateGraph, padded
from cmeframework.tt.compiled import kernel

MOST_TICKS = 512  # expected in one step; exp(-MOST_TICKS) must not underflow
WORK_PER_CALL = 3e8  # jumps that a kernel follows before it lets Python see a Ctrl-C

_ITERATION, _SPENT, _CROWD, _FASTEST, _WORK, _LOSS, _ACTIVE, _LISTED = range(8)
_NOW, _NEXT, _TOTAL, _DROPPED = range(4)


@dataclass(frozen=True)
class Step:
    """The outcome of one step. Its arrays run over the states of the graph."""

    duration: float
    probabilities: np.ndarray
    dropped: np.ndarray
    used: np.ndarray
    work: float
    iterations: int
    relative_error: float = 0.0
    absolute_error: float = 0.0
    round_off: float = 0.0


def poisson_weights(mean: float, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """P(N = k) and P(N >= k), up to the first k at which the latter is below `cutoff`."""
    depth = 45 - math.log(max(cutoff, 1e-300))
    count = int(mean + math.sqrt(2 * mean * depth) + depth)
    weights = np.cumprod(np.concatenate(([math.exp(-mean)], mean / np.arange(1, count))))
    weights = weights / weights.sum()
    tails = np.cumsum(weights[::-1])[::-1]
    count = int(np.count_nonzero(tails > cutoff)) + 1
    return weights[:count].copy(), tails[:count].copy()


def uniformized(
    graph: StateGraph, start: np.ndarray, speed: float, duration: float, budget: float
) -> tuple[Step | None, float]:
    """Advance `start`, expanding the graph as probability arrives and dropping about `budget` of it.

    Returns the step and the largest exit rate met. The step is None if that rate exceeds `speed`.
    """
    weights, tails = poisson_weights(speed * duration, budget / 20)
    vectors, used = np.zeros((4, len(graph.exit))), np.zeros(len(graph.exit), dtype=bool)
    vectors[_NOW, : len(start)] = start
    listed = np.empty(len(used), dtype=np.int64)
    tally = np.zeros(8)
    tally[_CROWD] = np.count_nonzero(start) / 4 + 1
    while tally[_ITERATION] < len(weights):
        edges = graph.targets, graph.rates, graph.exit, graph.weight
        if not _uniformized(*edges, len(graph), speed, weights, tails, budget, vectors, used, listed, tally):
            continue
        waiting = listed[: int(tally[_LISTED])]
        held = waiting[vectors[int(tally[_ITERATION]) % 2, waiting] > 0]
        graph.expand(waiting[graph.exit[waiting] == np.inf])
        graph.check(held)
        if (fastest := graph.exit[held].max()) > speed:
            return None, fastest
        if len(graph) > len(used):
            vectors = np.stack([padded(vector, len(graph.exit)) for vector in vectors])
            used, listed = padded(used, len(graph.exit)), padded(listed, len(graph.exit))
    total, dropped = vectors[_TOTAL:, : len(graph)]
    return Step(duration, total, dropped, used[: len(graph)], tally[_WORK], len(weights)), tally[_FASTEST]


def uniformized_back(chain: Chain, values: np.ndarray, duration: float, cutoff: float) -> np.ndarray:
    """exp(duration Aᵀ) values, leaving out paths of probability `cutoff`."""
    exits = chain.exit
    speed = max(exits.max(), 1e-3 / duration)
    steps = math.ceil(speed * duration / MOST_TICKS)
    weights, _ = poisson_weights(speed * duration / steps, cutoff / steps)
    per_call = max(int(WORK_PER_CALL / (chain.rates.size + len(chain))), 1)
    for _ in range(steps):
        vectors = np.zeros((3, len(chain) + 1))
        vectors[_NOW, :-1] = values
        for first in range(0, len(weights), per_call):
            _gather(chain.targets, chain.rates, exits, speed, weights[: first + per_call], first, vectors)
        values = vectors[_TOTAL, :-1]
    return values


@kernel
def _uniformized(
    targets: np.ndarray,
    rates: np.ndarray,
    exits: np.ndarray,
    weight: np.ndarray,
    size: int,
    speed: float,
    weights: np.ndarray,
    tails: np.ndarray,
    budget: float,
    vectors: np.ndarray,
    used: np.ndarray,
    listed: np.ndarray,
    tally: np.ndarray,
) -> bool:
    """Run iterations, and return true if one is held up by states that are open or too fast.

    Those keep their probability, so that the next call completes the iteration. They are `listed`,
    with the open states that will soon matter. The threshold for dropping a state is steered so that
    the iterations share the budget evenly.
    """
    total, dropped = vectors[_TOTAL], vectors[_DROPPED]
    stop, tick = tally[_WORK] + WORK_PER_CALL, 1 / speed
    while tally[_ITERATION] < len(weights) and tally[_WORK] < stop:
        k = int(tally[_ITERATION])
        now, later, left = vectors[k % 2], vectors[1 - k % 2], len(weights) - k
        share = max(budget - tally[_SPENT], budget * left / (10 * len(weights))) / left
        threshold = share / tally[_CROWD]
        cut = threshold / tails[k] if left > 1 else np.inf
        poisson, tail, fastest = weights[k], tails[k], tally[_FASTEST]
        loss, active, count, held = 0.0, 0, 0, False
        for i in range(size):
            mass = now[i]
            if mass == 0:
                continue
            score, rate = mass * weight[i], exits[i]
            if score <= cut:
                now[i] = 0
                dropped[i] += mass * tail
                loss += score
                if rate == np.inf and 30 * score > cut:
                    listed[count] = i
                    count += 1
            elif rate <= speed:
                now[i], used[i] = 0, True
                total[i] += poisson * mass
                mass *= tick
                later[i] += mass * (speed - rate)
                for reaction in range(targets.shape[1]):
                    later[targets[i, reaction]] += mass * rates[i, reaction]
                fastest = max(fastest, rate)
                active += 1
            else:
                listed[count], held = i, True
                count += 1
        tally[_LOSS] += loss * tail
        tally[_ACTIVE] += active
        tally[_WORK] += active * (targets.shape[1] + 2) + size / 4
        tally[_FASTEST], tally[_LISTED] = fastest, count
        if held:
            return True
        tally[_SPENT] += tally[_LOSS]
        tally[_CROWD] = max(tally[_LOSS] / threshold, 0.8 * tally[_CROWD], 1.0)
        tally[_ITERATION] = k + 1 if tally[_ACTIVE] else len(weights)
        tally[_LOSS] = tally[_ACTIVE] = 0
    return False


@kernel(fastmath=True)
def _gather(
    targets: np.ndarray,
    rates: np.ndarray,
    exits: np.ndarray,
    speed: float,
    weights: np.ndarray,
    first: int,
    vectors: np.ndarray,
) -> None:
    total, tick = vectors[_TOTAL], 1 / speed
    for k in range(first, len(weights)):
        now, later = vectors[k % 2], vectors[1 - k % 2]
        for i in range(len(exits)):
            value = now[i] * (speed - exits[i])
            for reaction in range(targets.shape[1]):
                value += rates[i, reaction] * now[targets[i, reaction]]
            total[i] += weights[k] * now[i]
            later[i] = value * tick
