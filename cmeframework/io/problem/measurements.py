"""The data of a problem file: one table, several experiments, or many genes."""

from __future__ import annotations

from typing import Any

from cmeframework.errors import warn
from cmeframework.inference import Experiment, Snapshots
from cmeframework.inference.data.histograms import names_a_tally
from cmeframework.inference.data.repeats import repeated_readings
from cmeframework.io.genes import GeneCounts, read_genes
from cmeframework.io.problem.section import Kind, Section
from cmeframework.io.problem.solver import initial
from cmeframework.io.problem.table_files import TABLE_KEYS, read_table, with_examples

DATA_KEYS: tuple[str, ...] = (*TABLE_KEYS, "snapshots", "weights")
_EXPERIMENT_KEYS = ("name", "data", "initial", "parameters")
_GENE_OPTIONS: dict[str, Kind] = {
    "genes_in": str,
    "time": (float, str),
    "weights": str,
    "sheet": str,
    "encoding": str,
}


def data(file: Section, measured: list[str], settings: list[str]) -> Any:
    """The `measured` columns, with those of the noise's `settings` that have no value elsewhere."""
    if sum(key in file for key in ("data", "experiments", "genes")) > 1:
        raise file.error("give either `data` or [[experiments]], each with its own `data`, or [genes].")
    if "genes" in file:
        return _genes(file.table("genes", shorthand="file"), measured, settings)
    if "experiments" in file:
        return [_experiment(section, measured, settings) for section in file.tables("experiments")]
    return _measurements(file, measured + settings)


def conditions(section: Section) -> dict[str, Any]:
    """Values of parameters, or the names of those whose values they take."""
    return section.all((float, str))


def _experiment(section: Section, measured: list[str], settings: list[str]) -> Experiment:
    section.allow(_EXPERIMENT_KEYS, dict.fromkeys(DATA_KEYS, "in `data`, as in data = { file = ... }"))
    start, values, name = initial(section), conditions(section.table("parameters")), section.get("name", str)
    if isinstance(start, dict) and (formulas := [x for x in start if isinstance(start[x], str)]):
        raise section.error(
            f"the count of {formulas[0]} is a formula. Give that in the `initial` at the top of the file, "
            "and give the experiment its own values of the formula's parameters."
        )
    table = _measurements(section, measured + [setting for setting in settings if setting not in values])
    with section.blamed():
        return Experiment(table, start, values, name)


def _measurements(parent: Section, columns: list[str]) -> Any:
    if "data" not in parent:
        parent.require("data", str)
    section = parent.table("data", shorthand="file")
    section.allow(DATA_KEYS)
    weights = section.get("weights", str)
    if section.get("snapshots", bool, weights is not None):
        # A column of cell numbers stays, so that the likelihood can warn if it goes unused.
        frame = read_table(section, [*columns, *filter(None, [weights])], keep=names_a_tally)
        with section.blamed():
            return Snapshots(frame, weights=weights)
    if weights is not None:
        raise section.error("only snapshots have `weights`. Remove them, or set snapshots = true.")
    frame = read_table(section, columns)
    if not repeated_readings(frame):
        return frame
    if "snapshots" not in section:
        warn(
            f"{section.file('file')} has several readings at one time, which are taken as repeats on the "
            "same "
            "cell. If cells were followed over time, name the column that tells them apart 'trajectory'. If "
            "each row is another cell, set snapshots = true under [data]. To confirm the repeats, set it to "
            "false."
        )
    # A named trajectory spares the user a second warning, in the words of the Python interface.
    return frame if "trajectory" in frame else frame.assign(trajectory=1)


def _genes(section: Section, measured: list[str], settings: list[str]) -> GeneCounts:
    section.allow(["file", "layers", "names", "per_cell", *_GENE_OPTIONS])
    layers = section.table("layers").all(str)
    if set(layers) != set(measured) and (layers or len(measured) > 1):
        example = ", ".join(f'{column} = "..."' for column in measured)
        raise section.error(f"give the layer of each column of [noise], as in layers = {{ {example} }}.")
    path, names, options = section.file("file"), section.texts("names"), section.given(_GENE_OPTIONS)
    per_cell = [*settings, *(section.texts("per_cell") or ())]
    with with_examples("genes", path):
        return read_genes(path, layers or measured[0], genes=names, per_cell=per_cell, **options)
