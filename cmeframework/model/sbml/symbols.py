"""What each SBML id means, at time 0 and during the run.

Two tables give the placeholders of `formulas` in the network's own names: counts, free parameters, constants
and time. A placeholder that is left over has no value.
"""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping

import libsbml
from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.formula import evaluate
from cmeframework.model.formula.inlining import CycleError, inlined
from cmeframework.model.formula.limits import within_limits
from cmeframework.model.formula.tree import (
    ONE,
    TIME_KEY,
    ZERO,
    as_float,
    has_time,
    inverse,
    names,
    number,
    substitute,
    symbol,
)
from cmeframework.model.sbml.formulas import Formulas, placeholder, references
from cmeframework.model.sbml.report import AlreadyRefused


class Symbols:
    """The two tables, for a given Ω and given initial counts in place of the file's.

    The parameters and initial amounts in `frozen` enter as numbers. At time 0 the name of another species
    stands for its initial count, so that what is derived from it follows when that is changed.

    Attributes
    ----------
    parameters
        The values of the free parameters.
    derived
        Parameters and sizes that an initial assignment computes from free parameters and initial counts.
    used_amounts
        The initial amounts that other values at time 0 are derived from.
    """

    def __init__(
        self, formulas: Formulas, omega: float, counts: Mapping[str, float], frozen: Collection[str] = ()
    ) -> None:
        self.formulas, self.omega, self._model = formulas, number(omega), formulas.model
        self.parameters = dict(self._attribute_values()) | formulas.local_values
        self._frozen = {name: number(self.parameters.pop(name)) for name in frozen if name in self.parameters}
        self.frozen = frozenset(frozen)
        table = self._initial_table(counts)
        written_out = self._at_start(table, frozen)
        self._amounts = {
            name: float(evaluate(start, self.parameters))
            for name in (x.getId() for x in self._model.getListOfSpecies())
            if name not in formulas.rules and name not in frozen
            if (start := written_out.get(f"#count of {name}")) is not None
            if names(start) <= self.parameters.keys()
        }
        self._initial = self._at_start(self._in_counts(table), frozen)
        self.derived: dict[str, Expr] = {}
        self._running = self._inlined(self._running_table(), self._frozen)
        self.start_values = self.parameters | {x: self.value(formula) for x, formula in self.derived.items()}
        starts = [*self.derived.values(), *(self._initial[f"#count of {name}"] for name in self._amounts)]
        self.used_amounts = {x: self._amounts[x] for f in starts for x in names(f) if x in self._amounts}

    def running(self, expr: Expr) -> Expr:
        """A formula with placeholders, in the network's names."""
        return self._complete(substitute(expr, ChainMap(self._running, self._frozen)))

    def initial(self, expr: Expr) -> Expr:
        """The value of a formula with placeholders at time 0, in free parameters and initial counts."""
        return self._complete(substitute(expr, ChainMap(self._initial, self._frozen, {TIME_KEY: ZERO})))

    def value(self, initial: Expr) -> float:
        return float(evaluate(initial, ChainMap(self.parameters, self._amounts)))

    def with_sources(self, used: Collection[str]) -> set[str]:
        """These names, and all that their values at time 0 are derived from."""
        starts = (self.derived.get(x, self._initial.get(f"#count of {x}", ZERO)) for x in used)
        sources = {name for start in starts for name in names(start)}
        return {*used, *(self.with_sources(sources) if sources else ())}

    def varies(self, running: Expr) -> bool:
        """Whether a formula in the network's names can change during the run."""
        fixed = ChainMap(self.parameters, self.derived)
        return has_time(running) or any(
            x in self.formulas.event_targets or x not in fixed for x in names(running)
        )

    def count_per_symbol(self, species: libsbml.Species) -> Expr:
        """What turns the value of a species' id into its count, with placeholders."""
        compartment = self._model.getCompartment(species.getCompartment())
        is_amount = compartment is None or species.getHasOnlySubstanceUnits() or _is_a_point(compartment)
        return self.omega if is_amount else self.omega * placeholder(compartment.getId())

    def count(self, species: libsbml.Species) -> Expr:
        """The count of a species, with placeholders."""
        return placeholder(f"count of {species.getId()}")

    def has_start(self, species: str) -> bool:
        return f"#count of {species}" in self._initial

    def _complete(self, expr: Expr) -> Expr:
        missing = sorted(name[1:].removeprefix("count of ") for name in names(expr) if name.startswith("#"))
        if self.formulas.refused.intersection(missing):
            raise AlreadyRefused
        if missing:
            raise ModelError(
                f"it needs {', '.join(map(repr, missing))}, for which the file gives no value. Set one."
            )
        return within_limits(expr)

    def _inlined(self, table: dict[str, Expr], values: Mapping[str, Expr]) -> dict[str, Expr]:
        """The table written out. Entries in a cycle are refused and left out."""
        refused = self.formulas.refused
        while True:
            try:
                return inlined(
                    {f"#{name}": substitute(x, values) for name, x in table.items() if name not in refused}
                )
            except CycleError as error:
                self.formulas.report.refuse(str(error).replace("#", ""))
                refused.update(name[1:] for name in error.cycle)

    def _at_start(self, table: dict[str, Expr], frozen: Collection[str]) -> dict[str, Expr]:
        """The initial table written out. A parameter that is assigned a plain number becomes a free one."""
        for name, assigned in self.formulas.assignments.items():
            is_plain = assigned.is_Number and math.isfinite(as_float(assigned))
            if is_plain and name not in frozen and self._model.getParameter(name) is not None:
                self.parameters[name], table[name] = as_float(assigned), symbol(name)
        return self._inlined(table, {**self._frozen, TIME_KEY: ZERO})

    def _attribute_values(self) -> Iterator[tuple[str, float]]:
        for parameter in self._model.getListOfParameters():
            name = parameter.getId()
            given = self.formulas.defines(name)
            if not given and parameter.isSetValue() and math.isfinite(parameter.getValue()):
                yield name, parameter.getValue()

    def _initial_table(self, counts: Mapping[str, float]) -> dict[str, Expr]:
        table = {x.getId(): _size(x) for x in self._model.getListOfCompartments()}
        for parameter in self._model.getListOfParameters():
            name = parameter.getId()
            if parameter.isSetValue() and not math.isnan(parameter.getValue()):
                table[name] = (
                    symbol(name) if math.isfinite(parameter.getValue()) else number(parameter.getValue())
                )
        for reaction in self._model.getListOfReactions():
            named = (
                x for x in references(reaction) if x.getId() in self.formulas.scope and x.getLevel() == 3
            )
            table |= {
                x.getId(): number(x.getStoichiometry()) if x.isSetStoichiometry() else ONE for x in named
            }
        table |= self.formulas.laws | self.formulas.assignments | self.formulas.rules
        for species in self._model.getListOfSpecies():
            name, factor = species.getId(), self.count_per_symbol(species)
            if name in counts:
                count = number(counts[name])
            elif name in table:
                table[f"count of {name}"] = placeholder(name) * factor
                continue
            elif species.isSetInitialAmount():
                count = self.omega * number(species.getInitialAmount())
            elif species.isSetInitialConcentration():
                count = (
                    self.omega
                    * number(species.getInitialConcentration())
                    * placeholder(species.getCompartment())
                )
            else:
                continue
            table |= {f"count of {name}": count, name: count * inverse(factor)}
        return table

    def _in_counts(self, table: dict[str, Expr]) -> dict[str, Expr]:
        """The initial table, with the value of each species' id given by its name in the network."""
        table = dict(table)
        for species in self._model.getListOfSpecies():
            if (name := species.getId()) in self._amounts:
                table[f"count of {name}"] = substitute(table[f"count of {name}"], {f"#{name}": table[name]})
                table[name] = symbol(name) * inverse(self.count_per_symbol(species))
        return table

    def _running_table(self) -> dict[str, Expr]:
        table = self.formulas.laws | self.formulas.rules
        for species in self._model.getListOfSpecies():
            name, factor = species.getId(), self.count_per_symbol(species)
            table[f"count of {name}"] = placeholder(name) * factor if name in table else symbol(name)
            table.setdefault(name, symbol(name) * inverse(factor))
        assigned = {x for x in self.formulas.assignments if self._model.getParameter(x) is not None}
        for name in self.formulas.scope:
            start = self._initial.get(f"#{name}")
            if name in table or start is None:
                continue
            if name in self.parameters or any(x.startswith("#") for x in names(start)):
                table[name] = start
            elif names(start) or name in assigned:
                self.derived[name], table[name] = start, symbol(name)
            else:
                table[name] = start
        return table


def _is_a_point(compartment: libsbml.Compartment) -> bool:
    """Level 2 alone takes the id of a species in a compartment of no dimensions for its amount."""
    return compartment.getLevel() == 2 and compartment.getSpatialDimensionsAsDouble() == 0


def _size(compartment: libsbml.Compartment) -> Expr:
    return number(compartment.getSize()) if compartment.isSetSize() else ONE


def lacks_size(compartment: libsbml.Compartment, formulas: Formulas) -> bool:
    given = compartment.isSetSize() or formulas.defines(compartment.getId())
    return not (given or compartment.getLevel() == 1 or _is_a_point(compartment))
