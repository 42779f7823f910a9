"""Cross approximation: a tensor train from a small share of a tensor's entries.

Sweeps evaluate fibres through nested sets of pivots, which are chosen for maximal volume (Oseledets and
Tyrtyshnikov, 2010). Ranks grow through extra fibres at the points where the last sweep was worst.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import inf, prod

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from cmeframework.errors import ModelError, SolverError, TooLargeError
from cmeframework.tt.cores import mirrored, truncated_svd
from cmeframework.tt.train import TensorTrain

_ROUND_OFF = 1e-14  # some dozens of roundings of a double


@dataclass(frozen=True)
class CrossApproximation:
    """A train, its relative root-mean-square error on fresh points, and the entries that were evaluated."""

    train: TensorTrain
    error: float
    evaluations: int
    converged: bool = True


def cross(
    function: Callable[[np.ndarray], ArrayLike],
    shape: Sequence[int],
    tol: float,
    rng: np.random.Generator,
    *,
    hints: ArrayLike | None = None,
    checks: int = 2000,
    max_rank: int = 200,
    max_sweeps: int = 30,
    max_evaluations: float = inf,
    strict: bool = True,
) -> CrossApproximation:
    """Approximate a tensor that is known through a function of its indices.

    Parameters
    ----------
    function
        Takes an integer array (rows, modes), and returns the entry at each row.
    shape
        The sizes of the modes.
    tol
        The relative error to reach, on fresh random points and between two sweeps.
    hints
        Rows of indices that every sweep passes through. Give them where the tensor has a feature so
        narrow that random points would miss it.
    checks
        The number of fresh points after each sweep. A tensor with no more entries is evaluated whole.
    max_rank, max_sweeps, max_evaluations
        Where to give up.
    strict
        If false, giving up returns the last complete sweep, for a caller that has a test of its own.

    Raises
    ------
    SolverError
        If `tol` is not reached. It is a `TooLargeError` if `max_rank` stood in the way.
    """
    shape = tuple(int(size) for size in shape)
    if min(*shape, checks, max_rank, max_sweeps) < 1 or not tol > 0:
        raise ModelError("Cross approximation needs positive sizes, tol, checks, max_rank and max_sweeps.")
    entries = _Entries(function, max_evaluations)
    if len(shape) == 1 or prod(shape) <= checks:
        result = _from_all_entries(entries, shape, tol, max_rank)
        return _accepted(result, tol, max_rank) if strict else result

    hinted = (
        np.empty((0, len(shape)), dtype=np.int64) if hints is None else np.array(hints, np.int64, ndmin=2)
    )
    pivots = [np.empty((0, k), dtype=np.int64) for k in range(len(shape))]
    train = TensorTrain.rank_one(map(np.zeros, shape))
    probes = rng.integers(shape, size=(checks, len(shape)))
    misfit, error, change = entries(probes), inf, inf
    for sweep in range(max_sweeps):
        growth = max(4, max(train.ranks) // 2)
        extra = np.vstack([hinted, probes[np.argsort(-np.abs(misfit))[:growth]], probes[:2]])
        if not (swept := _sweep(entries, shape, pivots, extra, sweep % 2 == 1, tol, max_rank)):
            break
        previous, (train, pivots) = train, swept

        probes = rng.integers(shape, size=(checks, len(shape)))
        values = entries(probes)
        misfit = values - train.entries(probes)
        norm = train.norm()
        # The train's norm knows of narrow peaks that the probes miss, and the probes of what it lacks.
        scale = max(norm * np.exp(-np.log(shape).sum() / 2), np.sqrt(np.mean(values**2)))
        error = float(np.sqrt(np.mean(misfit**2)) / scale) if scale else 0.0
        change = (train - previous).norm() / (norm or 1.0)
        if sweep and max(error, change) <= tol:
            return CrossApproximation(train, error, entries.count)
    result = CrossApproximation(train, max(error, change), entries.count, converged=False)
    return _accepted(result, tol, max_rank) if strict else result


class _Entries:
    """The user's function, checked and counted."""

    def __init__(self, function: Callable[[np.ndarray], ArrayLike], budget: float) -> None:
        self.function, self.budget, self.count = function, budget, 0

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        values = np.asarray(self.function(rows), dtype=float)
        if values.shape != (len(rows),):
            raise ModelError(
                f"The function must return one value a row: got {values.shape} for {len(rows)} rows."
            )
        if not (finite := np.isfinite(values)).all():
            raise ModelError(
                f"The function is {values[~finite][0]} at the index {rows[~finite][0].tolist()}."
            )
        self.count += len(rows)
        return values


