"""Implicit steps for stiff networks and long times: Arnoldi's method on (I - γA)⁻¹.

One sparse factorisation serves a whole step, and the number of solves does not grow with the
fastest rate.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import astuple
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse.adaptive.chain import Chain
from cmeframework.engines.sparse.adaptive.state_graph import StateGraph
from cmeframework.engines.sparse.adaptive.uniformization import Step
from cmeframework.errors import SolverError

if TYPE_CHECKING:
    from scipy.sparse import csc_array

    from cmeframework.engines.sparse.adaptive.budget import ErrorBudget

FINEST_RELATIVE_ERROR = 2e-11  # of one step; much less would be lost in round-off
_LARGEST_BASIS = 40  # beyond it, a shorter step is cheaper
_BASIS_INCREMENT = 8  # between two estimates of the error, each of which costs a few vectors
_SHIFTS_PER_STEP = 20  # Arnoldi converges fastest for a shift of a small share of the step
_SQUARINGS = 5
_LONGEST_FACTORISATION = 2e10  # operations; it cannot be interrupted


def implicit_work(states: np.ndarray, dimension: int, max_memory: float, size: int = 0) -> float:
    """The rough cost of one step on these states, in jumps followed; infinite if it does not fit.

    They may be a sample of `size` states.
    """
    size = size or len(states)
    separator = size / (np.ptp(states, axis=0).max() + 1) if dimension > 1 else 1.0
    fill = size * (6 + 4 * math.log2(1 + separator)) + 4 * separator**2
    factorisation = 200 * size + 20 * fill + 3 * separator**3
    if (
        factorisation > _LONGEST_FACTORISATION
        or 2 * (24 * fill + 8 * (_LARGEST_BASIS + 40) * size) > max_memory
    ):
        return math.inf
    return factorisation + _LARGEST_BASIS * (2 * fill + 40 * size) + 1e7


def factorised(matrix: csc_array) -> Callable[..., np.ndarray]:
    """A solver for an M-matrix. Without pivoting, its solutions are accurate in their tails too."""
    from scipy.sparse.linalg import splu

    return splu(
        matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
    ).solve


class Krylov:
    """Approximations of exp(tA) v, for t up to about `horizon`, from a basis that can be enlarged."""

    def __init__(
        self, generator: csc_array, start: np.ndarray, horizon: float, transposed: bool = False
    ) -> None:
        from scipy.sparse import eye_array

        self._shift, self._norm = horizon / _SHIFTS_PER_STEP, np.linalg.norm(start)
        self._solve = factorised((eye_array(len(start)) - self._shift * generator).tocsc())
        self._side = "T" if transposed else "N"
        self._basis = np.empty((_LARGEST_BASIS + 1, len(start)))
        self._basis[0] = start / self._norm
        self._hessenberg = np.zeros((_LARGEST_BASIS + 1, _LARGEST_BASIS))
        self.size, self._invariant = 0, False

    def enlarge(self) -> bool:
        """Add some vectors to the basis; false if it is complete."""
        before = self.size
        while self.size < min(before + _BASIS_INCREMENT, _LARGEST_BASIS) and not self._invariant:
            known = self._basis[: self.size + 1]
            vector = self._solve(known[-1], self._side)
            for _ in range(2):
                overlap = known @ vector
                vector -= overlap @ known
                self._hessenberg[: len(known), self.size] += overlap
            self._hessenberg[len(known), self.size] = norm = np.linalg.norm(vector)
            self._invariant = bool(norm < 1e-30) or len(known) == len(vector)
            self._basis[len(known)] = vector / max(norm, 1e-30)
            self.size += 1
        return self.size > before

    def at(self, time: float) -> tuple[np.ndarray, np.ndarray]:
        """The approximation, and its difference from that of a smaller basis."""
        with np.errstate(all="ignore"):  # a basis that is too small may blow up, and is then rejected
            coefficients = self._coefficients(time, self.size)
            change = coefficients.copy()
            smaller = self.size if self._invariant else self.size - 3
            change[:smaller] -= self._coefficients(time, smaller)
            values, errors = np.stack([coefficients, change]) @ self._basis[: self.size]
        return values, np.abs(errors)

    def _coefficients(self, time: float, size: int) -> np.ndarray:
        """exp(Z) e₁ for Z = (t/γ)(I - H⁻¹), by a Padé formula that never inverts the nearly singular H."""
        hessenberg = self._hessenberg[:size, :size]
        scaled = (hessenberg - np.eye(size)) * (
            time / self._shift / 2**_SQUARINGS
        )  # Z H, for a fraction of t
        zeros, poles = _pade_roots()
        power = np.linalg.solve(hessenberg - scaled / poles[-1], hessenberg)
        for zero, pole in zip(zeros, poles, strict=False):
            power = np.linalg.solve(hessenberg - scaled / pole, (hessenberg - scaled / zero) @ power)
        return self._norm * np.linalg.matrix_power(power.real, 2**_SQUARINGS)[:, 0]


def implicit_step(
    graph: StateGraph,
    start: np.ndarray,
    support: np.ndarray,
    horizon: float,
    budget: Callable[[float], ErrorBudget],
) -> tuple[Step | None, bool]:
    """The longest step up to `horizon` that stays on `support` and meets its errors, or None.

    Errors beyond the relative one that `budget(duration)` gives count as loss. Also says
    whether the support, rather than the basis, limited the step.
    """
    exits = np.setdiff1d(graph.targets[support], support)
    numbers, inner = np.concatenate([support, exits]), len(support)
    chain = Chain.within(graph, numbers)
    chain.rates[inner:] = 0  # the states around the support collect what leaves it
    weight, mass = graph.weight[numbers], start[support].sum()
    krylov = Krylov(chain.generator(), np.concatenate([start[support], np.zeros(len(exits))]), horizon)
    duration, cramped = horizon, False
    krylov.enlarge()
    while duration > horizon / 40:
        values, errors = krylov.at(duration)
        absolute, relative, _ = astuple(budget(duration))
        errors = np.maximum(errors, -values)
        excess = np.maximum(errors - relative * np.abs(values), 0) @ weight
        leak = (values - errors)[inner:] @ weight[inner:]
        if leak <= absolute and not excess <= absolute and krylov.enlarge():
            continue
        if leak <= absolute and excess <= absolute:
            break
        duration, cramped = duration * 0.7, leak > absolute
    else:
        return None, cramped

    values = np.maximum(values, 0)
    values *= mass / values.sum()  # round-off in a stiff factorisation falls on the total
    probabilities, dropped, used = np.zeros(len(graph)), start.copy(), np.zeros(len(graph), dtype=bool)
    probabilities[support], dropped[support], used[support] = values[:inner], 0, True
    dropped[exits] += values[inner:]
    error = min(errors.sum() / mass, relative) + FINEST_RELATIVE_ERROR / 100
    # Slow rates are known only to the last digit of the fast ones beside them, as long as the law moves.
    moved = np.abs(values[:inner] - start[support]).sum()
    round_off = math.ulp(1.0) / 4 * duration * (chain.exit @ values) * moved
    return Step(duration, probabilities, dropped, used, 0.0, krylov.size, error, excess, round_off), cramped


def implicit_step_back(
    chain: Chain, values: np.ndarray, duration: float, start: np.ndarray, end: np.ndarray, tol: float
) -> np.ndarray:
    """exp(duration Aᵀ) values, to a relative `tol` where the step's `start` and `end` give weight."""
    weight, total = start + end, values @ end
    generator, left, horizon = chain.generator(), duration, duration
    while left > 0 and values.any():
        horizon = min(horizon, left)
        krylov = Krylov(generator, values, horizon, transposed=True)
        while krylov.enlarge():
            result, errors = krylov.at(horizon)
            if errors @ weight <= max(tol, FINEST_RELATIVE_ERROR) * (result @ weight):
                values, left, horizon = np.maximum(result, 0), left - horizon, 2 * horizon
                break
        else:
            horizon /= 4
            if horizon * chain.exit.max() < 1e-3:
                raise SolverError("The implicit backward step did not converge. Try a larger tol.")
    # The sum against the forward law is the same at both ends, which removes the round-off in the scale.
    return values * (total / (values @ start)) if values @ start else values


@cache
def _pade_roots() -> tuple[np.ndarray, np.ndarray]:
    """Zeros and poles of the L-stable Padé approximant of exp, of degrees 4 and 5."""
    numerator, denominator = (
        [math.comb(degree, j) / math.perm(9, j) for j in range(degree + 1)] for degree in (4, 5)
    )
    return np.roots(numerator[::-1]), -np.roots(denominator[::-1])
