"""The gradient of the log-likelihood of snapshots, from the generating function of a monomolecular network.

The law is an inverse Fourier transform of G on a circle, so a message m changes the log-likelihood by
Re Σ_z c(z) δ log G(z), where c is G times the transform of m. One sweep over the circle turns c into the
derivatives in the terms of log G. Those terms come from exponentials of a matrix with a row for each species,
whose differences cost little beside the sweep. The pass must find the value that the solver has settled.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import fft

from cmeframework.engines.snapshots.messages import Messages
from cmeframework.engines.sparse.adjoint.chain_rule import STEP
from cmeframework.engines.sparse.adjoint.exponent import exponent, exponent_slopes, exponent_terms
from cmeframework.engines.sparse.generating.function import Monomolecular

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Settings
    from cmeframework.engines.saving import Saved
    from cmeframework.engines.snapshots.batch import Batch
    from cmeframework.engines.snapshots.cells import Cells

# The share of the probability beyond the box that wraps onto it, and the box over the counts that explain the
# cells. Undoing the damping magnifies round-off by at most a thousand for each species, where cells are.
_EXACT_DAMPING, _EXACT_ROOM = 1e-6, 2.5
_NOISY_DAMPING, _NOISY_ROOM = 1e-3, 2.0
_GROWTH, _MOST_STATES, _MOST_ATTEMPTS = 1.5, 2**21, 5  # the second bounds the memory, at 32 MB a law


class GeneratingSlopes:
    """A `BackwardPass` for the points that `GeneratingSnapshots` has settled."""

    def __init__(self, settings: Settings, names: Sequence[str], cells: Cells) -> None:
        self._names, self._cells, self._network = tuple(names), cells, settings.space.network
        self._times = [np.inf] if isinstance(settings.initial, str) else cells.times
        self._read = [self._network.species.index(name) for name in cells.species]
        self._is_exact = all(group.is_exact for group in cells.groups)
        self._structure: Monomolecular | None = None
        self._messages: dict[tuple[int, ...], Messages] = {}

    def saved(self) -> Saved:
        return {}

    def restore(self, saved: Saved) -> None:
        pass

    def slopes(self, batch: Batch, rows: np.ndarray) -> np.ndarray:
        slopes = np.full((len(rows), len(self._names)), np.nan)
        if len(self._read) > 2 or not (structure := self._structure or Monomolecular.of(self._network)):
            return slopes
        self._structure, highest = structure, self._cells.likeliest_counts(batch.values(rows[0])).max(axis=0)
        allowed = batch.errors[rows] + batch.tolerances(rows)
        for own, row, error in zip(slopes, rows, allowed, strict=True):
            terms = self._terms(structure, batch.points[row])
            for attempt in range(_MOST_ATTEMPTS):
                wanted = (_EXACT_ROOM if self._is_exact else _NOISY_ROOM) * _GROWTH**attempt * (highest + 4)
                sizes = tuple(fft.next_fast_len(math.ceil(size), real=True) for size in wanted)
                if math.prod(sizes) > _MOST_STATES:
                    break
                kept = tuple((highest + 1).tolist()) if self._is_exact else sizes
                value, found = self._at(batch.points[row], terms, sizes, kept)
                if abs(value - batch.logs[row]) <= error:
                    own[:] = found
                    break
        return slopes

    def _terms(self, structure: Monomolecular, point: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each time, those at the point, then with each parameter lowered, then with each raised."""
        shifts = STEP * np.diag(np.abs(point))
        points = np.vstack([point, point - shifts, point + shifts])
        values = {**self._network.parameters, **dict(zip(self._names, points.T, strict=True))}
        numbers = structure.numbers(values, len(points))
        start = np.array([*self._network.initial_counts.values()])
        return [exponent_terms(*numbers, start, time, self._read) for time in self._times]

    def _at(
        self,
        point: np.ndarray,
        terms: list[tuple[np.ndarray, np.ndarray]],
        sizes: tuple[int, ...],
        kept: tuple[int, ...],
    ) -> tuple[float, np.ndarray]:
        """The log-likelihood and its gradient on a box, of which a corner is `kept`."""
        (rows, columns), corner = (1, *sizes)[-2:], tuple(map(slice, (1, *kept)[-2:]))
        damping = _EXACT_DAMPING if self._is_exact else _NOISY_DAMPING
        x, y = (damping ** (1 / n) * np.exp(-2j * np.pi * np.arange(n) / n) - 1 for n in (rows, columns))
        x = x[: rows // 2 + 1] * (len(sizes) > 1)  # the other half mirrors it
        undamping = np.outer(*(damping ** (-np.arange(n) / n) for n in (rows, columns)))[corner]
        functions = [np.exp(exponent(kinds, numbers[0], x, y)) for kinds, numbers in terms]
        laws = [fft.irfft2(g, (columns, rows), axes=(1, 0))[corner] * undamping for g in functions]
        times = len(self._cells.times)
        if kept not in self._messages:
            counts = np.indices(kept).reshape(len(kept), -1).T.copy()
            self._messages[kept] = Messages(self._cells, self._names, [counts] * times)
        sent = self._messages[kept]([law.reshape(-1, 1) for law in laws] * (times // len(laws)), point[None])

        slopes, places = sent.slopes[0], np.arange(len(x))[:, None]
        weights = np.where((places == 0) | (2 * places == rows), 1, 2) / (rows * columns)
        messages = np.reshape(sent.messages, (len(laws), -1, *undamping.shape)).sum(axis=1)
        for (kinds, numbers), function, message in zip(terms, functions, messages, strict=True):
            transform = fft.rfft2(message * undamping, (columns, rows), axes=(1, 0)).conj()
            in_terms = exponent_slopes(kinds, numbers[0], x, y, weights * transform * function)
            lowered, raised = np.split(numbers[1:], 2)
            with np.errstate(invalid="ignore", divide="ignore"):
                slopes += np.einsum("ptk,tk->p", raised - lowered, in_terms) / (2 * STEP * np.abs(point))
        return float(sent.log_likelihood[0]), np.where(np.isfinite(slopes), slopes, np.nan)
