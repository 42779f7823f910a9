"""The times at which steps on curves of time switch, such as `(time - 37.3)^2 < 0.0025`.

Branch and bound: a cell of time is dropped once interval arithmetic shows that no step changes in it, and is
split otherwise. The cells that remain close in on the switches, so that no pulse is too short to be found.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
from sympy import Expr

from cmeframework.model.formula import evaluate
from cmeframework.model.formula.bounds import bounds

# Cells double from the first of these times to the second, which covers any model in any unit.
_EARLIEST, _NEVER = 2.0**-60, 2.0**100
_PARTS = 8  # of a cell that is split: fewer rounds than halving, at little more cost a round
_MOST_CELLS = 8192  # keeps a round at about a millisecond
# Bounds stay loose around a double root of an expanded formula. Cells of this relative width that are too
# many to split are judged by their ends.
_NARROW = 1e-6
_RESOLVED = 1e-14  # the relative width at which round-off takes over


def crossings(steps: Sequence[Expr], values: Mapping[str, float], start: float) -> tuple[list[float], float]:
    """The next times after `start` at which one of `steps` changes, and up to when they are complete."""
    first = max(2 * start, _EARLIEST)
    edges = np.append(start, first * 2.0 ** np.arange(max(1, math.log2(_NEVER / first))))
    low, high, horizon = edges[:-1], edges[1:], math.inf
    while True:
        undecided = np.any([_may_change(step, values, low, high) for step in steps], axis=0)
        low, high = low[undecided], high[undecided]
        if len(low) > _MOST_CELLS:
            wide = np.flatnonzero(high - low > _NARROW * high)
            if not len(wide):
                break
            kept = max(_MOST_CELLS, wide[0])
            low, high, horizon = low[:kept], high[:kept], float(high[kept - 1])
        if np.all((high - low <= _RESOLVED * high) | (high <= _EARLIEST)):
            break
        later = high > _EARLIEST
        edges = np.linspace(low[later], high[later], _PARTS + 1, axis=1)
        low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()
    return sorted({time for step in steps for time in _bisected(step, values, low, high)}), horizon


def _may_change(step: Expr, values: Mapping[str, float], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """The ends are compared too, since the bounds are not rounded outward."""
    ends = evaluate(step, values, np.array([low, high]))
    return np.not_equal(*bounds(step, values, low, high)) | (ends[0] != ends[1])


def _bisected(step: Expr, values: Mapping[str, float], low: np.ndarray, high: np.ndarray) -> list[float]:
    """In each cell whose ends differ, the first time with a new value."""
    before, after = evaluate(step, values, low), evaluate(step, values, high)
    differs = (np.abs(after - before) > 0) & (low > 0)
    low, high, before = low[differs], high[differs], before[differs]
    while (np.nextafter(low, np.inf) < high).any():
        middle = (low + high) / 2
        same = evaluate(step, values, middle) == before
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high.tolist()
