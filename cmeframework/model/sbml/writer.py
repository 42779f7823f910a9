"""A network as SBML Level 3 Version 2.

The XML is written directly, because libsbml rounds numbers to 15 digits.
"""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element, indent, tostring

import numpy as np
import sympy
from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.definition import unused_name
from cmeframework.model.diagnostics import guarded, starved_species
from cmeframework.model.events import Event
from cmeframework.model.formula.functions import CONDITIONS
from cmeframework.model.formula.printer import fraction, is_negated, number_text
from cmeframework.model.formula.tree import (
    ONE,
    TIME,
    ZERO,
    Call,
    as_float,
    is_call,
    names,
    symbol,
    truth,
)
from cmeframework.model.reaction import Reaction

if TYPE_CHECKING:
    from cmeframework.model.network import ReactionNetwork

_SBML = "http://www.sbml.org/sbml/level3/version2/core"
_MATHML = "http://www.w3.org/1998/Math/MathML"
_TIME_URL = "http://www.sbml.org/sbml/symbols/time"
_ID = re.compile(r"[A-Za-z_][A-Za-z0-9_]*")
_OPERATORS = {
    **{"le": "leq", "ge": "geq", "ne": "neq", "pow": "power", "ceil": "ceiling", "log10": "log"},
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
}


def sbml_text(network: ReactionNetwork) -> str:
    root = Element("sbml", xmlns=_SBML, level="3", version="2")
    root.append(_Writer(network).model())
    for clock in root.iter("csymbol"):  # libsbml takes its text for an id, if there is one
        clock.text = unused_name("time", network.definition.kinds)
    indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{tostring(root, encoding="unicode")}\n'


def _element(tag: str, *children: Element | None, **attributes: str | float | bool | None) -> Element:
    def text(value: str | float | bool) -> str:
        if isinstance(value, str):
            return "".join(character if character.isprintable() else " " for character in value)
        return str(value).lower() if isinstance(value, bool) else number_text(float(value))

    element = Element(tag, {key: text(value) for key, value in attributes.items() if value is not None})
    element.extend(child for child in children if child is not None)
    return element


def _list(tag: str, children: list[Element]) -> Element | None:
    return _element(f"listOf{tag}", *children) if children else None


class _Writer:
    def __init__(self, network: ReactionNetwork) -> None:
        self.network, self.definition = network, network.definition
        self.kinds = self.definition.kinds
        if illegal := [name for name in self.kinds if not _ID.fullmatch(name)]:
            raise ModelError(
                f"SBML ids are ASCII letters, digits and underscores. Rename {', '.join(illegal)}."
            )
        self.ids = set(self.kinds)
        self.compartment = self.new_id("cell", "cell")
        self.targets = {name for event in network.events for name in event.assignments}
        listed = {name for x in network.reactions for name in (*x.reactants, *x.products)}
        derived = self.definition.derived
        self.boundary = dict.fromkeys(
            [*self.definition.constants, *(x for x in derived if x in listed and names(derived[x]))]
        )

    def new_id(self, wanted: str | None, fallback: str) -> str:
        chosen = unused_name(wanted if wanted and _ID.fullmatch(wanted) else fallback, self.ids)
        self.ids.add(chosen)
        return chosen

    def model(self) -> Element:
        definition, starved = self.definition, starved_species(self.network)
        assigned = {x: start for x, start in definition.starts.items() if not start.is_Number}
        # Assigned a plain number, a parameter would be read as free. The compartment's size is 1.
        unit = symbol(self.compartment)
        assigned |= {x: (f * unit or unit - 1) if f.is_Number else f for x, f in definition.derived.items()}
        others = [
            *definition.parameters,
            *(x for x in definition.derived if x not in self.boundary),
            *definition.observables,
        ]
        return _element(
            "model",
            _list(
                "Compartments",
                [_element("compartment", id=self.compartment, spatialDimensions=3, size=1, constant=True)],
            ),
            _list("Species", [self.species(name) for name in (*definition.starts, *self.boundary)]),
            _list("Parameters", [self.parameter(name) for name in others]),
            _list(
                "InitialAssignments",
                [_element("initialAssignment", _math(x), symbol=name) for name, x in assigned.items()],
            ),
            _list(
                "Rules",
                [
                    _element("assignmentRule", _math(x), variable=name)
                    for name, x in definition.observables.items()
                ],
            ),
            _list(
                "Reactions",
                [self.reaction(x, i, starved.get(i, [])) for i, x in enumerate(definition.reactions)],
            ),
            _list("Events", [self.event(event, index) for index, event in enumerate(definition.events)]),
            id=self.new_id(definition.name, "network") if definition.name else None,
            name=definition.name,
            substanceUnits="item",
            extentUnits="item",
        )

    def species(self, name: str) -> Element:
        start = self.definition.starts.get(name)
        return _element(
            "species",
            id=name,
            compartment=self.compartment,
            initialAmount=as_float(start)
            if start is not None and start.is_Number
            else self.definition.constants.get(name),
            hasOnlySubstanceUnits=True,
            boundaryCondition=name in self.boundary,
            constant=name in self.boundary and name not in self.targets,
        )

    def parameter(self, name: str) -> Element:
        varies = name in self.targets or name in self.definition.observables
        return _element("parameter", id=name, value=self.definition.parameters.get(name), constant=not varies)

    def reaction(self, reaction: Reaction, index: int, starved: list[str]) -> Element:
        law = guarded(reaction.full_law(self.kinds), reaction, starved)  # other tools do not guard
        listed = {name for name, n in (*reaction.reactants.items(), *reaction.products.items()) if n}
        modifiers = [
            x for x in sorted(names(law) - listed) if x in self.definition.starts or x in self.boundary
        ]
        sides = (
            [
                _element("speciesReference", species=name, stoichiometry=n, constant=True)
                for name, n in side.items()
                if n and (name in self.definition.starts or name in self.boundary)
            ]
            for side in (reaction.reactants, reaction.products)
        )
        identifier = self.new_id(reaction.name, f"reaction_{index + 1}")
        return _element(
            "reaction",
            *map(_list, ("Reactants", "Products"), sides),
            _list("Modifiers", [_element("modifierSpeciesReference", species=name) for name in modifiers]),
            _element("kineticLaw", _math(law)),
            id=identifier,
            name=None if reaction.name == identifier else reaction.name,
            reversible=False,
        )

    def event(self, event: Event, index: int) -> Element:
        assignments = [
            _element("eventAssignment", _math(x), variable=name) for name, x in event.assignments.items()
        ]
        trigger = _element("math", _condition(event.trigger), xmlns=_MATHML)
        return _element(
            "event",
            _element("trigger", trigger, initialValue=not event.at_start, persistent=True),
            _element("delay", _math(event.delay)) if event.delay != 0 else None,
            _list("EventAssignments", assignments),
            id=self.new_id(event.name, f"event_{index + 1}"),
            useValuesFromTriggerTime=event.delay == 0,
        )


