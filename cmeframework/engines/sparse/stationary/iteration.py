"""Solves A p = 0 on many states, in rounds of two moves.

BiCGStab with an incomplete factorisation removes the local imbalance. It is blind to slow exchange between
modes, where a tiny residual goes with a large error. So each species' counts are then lumped into a chain of
their own, which elimination solves exactly, and the law is scaled to that marginal: aggregation and
disaggregation (Stewart, Introduction to the Numerical Solution of Markov Chains, chapter 6).

Residuals are weighted by 1 / p, so that rare states converge along with common ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from cmeframework.engines.sparse.bicgstab import BiCGStab
from cmeframework.engines.sparse.stationary.elimination import LONGEST_ELIMINATION, eliminated
from cmeframework.tt.compiled import kernel

if TYPE_CHECKING:
    from cmeframework.engines.sparse.blocks import Blocks

FINEST_ACCURACY = 1e-10  # round-off leaves errors of 1e-16 times the jumps that the chain takes to mix
ERROR_PER_RESIDUAL = 100.0  # the least that is assumed: few networks mix in fewer jumps
# Times the mean rate of leaving: the first σ of the factorisation. A smaller one makes it unstable where the
# law is wide in two directions, and a larger one forgets the slow reactions.
FIRST_SHIFT, _LAST_SHIFT = 4e-3, 2.0
_REDUCTION = 1e-3  # of the residual in a round; the weights are out of date after more
_MOST_PRODUCTS = 400  # in a round; one that takes more has usually stalled, and gains by a restart
_PATIENCE = 6  # rounds that may pass without halving the error
_ROUND_OFF = 1e-15  # a relative residual that cannot be lowered


@dataclass(frozen=True)
class Marginal:
    """The probability of each count of a species, and the flows between counts, which are numbered from 0.

    `rescale` multiplies the law by a factor for each count.
    """

    masses: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    flows: np.ndarray
    rescale: Callable[[np.ndarray], object]

    def with_drain(self, leaving: np.ndarray, landing: np.ndarray) -> Marginal:
        """With flows that leave each count, and land by the law `landing`.

        They count as their net flow between neighbouring counts, which keeps the jumps short.
        """
        rising, lower = np.cumsum(leaving - leaving.sum() * landing)[:-1], np.arange(len(leaving) - 1)
        return replace(
            self,
            sources=np.append(self.sources, lower + (rising < 0)),
            targets=np.append(self.targets, lower + (rising >= 0)),
            flows=np.append(self.flows, np.abs(rising)),
        )

    def crossing_time(self, least: float) -> float:
        """The longest that one side of a cut, if it holds more than `least`, takes to flow across."""
        size, moving = len(self.masses), self.flows > 0
        low, high = np.sort([self.sources[moving], self.targets[moving]], axis=0)
        across = np.zeros(size)
        for step in range((high - low).max(initial=0)):
            across += np.bincount(
                np.minimum(low + step, high), self.flows[moving] * (low + step < high), size
            )
        sides = np.minimum(np.cumsum(self.masses)[:-1], np.cumsum(self.masses[::-1])[-2::-1])
        return float((sides / (across[:-1] + 1e-300))[sides > least].max(initial=0))


class Flows(Protocol):
    """A chain that loses nothing."""

    exits: np.ndarray
    entries: Blocks

    def imbalance(self, x: np.ndarray, out: np.ndarray) -> object:
        """out = -A x."""

    def factorise(self, shift: float) -> None:
        """Prepare `precondition`, with this added to the diagonal."""

    def precondition(self, b: np.ndarray, x: np.ndarray) -> object:
        """Solve -A x = b roughly."""

    def marginals(self, law: np.ndarray) -> Iterator[Marginal]:
        """Each is made from the law as it is by then."""


class Iteration:
    """Improves the guess `law` in place. Tails keep their relative accuracy down to a mass of `faintest`.

    Attributes
    ----------
    residual
        Relative to the total flow.
    error
        An estimate: in all, and relatively in the tails.
    shift
        Of the factorisation. It is raised whenever a round fails.
    crossing_time
        The longest of any species, once converged.
    """

    def __init__(self, flows: Flows, law: np.ndarray, faintest: float, shift: float = FIRST_SHIFT) -> None:
        self._flows, self._law, self._faintest = flows, law, min(faintest, 1.0)
        self.solver = BiCGStab(len(law), flows.entries)
        self._weights, self._residual, self._step = np.zeros((3, len(law)))
        self.residual = self.error = self.crossing_time = math.inf
        law /= law.sum()
        self._shift_by(shift)

    def converge(self, accuracy: float, lumping: bool = True) -> bool:
        """Returns whether the error fell to `accuracy`."""
        best, stalled = math.inf, 0
        while stalled <= _PATIENCE and self.round() < math.inf:
            if lumping and self.error <= accuracy:  # lumping would enlarge the errors of a rougher law
                self._lump(accuracy)
            if self.error <= accuracy:
                return True
            best, stalled = (self.error, 0) if self.error < best / 2 else (best, stalled + 1)
        return False

    def round(self) -> float:
        """Returns the probability that has moved, which is infinite if the solver broke down."""
        law, step, (size, total) = self._law, self._step, self._measure()
        step[:] = 0
        target = max(_REDUCTION * size, _ROUND_OFF * total)
        left = self.solver.improve(self._apply, step, self._residual, target, _MOST_PRODUCTS)
        if left > max(size / 10, target) and self.shift < _LAST_SHIFT:
            self._shift_by(6 * self.shift)
            return self.round()
        if left == math.inf:
            self.error = math.inf
            return math.inf
        change = sum(self._flows.entries.run(_take_step, law, step, step.sum()))
        law /= law.sum()
        # The error falls more slowly than the residual, and is taken to fall by its square root.
        self.error = change * math.sqrt(min(left / size, 1.0) if left > _ROUND_OFF * total else _REDUCTION)
        size, total = self._measure()
        self.error = max(self.error, ERROR_PER_RESIDUAL * size / total)
        return float(change)

    def _shift_by(self, shift: float) -> None:
        self.shift = shift
        self._flows.factorise(shift * self._flows.exits.mean() + 1e-300)

    def _lump(self, accuracy: float) -> None:
        self.crossing_time = 0.0
        for marginal in self._flows.marginals(self._law):
            self.crossing_time = max(self.crossing_time, marginal.crossing_time(accuracy))
            self.error += _balance(marginal, accuracy * self._faintest)

    def _measure(self) -> tuple[float, float]:
        """Renew the residual and its weights. Returns its weighted size, and the total flow."""
        flows, law = self._flows, self._law
        total = max(float(flows.exits @ law), 1e-300)
        flows.imbalance(law, self._residual)
        scales = total / len(law), total / len(law) * self._faintest
        plain, size = flows.entries.sums(_weigh, flows.exits, law, *scales, self._weights, self._residual)
        self.residual = plain / total
        return size, total

    def _apply(self, b: np.ndarray, x: np.ndarray, image: np.ndarray) -> None:
        flows = self._flows
        flows.entries.run(_divide, b, self._weights, image)
        flows.precondition(image, x)
        flows.imbalance(x, image)
        flows.entries.run(_multiply, image, self._weights)


def _balance(marginal: Marginal, least: float) -> float:
    """Scale the law so that the flows between the counts balance. Returns the probability that moves.

    Counts with less than `least` are left out, since their flows may be noise.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    masses, flowing = marginal.masses, marginal.flows > 0
    sources, targets, flows = marginal.sources[flowing], marginal.targets[flowing], marginal.flows[flowing]
    flowing = np.minimum(masses[sources], masses[targets]) > least
    sources, targets, flows = sources[flowing], targets[flowing], flows[flowing]
    matrix = csr_array((flows, (sources, targets)), shape=(len(masses), len(masses)))
    labels = connected_components(matrix, connection="strong")[1]
    (counts,) = np.nonzero(labels == np.bincount(labels, masses).argmax())
    chain = matrix[counts][:, counts].tocoo()
    if len(counts) * float(np.abs(chain.row - chain.col).max(initial=0)) ** 2 > LONGEST_ELIMINATION:
        return 0.0
    balanced = eliminated(
        chain.row.astype(int), chain.col.astype(int), chain.data / masses[counts][chain.row], len(counts)
    )
    factors = np.ones(len(masses))
    with np.errstate(all="ignore"):
        factors[counts] = balanced * (masses[counts].sum() / balanced.sum()) / masses[counts]
    if not np.isfinite(factors).all():
        return 0.0
    marginal.rescale(factors)
    return float(np.abs(factors - 1) @ masses)


