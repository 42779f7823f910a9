"""Which species are counted, and what they start from."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.counts import is_count, why_no_count
from cmeframework.model.events import Event
from cmeframework.model.formula.tree import LARGEST_EXACT, ZERO, call, names, number
from cmeframework.model.sbml.formulas import references
from cmeframework.model.sbml.report import describe
from cmeframework.model.sbml.symbols import Symbols


def initial_amounts(symbols: Symbols) -> dict[str, Expr]:
    """The molecules at time 0 of each species that no rule sets. A refused one gets 0, so checks go on."""
    formulas = symbols.formulas
    model, report = formulas.model, formulas.report
    used = {
        name[1:] for formula in (*formulas.laws.values(), *formulas.rules.values()) for name in names(formula)
    }
    listed = {x.getSpecies() for reaction in model.getListOfReactions() for x in references(reaction)}
    amounts = {}
    for species in model.getListOfSpecies():
        name = species.getId()
        if name in formulas.rules:
            continue
        is_needed = (
            name in used or (name in listed and not species.getBoundaryCondition()) or model.getNumEvents()
        )
        if not is_needed and not symbols.has_start(name):
            report.warn(f"{describe(species)} has no initial amount and no effect; it is left out.")
            continue
        amounts[name] = ZERO
        with report.about(describe(species)):
            amount = symbols.initial(symbols.count(species))
            if not math.isfinite(symbols.value(amount)):
                raise ModelError("its initial amount is not finite. Correct it, or pass initial_counts=.")
            amounts[name] = amount
    return amounts


def state_species(
    amounts: Mapping[str, float], reacting: Collection[str], changed: Iterable[str], events: Sequence[Event]
) -> list[str]:
    """The species to count: those that can change at random, and other `reacting` ones with a count."""
    countable = {name for name, amount in amounts.items() if is_count(amount)}
    state = {name for name in reacting if name in countable}
    state.update(name for name in changed if name in reacting)
    state.update(name for event in events for name in event.assignments if name in reacting)
    while random := {
        name
        for event in events
        for name, value in event.assignments.items()
        if name in amounts and name not in state and (names(event.trigger) | names(value)) & state
    }:
        state |= random
    # The solvers need a state, so when nothing can change, the constant counts serve as one.
    return [name for name in amounts if name in (state or countable)]


def rounded(count: Expr) -> Expr:
    return call("floor", count + number(0.5))


def checked_start(count: Expr, symbols: Symbols) -> Expr:
    """The formula of an initial count, if its value is one."""
    value = symbols.value(count)
    if is_count(value):
        return count if names(count) else number(round(value))
    remedy = "Correct it, pass initial_counts=, or hold it constant with fixed_species=."
    if 0 < value < LARGEST_EXACT:
        remedy = (
            "If the amounts are not molecules, scale them with system_size= or moles=True; else pass "
            "round_counts=True or initial_counts=."
        )
    raise ModelError(f"its initial count {value:.15g} {why_no_count(value)}. {remedy}")
