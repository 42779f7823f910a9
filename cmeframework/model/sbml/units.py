"""The number of molecules in one unit of substance."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import libsbml

from cmeframework.errors import ModelError
from cmeframework.model.sbml.options import Options
from cmeframework.model.sbml.report import Report

AVOGADRO = 6.02214076e23
_MOLECULES = {"mole": AVOGADRO, "avogadro": 6.02214179e23, "item": 1.0, "dimensionless": 1.0}


class _Unit(NamedTuple):
    name: str  # empty if the file declares none
    molecules: float  # NaN if it is no number of things


def molecules_per_unit(
    model: libsbml.Model, changing: Sequence[libsbml.Species], options: Options, report: Report
) -> float:
    """Ω at the compartment sizes as written. Declared units count only when asked for."""
    if options.system_size is not None:
        return options.system_size
    units = {species.getId(): _unit(model, species.getSubstanceUnits()) for species in changing}
    if options.moles:
        extent = _unit(model, model.getExtentUnits())
        return _common_size(units, extent if extent.name or model.getLevel() < 3 else None)
    if doubtful := {name: unit for name, unit in units.items() if unit.name and unit.molecules != 1}:
        report.warn(
            f"species {', '.join(list(doubtful)[:8])}{', ...' if len(doubtful) > 8 else ''} declare the unit "
            f"{next(iter(doubtful.values())).name!r}, but their amounts are read as numbers of molecules. If "
            "they are not, pass moles=True or system_size=."
        )
    return 1.0


def _common_size(units: dict[str, _Unit], extent: _Unit | None) -> float:
    users = {f"species {name!r}": unit for name, unit in units.items()}
    if extent is not None:
        users["the reactions' extent"] = extent
    first_user, first = next(iter(users.items()), ("", _Unit("", AVOGADRO)))
    for user, unit in users.items():
        if not 0 < unit.molecules < math.inf:
            raise ModelError(
                f"{user} has the unit {unit.name!r}, which is no multiple of the mole. Pass system_size=."
            )
        if not math.isclose(unit.molecules, first.molecules, rel_tol=1e-9):
            raise ModelError(
                f"moles=True needs one unit, but {first_user} is in {first.name or 'mole'!r} and {user} in "
                f"{unit.name or 'mole'!r}. Convert them to one unit, or pass system_size=."
            )
    return first.molecules


def _unit(model: libsbml.Model, name: str) -> _Unit:
    """The unit of that name, or else the model's unit of substance."""
    name = name or model.getSubstanceUnits()
    definition = model.getUnitDefinition(name or ("substance" if model.getLevel() < 3 else ""))
    if definition is None:
        return _Unit(name, _MOLECULES.get(name, math.nan) if name not in ("", "substance") else AVOGADRO)
    molecules, kinds = 1.0, []
    for unit in definition.getListOfUnits():
        kinds.append(libsbml.UnitKind_toString(unit.getKind()))
        size = _MOLECULES.get(kinds[-1], math.nan) * unit.getMultiplier() * float(f"1e{unit.getScale()}")
        molecules *= size if unit.getExponentAsDouble() == 1 or size == 1 else math.nan
    return _Unit(f"{definition.getName() or definition.getId()} ({' '.join(kinds)})", molecules)
