"""The likelihood of stationary snapshots from the generating function, on boxes that grow as needed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.fft import next_fast_len

from cmeframework.engines.protocol import Settings
from cmeframework.engines.saving import Saved
from cmeframework.engines.snapshots.batch import Batch
from cmeframework.engines.snapshots.cells import Cells
from cmeframework.engines.snapshots.weighing import Weighing
from cmeframework.engines.sparse.generating.function import Monomolecular, stationary_law
from cmeframework.parallel import on_workers, thread_count

# Exact counts need no law beyond themselves, only little of it wrapped onto them: so strong damping, on a
# box of three times their size, in which it magnifies round-off by at most its cube root for each species.
_EXACT_DAMPING, _EXACT_ROOM = 1e-6, 3.0
_NOISY_DAMPING, _NOISY_ROOM = 0.03, 2.0
_ROUND_OFF = 3e-16  # of a probability, before the damping is undone
_GROWTH, _MOST_STATES = 1.6, 2**21
_ENTRIES_AT_ONCE = 2**22
_WORK_PER_STATE = 60.0  # half a complex division at each of some fifty nodes, vectorised, and the FFT


class GeneratingSnapshots:
    """A `SnapshotSolver` for one or two species of a monomolecular network at rest."""

    def __init__(self, settings: Settings, names: Sequence[str], cells: Cells) -> None:
        self._settings, self._names, self._cells = settings, tuple(names), cells
        network = self._network = settings.space.network
        is_suited = isinstance(settings.initial, str) and not settings.space.sizes and len(cells.species) <= 2
        self._structure = Monomolecular.of(network) if is_suited else None
        self._read = [network.species.index(name) for name in cells.species]
        self._is_exact = all(group.is_exact for group in cells.groups)
        self._weighings: dict[tuple[int, ...], Weighing] = {}

    def saved(self) -> Saved:
        return {}

    def restore(self, saved: Saved) -> None:
        pass

    def serve(self, batch: Batch) -> None:
        if self._structure is None:
            return
        rows = batch.open
        highest = self._cells.likeliest_counts(batch.values(rows[0])).max(axis=0)
        wanted = (_EXACT_ROOM if self._is_exact else _NOISY_ROOM) * (highest + 4)
        while len(rows) and math.prod(wanted) <= _MOST_STATES:
            sizes = tuple(next_fast_len(math.ceil(size), real=True) for size in wanted)
            groups = np.array_split(rows, math.ceil(len(rows) * math.prod(sizes) / _ENTRIES_AT_ONCE))
            rows = np.concatenate(
                [some[self._attempt(batch, some, sizes, highest)] for some in groups if len(some)]
            )
            rows, wanted = rows[batch.is_open[rows]], wanted * _GROWTH

    def _attempt(
        self, batch: Batch, rows: np.ndarray, sizes: tuple[int, ...], highest: np.ndarray
    ) -> np.ndarray:
        """Returns which points a larger box would help."""
        assert self._structure is not None
        points, damping = batch.points[rows], _EXACT_DAMPING if self._is_exact else _NOISY_DAMPING
        values = {**self._network.parameters, **dict(zip(self._names, points.T, strict=True))}
        numbers = list(zip(*self._structure.numbers(values, len(rows)), strict=True))
        # Of exact counts only the corner that holds them is kept, where round-off is small.
        kept = tuple((highest + 1).tolist()) if self._is_exact else sizes
        task = partial(_law, self._read, sizes, kept, damping)
        laws, beyond = map(
            np.array, zip(*on_workers(task, numbers, thread_count(self._settings.threads)), strict=True)
        )
        if kept not in self._weighings:
            counts = np.indices(kept).reshape(len(kept), -1).T.copy()
            self._weighings[kept] = Weighing(self._cells, self._names, [counts] * len(self._cells.times))
        weighed = self._weighings[kept]([np.nan_to_num(laws.T)] * len(self._cells.times), points)
        misplaced = beyond * (damping if self._is_exact else 1.0)
        round_off = _ROUND_OFF / damping ** np.divide(kept, sizes).sum()
        batch.work = max(batch.work, _WORK_PER_STATE * math.prod(sizes) + self._weighings[kept].work)
        batch.offer(rows, weighed, np.log(misplaced + round_off))
        return (misplaced > round_off) | (self._is_exact & (round_off > 10 * _ROUND_OFF) & ~np.isnan(beyond))


def _law(
    read: Sequence[int],
    sizes: tuple[int, ...],
    kept: tuple[int, ...],
    damping: float,
    numbers: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, float]:
    """The probabilities that are kept, and that of all counts beyond the box."""
    beyond, law = 0.0, stationary_law(*numbers, read, sizes, damping)
    for axis, species in enumerate(read):  # alone, since the round-off of two dampings would swamp it
        alone = stationary_law(*numbers, [species], sizes[axis : axis + 1], _NOISY_DAMPING)
        beyond += abs(1 - alone.sum()) / (1 - _NOISY_DAMPING)
    return law[tuple(map(slice, kept))].ravel(), beyond
