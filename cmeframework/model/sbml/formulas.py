"""The formulas of a model as trees, with each id `x` still the placeholder `#x`."""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Iterator

import libsbml
from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.definition import unused_name
from cmeframework.model.formula.tree import number, symbol
from cmeframework.model.sbml.mathml import MathReader
from cmeframework.model.sbml.report import Report, describe


def placeholder(name: str) -> Expr:
    return symbol(f"#{name}")


def references(reaction: libsbml.Reaction) -> list[libsbml.SpeciesReference]:
    return [*reaction.getListOfReactants(), *reaction.getListOfProducts()]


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

    def defines(self, name: str) -> bool:
        """Whether a rule or an initial assignment overrides the attributes of an element."""
        return name in self.rules or name in self.assignments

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
