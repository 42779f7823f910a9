"""The network of a problem file: an SBML model, and what SBML has no word for."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

import pandas as pd

from cmeframework.io.problem.section import Kind, Section
from cmeframework.io.problem.solver import initial
from cmeframework.io.problem.table_files import CLOCK_KEYS, TABLE_KEYS, data_clock, model_times, read_table
from cmeframework.model import Burst, ReactionNetwork, formula
from cmeframework.spaces import ParameterSpace
from cmeframework.spelling import headers_for

SBML_KEYS: dict[str, Kind] = {
    "system_size": float,
    "moles": bool,
    "volume": float,
    "round_counts": bool,
    "initial_counts": dict,
    "fixed_species": (str, list),
    "stochastic_mass_action": bool,
    "member": str,
}
ADDITIONS: tuple[str, ...] = ("counters", "bursts", "tables", "variation", "observables")


def network(file: Section, priors: ParameterSpace | None) -> tuple[ReactionNetwork, dict[str, float]]:
    """The SBML model with the file's additions and values; and the values that were taken from priors."""
    switches = file.table("sbml")
    switches.texts("fixed_species")
    model = ReactionNetwork.from_sbml(file.file("model"), **switches.given(SBML_KEYS))
    values = file.table("parameters").all(float)
    needed = _words([file.entries.get(key) for key in ("initial", *ADDITIONS)])
    usable = needed | _words([file.entries.get(key) for key in ("noise", "derived", "experiments")])
    new = {name: value for name, value in values.items() if name in usable and not _has(model, name)}
    medians = {
        prior.name: float(prior.quantile([0.5])[0])
        for prior in (priors.priors if priors else ())
        if prior.name in needed and prior.name not in values and not _has(model, prior.name)
    }
    with file.table("parameters").blamed():
        model = model.with_new_parameters(**new, **medians).with_parameters(**values)
    return _with_additions(file, model), medians


def derived(section: Section, model: ReactionNetwork, priors: ParameterSpace | None) -> dict[str, str]:
    """The formulas of [derived], checked now and not after a long fit."""
    formulas = section.all(str)
    inferred = [name for name in (priors.names if priors and formulas else ()) if not _has(model, name)]
    model = model.with_new_parameters(**dict.fromkeys(inferred, 1.0)) if inferred else model
    for name, text in formulas.items():
        with section.blamed():
            tree = model.formula(text)
        if formula.has_time(tree) or not formula.names(tree) <= model.parameters.keys():
            raise section.error(f"{name} must be a formula of parameters alone, not {text!r}.")
    return formulas


def _with_additions(file: Section, model: ReactionNetwork) -> ReactionNetwork:
    start, counters = initial(file), file.table("counters")
    counts = {x: start[x] for x in start if isinstance(start[x], str)} if isinstance(start, dict) else {}
    additions = (
        ("initial", ReactionNetwork.with_initial_counts, counts),
        ("counters", ReactionNetwork.with_counters, {name: counters.texts(name) for name in counters}),
        ("variation", ReactionNetwork.with_variation, file.table("variation").all((float, str))),
        ("observables", ReactionNetwork.with_observables, file.table("observables").all(str)),
    )
    for reaction in file.table("bursts"):
        model = _with_burst(model, reaction, file.table("bursts").table(reaction))
    for name in file.table("tables"):
        model = _with_table(model, name, file.table("tables").table(name, shorthand="file"), file)
    for key, add, entries in additions:
        if entries:
            with file.table(key).blamed():
                model = add(model, **entries)
    return model


def _with_burst(model: ReactionNetwork, reaction: str, section: Section) -> ReactionNetwork:
    section.allow(["species", "mean", "law"])
    species, mean, law = (
        section.require("species", str),
        section.require("mean", (float, str)),
        section.given({"law": str}),
    )
    with section.blamed():
        return model.with_burst(reaction, Burst(species, mean, **law))


def _with_table(model: ReactionNetwork, name: str, section: Section, file: Section) -> ReactionNetwork:
    """From the column of that name in a file, or from the lists `times` and `values`."""
    section.allow(["interpolation", *(TABLE_KEYS if "file" in section else ("times", "values"))])
    between = section.get("interpolation", str, "steps")
    if "file" in section:
        clock = Section(
            section.path, {**data_clock(file).given(CLOCK_KEYS), **section.entries}, section.place
        )
        frame = read_table(clock, [name]).set_index("time")
        table = frame[headers_for(name, frame.columns)[0]].dropna()
    else:
        times, values = model_times(section, "times", data_clock(file)), section.require("values", list)
        if len(times) != len(values):
            raise section.error(f"it has {len(times)} times but {len(values)} values.")
        table = pd.Series(values, times, dtype=object)
    with section.blamed():
        return model.with_table(name, table, between)


def _has(model: ReactionNetwork, name: str) -> bool:
    return name in model.definition.kinds


def _words(value: object) -> set[str]:
    """All that may be a name in the texts within a value. A new parameter that none mentions is a slip."""
    return {word for text in _texts(value) for word in re.findall(r"\w+", text)}


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _texts(item)
