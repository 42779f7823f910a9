"""What each SBML id means, at time 0 and during the run.

A formula is first read with each id `x` as the placeholder `#x`. Two tables then give the placeholders in the
network's own names: counts, free parameters, constants and time. One that is left over has no value.
"""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping

import libsbml
from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.formula import evaluate
from cmeframework.model.inlining import CycleError, inlined
from cmeframework.model.limits import within_limits
from cmeframework.model.sbml.mathml import MathReader
from cmeframework.model.sbml.report import AlreadyRefused, Report, describe
from cmeframework.model.tree import (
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


def placeholder(name: str) -> Expr:
    return symbol(f"#{name}")


def references(reaction: libsbml.Reaction) -> list[libsbml.SpeciesReference]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


def unused_name(wanted: str, taken: Collection[str]) -> str:
    while wanted in taken:
        wanted += "_"
    return wanted


class Formulas:
    """All formulas that define ids, with placeholders, and the values that attributes give."""

    def __init__(self, model: libsbml.Model, report: Report) -> None:
        self.model, self.report = model, report
        self._math = MathReader(model)
        self._math.check_function_sizes()
        self.scope = {element.getId(): placeholder(element.getId()) for element in self._valued_elements()}
        self.refused: set[str] = set()
        self.local_values: dict[str, float] = {}
        self.event_targets = {
            assignment.getVariable()
            for event in model.getListOfEvents()
            for assignment in event.getListOfEventAssignments()
        }
        self.rules: dict[str, Expr] = {}
        self.assignments: dict[str, Expr] = {}
        self.laws: dict[str, Expr] = {}
        for rule in model.getListOfRules():
            self._read_rule(rule)
        for assignment in model.getListOfInitialAssignments():
            self._define(self.assignments, assignment.getSymbol(), assignment)
        for reaction in model.getListOfReactions():
            self.refused.add(reaction.getId())
            with report.about(describe(reaction)):
                self.laws[reaction.getId()] = self._law(reaction)
                self.refused.remove(reaction.getId())

    def read(self, node: libsbml.ASTNode | None) -> Expr:
        return self._math.tree(node, self.scope)

    def _valued_elements(self) -> Iterator[libsbml.SBase]:
        yield from self.model.getListOfCompartments()
        yield from self.model.getListOfSpecies()
        yield from self.model.getListOfParameters()
        for reaction in self.model.getListOfReactions():
            yield reaction
            if self.model.getLevel() == 3:
                yield from (reference for reference in references(reaction) if reference.isSetId())

    def _read_rule(self, rule: libsbml.Rule) -> None:
        if rule.isAlgebraic():
            formula = libsbml.formulaToL3String(rule.getMath()) if rule.isSetMath() else ""
            self.report.refuse(
                f"{describe(rule)}: 0 = {formula[:80]} is an implicit equation. Solve it for its unknown "
                "and write an assignment rule."
            )
        elif rule.isRate():
            self.refused.add(rule.getVariable())
            self.report.refuse(
                f"rate rule for {rule.getVariable()!r} (line {rule.getLine()}): it changes a value "
                "continuously. Write it as reactions, or as an assignment rule of time."
            )
        else:
            self._define(self.rules, rule.getVariable(), rule)

    def _define(self, table: dict[str, Expr], target: str, element: libsbml.SBase) -> None:
        subject = describe(element, target)
        if not element.isSetMath() and (element.getLevel(), element.getVersion()) >= (3, 2):
            self.report.warn(f"{subject} has no math, and so no effect.")
            return
        with self.report.about(subject):
            if target not in self.scope:
                raise ModelError("its target is not defined. Define it.")
            table[target] = self.read(element.getMath())
        if target not in table:
            self.refused.add(target)

    def _law(self, reaction: libsbml.Reaction) -> Expr:
        law = reaction.getKineticLaw()
        if law is None:
            raise ModelError("it has no kinetic law. Give it one.")
        local = {}
        for parameter in map(law.getParameter, range(law.getNumParameters())):
            name = unused_name(
                f"{reaction.getId()}_{parameter.getId()}", ChainMap(self.scope, self.local_values)
            )
            if not parameter.isSetValue():
                local[parameter.getId()] = placeholder(parameter.getId() + f" (local to {reaction.getId()})")
            elif math.isfinite(parameter.getValue()):
                self.local_values[name] = parameter.getValue()
                local[parameter.getId()] = symbol(name)
            else:
                local[parameter.getId()] = number(parameter.getValue())
        return self._math.tree(law.getMath(), ChainMap(local, self.scope))


class Symbols:
    """The two tables, for a given Ω and given initial counts in place of the file's.

    The parameters in `frozen` enter as numbers.

    Attributes
    ----------
    parameters
        The values of the free parameters.
    derived
        Parameters and sizes that an initial assignment computes from free parameters.
    """

    def __init__(
        self, formulas: Formulas, omega: float, counts: Mapping[str, float], frozen: Collection[str] = ()
    ) -> None:
        self.formulas, self.omega, self._model = formulas, number(omega), formulas.model
        self.parameters = dict(self._attribute_values()) | formulas.local_values
        self._frozen = {name: number(self.parameters.pop(name)) for name in frozen if name in self.parameters}
        self._initial = self._at_start(self._initial_table(counts), frozen)
        self.derived: dict[str, Expr] = {}
        self._running = self._inlined(self._running_table(), self._frozen)
        self.start_values = self.parameters | {x: self.value(formula) for x, formula in self.derived.items()}

    def running(self, expr: Expr) -> Expr:
        """A formula with placeholders, in the network's names."""
        return self._complete(substitute(expr, ChainMap(self._running, self._frozen)))

    def initial(self, expr: Expr) -> Expr:
        """The value of a formula with placeholders at time 0, in the free parameters."""
        return self._complete(substitute(expr, ChainMap(self._initial, self._frozen, {TIME_KEY: ZERO})))

    def value(self, initial: Expr) -> float:
        return float(evaluate(initial, self.parameters))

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
            given = name in self.formulas.rules or name in self.formulas.assignments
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
    return compartment.getLevel() > 1 and compartment.getSpatialDimensionsAsDouble() == 0


def _size(compartment: libsbml.Compartment) -> Expr:
    return number(compartment.getSize()) if compartment.isSetSize() else ONE


def lacks_size(compartment: libsbml.Compartment, formulas: Formulas) -> bool:
    given = compartment.getId() in formulas.rules or compartment.getId() in formulas.assignments
    return not (given or compartment.isSetSize() or compartment.getLevel() == 1 or _is_a_point(compartment))
