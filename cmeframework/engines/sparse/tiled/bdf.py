"""Backward differentiation formulas of variable order and step, for stiff networks.

A step of order k solves Σ_{j ≤ k} ∇ʲp / j = h A p for the new p, where ∇ is the backward difference (Hairer
and Wanner, Solving Ordinary Differential Equations II). Its error is ∇^(k+1) p / (k + 1). The master equation
enlarges no error's sum of absolute values, so those of the steps add up to a bound of the whole.

The steps follow the change of the distribution, however fast the reactions, and the prediction from earlier
steps leaves the linear solver only a few digits to find.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse.bicgstab import BiCGStab
from cmeframework.engines.sparse.tiled.linear import IncompleteFactors
from cmeframework.tt.compiled import kernel

if TYPE_CHECKING:
    from cmeframework.engines.sparse.tiled.growth import Regrowth
    from cmeframework.engines.sparse.tiled.stencil import Stencil

_HIGHEST_ORDER = 5  # order 6 is unstable for all but the most diffusive networks
_HARMONIC = np.append(0.0, np.cumsum(1 / np.arange(1, _HIGHEST_ORDER + 2)))
_SOLVER_SHARE = 0.04  # of a step's error; more would show as noise in the highest differences
_MOST_PRODUCTS = 400  # in one solve; a shorter step is then the cheaper
_AIMED_ERROR = 0.6  # of the error allowed, so that few steps are rejected
_LEAST_GAIN, _MOST_GAIN = 1.15, 10.0  # in the step: a change costs a factorisation, and stretches the history
_ITERATION_COST, _STEP_COST = 4.0, 12.0  # in products: an iteration with its sweeps, and the rest of a step
# Each difference of a resolved solution is under a tenth of the one before, and a ripple's is about as large.
_SMOOTH, _RIPPLE = 0.1, 0.75
_FIRST_WAIT = 40  # steps at a lower order, in which a ripple dies out; twice as many each further time
_CHUNK = 512  # entries of each difference that are combined at once, within the fastest cache


@dataclass(frozen=True)
class Attempt:
    """A step that is not yet taken. `end` is the new distribution, and holds until the next attempt."""

    end: np.ndarray
    error: float
    excess: float  # the error over that allowed
    leak: float  # per time
    products: int

    @property
    def cost(self) -> float:
        return _STEP_COST + _ITERATION_COST * self.products


class Multistep:
    """Holds the distribution after the last step, and its backward differences.

    Attributes
    ----------
    step, steps
        The length of the next step, and the number taken.
    leak
        The rate of loss that the next step is likely to have.
    """

    def __init__(self, stencil: Stencil, p: np.ndarray, step: float) -> None:
        self.step, self.steps, self._order, self._equal_steps = step, 0, 1, 0
        # The highest order in use, the steps that it stays so after an instability, and when that ends.
        self._highest, self._wait, self._retry = _HIGHEST_ORDER, _FIRST_WAIT, 0
        self._least_shift = 0.0  # of the factorisation, which has proved unstable below it
        self._differences = np.zeros((_HIGHEST_ORDER + 2, len(p)))
        self._differences[0] = p
        self._differences[1] = -step * stencil.shifted_product(0.0, p, stencil.zeros())
        self._settle_on(stencil)

    def _settle_on(self, stencil: Stencil) -> None:
        self._stencil, self.leak, self._last_leak = stencil, 0.0, 0.0
        self._factors: IncompleteFactors | None = None
        self._solver = BiCGStab(len(stencil.exits), stencil.entries)
        self._end, self._residual, self._correction = np.zeros((3, len(stencil.exits)))

    @property
    def p(self) -> np.ndarray:
        return self._differences[0]

    def prediction(self) -> np.ndarray:
        """The distribution after the next step."""
        return self._differences[: self._order + 1].sum(axis=0)

    def move(self, stencil: Stencil, regrowth: Regrowth) -> None:
        """Go on with other tiles."""
        del self._solver, self._end, self._residual, self._correction  # frees their memory first
        self._differences = regrowth.carried(self._differences, self._order + 2)
        self._settle_on(stencil)

    def end_within(self, time: float) -> None:
        """Shorten the next few steps, if need be, so that they end at `time`."""
        count = math.ceil(time / self.step - 1e-9)
        if count <= 3 and time / max(count, 1) < self.step * (1 - 1e-9):
            self._rescale(time / max(count, 1) / self.step)

    def attempt(self, allowed: float) -> Attempt:
        stencil, order, entries = self._stencil, self._order, self._stencil.entries
        shift, before = _HARMONIC[order] / self.step, self._solver.products
        if self._factors is None or self._factors.shift != max(shift, self._least_shift):
            self._factors = IncompleteFactors(stencil, stencil.exits, max(shift, self._least_shift))
        factors, end, residual, correction = self._factors, self._end, self._residual, self._correction

        def apply(b: np.ndarray, x: np.ndarray, image: np.ndarray) -> None:
            factors.solve(b, x)
            stencil.shifted_product(shift, x, image)

        entries.run(_predict, self._differences, _HARMONIC[: order + 1] / self.step, end, correction)
        stencil.shifted_product(0.0, end, residual)
        entries.run(_start_solve, residual, correction)
        target = _SOLVER_SHARE * allowed / self.step
        left = self._solver.improve(apply, correction, residual, target, _MOST_PRODUCTS)
        if left > target:
            self._least_shift = 4 * factors.shift
        size, leak = entries.sums(_correct, end, correction, stencil.leaks)
        error = size / (order + 1) + left * self.step
        excess = error / allowed if left <= target else math.inf
        return Attempt(end, error, excess, leak, 1 + self._solver.products - before)

    def shorten(self, attempt: Attempt) -> None:
        """After an attempt whose error is too large."""
        self._rescale(max(0.25, (_AIMED_ERROR / attempt.excess) ** (1 / self._order)))

    def take(self, attempt: Attempt, allowed: float) -> None:
        """Take the step, and choose the next for the error `allowed` at this length."""
        order = self._order
        sizes = self._stencil.entries.sums(_update, self._differences, order, self._correction)
        growth = attempt.leak / (self._last_leak or math.inf)
        self.leak, self._last_leak = attempt.leak * min(max(growth, 1), 4), attempt.leak
        self.steps, self._equal_steps = self.steps + 1, self._equal_steps + 1
        if self._equal_steps <= order:  # only after that are all differences those of equal steps
            return
        self._watch_stability(sizes, attempt.excess)
        aim = (_AIMED_ERROR - _SOLVER_SHARE / 2) * allowed
        gains = {
            k: (aim * (k + 1) / max(size, 1e-300)) ** (1 / (k + 1))
            for k, size in enumerate(sizes, order - 1)
            if 1 <= k <= self._highest
        }
        best = max(gains, key=gains.__getitem__)
        if best != order or not 1 / _LEAST_GAIN < gains[best] < _LEAST_GAIN:
            self._order = best
            self._rescale(min(gains[best], _MOST_GAIN))

    def _watch_stability(self, sizes: list[float], excess: float) -> None:
        """High orders are unstable where drift outweighs diffusion, and would take ever shorter steps."""
        has_ripple = sizes[1] > _SMOOTH * sizes[0] and sizes[2] > _RIPPLE * sizes[1]
        if has_ripple and excess > _AIMED_ERROR and self._order > 2:
            self._highest, self._retry, self._wait = self._order - 1, self.steps + self._wait, 2 * self._wait
        elif self.steps >= self._retry and self._highest < _HIGHEST_ORDER:
            self._highest, self._retry = self._highest + 1, self.steps + self._wait

    def _rescale(self, factor: float) -> None:
        """Replace the differences by those of the same polynomial at another step."""
        order = self._order
        values = _newton(-factor * np.arange(order + 1), order)
        differencing = np.array([np.diff(values[::-1], j, axis=0)[-1] for j in range(order + 1)])
        self._stencil.entries.run(_recombine, self._differences, differencing)
        self.step, self._equal_steps = self.step * factor, 0


def _newton(steps: np.ndarray, order: int) -> np.ndarray:
    """The weights of the backward differences in the value so many steps ahead: Π_{i<j} (s + i) / (i + 1)."""
    factors = (steps[:, None] + np.arange(order)) / np.arange(1, order + 1)
    return np.hstack([np.ones((len(steps), 1)), np.cumprod(factors, axis=1)])


@kernel(fastmath={"contract"})
def _predict(
    differences: np.ndarray, weights: np.ndarray, end: np.ndarray, slope: np.ndarray, first: int, last: int
) -> None:
    for low in range(first, last, _CHUNK):
        high = min(low + _CHUNK, last)
        value, change, row = end[low:high], slope[low:high], differences[0, low:high]
        for i in range(len(row)):
            value[i], change[i] = row[i], 0.0
        for j in range(1, len(weights)):
            row, weight = differences[j, low:high], weights[j]
            for i in range(len(row)):
                value[i] += row[i]
                change[i] += weight * row[i]


@kernel
def _start_solve(residual: np.ndarray, correction: np.ndarray, first: int, last: int) -> None:
    """They come holding -A p and the slope of the prediction p."""
    residual, correction = residual[first:last], correction[first:last]
    for i in range(len(residual)):
        residual[i], correction[i] = -residual[i] - correction[i], 0.0


@kernel(fastmath={"contract", "reassoc"})
def _correct(
    end: np.ndarray, correction: np.ndarray, leaks: np.ndarray, first: int, last: int
) -> tuple[float, float]:
    """Returns the size of the correction, and the leak after it."""
    end, correction, leaks, size, leak = end[first:last], correction[first:last], leaks[first:last], 0.0, 0.0
    for i in range(len(end)):
        end[i] += correction[i]
        size += abs(correction[i])
        leak += leaks[i] * abs(end[i])
    return size, leak


@kernel(fastmath={"reassoc"})
def _update(
    differences: np.ndarray, order: int, correction: np.ndarray, first: int, last: int
) -> tuple[float, float, float]:
    """Add a step to the differences. Returns the sizes of those of `order` and the next two."""
    lower = own = higher = 0.0
    for low in range(first, last, _CHUNK):
        high = min(low + _CHUNK, last)
        new, top, row = correction[low:high], differences[order + 1, low:high], differences[order, low:high]
        for i in range(len(new)):
            lower += abs(row[i] + new[i])
            own += abs(new[i])
            higher += abs(new[i] - top[i])
            top[i] = new[i]
        for j in range(order, -1, -1):
            row, above = differences[j, low:high], differences[j + 1, low:high]
            for i in range(len(row)):
                row[i] += above[i]
    return lower, own, higher


@kernel(fastmath={"contract"})
def _recombine(differences: np.ndarray, matrix: np.ndarray, first: int, last: int) -> None:
    """Multiply by an upper triangular matrix, in place."""
    for low in range(first, last, _CHUNK):
        high = min(low + _CHUNK, last)
        for j in range(1, len(matrix)):
            row, weight = differences[j, low:high], matrix[j, j]
            for i in range(len(row)):
                row[i] *= weight
            for k in range(j + 1, len(matrix)):
                other, weight = differences[k, low:high], matrix[j, k]
                for i in range(len(row)):
                    row[i] += weight * other[i]
