"""The folder that a command writes its results to."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cmeframework.errors import DataError

if TYPE_CHECKING:
    import pandas as pd

_ROWS_SHOWN = 12
_SBML_SWITCH = re.compile(
    r"\b(system_size|moles|volume|round_counts|initial_counts|fixed_species|stochastic_mass_action|member)="
)


class Output:
    """Checks before any work that the named files can be written, and then writes them."""

    def __init__(self, folder: Path, names: Sequence[str], xlsx: bool, overwrite: bool) -> None:
        self.folder, self._xlsx = folder, xlsx
        self._written: list[str] = []
        if not overwrite:
            refuse_existing(self._located(name) for name in names)
        nearest = next(parent for parent in (folder, *folder.absolute().parents) if parent.exists())
        if not (nearest.is_dir() and os.access(nearest, os.W_OK)):
            raise DataError(f"Cannot write to {nearest}. Choose another folder with --output.")

    def path(self, name: str) -> Path:
        """Where to write a result."""
        self.folder.mkdir(parents=True, exist_ok=True)
        self._written.append(self._located(name).name)
        return self._located(name)

    def table(self, name: str, frame: pd.DataFrame) -> None:
        from cmeframework.io import write_table

        write_table(frame, self.path(name))

    def figure(self, name: str, axes: Any) -> None:
        """Save and close the figure of these axes."""
        import matplotlib.pyplot as plt
        import numpy as np

        from cmeframework.storage import atomic_path

        figure = np.ravel(axes)[0].figure
        with atomic_path(self.path(name)) as scratch:
            figure.savefig(scratch, dpi=130)
        plt.close(figure)

    def report(self) -> None:
        click.echo(f"\nWrote {', '.join(self._written)} to {self.folder}")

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


def show(frame: pd.DataFrame, every_row: bool = False) -> None:
    """Print a table, with only the first and last rows of a long one."""
    rows = None if every_row else _ROWS_SHOWN
    click.echo(
        frame.to_string(
            max_rows=rows, float_format=lambda value: f"{value:.4g}" if abs(value) < 1e4 else f"{value:.0f}"
        )
    )