def _math(expr: Expr) -> Element:
    return _element("math", _value(expr), xmlns=_MATHML)


def _apply(operator: str, *operands: Element) -> Element:
    return _element("apply", Element(operator), *operands)


def _leaf(tag: str, text: str) -> Element:
    leaf = Element(tag)
    leaf.text = text
    return leaf


def _value(expr: Expr) -> Element:
    if expr == TIME:
        return Element("csymbol", encoding="text", definitionURL=_TIME_URL)
    if expr.is_Symbol:
        return _leaf("ci", expr.name)
    if expr.is_Number and (expr.is_Integer or not expr.is_Rational):
        return _number(as_float(expr))
    if is_call(expr, *CONDITIONS):  # not every tool takes a condition for a number
        return _piecewise((ONE, expr, ZERO))
    if is_call(expr, "piecewise"):
        return _piecewise(expr.operands)
    if isinstance(expr, Call):
        return _apply(_OPERATORS.get(expr.name, expr.name), *map(_value, expr.operands))
    if expr.is_Add:
        return _apply("plus", *map(_value, expr.args))
    if expr.is_Pow and not expr.exp.is_negative:
        return _apply("power", *map(_value, expr.args))
    above, below = fraction(expr)
    if is_negated(expr):
        above.insert(0, -ONE)
    quotient = _apply("times", *map(_value, above)) if len(above) > 1 else _value(above[0])
    for divisor in below:
        quotient = _apply("divide", quotient, _value(divisor))
    return quotient


def _number(value: float) -> Element:
    if math.isnan(value):
        return Element("notanumber")
    if math.isinf(value):
        return Element("infinity") if value > 0 else _apply("minus", Element("infinity"))
    # In full, because readers round the mantissa and the power of an e-notation separately.
    return _leaf("cn", np.format_float_positional(value, trim="-"))


def _condition(expr: Expr) -> Element:
    expr = truth(expr)
    if expr.is_Number:
        return Element("true" if expr else "false")
    convert = _condition if expr.name in ("and", "or", "not") else _value
    return _apply(_OPERATORS.get(expr.name, expr.name), *map(convert, expr.operands))


def _piecewise(operands: tuple[Expr, ...]) -> Element:
    branches = zip(operands[:-1:2], operands[1::2], strict=True)
    pieces = [_element("piece", _value(value), _condition(condition)) for value, condition in branches]
    default = None if operands[-1] is sympy.nan else _element("otherwise", _value(operands[-1]))
    return _element("piecewise", *pieces, default)
