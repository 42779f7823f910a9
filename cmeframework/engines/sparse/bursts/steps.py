"""One step on a `BurstChain`, forward or back: by uniformization, or implicit where that is stiff."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.listed import SparseMessage
from cmeframework.engines.sparse.adaptive.implicit import FINEST_RELATIVE_ERROR, Krylov, implicit_step_back
from cmeframework.engines.sparse.adaptive.uniformization import MOST_TICKS, poisson_weights
from cmeframework.engines.sparse.bursts.chain import BurstChain
from cmeframework.engines.sparse.bursts.kernels import poisson_sums
from cmeframework.spaces.state_index import StateIndex

if TYPE_CHECKING:
    from cmeframework.engines.sparse.adaptive.budget import ErrorBudget
    from cmeframework.engines.sparse.adaptive.rates import Rates
    from cmeframework.spaces.jumps import Jumps

SHORTEST_SHARE = 1 / 40  # of its horizon, below which one basis no longer serves an implicit step
_SAMPLES = np.array([0.02, 0.1, 0.3, 0.6, 1.0])  # of an implicit step, where it is seen which states it uses


@dataclass(frozen=True)
class BurstStep:
    """`occupancy` is the time spent in each state, and the flow through each transit node."""

    duration: float
    probabilities: np.ndarray
    occupancy: np.ndarray
    boxed: float
    lost: float
    iterations: int
    relative_error: float = 0.0
    absolute_error: float = 0.0


def explicit_step(chain: BurstChain, start: np.ndarray, duration: float, cutoff: float) -> BurstStep:
    """All terms are non-negative, and what is left out is known exactly: `cutoff`, and what leaks."""
    end, times, iterations = _uniformized(chain, start, duration, cutoff, backward=False)
    occupancy = chain.through_transit(times)
    return BurstStep(
        duration, end, occupancy, occupancy @ chain.boxed, occupancy @ chain.lost + cutoff, iterations
    )


def implicit_burst_step(
    chain: BurstChain, start: np.ndarray, horizon: float, budget: Callable[[float], ErrorBudget]
) -> BurstStep | None:
    """The longest step up to `horizon` that one basis resolves, whatever it loses; or None."""
    krylov = Krylov(
        chain.generator(with_sinks=True), np.pad(start, (0, chain.nodes + 2 - len(start))), horizon
    )
    krylov.enlarge()
    duration = horizon
    while duration > SHORTEST_SHARE * horizon:
        values, errors = krylov.at(duration)
        allowed, errors = budget(duration), np.maximum(errors, -values)
        relative = max(allowed.relative, FINEST_RELATIVE_ERROR)
        excess = np.maximum(errors - relative * np.abs(values), 0).sum()
        if excess <= allowed.loss or values[-1] > 100 * (
            excess + allowed.loss
        ):  # then the list must grow first
            break
        if not krylov.enlarge():
            duration *= 0.7
    else:
        return None
    # What the basis does not resolve must not look like a reason to list more states.
    samples = [krylov.at(duration * share) for share in _SAMPLES]
    visits = np.diff(_SAMPLES, prepend=0) @ [
        np.nan_to_num(x - e)[: len(chain)].clip(0, 1) for x, e in samples
    ]
    values = np.maximum(values, 0)
    return BurstStep(
        duration,
        values[: len(chain)],
        chain.through_transit(duration * visits),
        values[-2],
        values[-1],
        krylov.size,
        min(errors.sum() / start.sum(), relative),
        excess,
    )


@dataclass(frozen=True)
class BurstSpan:
    """A time with constant rates on one list, as the tape keeps it. An implicit step has `ends`."""

    states: np.ndarray
    rates: Rates
    left_out: float
    duration: float
    ends: tuple[np.ndarray, np.ndarray] | None = None

    def carry_back(self, message: SparseMessage, jumps: Jumps, cutoff: float, tol: float) -> SparseMessage:
        values = message.values_at(self.states)
        if not (peak := values.max(initial=0)):
            return SparseMessage(self.states, values, 0.0)
        chain, values = BurstChain(jumps, StateIndex(self.states), self.rates, self.left_out), values / peak
        if self.ends is None:
            steps = max(math.ceil(chain.leaving.max() * self.duration / MOST_TICKS), 1)
            for _ in range(steps):
                values = _uniformized(chain, values, self.duration / steps, cutoff / steps, backward=True)[0]
        else:
            start, end = (np.pad(law, (0, chain.nodes - len(law))) for law in self.ends)
            values = chain.through_transit(values, backward=True)
            values = implicit_step_back(chain, values, self.duration, start, end, tol)[: len(chain)]  # type: ignore[arg-type]
        return SparseMessage(self.states, values, message.log_scale + np.log(peak))


def _uniformized(
    chain: BurstChain, vector: np.ndarray, duration: float, cutoff: float, backward: bool
) -> tuple[np.ndarray, np.ndarray, int]:
    """exp(duration A) v, its integral over the step, and the number of products."""
    matrix, speed = chain.transposed if backward else chain.flows, max(chain.leaving.max(), 1e-3 / duration)
    weights, tails = poisson_weights(speed * duration, cutoff)
    padded = np.zeros(chain.nodes)
    padded[: len(vector)] = vector
    later = np.append(tails[1:], 0.0) / speed
    end, integral = poisson_sums(
        matrix.indptr, matrix.indices, matrix.data, chain.leaving, speed, weights, later, padded, backward
    )
    return end, integral, len(weights)
