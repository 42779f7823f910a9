"""The counts of many genes, which become snapshots one gene at a time."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cmeframework.errors import DataError, suggestion
from cmeframework.inference import Snapshots


@dataclass(frozen=True)
class Request:
    """What to read: the layer of each species, the genes if not all, and the values of each cell."""

    layers: Mapping[str, str | None]
    genes: Sequence[str] | None
    per_cell: Sequence[str]


class GeneCounts(Mapping[str, Snapshots]):
    """Maps each gene to the `Snapshots` of its counts, as `fit_each` takes them.

    A gene's table is made when it is asked for, so sparse counts stay sparse.

    Attributes
    ----------
    cells : DataFrame
        What all genes share: each cell's `time`, and the values that were asked for with `per_cell`.
    """

    def __init__(
        self, genes: Sequence[str], counts: Mapping[str, Any], cells: pd.DataFrame, weights: str | None = None
    ) -> None:
        """`counts` has a matrix for each species, dense or in compressed rows, with a row for each gene."""
        self._rows = {gene: row for row, gene in enumerate(genes)}
        self._counts, self.cells, self._weights = counts, cells, weights

    def __getitem__(self, gene: str) -> Snapshots:
        row = self._rows[gene]
        counts = {species: _dense(matrix[row]) for species, matrix in self._counts.items()}
        return Snapshots(self.cells.assign(**counts), weights=self._weights)

    def __contains__(self, gene: object) -> bool:
        return gene in self._rows

    def __iter__(self) -> Iterator[str]:
        return iter(self._rows)

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        cells = self.cells[self._weights].sum() if self._weights else len(self.cells)
        return f"<GeneCounts of {', '.join(self._counts)} for {len(self):,} genes in {cells:,.0f} cells>"


def chosen_genes(found: Sequence[str], wanted: Sequence[str] | None, source: str) -> list[str]:
    """The genes to read, each of which `found` holds once."""
    copies = Counter(found)
    for gene in copies if wanted is None else wanted:
        if not copies[gene]:
            raise DataError(f"{source} has no gene {gene!r}. {suggestion(gene, copies)}")
        if copies[gene] > 1:
            raise DataError(
                f"{source} has {copies[gene]} genes named {gene!r}. Give each its own name, or choose others "
                "with `genes`."
            )
    if not copies:
        raise DataError(f"{source} has no genes.")
    return list(dict.fromkeys(found if wanted is None else wanted))


def are_no_counts(values: np.ndarray) -> np.ndarray:
    """NaN, for what was not measured, passes."""
    return (values < 0) | np.isinf(values) | (np.floor(values) < values)


def _dense(row: Any) -> np.ndarray:
    return np.asarray(row.toarray() if hasattr(row, "toarray") else row, dtype=float).ravel()
