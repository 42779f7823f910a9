"""Whether two sets of data are the same."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmeframework.inference.data.tables import Data, Experiment, Snapshots, Table

if TYPE_CHECKING:
    from cmeframework.inference.observation.factors import Observed


class DataCopy:
    """Remembers data, to tell in microseconds whether they come again unchanged."""

    def __init__(self, data: Data) -> None:
        self._pieces = [piece.copy() if isinstance(piece, pd.DataFrame) else piece for piece in _pieces(data)]

    def matches(self, data: Data) -> bool:
        pieces = list(_pieces(data))
        return len(pieces) == len(self._pieces) and all(
            type(kept) is type(piece)
            and (kept.equals(piece) if isinstance(kept, pd.DataFrame) else kept == piece)
            for kept, piece in zip(self._pieces, pieces, strict=True)
        )


def measurements_digest(observed: Sequence[tuple[Table, Sequence[Observed]]]) -> str:
    """A digest of the readings that a likelihood counts, whatever their order and their model."""
    readings = [np.empty(0, dtype=np.uint64)]
    for table, parts in observed:
        each = table.cell_rows()
        counted = {
            table.find(name): _hashes(table.times[rows], cells[rows])
            for part in parts
            for rows in [each[part.measured[each]]]
            for name, cells in part.columns.items()
            if name.casefold() not in ("time", "trajectory") and name not in part.observer.row_settings
        }
        readings += counted.values()
    return hashlib.sha256(np.sort(np.concatenate(readings)).tobytes()).hexdigest()


def _hashes(times: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """One for each filled cell. A count hashes alike whether a model reads it as an integer or not."""
    readings = pd.DataFrame({"time": times, "value": cells if cells.dtype == object else cells.astype(float)})
    return pd.util.hash_pandas_object(readings.dropna(), index=False).to_numpy()


def _pieces(data: Any) -> Iterator[Any]:
    if isinstance(data, Snapshots):
        yield from ("snapshots", data.frame, data.weights)
    elif isinstance(data, Experiment):
        yield dict(data.initial) if isinstance(data.initial, dict) else data.initial
        yield dict(data.parameters or {})
        yield from _pieces(data.data)
    elif isinstance(data, list | tuple):
        yield len(data)
        for item in data:
            yield from _pieces(item)
    else:
        yield data
