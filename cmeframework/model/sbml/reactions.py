"""SBML reactions as channels with whole-number changes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Container, Iterator, Mapping
from typing import NamedTuple

import libsbml
import sympy
from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.counts import is_count
from cmeframework.model.formula import evaluate
from cmeframework.model.formula.tree import ONE, inverse, names, number, symbol
from cmeframework.model.reaction import Reaction, equation_text, falling_factors
from cmeframework.model.sbml.formulas import placeholder
from cmeframework.model.sbml.report import Report, describe
from cmeframework.model.sbml.symbols import Symbols


class Stoichiometry(NamedTuple):
    """Both sides of a reaction, each with all its species, and the names whose values went into them."""

    reactants: dict[str, int]
    products: dict[str, int]
    used: frozenset[str]

    @property
    def change(self) -> dict[str, int]:
        steps = {name: self.products[name] - taken for name, taken in self.reactants.items()}
        return {name: step for name, step in steps.items() if step}

    def of(self, species: Container[str]) -> Stoichiometry:
        """The entries of some species alone."""
        reactants, products = ({x: n for x, n in side.items() if x in species} for side in self[:2])
        return Stoichiometry(reactants, products, self.used)


def stoichiometry(reaction: libsbml.Reaction, symbols: Symbols, reacting: Collection[str]) -> Stoichiometry:
    """The sides of a reaction. Of the species not in `reacting`, fractional entries are left out."""
    model = symbols.formulas.model
    sides: list[dict[str, float]] = [defaultdict(float), defaultdict(float)]
    used: frozenset[str] = frozenset()
    for side, entries in zip(
        sides, (reaction.getListOfReactants(), reaction.getListOfProducts()), strict=True
    ):
        for reference in entries:
            name = reference.getSpecies()
            if name not in symbols.formulas.scope:
                raise ModelError(f"its species {name!r} is not defined. Define it.")
            size = _entry(reference, reaction, symbols)
            if name in reacting and (factor := _conversion_factor(model, name)):
                size *= placeholder(factor)
            size = symbols.running(size)
            if not symbols.varies(size):
                side[name] += float(evaluate(size, symbols.start_values))
                used |= names(size) if name in reacting else frozenset()
            elif name in reacting:
                raise ModelError(
                    f"its change of {name!r} depends on the state or on time. Make it a constant."
                )
    reactants, products = {}, {}
    for name in {**sides[0], **sides[1]}:
        taken, made = sides[0][name], sides[1][name]
        if is_count([taken, made]).all():
            reactants[name], products[name] = round(taken), round(made)
        elif name in reacting:
            step = _whole_change(name, made, taken)
            reactants[name], products[name] = max(-step, 0), max(step, 0)
    return Stoichiometry(reactants, products, used)


def _whole_change(species: str, made: float, taken: float) -> int:
    change = made - taken
    if not is_count(abs(change), scale=min(1.0, max(abs(made), abs(taken)))):
        raise ModelError(
            f"it changes {species!r} by {change:.15g}, which is not a whole number. Scale its "
            "stoichiometry or conversion factor to whole molecules."
        )
    return round(change)


def _conversion_factor(model: libsbml.Model, species: str) -> str:
    """The id of the conversion factor that applies to a species, if there is one."""
    return model.getSpecies(species).getConversionFactor() or model.getConversionFactor()


def _entry(reference: libsbml.SpeciesReference, reaction: libsbml.Reaction, symbols: Symbols) -> Expr:
    formulas = symbols.formulas
    if reference.isSetStoichiometryMath():
        return formulas.read(reference.getStoichiometryMath().getMath())
    if reference.getLevel() < 3:
        return number(reference.getStoichiometry()) * inverse(number(reference.getDenominator()))
    name = reference.getId()
    if not (reference.isSetStoichiometry() or formulas.defines(name)):
        formulas.report.warn(
            f"{describe(reaction)} gives no stoichiometry for {reference.getSpecies()!r}; 1 is used."
        )
    if name:
        return placeholder(name)
    return number(reference.getStoichiometry()) if reference.isSetStoichiometry() else ONE


def channel(
    name: str,
    sides: tuple[Mapping[str, int], Mapping[str, int]],
    law: Expr,
    state: Collection[str],
    rewrite: bool,
    report: Report,
) -> Reaction:
    """A one-way reaction. Deterministic mass action is rewritten if asked for, and else gets a warning."""
    orders = {species: order for species, order in sides[0].items() if order and species in state}
    factors = sympy.Mul.make_args(law)
    if powers := [x for x, order in orders.items() if order > 1 and symbol(x) ** order in factors]:
        constant = [factor for factor in factors if not any(x in state for x in names(factor))]
        is_pure = {*factors} - {*constant} == {symbol(x) ** order for x, order in orders.items()}
        if rewrite and is_pure:
            law = sympy.Mul(*constant, *_falling(orders))
        else:
            remedy = "pass stochastic_mass_action=True" if is_pure else "change the law"
            report.warn(
                f"reaction {name!r} has the deterministic form {powers[0]}^{orders[powers[0]]}, and is "
                f"used as written. For the stochastic form {powers[0]}*({powers[0]} - 1)..., {remedy}."
            )
    return Reaction(equation_text(*sides), propensity=law, name=name)


def _falling(orders: Mapping[str, int]) -> Iterator[Expr]:
    for species, order in orders.items():
        yield from falling_factors(species, order)
