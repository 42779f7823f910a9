"""The likelihood Σ_x p(x) Π_k L_k(x) of many cells at once, under the laws p of a batch of points."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from cmeframework.engines.snapshots.cells import CellFactor, CellGroup, Cells, Values
from cmeframework.parallel import on_workers
from cmeframework.spaces.state_index import StateIndex

_LARGEST_TABLE = 1 << 21  # entries of cells × counts that are held at once: 16 MB
_LEAST_SUM = 1e-280  # below this, terms that underflowed may be a visible part of a sum
_DENSITY_WORK = 30  # multiply-adds that take as long as a log-density and its exponential
_CALL_WORK = 1e5  # the Python around a group that is weighed point by point
_DENSE_FILL = 16  # a dense product is about this much faster per entry than a sparse one


class Weighed(NamedTuple):
    """Cells × points: the log-likelihoods, and the largest that any state would give."""

    logs: np.ndarray
    peaks: np.ndarray


class Weighing:
    """Weighs the cells under laws on fixed rows of counts of their species, which are given for each time."""

    def __init__(self, cells: Cells, names: Sequence[str], counts: Sequence[np.ndarray]) -> None:
        self._names = names
        self._places = [cells.times.index(group.time) for group in cells.groups]
        self._tables = [
            _GroupTable(group, cells.species, counts[k])
            for group, k in zip(cells.groups, self._places, strict=True)
        ]
        self.work = sum(table.work for table in self._tables)  # multiply-adds for one point

    def __call__(self, laws: Sequence[np.ndarray], points: np.ndarray, are_logs: bool = False) -> Weighed:
        """`laws` are counts × points for each time. Given as logarithms, none is too small."""
        parts = [
            table.weigh(laws[k], are_logs, self._names, points)
            for table, k in zip(self._tables, self._places, strict=True)
        ]
        return parts[0] if len(parts) == 1 else Weighed(*map(np.vstack, zip(*parts, strict=True)))


class _GroupTable:
    def __init__(self, group: CellGroup, species: tuple[str, ...], counts: np.ndarray) -> None:
        self._group, self._species, self._counts = group, species, counts
        self._rows: np.ndarray | None = None  # each cell's, if it has read them exactly
        self._known: tuple[np.ndarray, np.ndarray] | None = None
        exact = {x.species[0]: x.exact for x in group.factors if x.exact is not None}
        if group.is_exact and len(exact) == len(group.factors) == len(species):
            self._rows = StateIndex(counts).find(np.column_stack([exact[name] for name in species]))
        elif not group.parameters and len(group.weights) * len(counts) <= _LARGEST_TABLE:
            self._known = _scaled(self._logs(group.factors, {}))

    @property
    def work(self) -> float:
        per_count = 0 if self._rows is not None else _DENSITY_WORK if self._known is None else 1 / _DENSE_FILL
        by_point = _CALL_WORK if self._rows is None and self._known is None else 0
        return by_point + len(self._group.weights) * (_DENSITY_WORK + per_count * len(self._counts))

    def weigh(self, laws: np.ndarray, are_logs: bool, names: Sequence[str], points: np.ndarray) -> Weighed:
        if self._rows is not None:
            found = laws[self._rows] if len(laws) else np.zeros((len(self._rows), len(points)))
            logs = found if are_logs else _log(found)
            logs[self._rows < 0] = -np.inf
            return Weighed(logs, np.zeros(logs.shape))
        is_shared = len(points) > 1 and not self._group.parameters
        if self._known is None and is_shared and len(self._species) == 1 and not are_logs:
            return self._in_parts(laws)
        if self._known is None:
            pairs = [(p, dict(zip(names, x, strict=True))) for p, x in zip(laws.T, points, strict=True)]
            found = on_workers(partial(self._at_point, are_logs), pairs)
            return Weighed(*map(np.column_stack, zip(*found, strict=True)))
        table, scales = self._known
        sums = table @ (np.exp(laws) if are_logs else laws.clip(min=0))
        logs = _log(sums) + scales[:, None]
        if are_logs and len(redone := np.flatnonzero((sums < _LEAST_SUM).any(axis=0))):
            in_full = self._logs(self._group.factors, {})
            for point in redone:
                cells = sums[:, point] < _LEAST_SUM
                logs[cells, point] = _log_sum(in_full[cells] + laws[:, point])
        return Weighed(logs, np.broadcast_to(self._peaks({}, scales)[:, None], logs.shape))

    def _in_parts(self, laws: np.ndarray) -> Weighed:
        """A table that is too large to keep is made once for all points."""
        logs, listed = np.full((len(self._group.weights), laws.shape[1]), -np.inf), np.array(-np.inf)
        for rows in np.array_split(np.arange(len(laws)), len(laws) * len(logs) // _LARGEST_TABLE + 1):
            table, scales = _scaled(self._logs(self._group.factors, {}, self._counts[rows]))
            logs = np.logaddexp(logs, _log(table @ laws[rows].clip(min=0)) + scales[:, None])
            listed = np.maximum(listed, scales)
        return Weighed(logs, np.broadcast_to(self._peaks({}, listed)[:, None], logs.shape))

    def _at_point(self, are_logs: bool, pair: tuple[np.ndarray, Values]) -> tuple[np.ndarray, np.ndarray]:
        """The first factor's counts are summed out by a matrix product, so no cells × states is made."""
        from scipy.sparse import coo_array

        (law, values), (first, *others) = pair, self._group.factors
        p = np.exp(law) if are_logs else law.clip(min=0)
        firsts, first_index = self._distinct([first])
        leading, scales = _scaled(self._logs([first], values, firsts))
        if others:
            rest, rest_index = self._distinct(others)
            trailing, more = _scaled(self._logs(others, values, rest))
            joint = coo_array((p, (first_index, rest_index)), (len(firsts), len(rest)))
            is_dense = len(firsts) * len(rest) < _DENSE_FILL * len(p)
            sums = ((leading @ (joint.toarray() if is_dense else joint.tocsc())) * trailing).sum(axis=1)
            scales = scales + more
        else:
            sums = leading @ np.bincount(first_index, p, len(firsts))
        logs, rare = _log(sums) + scales, sums < _LEAST_SUM
        if are_logs and rare.any():
            logs[rare] = -np.inf
            for rows in np.array_split(np.arange(len(p)), len(p) * len(sums) // _LARGEST_TABLE + 1):
                terms = self._logs(self._group.factors, values, self._counts[rows])[rare] + law[rows]
                logs[rare] = np.logaddexp(logs[rare], _log_sum(terms))
        if not others and len(first.species) == 1 and len(firsts):
            counts = firsts[:, self._species.index(first.species[0])]
            ends = [counts.argmax(), counts.argmin()][: 1 + (counts.min() > 0)]
            if np.ptp(counts) + 1 == len(counts) and leading[:, ends].max() < 1 and scales.min() > -np.inf:
                return logs, scales  # each cell's peak lies among these counts, so no search is needed
        return logs, self._peaks(values, scales)

    def _peaks(self, values: Values, listed: np.ndarray) -> np.ndarray:
        return np.maximum(sum(peaks for peaks, _ in self._group.peaks(values)), listed)

    def _distinct(
        self, factors: Sequence[CellFactor], counts: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows of counts as far as these factors tell them apart, and each row's place among them."""
        counts = self._counts if counts is None else counts
        is_read = [any(name in factor.species for factor in factors) for name in self._species]
        if all(is_read):
            return counts, np.arange(len(counts))
        index = StateIndex(counts[:0])
        places = index.add(counts * is_read)
        return index.states, places

    def _logs(
        self, factors: Sequence[CellFactor], values: Values, counts: np.ndarray | None = None
    ) -> np.ndarray:
        """Cells × rows of counts."""
        counts = self._counts if counts is None else counts
        total = np.zeros((len(self._group.weights), len(counts)))
        for factor in factors if len(counts) else ():
            own, places = self._distinct([factor], counts)
            total += factor.log({**values, **dict(zip(self._species, own.T[:, None], strict=True))})[
                :, places
            ]
        return total


def _scaled(logs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A table divided by each row's largest entry, and the logarithms of those."""
    peaks = logs.max(axis=1, initial=-np.inf)
    return np.exp(logs - np.where(peaks > -np.inf, peaks, 0.0)[:, None]), peaks


def _log_sum(logs: np.ndarray) -> np.ndarray:
    table, peaks = _scaled(logs)
    return _log(table.sum(axis=1)) + peaks


def _log(values: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(np.maximum(values, 0))
