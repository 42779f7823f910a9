"""The likelihood of snapshots from the generating function, on boxes that grow as needed."""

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
from cmeframework.engines.sparse.generating.function import Monomolecular, laws
from cmeframework.parallel import on_workers, thread_count

# Exact counts need no law beyond themselves, only little of it wrapped onto them: so strong damping, on a
# box of three times their size, in which it magnifies round-off by at most its cube root for each species.
_EXACT_DAMPING, _EXACT_ROOM = 1e-6, 3.0
_NOISY_DAMPING, _NOISY_ROOM = 0.03, 2.0
_ROUND_OFF = 3e-16  # of a probability, before the damping is undone
_GROWTH, _MOST_STATES = 1.6, 2**21  # the second bounds the memory, at 32 MB a law
_ENTRIES_AT_ONCE = 2**21  # 32 MB
_MARGIN = 100.0  # outside a fit, where a list of states would be at hand that errs so much less
_POINTS_PER_TASK = 64  # enough to hide Python
_WORK_PER_STATE = 60.0  # half a complex division at each of some fifty nodes, vectorised, and the FFT
_POISSON_WORK = 100.0  # times that: more nodes, each with an exponential and a sine


class GeneratingSnapshots:
    """A `SnapshotSolver` for one or two species of a monomolecular network."""

    def __init__(self, settings: Settings, names: Sequence[str], cells: Cells) -> None:
        self._settings, self._names, self._cells = settings, tuple(names), cells
        network = self._network = settings.space.network
        is_at_rest = isinstance(settings.initial, str)
        has_fixed_start = settings.initial is None and network.structural_parameters.isdisjoint(names)
        is_suited = (is_at_rest or has_fixed_start) and not settings.space.sizes and len(cells.species) <= 2
        self._times = [np.inf] if is_at_rest else cells.times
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
            groups = np.array_split(
                rows, math.ceil(len(rows) * math.prod(sizes) * len(self._cells.times) / _ENTRIES_AT_ONCE)
            )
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
        generators, sources = self._structure.numbers(values, len(rows))
        # Of exact counts only the corner that holds them is kept, where round-off is small.
        kept = tuple((highest + 1).tolist()) if self._is_exact else sizes
        start, threads = (
            np.array([*self._network.initial_counts.values()]),
            thread_count(self._settings.threads),
        )
        task = partial(_laws, start, self._times, self._read, sizes, kept, damping)
        shares = np.array_split(np.arange(len(rows)), min(math.ceil(len(rows) / _POINTS_PER_TASK), len(rows)))
        done = on_workers(task, [(generators[x], sources[x]) for x in shares], threads)
        found, beyond = (np.concatenate(parts, axis=-1) for parts in zip(*done, strict=True))
        found, beyond = (np.broadcast_to(x, (len(self._cells.times), *x.shape[1:])) for x in (found, beyond))
        if kept not in self._weighings:
            counts = np.indices(kept).reshape(len(kept), -1).T.copy()
            self._weighings[kept] = Weighing(self._cells, self._names, [counts] * len(self._cells.times))
        weighed = self._weighings[kept](list(np.nan_to_num(found)), points)
        misplaced = beyond * (damping if self._is_exact else 1.0)
        # The exponent's round-off grows with the counts.
        round_off = _ROUND_OFF * max(sizes) ** 0.5 / damping ** np.divide(kept, sizes).sum()
        margin = 1.0 if batch.is_focused or self._network.bursts else _MARGIN
        work = _WORK_PER_STATE * math.prod(sizes) * len(self._times)
        work *= _POISSON_WORK if any(x.law == "poisson" for x in self._network.bursts.values()) else 1
        batch.work = max(batch.work, work + self._weighings[kept].work)
        batch.offer(rows, weighed, np.log(margin * (misplaced + round_off))[self._cells.time_index])
        is_magnified = self._is_exact and damping ** np.divide(kept, sizes).sum() < 0.1
        return ((misplaced.max(axis=0) > round_off) | is_magnified) & ~np.isnan(beyond).any(axis=0)


def _laws(
    start: np.ndarray,
    times: Sequence[float],
    read: Sequence[int],
    sizes: tuple[int, ...],
    kept: tuple[int, ...],
    damping: float,
    numbers: tuple[np.ndarray, np.ndarray],
) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities kept (times, counts, points), and those beyond the box (times, points)."""
    found, beyond = [], np.zeros((len(times), len(numbers[0])))
    for k, time in enumerate(times):
        joint = laws(*numbers, start, time, read, sizes, damping)
        found.append(joint[(slice(None), *map(slice, kept))].reshape(len(joint), -1).T)
        for species, size in zip(read, sizes, strict=True):  # alone, since round-off would swamp it
            is_known = len(read) == 1 and damping == _NOISY_DAMPING
            alone = joint if is_known else laws(*numbers, start, time, [species], [size], _NOISY_DAMPING)
            beyond[k] += np.abs(1 - alone.sum(axis=1)) / (1 - _NOISY_DAMPING)
    return np.array(found), beyond
