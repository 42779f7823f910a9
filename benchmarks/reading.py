"""How the time to read a table grows with its rows, for each kind of table."""

from __future__ import annotations

import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import cmeframework as cme
from benchmarks.harness import Measurement

_ROWS, _TRIES = 4000, 3


def _plain(rows: int) -> pd.DataFrame:
    return pd.DataFrame({"time": np.arange(rows), "X": np.random.default_rng(0).integers(1000, 9999, rows)})


def _dated(rows: int) -> pd.DataFrame:
    return _plain(rows).assign(time=pd.date_range("1900-01-13", periods=rows).strftime("%d/%m/%Y"))


_DATED = {"origin": "1900-01-01", "unit": "day"}
KINDS: dict[str, tuple[str, Callable[[int], pd.DataFrame], dict[str, Any]]] = {
    "counts": ("csv", _plain, {}),
    "three_decimals": (
        "csv",
        lambda rows: _plain(rows).assign(X=lambda x: (x["X"] / 1000).map("{:.3f}".format)),
        {},
    ),
    "decimal_commas": ("tsv", lambda rows: _plain(rows).assign(X=lambda x: x["X"].map("{},5".format)), {}),
    "labels": (
        "csv",
        lambda rows: _plain(rows).assign(trajectory=lambda x: (x["time"] // 2).map("cell {}".format)),
        {},
    ),
    "dates": ("csv", _dated, _DATED),
    "workbook": ("xlsx", _plain, {}),
}


def growth(kind: str, measurement: Measurement) -> None:
    """The fastest of three readings of 40,000 rows, and its ratio to that of 4,000."""
    (suffix, table, options), seconds = KINDS[kind], []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", cme.CMEWarning)
        for rows in (_ROWS, 10 * _ROWS):
            path, tries = Path(folder, f"table.{suffix}"), []
            if suffix == "xlsx":
                table(rows).to_excel(path, index=False)
            else:
                table(rows).to_csv(path, sep="\t" if suffix == "tsv" else ",", index=False)
            for _ in range(_TRIES):
                with measurement.timing():
                    cme.read_observations(path, **options)
                tries.append(measurement.seconds)
            seconds.append(min(tries))
    measurement.seconds = seconds[1]
    measurement.figures |= {"ran": f"{10 * _ROWS:,} rows", "growth": seconds[1] / seconds[0]}