@kernel(fastmath={"reassoc"})
def _weigh(
    exits: np.ndarray,
    law: np.ndarray,
    mean: float,
    floor: float,
    weights: np.ndarray,
    residual: np.ndarray,
    first: int,
    last: int,
) -> tuple[float, float]:
    """Set the weights, and turn -A p into the weighted residual. Returns its size before and after."""
    exits, law, weights, residual = (
        exits[first:last],
        law[first:last],
        weights[first:last],
        residual[first:last],
    )
    plain = weighted = 0.0
    for i in range(len(law)):
        weights[i] = 1 + mean / (exits[i] * law[i] + floor)
        plain += abs(residual[i])
        residual[i] *= -weights[i]
        weighted += abs(residual[i])
    return plain, weighted


@kernel(fastmath={"reassoc"})
def _take_step(law: np.ndarray, step: np.ndarray, gain: float, first: int, last: int) -> float:
    law, step, change = law[first:last], step[first:last], 0.0
    for i in range(len(law)):
        new = abs((law[i] + step[i]) / (1 + gain))
        change += abs(new - law[i])
        law[i] = new
    return change


@kernel
def _divide(a: np.ndarray, weights: np.ndarray, out: np.ndarray, first: int, last: int) -> None:
    a, weights, out = a[first:last], weights[first:last], out[first:last]
    for i in range(len(a)):
        out[i] = a[i] / weights[i]


@kernel
def _multiply(a: np.ndarray, weights: np.ndarray, first: int, last: int) -> None:
    a, weights = a[first:last], weights[first:last]
    for i in range(len(a)):
        a[i] *= weights[i]