def _from_all_entries(
    entries: _Entries, shape: tuple[int, ...], tol: float, max_rank: int
) -> CrossApproximation:
    values = entries(np.indices(shape).reshape(len(shape), -1).T)
    train, error = TensorTrain.from_dense(values.reshape(shape)).round(tol / 10, max_rank)
    return CrossApproximation(train, error, entries.count, converged=error <= tol)


def _accepted(result: CrossApproximation, tol: float, max_rank: int) -> CrossApproximation:
    if result.converged:
        return result
    ranks = result.train.ranks
    report = f"Cross approximation stopped at error {result.error:.2g}, above {tol:.2g}, with ranks {ranks}."
    if max(ranks) >= max_rank:
        raise TooLargeError(f"{report} Raise max_rank, or loosen tol.")
    raise SolverError(f"{report} Allow more sweeps or evaluations, or loosen tol.")


def _sweep(
    entries: _Entries,
    shape: tuple[int, ...],
    opposite: list[np.ndarray],
    extra: np.ndarray,
    backwards: bool,
    tol: float,
    max_rank: int,
) -> tuple[TensorTrain, list[np.ndarray]] | None:
    """A new train and its pivots, from those of the sweep in the opposite direction; None past the budget.

    Element k of a list of pivots holds rows of indices of the first k modes that its sweep met.
    """
    step = -1 if backwards else 1
    shape, extra = shape[::step], extra[:, ::step]
    share = max(tol / np.sqrt(len(shape)) / 30, _ROUND_OFF)
    pivots = [np.empty((1, 0), dtype=np.int64)]
    cores = []
    for k, size in enumerate(shape):
        heads = _all_pairs(pivots[k], np.arange(size)[:, None])
        if k == len(shape) - 1:
            cores.append(entries(heads[:, ::step]).reshape(-1, size, 1))
            break
        tails = np.unique(np.vstack([opposite[len(shape) - k - 1][:, ::-1], extra[:, k + 1 :]]), axis=0)
        if entries.count + len(heads) * len(tails) > entries.budget:
            return None
        fibres = entries(_all_pairs(heads, tails)[:, ::step]).reshape(len(heads), len(tails))
        chosen, weights = maxvol(truncated_svd(fibres, share, max_rank)[0])
        cores.append(weights.reshape(len(pivots[k]), size, -1))
        pivots.append(heads[chosen])
    return TensorTrain(mirrored(cores) if backwards else cores), pivots


def _all_pairs(heads: np.ndarray, tails: np.ndarray) -> np.ndarray:
    return np.hstack([np.repeat(heads, len(tails), axis=0), np.tile(tails, (len(heads), 1))])


def maxvol(basis: np.ndarray, bound: float = 1.05) -> tuple[np.ndarray, np.ndarray]:
    """Rows of a tall matrix of full rank, and weights no larger than `bound` that give all rows from them."""
    rank = basis.shape[1]
    chosen = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][:rank]
    weights = np.linalg.solve(basis[chosen].T, basis.T).T
    while True:  # each swap multiplies the volume by more than `bound`
        row, column = np.unravel_index(np.abs(weights).argmax(), weights.shape)
        if abs(weights[row, column]) <= bound:
            return chosen, weights
        chosen[column] = row
        weights -= np.outer(weights[:, column], weights[row] - np.eye(rank)[column]) / weights[row, column]
