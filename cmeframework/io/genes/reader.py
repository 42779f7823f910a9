"""Reading the counts of many genes."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from cmeframework.errors import DataError
from cmeframework.io.genes.annotated import HDF5, annotated_counts, read_annotated
from cmeframework.io.genes.counts import GeneCounts, Request
from cmeframework.io.genes.grid import find_grid, frame_grid
from cmeframework.io.genes.table import table_counts
from cmeframework.io.sheets import read_sheets
from cmeframework.io.text import opened
from cmeframework.spelling import LAYOUT_COLUMNS


def read_genes(
    source: Any,
    species: str | Mapping[str, str],
    *,
    genes: Sequence[str] | None = None,
    genes_in: str | None = None,
    time: str | float | None = None,
    per_cell: Sequence[str] = (),
    weights: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
) -> GeneCounts:
    """Read the counts of many genes in many cells, for `PosteriorEstimator.fit_each`.

    Parameters
    ----------
    source
        A CSV, TSV or xlsx file, or a DataFrame, with genes in its rows or in its columns. Or an AnnData
        object or its h5ad file.
    species
        The model's name for the count, such as "M". Or the layer that holds each species, such as
        ``{"U": "unspliced", "S": "spliced"}``. A table's layers are parts of its names: `Gatm_spliced`.
        AnnData has "X" and "raw" beside its layers.
    genes
        The genes to read. By default all.
    genes_in : {"rows", "columns"}
        Where a table has its genes, if its labels do not show that.
    time
        The time of all cells, or the name under which each has its own. By default `time`, or else 0.
    per_cell
        The names of other values that each cell has, such as its capture probability.
    weights
        For a histogram, the name of the numbers of cells.
    sheet, encoding
        As for `read_observations`.

    Raises
    ------
    DataError
        Where the file is broken or ambiguous, or holds other numbers than raw counts.
    """
    layers = {species: None} if isinstance(species, str) else species
    if not (isinstance(layers, Mapping) and layers and all(isinstance(name, str) for name in layers)):
        raise DataError(f"`species` is the name of a species, or maps such names to layers, not {species!r}.")
    if genes_in not in (None, "rows", "columns"):
        raise DataError(f"`genes_in` is 'rows' or 'columns', not {genes_in!r}.")
    shared = [*_listed(per_cell), *(name for name in (time, weights) if isinstance(name, str))]
    for name in layers.keys() & {*shared, *LAYOUT_COLUMNS}:
        raise DataError(f"{name!r} cannot name both a species and another column. Measure an observable.")
    request = Request(layers, None if genes is None else _listed(genes), list(dict.fromkeys(shared)))
    if isinstance(source, pd.DataFrame):
        names, counts, cells = table_counts(frame_grid(source), request, genes_in, time is None)
    elif not isinstance(source, str | os.PathLike):
        names, counts, cells = annotated_counts(source, "The AnnData", request, time is None)
    elif _is_annotated(path := Path(source)):
        names, counts, cells = annotated_counts(read_annotated(path), str(path), request, time is None)
    else:
        grid = find_grid(read_sheets(path, sheet, encoding), path)
        names, counts, cells = table_counts(grid, request, genes_in, time is None)
    if time is not None or "time" not in cells:
        cells["time"] = cells.pop(time) if isinstance(time, str) else time or 0.0
    found = GeneCounts(names, counts, cells, weights)
    found[names[0]]  # checks the times and the weights once, and not in every gene's fit
    return found


def _listed(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


def _is_annotated(path: Path) -> bool:
    if path.suffix.lower() == ".h5ad":
        return True
    if not path.is_file():  # a pipe can be read only once
        return False
    with opened(path) as stream:
        return stream.read(len(HDF5)) == HDF5
