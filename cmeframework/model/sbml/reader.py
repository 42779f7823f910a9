"""An SBML file as the definition of a network."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import libsbml
from sympy import Expr

from cmeframework.errors import ModelError, suggestion
from cmeframework.model.counts import is_count, why_no_count
from cmeframework.model.definition import Definition
from cmeframework.model.events import Event
from cmeframework.model.probing import Probe
from cmeframework.model.reaction import Reaction
from cmeframework.model.readonly import ReadOnlyDict
from cmeframework.model.sbml import reversible
from cmeframework.model.sbml.composition import flatten
from cmeframework.model.sbml.document import read_document, validate
from cmeframework.model.sbml.events import read_event
from cmeframework.model.sbml.files import is_xml, open_source
from cmeframework.model.sbml.options import Options
from cmeframework.model.sbml.reactions import Stoichiometry, channel, stoichiometry
from cmeframework.model.sbml.report import Report, describe
from cmeframework.model.sbml.symbols import (
    Formulas,
    Symbols,
    lacks_size,
    placeholder,
    references,
    unused_name,
)
from cmeframework.model.sbml.units import molecules_per_unit
from cmeframework.model.tree import call, names, number, symbol

if TYPE_CHECKING:
    from cmeframework.model.network import ReactionNetwork


def read_network(
    source: str | os.PathLike[str],
    member: str | None,
    options: Options,
    build: Callable[[Definition], ReactionNetwork],
) -> ReactionNetwork:
    """The network in a file, or a `ModelError` that lists every obstacle."""
    if not isinstance(source, str | os.PathLike):
        raise ModelError(f"from_sbml takes a path or SBML text, not {type(source).__name__}.")
    report = Report("the SBML text" if is_xml(source) else os.fspath(source))
    with report.about(""):
        opened = open_source(source, member)
        document = read_document(opened.text, report)
        flatten(document, opened, report)
        is_readable = not report.obstacles
        # Ours goes first: its limits stop formulas on which libsbml's validator would not return.
        definition = _Importer(document.getModel(), options, report).definition()
        if is_readable:  # on other documents the validator can abort the process
            validate(document, report)
        network = _built(replace(definition, notes=tuple(report.notes)), build, report)
    report.raise_if_refused()
    return network


def _built(
    definition: Definition, build: Callable[[Definition], ReactionNetwork], report: Report
) -> ReactionNetwork:
    """The network. If it is refused, each event is tried alone, so that all unusable ones are named."""
    try:
        return build(definition)
    except ModelError:
        for event in definition.events:
            with report.about(""):
                build(replace(definition, events=(event,)))
        raise


class _Importer:
    def __init__(self, model: libsbml.Model, options: Options, report: Report) -> None:
        self.model, self.options, self.report = model, options, report
        self.species = {species.getId(): species for species in model.getListOfSpecies()}
        self.check_options()
        self.formulas = Formulas(model, report)
        self.reacting = dict.fromkeys(name for name in self.species if self.can_react(name))
        listed = {x.getSpecies() for reaction in model.getListOfReactions() for x in references(reaction)}
        self.changing = [self.species[name] for name in self.reacting if name in listed]
        self.symbols = Symbols(self.formulas, self.omega(), options.initial_counts)
        self.fixed = {
            compartment.getId(): "it is a compartment, whose size is written into the formulas. See volume="
            for compartment in model.getListOfCompartments()
        }

    def definition(self) -> Definition:
        self.check_structure()
        sides = self.stoichiometries()
        events = list(self.events())
        counts = self.initial_counts()
        state = self.state_species(counts, sides, events)
        held = {name: count for name, count in counts.items() if name not in state}
        values = self.symbols.start_values | {name: self.symbols.value(count) for name, count in held.items()}
        reactions = list(self.channels(sides, Probe(state, values), held))
        starts = {name: self.start(name, counts[name]) for name in state}
        if self.options.round_counts:
            events = [_with_rounded_counts(event, state) for event in events]
        return Definition(
            starts=ReadOnlyDict(starts),
            parameters=ReadOnlyDict(self.symbols.parameters),
            constants=ReadOnlyDict({x: values[x] for x, count in held.items() if not names(count)}),
            derived=ReadOnlyDict(
                {x: count for x, count in held.items() if names(count)} | self.symbols.derived
            ),
            observables=ReadOnlyDict(self.observables()),
            reactions=tuple(reactions),
            events=tuple(events),
            name=self.model.getName() or self.model.getId() or None,
            fixed=ReadOnlyDict(self.fixed),
        )

    def check_options(self) -> None:
        for keyword in ("fixed_species", "initial_counts"):
            for name in getattr(self.options, keyword):
                if name not in self.species:
                    raise ModelError(
                        f"{keyword} names {name!r}, which is no species. {suggestion(name, self.species)}"
                    )
                if self.model.getRuleByVariable(name) is not None:
                    raise ModelError(f"{keyword} names {name!r}, but a rule sets that species. Leave it out.")

    def can_react(self, name: str) -> bool:
        species = self.species[name]
        held = species.getBoundaryCondition() or species.getConstant() or name in self.options.fixed_species
        return not held and name not in self.formulas.rules

    def omega(self) -> float:
        """Molecules per unit of substance."""
        omega = 1.0
        with self.report.about(""):
            omega = molecules_per_unit(self.model, self.changing, self.options, self.report)
            if self.options.volume is not None:
                symbols = Symbols(self.formulas, omega, {})
                homes = dict.fromkeys(species.getCompartment() for species in self.changing)
                sizes = {symbols.value(symbols.initial(placeholder(name))) for name in homes}
                if len(sizes) != 1 or not 0 < min(sizes) < math.inf:
                    raise ModelError(
                        f"volume= needs one written size, but the species that react are in "
                        f"{', '.join(homes)}. Pass system_size= instead."
                    )
                omega *= self.options.volume / sizes.pop()
        return omega

    def check_structure(self) -> None:
        if not self.model.getNumReactions():
            self.report.refuse(
                f"{describe(self.model)}: it has no reactions. Write its dynamics as reactions."
            )
        for reaction in self.model.getListOfReactions():
            if reaction.isSetFast() and reaction.getFast():
                self.report.refuse(f"{describe(reaction)}: it is marked fast. Give it finite rates instead.")
        for compartment in self.model.getListOfCompartments():
            if lacks_size(compartment, self.formulas):
                self.report.warn(f"{describe(compartment)} has no size; 1 is used.")
            with self.report.about(describe(compartment)):
                if self.symbols.varies(self.symbols.running(placeholder(compartment.getId()))):
                    raise ModelError("its size changes during the run. Keep the size constant.")
        for constraint in self.model.getListOfConstraints():
            self.report.warn(f"{describe(constraint)} is not checked.")

    def stoichiometries(self) -> dict[str, Stoichiometry]:
        """The sides of each reaction. The parameters that they use stop being free."""
        sides = {}
        for reaction in self.model.getListOfReactions():
            with self.report.about(describe(reaction)):
                sides[reaction.getId()] = stoichiometry(reaction, self.symbols, self.reacting)
        used = {name for side in sides.values() for name in side.used}
        used |= {name for x in used for name in names(self.symbols.derived.get(x, symbol(x)))}
        if used:
            self.fixed |= dict.fromkeys(sorted(used), "a stoichiometry depends on it. Change it in the file")
            self.symbols = Symbols(
                self.formulas, float(self.symbols.omega), self.options.initial_counts, used
            )
        return sides

    def events(self) -> Iterator[Event]:
        for position, element in enumerate(self.model.getListOfEvents(), start=1):
            with self.report.about(describe(element)):
                if event := read_event(element, self.symbols, position):
                    yield event

    def initial_counts(self) -> dict[str, Expr]:
        """The start of each species that no rule sets. A refused one gets 0, for the checks to come."""
        counts = {name: number(0) for name in self.species if name not in self.formulas.rules}
        formulas = [*self.formulas.laws.values(), *self.formulas.rules.values()]
        needed = {name[1:] for formula in formulas for name in names(formula)} | self.formulas.event_targets
        needed |= {species.getId() for species in self.changing}
        for name in list(counts):
            species = self.species[name]
            if name in needed or self.model.getNumEvents() or self.symbols.has_start(name):
                with self.report.about(describe(species)):
                    counts[name] = self.symbols.initial(self.symbols.count(species))
            else:
                self.report.warn(f"{describe(species)} has no initial amount and no effect; it is left out.")
                del counts[name]
        return counts

    def state_species(
        self, counts: dict[str, Expr], sides: dict[str, Stoichiometry], events: list[Event]
    ) -> list[str]:
        """The species that are counted. One that nothing changes is among them if its amount is a count."""
        state = {
            name for name in self.reacting if name in counts and is_count(self.symbols.value(counts[name]))
        }
        for side in sides.values():
            state |= {
                x for x in side.reactants if x in self.reacting and side.reactants[x] != side.products[x]
            }
        for event in events:
            state |= event.assignments.keys() & self.reacting.keys()
        for _ in events:
            for event in events:
                for name, value in event.assignments.items():
                    if name in counts and (names(event.trigger) | names(value)) & state:
                        state.add(name)
        # The solvers need a state, so when nothing can change, the constant counts serve as one.
        state = state or {name for name, count in counts.items() if is_count(self.symbols.value(count))}
        if not state:
            self.report.refuse(
                f"{describe(self.model)}: it has no species to count. Add one that a reaction changes."
            )
        return [name for name in counts if name in state]

    def start(self, name: str, count: Expr) -> Expr:
        if self.options.round_counts:
            count = _rounded(count)
        if is_count(value := self.symbols.value(count)):
            return count if names(count) else number(round(value))
        remedy = "Correct it, pass initial_counts=, or hold it constant with fixed_species=."
        if 0 < value < 2**53:
            remedy = (
                "If the amounts are not molecules, scale them with system_size= or moles=True; else pass "
                "round_counts=True or initial_counts=."
            )
        self.report.refuse(
            f"{describe(self.species[name])}: its initial count {value:.15g} {why_no_count(value)}. {remedy}"
        )
        return number(0)

    def channels(
        self, sides: dict[str, Stoichiometry], probe: Probe, held: dict[str, Expr]
    ) -> Iterator[Reaction]:
        taken = set(self.formulas.scope)
        rewrite = self.options.stochastic_mass_action
        for element in self.model.getListOfReactions():
            name = element.getId()
            with self.report.about(describe(element)):
                forward, backward = self.symbols.running(placeholder(name)) * self.symbols.omega, number(0)
                if name not in sides:
                    continue
                left, right = (
                    {
                        x: n
                        for x, n in side.items()
                        if x in held or (x in self.reacting and x in probe.species)
                    }
                    for side in sides[name][:2]
                )
                change = {x: right[x] - left[x] for x in left if x in probe.species and right[x] != left[x]}
                if element.getReversible():
                    forward, backward = reversible.split(forward, change, probe)
                if forward != 0 or backward == 0:
                    yield channel(name, (left, right), forward, probe.species, rewrite, self.report)
                if backward != 0:
                    name = unused_name(f"{name}_backward", taken)
                    yield channel(name, (right, left), backward, probe.species, rewrite, self.report)

    def observables(self) -> dict[str, Expr]:
        """The targets of assignment rules; species among them as counts."""
        observables = {}
        lenient = Report("")
        for name in self.formulas.rules:
            with lenient.about(f"the rule for {name!r} is not offered as an observable"):
                target = self.symbols.count(self.species[name]) if name in self.species else placeholder(name)
                observables[name] = self.symbols.running(target)
        for obstacle in lenient.obstacles:
            self.report.warn(obstacle)
        return observables


def _rounded(count: Expr) -> Expr:
    return call("floor", count + number(0.5))


def _with_rounded_counts(event: Event, state: list[str]) -> Event:
    return replace(
        event, assignments={x: _rounded(v) if x in state else v for x, v in event.assignments.items()}
    )
