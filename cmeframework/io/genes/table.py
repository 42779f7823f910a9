"""Counts from a table whose lines, be they rows or columns, are genes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from cmeframework.errors import DataError, suggestion, warn
from cmeframework.inference.data.histograms import names_a_tally
from cmeframework.io.cells import Cell
from cmeframework.io.dates import read_date
from cmeframework.io.genes.counts import Request, are_no_counts, chosen_genes
from cmeframework.io.genes.grid import Grid
from cmeframework.io.numerals import Numeral, marks_shown
from cmeframework.io.summaries import ends_in_sums, names_a_total
from cmeframework.spelling import headers_for

# What the programs that count reads write beside each gene.
_ANNOTATION = re.compile(r"chr(om(osome)?)?|start|end|strand|length|entrez\W?_?(gene)?_?(id)?", re.IGNORECASE)
_MONTH_AND_DAY = re.compile(r"\d\d?-(mar|sep|oct|dec)", re.IGNORECASE)  # of MARCH1, SEPT2, OCT4 and DEC1


def table_counts(
    grid: Grid, request: Request, genes_in: str | None, seek_time: bool
) -> tuple[list[str], dict[str, Any], pd.DataFrame]:
    """The genes, a matrix of genes × cells for each species, and the values of each cell."""
    layered = _layered(*filter(None, request.layers.values())) if any(request.layers.values()) else None
    in_rows = grid.has_genes_in_rows(request.genes, layered) if genes_in is None else genes_in == "rows"
    lines = _Lines(grid, in_rows)
    shared = {name: name for name in request.per_cell}
    if timed := headers_for("time", lines.places):
        shared["time"] = timed[0]
    for name in shared.values():
        if name not in lines.places:
            raise DataError(f"{grid.source} has no values named {name!r}. {suggestion(name, lines.places)}")
    names = [name for name in lines.names if name not in shared.values() and lines.holds_numbers(name)]
    _refuse_tally(names, request, grid.source)
    by_species = {species: _by_gene(names, layer, grid.source) for species, layer in request.layers.items()}
    genes = chosen_genes([gene for gene, _ in next(iter(by_species.values()))], request.genes, grid.source)
    counts = {}
    for species, pairs in by_species.items():
        chosen_genes([gene for gene, _ in pairs], genes, f"{grid.source}, layer {request.layers[species]!r},")
        name_of = dict(pairs)
        counts[species] = lines.counts([name_of[gene] for gene in genes])
    _warn_of_dates(genes, grid.source)
    if all(ends_in_sums(matrix.T) for matrix in counts.values()):
        warn(
            f"{grid.source}: the last cell's counts are the sum of the others'. If they are a total, delete "
            "them."
        )
    if not seek_time and "time" not in request.per_cell:
        shared.pop("time", None)
    cells = {name: lines.numbers([line])[0] for name, line in shared.items()}
    return genes, counts, pd.DataFrame(cells, index=pd.RangeIndex(len(lines.cells)))


class _Lines:
    """The lines of a grid by name, cut down to the places across them that are cells."""

    def __init__(self, grid: Grid, in_rows: bool) -> None:
        if in_rows and grid.labels is None:
            raise DataError(f"{grid.source} has numbers in its first column. Put the genes' names there.")
        self._grid, self._in_rows = grid, in_rows
        rows = [row.cells for row in grid.rows]
        columns = list(zip_longest(*rows, fillvalue=""))[: len(grid.names)]
        labels = grid.labels or [f"row {row.number}" for row in grid.rows]
        names, self._lines = (labels, rows) if in_rows else (grid.names, columns)
        across, crossing = (grid.names, columns) if in_rows else (labels, rows)
        self._numerals = {cell: Numeral.read(cell) for cell in set().union(*rows, [""])}
        self._words = {cell for cell, numeral in self._numerals.items() if not numeral.values}
        self.cells = [
            place
            for place, (name, line) in enumerate(zip(across, crossing, strict=False))
            if not self._is_total(name)
            and not (in_rows and (_ANNOTATION.fullmatch(name) or self._is_text(line)))
        ]
        if not self.cells:
            raise DataError(f"{grid.source} has no cells with counts.")
        if len(self.cells) < len(crossing):
            self._lines = [tuple(line[place] for place in self.cells) for line in self._lines]
        self.places = dict(zip(names, range(len(self._lines)), strict=False))
        self.names = [name for name in names if name and name in self.places and not self._is_total(name)]

    def holds_numbers(self, name: str) -> bool:
        """A column of cell types is no gene."""
        return not self._is_text(self._lines[self.places[name]])

    def numbers(self, names: Sequence[str]) -> np.ndarray:
        found = np.empty((len(names), len(self.cells)))
        for row, name in zip(found, names, strict=True):
            line = self._lines[self.places[name]][: len(self.cells)]
            try:
                row[:] = [self._values[cell] for cell in line]
            except KeyError as error:
                cause = "may have either decimal mark" if error.args[0] not in self._words else "is no number"
                raise self._error(
                    name, line.index(error.args[0]), f"{cause}. Correct or empty the cell"
                ) from None
        return found

    def counts(self, names: Sequence[str]) -> np.ndarray:
        found = self.numbers(names)
        for name, row in zip(names, found, strict=True):
            if (bad := are_no_counts(row)).any():
                raise self._error(
                    name,
                    int(bad.argmax()),
                    "is no count. Give raw counts, not normalised ones. If this is no gene, name it in "
                    "`per_cell`",
                )
        return found

    @cached_property
    def _values(self) -> dict[Cell, float]:
        """Of 1,250, the decimal mark that other numbers show decides, or else that it is a count."""
        marks, values = marks_shown(self._numerals.values()), {}
        for cell, numeral in self._numerals.items():
            meanings = list(numeral.values.values())[:1]
            if numeral.is_ambiguous:
                meanings = [
                    x for mark, x in numeral.values.items() if mark in marks or (not marks and x % 1 == 0)
                ]
            if len(meanings) == 1:
                values[cell] = meanings[0]
        return values

    def _is_text(self, line: Sequence[Cell]) -> bool:
        """In a line mostly of numbers, a word is a mistake."""
        if not any(self._numerals[cell].is_number for cell in line):
            return True
        return not self._words.isdisjoint(line) and 2 * sum(cell in self._words for cell in line) > len(line)

    def _is_total(self, name: str) -> bool:
        if found := names_a_total(name):
            warn(f"{self._grid.source}: {name!r} is left out, as a total. If it is none, rename it.")
        return found

    def _error(self, name: str, position: int, cause: str) -> DataError:
        line, cell = self.places[name], self.cells[position]
        row, column = (line, cell) if self._in_rows else (cell, line)
        grid = self._grid
        text = str(grid.rows[row].cell(column))[:40]
        place = f"row {grid.rows[row].number}, column {grid.names[column]!r}"
        return DataError(f"{grid.source}, {place}: {text!r} {cause}.")


def _layered(*layers: str) -> re.Pattern[str]:
    """Names like Gatm_spliced and spliced.Gatm."""
    layer = "(?i:" + "|".join(map(re.escape, layers)) + ")"
    return re.compile(rf"(.+)[_.:/| -]{layer}|{layer}[_.:/| -](.+)")


def _by_gene(names: Sequence[str], layer: str | None, source: str) -> list[tuple[str, str]]:
    """Each gene with the name of its line in this layer."""
    if layer is None:
        return [(name, name) for name in names]
    matches = filter(None, map(_layered(layer).fullmatch, names))
    if not (pairs := [(match[1] or match[2], match[0]) for match in matches]):
        raise DataError(
            f"{source} has no names like 'Gene_{layer}'. For a table without layers, give `species` as one "
            "name."
        )
    return pairs


def _refuse_tally(names: Sequence[str], request: Request, source: str) -> None:
    for name in names:
        if names_a_tally(name) and name not in (request.genes or ()):
            raise DataError(
                f"{source}: {name!r} looks like numbers of cells. If the table is a histogram, give that "
                "name as `weights`. If it is not, list the name in `per_cell`."
            )


def _warn_of_dates(genes: Sequence[str], source: str) -> None:
    for gene in genes:
        if gene[0].isdigit() and (_MONTH_AND_DAY.fullmatch(gene) or (not gene.isdigit() and read_date(gene))):
            warn(f"{source}: a spreadsheet seems to have turned a gene's name into the date {gene!r}.")
            return
