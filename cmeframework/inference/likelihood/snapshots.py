"""Snapshots: a table's cells, in the form that engines take. One solve serves all the cells of a point."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmeframework.engines.protocol import Reading
from cmeframework.engines.snapshots.cells import CellFactor, CellGroup, Cells
from cmeframework.errors import DataError
from cmeframework.inference.data.histograms import warn_of_unused_tally
from cmeframework.inference.observation.models import ExactObservation, is_columnwise
from cmeframework.solve.snapshots import CellLikelihoods

if TYPE_CHECKING:
    from cmeframework.inference.data.tables import Table
    from cmeframework.inference.observation.factors import Observed
    from cmeframework.model import ReactionNetwork
    from cmeframework.solve import TimeIntegrator

_CELLS_AT_ONCE = 2048  # keeps a table of noisy cells × counts within megabytes


def table_cells(table: Table, parts: Sequence[Observed], network: ReactionNetwork) -> Cells | None:
    """The rows in which something was measured, with equal rows merged; None if there are none."""
    warn_of_unused_tally(table, [name for part in parts for name in part.columns])
    groups = list(_groups(table, parts))
    read = {name for group in groups for factor in group.factors for name in factor.species}
    return Cells([name for name in network.species if name in read], groups) if groups else None


def log_likelihood_of_cells(integrator: TimeIntegrator, table: Table, parts: Sequence[Observed]) -> float:
    """The log-likelihood when nothing is inferred, or a `DataError` that names an impossible cell."""
    if (cells := table_cells(table, parts, integrator.network)) is None:
        return 0.0
    found = CellLikelihoods(integrator, (), cells)(np.empty((1, 0)))
    if found.failure:
        raise found.failure
    if found.by_cell is not None and len(impossible := np.flatnonzero(found.by_cell[0] == -np.inf)):
        raise DataError(
            f"The model cannot produce the cell in {cells.reading(impossible[0]).label}. Check the row, "
            "the parameters, the StateSpace's sizes, and the observation model."
        )
    return float(found.log_likelihood[0])


def _groups(table: Table, parts: Sequence[Observed]) -> Iterator[CellGroup]:
    weights = table.cell_numbers
    measured = np.flatnonzero(np.any([part.measured for part in parts], axis=0) & (weights > 0))
    kinds = _numbered([table.times, *(part.measured for part in parts)], measured)
    cells = _numbered([cells for part in parts for cells in part.columns.values()], measured, kinds)
    _, firsts = np.unique(cells, return_index=True)
    totals = np.bincount(cells, weights[measured])
    for kind in np.unique(kinds):
        alike = np.flatnonzero(kinds[firsts] == kind)
        own = [part for part in parts if part.measured[measured[firsts[alike[0]]]]]
        pieces = 1 if all(map(is_exact, own)) else len(alike) // _CELLS_AT_ONCE + 1
        for some in np.array_split(alike, pieces):
            rows = measured[firsts[some]]
            factors = tuple(_factor(table, part, rows) for part in own)
            time = table.times.item(rows[0])
            yield CellGroup(time, totals[some], factors, partial(_reading, table, own, rows))


def _numbered(columns: Sequence[np.ndarray], rows: np.ndarray, codes: Any = 0) -> np.ndarray:
    """Numbers from 0 on, equal for the rows that agree in these columns and in `codes`."""
    for column in columns:
        own, distinct = pd.factorize(column[rows], use_na_sentinel=False)
        codes = pd.factorize(codes * len(distinct) + own)[0]
    return codes


def is_exact(part: Observed) -> bool:
    model = part.observer.model
    return type(model) is ExactObservation and tuple(model.species) == part.observer.species


def _factor(table: Table, part: Observed, rows: np.ndarray) -> CellFactor:
    observer = part.observer
    exact = part.columns[observer.species[0]][rows].astype(np.int64) if is_exact(part) else None
    return CellFactor(observer.species, observer.parameters, partial(_logs, table, part, rows), exact)


def _logs(table: Table, part: Observed, rows: np.ndarray, arrays: Mapping[str, Any]) -> np.ndarray:
    observer, time = part.observer, table.times.item(rows[0])
    if is_columnwise(observer.model):
        readings = {name: cells[rows, None] for name, cells in part.columns.items()}
        return observer.log_likelihood(readings, time, "", arrays)
    shape = np.broadcast_shapes((len(rows), 1), *(arrays[name].shape for name in observer.species))
    counts, logs = {name: np.broadcast_to(arrays[name], shape) for name in observer.species}, np.empty(shape)
    for k, row in enumerate(rows.tolist()):
        own = {**arrays, **{name: column[k] for name, column in counts.items()}}
        logs[k] = observer.log_likelihood(part.reading(row, time), time, table.row_label(row), own)
    return logs


def _reading(table: Table, parts: Sequence[Observed], rows: np.ndarray, cell: int) -> Reading:
    row = rows.item(cell)
    time, label = table.times.item(row), table.row_label(row)
    return Reading(time, tuple(x.observer.factor(x.reading(row, time), time, label) for x in parts), label)
