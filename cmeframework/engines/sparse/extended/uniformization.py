"""Uniformization in numbers of extended range: m × BASE^e, with 1 ≤ m < BASE and a whole e.

All terms of exp(tA) p = Σ_k Poisson(k; Λt) Pᵏ p are non-negative (Jensen, 1953), so each probability keeps
its relative accuracy however small it is. Arrays of such numbers have the rows m and e.
"""

from __future__ import annotations

import math

import numpy as np

from cmeframework.engines.sparse.adaptive.chain import Chain
from cmeframework.engines.sparse.adaptive.uniformization import WORK_PER_CALL
from cmeframework.tt.compiled import kernel

_BASE = 2.0**256  # the product of two mantissas stays in range, and a term one exponent down still counts
_LOG_BASE = math.log(_BASE)
WORK_PER_JUMP = 4.0  # beside a jump in doubles, as measured on a birth-death chain


def uniformized(
    chain: Chain, logs: np.ndarray, duration: float, depth: float, backward: bool = False
) -> np.ndarray:
    """log(exp(duration A) exp(logs)), or the same with Aᵀ, leaving out paths less likely than exp(-depth).

    The result has a last entry for what has left the chain.
    """
    exits = chain.exit
    speed = max(exits.max(), 1e-3 / duration)
    weights = _extended(_log_poisson_weights(speed * duration, depth))
    shares = np.column_stack([chain.rates, speed - exits]) / speed
    targets = np.column_stack([chain.targets, np.arange(len(chain))]).astype(np.int64)
    # Leaving is for good.
    shares, targets = (
        np.vstack([shares, np.eye(1, shares.shape[1])]),
        np.vstack([targets, [len(chain)] * shares.shape[1]]),
    )
    vectors = np.zeros((3, 2, len(chain) + 1))
    vectors[0] = _extended(np.append(logs, -np.inf))
    per_call = max(int(WORK_PER_CALL / (WORK_PER_JUMP * shares.size)), 1)
    for first in range(0, weights.shape[1], per_call):
        _iterate(targets, shares, weights[:, : first + per_call].copy(), first, backward, vectors)
    with np.errstate(divide="ignore"):
        return np.log(vectors[2, 0]) + _LOG_BASE * vectors[2, 1]


def series_length(ticks: float, depth: float) -> int:
    """Terms after which a Poisson law with this mean has less than exp(-depth) left, by Chernoff's bound."""
    count = ticks + math.sqrt(2 * ticks * depth) + depth
    for _ in range(8):  # Newton's method on a convex function, from above
        count -= (count * math.log(count / ticks) - count + ticks - depth) / math.log(count / ticks)
    return int(count) + 2


def _log_poisson_weights(ticks: float, depth: float) -> np.ndarray:
    from scipy.special import gammaln

    counts = np.arange(series_length(ticks, depth))
    return counts * math.log(ticks) - ticks - gammaln(counts + 1)


def _extended(logs: np.ndarray) -> np.ndarray:
    exponents = np.floor(np.where(logs > -np.inf, logs, 0) / _LOG_BASE)
    return np.stack([np.exp(logs - _LOG_BASE * exponents), exponents])


@kernel(inline="always")
def _add(numbers: np.ndarray, i: int, mantissa: float, exponent: float) -> None:
    if mantissa == 0:
        return
    while mantissa < 1:
        mantissa, exponent = mantissa * _BASE, exponent - 1
    while mantissa >= _BASE:
        mantissa, exponent = mantissa / _BASE, exponent + 1
    lead = exponent - numbers[1, i]
    if numbers[0, i] == 0 or lead > 1:
        numbers[0, i], numbers[1, i] = mantissa, exponent
    elif lead == 0:
        numbers[0, i] += mantissa
    elif lead == 1:
        numbers[0, i], numbers[1, i] = mantissa + numbers[0, i] / _BASE, exponent
    elif lead == -1:
        numbers[0, i] += mantissa / _BASE


@kernel
def _iterate(
    targets: np.ndarray,
    shares: np.ndarray,
    weights: np.ndarray,
    first: int,
    backward: bool,
    vectors: np.ndarray,
) -> None:
    total = vectors[2]
    for k in range(first, weights.shape[1]):
        now, later = vectors[k % 2], vectors[1 - k % 2]
        later[0] = 0
        for i in range(len(targets)):
            _add(total, i, now[0, i] * weights[0, k], now[1, i] + weights[1, k])
            for jump in range(targets.shape[1]):
                source, target = (targets[i, jump], i) if backward else (i, targets[i, jump])
                _add(later, target, now[0, source] * shares[i, jump], now[1, source])
