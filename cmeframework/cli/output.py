"""The folder that a command writes its results to."""

from __future__ import annotations

import os
import re
import tempfile
import uuid
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cmeframework.errors import CMEError, DataError, warn

if TYPE_CHECKING:
    import pandas as pd

_ROWS_SHOWN = 12  # half a terminal
_SBML_SWITCH = re.compile(
    r"\b(system_size|moles|volume|round_counts|initial_counts|fixed_species|stochastic_mass_action|member)="
)


class Output:
    """Checks before any work that the named files can be written, and then writes them.

    A file that cannot be written costs no other: `report` names the failures at the end.
    """

    def __init__(self, folder: Path, names: Sequence[str], xlsx: bool, overwrite: bool) -> None:
        self.folder, self._xlsx, self._overwrite = folder, xlsx, overwrite
        self._written: list[str] = []
        self._failures: list[str] = []
        if not overwrite:
            refuse_existing(self._located(name) for name in names)
        nearest = next(parent for parent in (folder, *folder.absolute().parents) if parent.exists())
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise DataError(f"Cannot write to {nearest}. Choose another folder with --output.")

    def print(self, *parts: pd.DataFrame | str, every_row: bool = False) -> None:
        """Print tables and lines. If standard output is closed or full, the files are still written."""
        try:
            for part in parts:
                click.echo(part if isinstance(part, str) else as_text(part, every_row))
        except OSError as error:
            if not isinstance(error, BrokenPipeError):
                self._failures.append(f"Cannot print the result: {error.strerror}.")

    def result(self, name: str, result: Any) -> bool:
        """Save a solution or a posterior. If that fails, try the folder for temporary files."""
        if self._write(self._located(name), result.save):
            return True
        with suppress(CMEError, OSError):
            refuge = Path(tempfile.gettempdir(), f"cme-{uuid.uuid4().hex[:12]}-{name}")
            result.save(refuge)
            self._failures[-1] += f" It is kept as {refuge} instead."
        return False

    def table(self, name: str, frame: pd.DataFrame) -> None:
        """Write a table, as CSV if it cannot be a workbook."""
        from cmeframework.io import write_table

        path, as_csv = self._located(name), self.folder / name
        if self._write(path, partial(write_table, frame)) or path == as_csv:
            return
        if (self._overwrite or not as_csv.exists()) and self._write(as_csv, partial(write_table, frame)):
            warn(f"{self._failures.pop()} It is in {as_csv.name} instead.")

    def figure(self, name: str, axes: Any) -> None:
        """Save and close the figure of these axes."""
        import matplotlib.pyplot as plt
        import numpy as np

        from cmeframework.storage import atomic_path

        figure = np.ravel(axes)[0].figure

        def save(path: Path) -> None:
            with atomic_path(path) as scratch:
                figure.savefig(scratch, dpi=130)

        self._write(self._located(name), save)
        plt.close(figure)

    def report(self) -> None:
        if self._written:
            self.print(f"\nWrote {', '.join(self._written)} to {self.folder}")
        if self._failures:
            raise DataError("\n".join(self._failures))

    def _write(self, path: Path, write: Callable[[Path], object]) -> bool:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            write(path)
        except DataError as error:
            self._failures.append(str(error))
        except OSError as error:
            self._failures.append(f"Cannot write {path}: {error.strerror}.")
        else:
            self._written.append(path.name)
        return path.name in self._written

    def _located(self, name: str) -> Path:
        path = self.folder / name
        return path.with_suffix(".xlsx") if self._xlsx and path.suffix == ".csv" else path


def refuse_existing(paths: Iterable[Path]) -> None:
    """Results are never replaced unasked."""
    for path in paths:
        if path.exists():
            raise DataError(
                f"{path} exists. Add --overwrite to replace it, or choose a folder with --output."
            )


def reworded(message: object) -> str:
    """The library's message, with how to give the keywords that it names where there is no Python."""
    text = str(message)
    if not _SBML_SWITCH.search(text):
        return text
    gap = "\n" if "\n" in text else " "
    return f"{text}{gap}(Give such a switch as --sbml NAME=VALUE, or under [sbml] in a problem file.)"


def as_text(frame: pd.DataFrame, every_row: bool = False) -> str:
    """A table to print, with only the first and last rows of a long one."""
    rows = None if every_row else _ROWS_SHOWN
    return frame.to_string(
        max_rows=rows, float_format=lambda value: f"{value:.4g}" if abs(value) < 1e4 else f"{value:.0f}"
    )
