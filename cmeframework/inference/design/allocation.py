"""Share a number of cells among candidates, so that the estimates become as precise as they can.

Information adds up: n_i cells at candidate i give M(n) = M_0 + Σ n_i I_i, and the estimates have the
covariance C = M⁻¹. The criteria are log det C (D), the trace of C (A) and its largest eigenvalue (E), over
the parameters of interest. Each is convex in n, and so is its average over parameter values. The best
real n is therefore found by a local search; it is then rounded, and cells are exchanged between candidates
until no exchange helps. See Pukelsheim, Optimal Design of Experiments (1993).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax

CRITERIA = ("D", "A", "E")

# The largest eigenvalue has corners, so the search approaches it through norms of these orders.
_ORDERS = {"D": (0,), "A": (1,), "E": (1, 4, 16, 64, 512)}
_RIDGE = 1e-12  # relative to the diagonal: ranks singular designs, and moves no other
_FEW_CELLS = 10  # per parameter. With fewer, rounding matters, and exchanges start from several designs
_LEAST_GAIN = 1e-10  # above round-off in the criterion


@dataclass(frozen=True)
class Criterion:
    """The loss of a design.

    Attributes
    ----------
    name : {"D", "A", "E"}
    information
        Of one cell: parameter values × candidates × parameters × parameters.
    known
        M_0, for each of the parameter values.
    wanted
        The positions of the parameters of interest.
    """

    name: str
    information: np.ndarray
    known: np.ndarray
    wanted: np.ndarray

    def covariances(self, cells: np.ndarray) -> np.ndarray:
        """For designs (..., candidates): (..., parameter values, parameters, parameters)."""
        total = self.known + np.tensordot(cells, self.information, (-1, 1))
        scales = np.sqrt(np.diagonal(self.known + self.information.sum(axis=1), axis1=-2, axis2=-1))
        outer = scales[:, :, None] * scales[:, None, :]
        values, axes = np.linalg.eigh(total / outer)
        values = np.maximum(values, _RIDGE * np.maximum(values[..., -1:], 1))
        return (axes / values[..., None, :]) @ np.swapaxes(axes, -1, -2) / outer

    def __call__(self, cells: np.ndarray) -> np.ndarray:
        """The mean of log det C, or the logarithm of the mean of its trace or its largest eigenvalue."""
        covariances = self.covariances(cells)[..., self.wanted[:, None], self.wanted]
        if self.name == "D":
            return np.linalg.slogdet(covariances)[1].mean(axis=-1)
        values = np.linalg.eigvalsh(covariances)
        return np.log((values.sum(axis=-1) if self.name == "A" else values[..., -1]).mean(axis=-1))

    def smooth(self, cells: np.ndarray, order: int) -> tuple[float, np.ndarray]:
        """The loss with a norm of the eigenvalues, or their product for order 0; and its gradient."""
        columns = self.covariances(cells)[:, :, self.wanted]
        values, axes = np.linalg.eigh(columns[:, self.wanted])
        values = np.maximum(values, np.finfo(float).eps * values[:, -1:])
        logs = np.log(values)
        if order:
            norms = logsumexp(order * logs, axis=1) / order
            loss, shares = logsumexp(norms), softmax(norms)[:, None] * softmax(order * logs, axis=1)
        else:
            loss, shares = logs.sum(axis=1).mean(), np.full(logs.shape, 1 / len(logs))
        directions = columns @ axes * np.sqrt(shares / values)[:, None, :]
        return float(loss), -np.einsum("vcij,vij->c", self.information, directions @ directions.mT)


def allocate(criterion: Criterion, cells: int) -> np.ndarray:
    """The whole number of cells for each candidate."""
    shares = _best_shares(criterion, cells)
    rounded = np.floor(shares * cells).astype(np.int64)
    rounded[np.argsort(rounded - shares * cells, kind="stable")[: cells - rounded.sum()]] += 1
    starts = [rounded]
    if cells < _FEW_CELLS * criterion.known.shape[-1]:
        starts += [_filled(criterion, first, cells) for first in np.eye(len(shares), dtype=np.int64)]
    return min((_exchanged(criterion, start) for start in np.unique(starts, axis=0)), key=criterion)


def _best_shares(criterion: Criterion, cells: int) -> np.ndarray:
    count = criterion.information.shape[1]
    shares = np.full(count, 1 / count)

    def loss(shares: np.ndarray, order: int) -> tuple[float, np.ndarray]:
        value, slopes = criterion.smooth(cells * shares, order)
        return value, cells * slopes

    for order in _ORDERS[criterion.name]:
        found = minimize(
            loss,
            shares,
            args=(order,),
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * count,
            constraints={"type": "eq", "fun": lambda shares: shares.sum() - 1, "jac": np.ones_like},
            options={"ftol": _LEAST_GAIN, "maxiter": 300},
        ).x.clip(min=0)
        shares = min(shares, found / found.sum(), key=lambda shares: loss(shares, order)[0])
    return shares


def _filled(criterion: Criterion, design: np.ndarray, cells: int) -> np.ndarray:
    """Add cells one by one, each where it helps most."""
    while design.sum() < cells:
        trials = design + np.eye(len(design), dtype=np.int64)
        design = trials[np.argmin(criterion(trials))]
    return design


def _exchanged(criterion: Criterion, design: np.ndarray) -> np.ndarray:
    """Move cells from one candidate to another, in ever smaller lots, for as long as that helps."""
    unit, loss = np.eye(len(design), dtype=np.int64), criterion(design)
    lot = 1 << int(np.log2(design.max()))
    while lot:
        improved = False
        for source in np.flatnonzero(design):
            trials = design + min(lot, design[source]) * (unit - unit[source])
            losses = criterion(trials)
            if losses.min() < loss - _LEAST_GAIN:
                design, loss, improved = trials[losses.argmin()], losses.min(), True
        lot = lot if improved else lot // 2
    return design
