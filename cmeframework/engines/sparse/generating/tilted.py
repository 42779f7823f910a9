"""Exact snapshots of two wide counts behind a gene, however rare a cell is.

An FFT of G on a circle of radius r gives p(x) r^x, to the round-off of the largest of those. So each group of
cells gets the circle that suits it: just inside the saddle point of G(r) / r^x, which makes its counts
typical and damps those that wrap around. A second FFT, with half the steps and a smaller box, gives each
cell's error. Cells that err too much are divided into groups again.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np
from scipy import fft, optimize

from cmeframework.engines.protocol import Settings
from cmeframework.engines.saving import Saved
from cmeframework.engines.snapshots.batch import Batch
from cmeframework.engines.snapshots.cells import Cells
from cmeframework.engines.sparse.generating.characteristics import tilted_values
from cmeframework.engines.sparse.generating.switched import Mesh, SwitchedSources
from cmeframework.parallel import thread_count
from cmeframework.progress import progress

_WIDE = 2e4  # pairs of counts up to the highest; below, a list of states serves eight points as fast
_MOST_DIVISION, _MOST_POINTS = 256, 2**22  # an FFT then takes minutes
_ROOM, _FINER_BOX = 1.4, 1.2  # times the highest count; and times that, for the finer FFT
_GAIN = 8.0  # of the finer FFT's error over the rougher's: 16 for its steps, and more for what wraps around
_ROUND_OFF = 1e-16  # of an FFT, as a share of G at the tilt
_TILTS = (-8.0, 2.0)  # the first makes a count of 0 typical, and the second one of seven times the mean
_LEAST_DEPTH = 7.0  # a cell errs by a thousandth at most, where the two FFTs still show their order
_MOST_TRIES = 3  # for a single cell, each with more steps and room


class TiltedSnapshots:
    """A `SnapshotSolver` for `SwitchedSources`, which keeps nothing between calls."""

    def __init__(self, settings: Settings, names: Sequence[str], cells: Cells) -> None:
        self._settings, self._cells = settings, cells
        is_read = all(group.is_exact and len(group.factors) == 2 for group in cells.groups)
        has_start = settings.initial is None or isinstance(settings.initial, str)
        self._is_suited = is_read and has_start and len(cells.species) == 2 and not settings.space.sizes
        self._is_suited = self._is_suited and np.prod(cells.likeliest_counts({}).max(axis=0) + 1.0) > _WIDE

    def saved(self) -> Saved:
        return {}

    def restore(self, saved: Saved) -> None:
        pass

    def serve(self, batch: Batch) -> None:
        if not self._is_suited or batch.background:
            return
        batch.is_stencil = False
        for row in batch.open:
            sources = SwitchedSources.of(self._settings.at(batch.values(row)).space.network)
            if sources and (found := self._cell_logs(sources, batch.allowed)):
                logs, errors = (batch.total(x[:, None]) for x in found)
                batch.estimate(np.array([row]), logs, logs, errors, found[0][:, None])

    def _cell_logs(self, sources: SwitchedSources, allowed: float) -> tuple[np.ndarray, np.ndarray] | None:
        cells, is_at_rest = self._cells, isinstance(self._settings.initial, str)
        read = [sources.network.species.index(name) for name in cells.species]
        if not set(read) <= set(sources.molecules):
            return None
        counts, (logs, errors) = cells.likeliest_counts({}), np.empty((2, len(cells)))
        with progress("Solving", len(cells.times)) as advance:
            for k, time in enumerate(cells.times):
                own, meshes = cells.time_index == k, partial(sources.mesh, time, read, is_at_rest)
                share = allowed / cells.weights.sum()
                law = _Law(
                    meshes, counts[own], cells.weights[own], share, thread_count(self._settings.threads)
                )
                try:
                    law.resolve(np.arange(own.sum()))
                except _OutOfReach:
                    return None
                logs[own], errors[own] = law.logs, law.errors
                advance(1)
        return logs, errors


class _OutOfReach(Exception):
    """Another solver must take the point."""


class _Law:
    """The log probabilities of one time's cells, which may err by `allowed` on average."""

    def __init__(
        self,
        meshes: Callable[[int], Mesh | None],
        counts: np.ndarray,
        weights: np.ndarray,
        allowed: float,
        threads: int,
    ) -> None:
        self._meshes, self._counts, self._weights = cache(meshes), counts, weights
        self._allowed, self._threads = allowed, threads
        self.logs, self.errors = np.full(len(counts), -np.inf), np.full(len(counts), np.inf)

    def resolve(self, group: np.ndarray) -> None:
        for tries in range(_MOST_TRIES):
            if not len(group := self._open(group)):
                return
            self._attempt(group, tries)
            if len(group) > 1:
                for half in self._halves(self._open(group)):
                    self.resolve(half)
                return
        if len(self._open(group)):
            raise _OutOfReach

    def _open(self, group: np.ndarray) -> np.ndarray:
        """Those that err too much. The worst cells may use what the others leave of the total."""
        order = np.argsort(self.errors)
        sums = np.cumsum(self._weights[order] * (self.errors[order] - self._allowed))
        return np.intersect1d(group, order[sums > 0])

    def _halves(self, group: np.ndarray) -> list[np.ndarray]:
        """Cut across the longest axis of the roots of the counts, in which noise is about even."""
        if len(group) < 2:
            return [group]
        roots = np.sqrt(self._counts[group])
        along = roots @ np.linalg.eigh(np.cov(roots.T))[1][:, -1]
        return np.array_split(group[np.argsort(along)], 2)

    def _attempt(self, group: np.ndarray, tries: int) -> None:
        waiting = np.isin(np.arange(len(self.logs)), self._open(np.arange(len(self.logs))))
        spare = (
            self._weights[~waiting] @ (self._allowed - self.errors[~waiting]) / self._weights[waiting].sum()
        )
        allowed = self._allowed + spare / 2
        counts, depth = self._counts[group], max(-math.log(allowed), _LEAST_DEPTH)
        sizes = _ROOM ** (1 + tries) * (counts.max(axis=0) + depth)
        saddle = self._saddle(np.average(counts, axis=0, weights=self._weights[group]))
        tilt = saddle - depth / sizes * (1 + tries / 2)
        division = self._division(tilt, saddle - tilt, sizes, allowed) * 2**tries
        rough = self._on_box(division, tilt, sizes)[0]
        fine, round_off = self._on_box(2 * division, tilt, _FINER_BOX * sizes)
        with np.errstate(invalid="ignore"):
            gaps = np.abs(fine - rough)
        errors = np.where(gaps < 1, gaps / _GAIN + round_off, np.inf)
        self.logs, self.errors = np.where(errors < self.errors, [fine, errors], [self.logs, self.errors])

    def _mesh(self, division: int) -> Mesh:
        if division > _MOST_DIVISION or (mesh := self._meshes(division)) is None:
            raise _OutOfReach
        return mesh

    def _saddle(self, counts: np.ndarray) -> np.ndarray:
        def bound(tilt: np.ndarray) -> float:  # Chernoff's, on the log probability of these counts
            values, log_scale = tilted_values(self._mesh(1), tilt, np.zeros((2, 1)))
            return math.log(abs(values[0]) + 1e-300) + log_scale - tilt @ (counts + 0.5)

        step = 0.1 / np.sqrt(counts + 1)
        options = {"initial_simplex": [[0, 0], *np.diag(step)], "xatol": step.min() / 3, "fatol": 0.1}
        return optimize.minimize(bound, [0, 0], method="Nelder-Mead", bounds=[_TILTS] * 2, options=options).x

    def _division(self, tilt: np.ndarray, to_saddle: np.ndarray, sizes: np.ndarray, allowed: float) -> int:
        """Steps that suffice at the saddle point, and at a few waves about it."""
        waves = np.kron([[1, 1, 1, 0], [1, -1, 0, 1]], [0, 3, 10, 30]) / sizes[:, None]

        def values(division: int) -> tuple[np.ndarray, float]:
            return tilted_values(self._mesh(division), tilt, to_saddle[:, None] + 1j * waves)

        division, (rough, log_scale) = 1, values(1)
        while True:
            fine, finer_scale = values(2 * division)
            gaps = np.abs(fine - rough * math.exp(min(log_scale - finer_scale, 600))) / abs(fine[0])
            if gaps.max() < _GAIN * min(allowed, math.exp(-_LEAST_DEPTH)) / 2:
                return division
            division, rough, log_scale = 2 * division, fine, finer_scale

    def _on_box(self, division: int, tilt: np.ndarray, least: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every cell's log probability, NaN outside the box; and its round-off."""
        sizes = [fft.next_fast_len(math.ceil(size), real=True) for size in least]
        if math.prod(sizes) > _MOST_POINTS:
            raise _OutOfReach
        waves = np.array(np.meshgrid(fft.fftfreq(sizes[0]), fft.rfftfreq(sizes[1]), indexing="ij"))
        values, log_scale = tilted_values(
            self._mesh(division), tilt, -2j * np.pi * waves.reshape(2, -1), self._threads
        )
        tilted = fft.irfft2(values.reshape(waves.shape[1:]), sizes)[tuple((self._counts % sizes).T)]
        tilted = np.where((self._counts < sizes).all(axis=1) & (tilted > 0), tilted, np.nan)
        return np.log(tilted) + log_scale - self._counts @ tilt, _ROUND_OFF * abs(values[0]) / tilted
