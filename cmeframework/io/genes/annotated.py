"""Counts from AnnData, which holds cells in rows, genes in columns, and further matrices as layers."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cmeframework.errors import DataError, suggestion
from cmeframework.io.genes.counts import Request, are_no_counts, chosen_genes
from cmeframework.io.text import opened
from cmeframework.spelling import headers_for

HDF5 = b"\x89HDF"


def read_annotated(path: Path) -> Any:
    try:
        import anndata
    except ImportError:
        raise DataError(f"Reading {path} needs AnnData: pip install 'cmeframework[anndata]'") from None
    with opened(path), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about old layouts and repeated names
        try:
            return anndata.read_h5ad(path)
        except MemoryError:
            raise
        except Exception as error:  # damage shows as an error of any kind
            cause = " ".join(str(error).split())[:100]
            raise DataError(f"{path} is damaged or is not h5ad ({cause}). Save it from AnnData.") from error


def annotated_counts(
    data: Any, source: str, request: Request, seek_time: bool
) -> tuple[list[str], dict[str, Any], pd.DataFrame]:
    """The genes, a matrix of genes × cells for each species, and the values of each cell."""
    if not all(hasattr(data, name) for name in ("layers", "obs", "var_names")):
        raise DataError(f"Genes are read from a file, a DataFrame or AnnData, not a {type(data).__name__}.")
    genes = chosen_genes(list(map(str, data.var_names)), request.genes, source)
    counts = {name: _layer(data, layer or "X", genes, source) for name, layer in request.layers.items()}
    columns = {name: name for name in request.per_cell}
    if seek_time and (timed := headers_for("time", data.obs.columns)):
        columns["time"] = timed[0]
    cells = pd.DataFrame(index=pd.RangeIndex(len(data.obs)))
    for name, column in columns.items():
        if column not in data.obs:
            raise DataError(f"{source} has no {column!r} in `obs`. {suggestion(column, data.obs.columns)}")
        cells[name] = np.asarray(data.obs[column])
    return genes, counts, cells


def _layer(data: Any, layer: str, genes: list[str], source: str) -> Any:
    others = {"X": data} | ({} if data.raw is None else {"raw": data.raw})
    known = [*filter(None, data.layers), *(name for name in others if others[name].X is not None)]
    if layer not in known:
        raise DataError(f"{source} has no layer {layer!r}. {suggestion(layer, known)}")
    holder, matrix = (data, data.layers[layer]) if layer in data.layers else (others[layer], others[layer].X)
    matrix = matrix.to_memory() if hasattr(matrix, "to_memory") else matrix
    names = list(map(str, holder.var_names))
    places = {name: place for place, name in enumerate(names)}
    order = [places[gene] for gene in chosen_genes(names, genes, f"{source}, layer {layer!r},")]
    chosen = sparse.csr_matrix(matrix.T if sparse.issparse(matrix) else np.asarray(matrix).T)[order]
    chosen.sum_duplicates()
    if (bad := are_no_counts(chosen.data)).any():
        gene = genes[np.searchsorted(chosen.indptr, bad.argmax(), side="right") - 1]
        raise DataError(
            f"{source}, layer {layer!r}: gene {gene!r} has {chosen.data[bad.argmax()]:g}, which is no count. "
            "The layer may be normalised. Name that of the raw counts in `species`; there are "
            f"{', '.join(known)}."
        )
    return chosen
