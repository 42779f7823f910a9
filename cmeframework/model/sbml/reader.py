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
from cmeframework.model.counts import is_count
from cmeframework.model.definition import Definition, unused_name
from cmeframework.model.events import Event
from cmeframework.model.formula import evaluate
from cmeframework.model.formula.tree import TIME_KEY, ZERO, names, substitute
from cmeframework.model.probing import Probe
from cmeframework.model.reaction import Reaction
from cmeframework.model.readonly import ReadOnlyDict
from cmeframework.model.sbml import reversible
from cmeframework.model.sbml.composition import flatten
from cmeframework.model.sbml.document import read_document, validate
from cmeframework.model.sbml.events import read_event, runs_in_turn, with_twins_in_turn
from cmeframework.model.sbml.files import is_xml, open_source
from cmeframework.model.sbml.formulas import Formulas, placeholder, references
from cmeframework.model.sbml.options import Options
from cmeframework.model.sbml.reactions import Stoichiometry, channel, stoichiometry
from cmeframework.model.sbml.report import AlreadyRefused, Report, describe
from cmeframework.model.sbml.species import checked_start, initial_amounts, rounded, state_species
from cmeframework.model.sbml.symbols import Symbols, lacks_size
from cmeframework.model.sbml.units import molecules_per_unit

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
    with report.whole_import():
        opened = open_source(source, member)
        document = read_document(opened.text, report)
        flatten(document, opened, report)
        is_readable = not report.obstacles
        # Ours goes first: its limits stop formulas on which libsbml's validator would not return.
        definition = _Importer(document.getModel(), options, report).definition()
        if is_readable:  # on other documents the validator can abort the process
            validate(document, report)
        network = _built(replace(definition, notes=tuple(report.notes)), build, report)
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
        self.fix_rounded_species()
        in_turn: set[str | None] = set()
        events = list(self.events(in_turn))
        amounts = initial_amounts(self.symbols)
        values = {name: self.symbols.value(amount) for name, amount in amounts.items()}
        state = state_species(
            values, self.reacting, (x for side in sides.values() for x in side.change), events
        )
        held = {name: amount for name, amount in amounts.items() if name not in state}
        probe = Probe(state, self.symbols.start_values | {name: values[name] for name in held})
        # A boundary species that events make random is counted, but still no reaction changes it.
        in_equations = {*held, *(name for name in state if name in self.reacting)}
        reactions = list(self.reactions({name: side.of(in_equations) for name, side in sides.items()}, probe))
        if self.options.round_counts:
            events = [self.with_rounded_counts(event, state) for event in events]
        events = with_twins_in_turn(events, in_turn, state)
        return Definition(
            starts=ReadOnlyDict(self.starts({name: amounts[name] for name in state})),
            parameters=ReadOnlyDict(self.symbols.parameters),
            constants=ReadOnlyDict({x: values[x] for x, amount in held.items() if not names(amount)}),
            derived=ReadOnlyDict({x: held[x] for x in held if names(held[x])} | self.symbols.derived),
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
        for parameter in self.model.getListOfParameters():
            if not parameter.isSetValue() and not self.formulas.defines(parameter.getId()):
                self.report.warn(f"{describe(parameter)} has no value; it is left out.")
        for constraint in self.model.getListOfConstraints():
            self.report.warn(f"{describe(constraint)} is not checked.")

    def stoichiometries(self) -> dict[str, Stoichiometry]:
        """The sides of each reaction. The parameters that they use stop being free."""
        sides = {}
        for reaction in self.model.getListOfReactions():
            with self.report.about(describe(reaction)):
                sides[reaction.getId()] = stoichiometry(reaction, self.symbols, self.reacting)
        used = {name for side in sides.values() for name in side.used}
        self.freeze(used, "a stoichiometry depends on it. Change it in the file")
        return sides

    def fix_rounded_species(self) -> None:
        """Initial assignments use the amount before rounding, which the network does not keep."""
        if self.options.round_counts:
            amounts = self.symbols.used_amounts
            self.freeze(
                {name for name in amounts if name in self.reacting and not is_count(amounts[name])},
                "other values derive from its amount before rounding. Pass initial_counts= to from_sbml",
            )

    def freeze(self, used: set[str], reason: str) -> None:
        """Write the values of parameters and initial amounts into the formulas."""
        if used:
            used = self.symbols.with_sources(used)
            self.fixed |= dict.fromkeys(sorted(used), reason)
            omega, frozen = float(self.symbols.omega), used | self.symbols.frozen
            self.symbols = Symbols(self.formulas, omega, self.options.initial_counts, frozen)

    def events(self, in_turn: set[str | None]) -> Iterator[Event]:
        """The events. The names of those that run in turn are added to `in_turn`."""
        for position, element in enumerate(self.model.getListOfEvents(), start=1):
            with self.report.about(describe(element)):
                if event := read_event(element, self.symbols, position):
                    if runs_in_turn(element):
                        in_turn.add(event.name)
                    yield event

    def with_rounded_counts(self, event: Event, state: list[str]) -> Event:
        assignments = dict(event.assignments)
        for name in assignments.keys() & state:
            dose = substitute(assignments[name], {name: ZERO, TIME_KEY: ZERO})
            if names(dose) <= self.symbols.start_values.keys():
                amount = float(evaluate(dose, self.symbols.start_values))
                if 0 < abs(amount) < 0.5:
                    self.report.warn(
                        f"event {event.label} gives {name} an amount of {amount:.6g}, which is rounded to 0. "
                        "If amounts are not molecules, scale them with system_size= or moles=True."
                    )
            assignments[name] = rounded(assignments[name])
        return replace(event, assignments=assignments)

    def starts(self, amounts: dict[str, Expr]) -> dict[str, Expr]:
        if not amounts:
            self.report.refuse(f"{describe(self.model)}: it has no species to count. Add one.")
        starts = dict.fromkeys(amounts, ZERO)
        for name, amount in amounts.items():
            with self.report.about(describe(self.species[name])):
                starts[name] = checked_start(
                    rounded(amount) if self.options.round_counts else amount, self.symbols
                )
        return starts

    def reactions(self, sides: dict[str, Stoichiometry], probe: Probe) -> Iterator[Reaction]:
        for element in self.model.getListOfReactions():
            with self.report.about(describe(element)):
                law = self.symbols.running(placeholder(element.getId())) * self.symbols.omega
                if element.getId() in sides:
                    yield from self.channels(element, law, sides[element.getId()], probe)

    def channels(
        self, element: libsbml.Reaction, law: Expr, sides: Stoichiometry, probe: Probe
    ) -> Iterator[Reaction]:
        name, rewrite = element.getId(), self.options.stochastic_mass_action
        forward, backward = law, ZERO
        if element.getReversible():
            forward, backward = reversible.split(law, sides.of(probe.species).change, probe)
        if forward != 0 or backward == 0:
            yield channel(
                name, (sides.reactants, sides.products), forward, probe.species, rewrite, self.report
            )
        if backward != 0:
            name = unused_name(f"{name}_backward", self.formulas.scope)
            yield channel(
                name, (sides.products, sides.reactants), backward, probe.species, rewrite, self.report
            )

    def observables(self) -> dict[str, Expr]:
        """The targets of assignment rules; species among them as counts."""
        observables = {}
        for name in self.formulas.rules:
            target = self.symbols.count(self.species[name]) if name in self.species else placeholder(name)
            try:
                observables[name] = self.symbols.running(target)
            except (ModelError, AlreadyRefused) as error:
                self.report.warn(f"the rule for {name!r} is not offered as an observable: {error}")
        return observables
