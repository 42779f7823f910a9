"""Small SBML files for tests, written as text so that they can also be wrong."""

import warnings

import libsbml
import pytest

from cmeframework import CMEWarning, ModelError, ReactionNetwork

MATHML = "http://www.w3.org/1998/Math/MathML"
COMP = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
NAMESPACES = {
    (2, 4): "http://www.sbml.org/sbml/level2/version4",
    (3, 1): "http://www.sbml.org/sbml/level3/version1/core",
    (3, 2): "http://www.sbml.org/sbml/level3/version2/core",
}
LISTS = {
    "functionDefinition": "FunctionDefinitions",
    "unitDefinition": "UnitDefinitions",
    "compartment": "Compartments",
    "species": "Species",
    "parameter": "Parameters",
    "initialAssignment": "InitialAssignments",
    "assignmentRule": "Rules",
    "rateRule": "Rules",
    "algebraicRule": "Rules",
    "constraint": "Constraints",
    "reaction": "Reactions",
    "event": "Events",
}


def tag(name, /, *children, **attributes):
    def text(value):
        return str(value).lower() if isinstance(value, bool) else value

    given = "".join(f' {key}="{text(value)}"' for key, value in attributes.items() if value is not None)
    return f"<{name}{given} >{''.join(children)}</{name}>"


def listing(name, children):
    return tag(f"listOf{name}", *children) if children else ""


def math(formula):
    """MathML from libsbml's text syntax, or from the MathML inside <math>."""
    if formula.startswith("<"):
        return tag("math", formula, xmlns=MATHML)
    node = libsbml.parseL3Formula(formula)
    assert node is not None, libsbml.getLastParseL3Error()
    return " ".join(libsbml.writeMathMLToString(node).split("\n")[1:])


def compartment(name="cell", size=1, **attributes):
    return tag("compartment", **{"id": name, "size": size, "constant": True, **attributes})


def species(name, /, amount=None, **attributes):
    defaults = {"compartment": "cell", "hasOnlySubstanceUnits": True, "boundaryCondition": False}
    return tag("species", id=name, initialAmount=amount, **{**defaults, "constant": False, **attributes})


def parameter(name, value=None, constant=True):
    return tag("parameter", id=name, value=value, constant=constant)


def function(name, formula, annotation=""):
    return tag("functionDefinition", annotation, math(formula), id=name)


def assignment(target, formula):
    return tag("initialAssignment", math(formula), symbol=target)


def rule(target, formula, kind="assignmentRule"):
    return tag(kind, math(formula), variable=target)


def unit(name, kind, scale=0, multiplier=1):
    entry = tag("unit", kind=kind, exponent=1, scale=scale, multiplier=multiplier)
    return tag("unitDefinition", listing("Units", [entry]), id=name)


def reference(name, stoichiometry=1, **attributes):
    return tag(
        "speciesReference", species=name, stoichiometry=stoichiometry, **{"constant": True, **attributes}
    )


def reaction(name, reactants, products, law, *, local=None, modifiers="", level=3, **attributes):
    """Each side is a string of species, one for each molecule, or a list of references."""

    def side(entries):
        if not isinstance(entries, str):
            return entries
        return [reference(x, constant=True if level == 3 else None) for x in entries.split()]

    kind = "LocalParameter" if level == 3 else "Parameter"
    values = [tag(kind[0].lower() + kind[1:], id=x, value=value) for x, value in (local or {}).items()]
    return tag(
        "reaction",
        listing("Reactants", side(reactants)),
        listing("Products", side(products)),
        listing("Modifiers", [tag("modifierSpeciesReference", species=x) for x in modifiers.split()]),
        tag("kineticLaw", math(law), listing(f"{kind}s", values)) if law else "",
        **{"id": name, "reversible": False, **attributes},
    )


def event(name, trigger, *, delay=None, initial_value=True, persistent=True, early_values=True, **values):
    return tag(
        "event",
        tag("trigger", math(trigger), initialValue=initial_value, persistent=persistent),
        tag("delay", math(delay)) if delay else "",
        listing("EventAssignments", [tag("eventAssignment", math(v), variable=x) for x, v in values.items()]),
        id=name,
        useValuesFromTriggerTime=early_values,
    )


def model(*elements, element="model", extra="", **attributes):
    """A model with a compartment `cell` of size 1, unless the elements hold a compartment."""
    groups = {title: [] for title in LISTS.values()}
    for entry in elements:
        groups[LISTS[entry[1:].split()[0]]].append(f"\n{entry}")
    groups["Compartments"] = groups["Compartments"] or [compartment()]
    lists = (listing(title, entries) for title, entries in groups.items())
    return tag(element, *lists, extra, **{"id": "m", **attributes})


def document(content, level=(3, 2), packages=""):
    root = f'<sbml xmlns="{NAMESPACES[level]}" level="{level[0]}" version="{level[1]}" {packages}>'
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{root}\n{content}\n</sbml>\n'


def sbml(*elements, level=(3, 2), packages="", **attributes):
    return document(model(*elements, **attributes), level, packages)


def decay(law="k * A", *elements, **attributes):
    """A -> 0 from 10 molecules, with k = 0.5."""
    return sbml(species("A", 10), parameter("k", 0.5), reaction("r", "A", "", law), *elements, **attributes)


def load(source, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CMEWarning)
        return ReactionNetwork.from_sbml(source, **options)


def refusal(source, **options):
    with pytest.raises(ModelError) as caught:
        load(source, **options)
    assert "Cannot import the SBML text" not in str(caught.value)[1:]
    return str(caught.value)


def rates(network, *counts, time=0.0):
    return network.propensity_values([counts], time)[0].tolist()
