"""A network as it was written: checked names, and formulas as trees with nothing yet inlined."""

from __future__ import annotations

import math
import re
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from sympy import Expr

from cmeframework.errors import ModelError, suggestion
from cmeframework.model.bursts import Burst
from cmeframework.model.counters import Counted, counted_reactions, reactions_named
from cmeframework.model.events import Event
from cmeframework.model.formula import Formula, as_tree, formula_text, names, number, symbol
from cmeframework.model.formula.parser import NAME
from cmeframework.model.formula.tree import LARGEST_EXACT
from cmeframework.model.reaction import Reaction
from cmeframework.model.readonly import ReadOnlyDict

# Version 2 adds counters, bursts, variation and a history. A network without them is written as version 1,
# which has no "version" key.
FORMAT_VERSION = 2


@dataclass(frozen=True)
class Definition:
    """The arguments of a `ReactionNetwork`.

    `derived` holds the constants that are formulas of the parameters' values at time 0. `fixed` says, for
    names whose values an import has written into the formulas, why they cannot be changed. `notes` are the
    import's warnings. `history` holds what parameters and constants are until time 0, where that differs.
    `variation` holds the σ of each parameter that varies from cell to cell.
    """

    starts: Mapping[str, Expr]
    parameters: Mapping[str, float]
    constants: Mapping[str, float]
    derived: Mapping[str, Expr]
    observables: Mapping[str, Expr]
    reactions: tuple[Reaction, ...]
    events: tuple[Event, ...]
    name: str | None
    fixed: Mapping[str, str] = ReadOnlyDict()
    notes: tuple[str, ...] = ()
    counters: Mapping[str, tuple[str, ...]] = ReadOnlyDict()
    history: Mapping[str, Expr] = ReadOnlyDict()
    variation: Mapping[str, Expr] = ReadOnlyDict()

    @classmethod
    def checked(
        cls,
        species: Mapping[str, Formula],
        parameters: Mapping[str, float],
        reactions: Iterable[Reaction],
        observables: Mapping[str, Formula],
        constants: Mapping[str, Formula],
        events: Iterable[Event],
        name: str | None,
        counters: Mapping[str, Counted],
    ) -> Definition:
        kinds = _kinds(
            species=species,
            parameter=parameters,
            constant=constants,
            observable=observables,
            counter=counters,
        )
        reactions = tuple(_check_reaction(x, kinds) for x in _items("reactions", reactions, Reaction))
        if not species:
            raise ModelError("A network needs at least one species, as in species={'A': 10}.")
        derived = {
            x: known_tree(f"Constant {x!r}", v, kinds)
            for x, v in constants.items()
            if isinstance(v, str | Expr)
        }
        return cls(
            starts=ReadOnlyDict({x: start_tree(x, start, kinds) for x, start in species.items()}),
            parameters=ReadOnlyDict({x: finite(f"Parameter {x!r}", v) for x, v in parameters.items()}),
            constants=ReadOnlyDict(
                {x: finite(f"Constant {x!r}", v) for x, v in constants.items() if x not in derived}
            ),
            derived=ReadOnlyDict(derived),
            observables=ReadOnlyDict(
                {x: known_tree(f"Observable {x!r}", f, kinds) for x, f in observables.items()}
            ),
            reactions=reactions,
            events=tuple(_bind_event(x, kinds) for x in _items("events", events, Event)),
            name=None if name is None else str(name),
            counters=ReadOnlyDict({x: counted_reactions(x, v, reactions) for x, v in counters.items()}),
        )

    @property
    def kinds(self) -> dict[str, str]:
        """What each name is."""
        groups = self.starts, self.parameters, self.constants, self.derived, self.observables, self.counters
        labels = "species", "parameter", "constant", "constant", "observable", "counter"
        return {name: label for group, label in zip(groups, labels, strict=True) for name in group}

    @property
    def species(self) -> tuple[str, ...]:
        """The columns of a row of counts."""
        return (*self.starts, *self.counters)

    def kinds_with(self, kind: str, added: Mapping[str, Any]) -> dict[str, str]:
        """What each name is, once new names of one kind are added."""
        kinds = self.kinds
        if taken := [name for name in added if name in kinds]:
            raise ModelError(f"{taken[0]!r} already names a {kinds[taken[0]]}. Give the {kind} another name.")
        return kinds | _kinds(**{kind: added})

    def with_new_parameters(self, values: Mapping[str, float]) -> Definition:
        self.kinds_with("parameter", values)
        added = {name: finite(f"Parameter {name!r}", value) for name, value in values.items()}
        return replace(self, parameters=ReadOnlyDict({**self.parameters, **added}))

    def replacements(self, values: Mapping[str, float | str]) -> Mapping[str, Expr]:
        """Numbers, or other parameters, in place of some parameters or constants: checked, as trees."""
        kinds = self.kinds
        for name, value in values.items():
            if reason := self.fixed.get(name):
                raise ModelError(f"{name!r} is not a free parameter: {reason}.")
            _check_name("A value is given to", name, kinds, ("parameter", "constant"))
            if isinstance(value, str):
                _check_name(f"{name} is given the value of", value, kinds, ("parameter", "constant"))
        return ReadOnlyDict(
            {x: symbol(v) if isinstance(v, str) else number(v) for x, v in values.items() if v != x}
        )

    def tied(self, formulas: Mapping[str, Expr]) -> Definition:
        """With some parameters or constants derived from others."""
        return replace(
            self,
            parameters=ReadOnlyDict({x: v for x, v in self.parameters.items() if x not in formulas}),
            constants=ReadOnlyDict({x: v for x, v in self.constants.items() if x not in formulas}),
            derived=ReadOnlyDict({**self.derived, **formulas}),
        )

    def following(self, formulas: Mapping[str, Expr]) -> Definition:
        """With formulas of time in place of some parameters or constants."""
        self.replacements(dict.fromkeys(formulas, 0.0))
        if held := [
            name
            for name in formulas
            if name in self.variation or any(name in x.assignments for x in self.events)
        ]:
            raise ModelError(
                f"{held[0]!r} cannot follow a table, since an event sets it or it varies among cells."
            )
        rest = {
            group: ReadOnlyDict({x: v for x, v in getattr(self, group).items() if x not in formulas})
            for group in ("parameters", "constants", "derived")
        }
        return replace(self, **rest, observables=ReadOnlyDict({**self.observables, **formulas}))  # type: ignore[arg-type]

    def with_variation(self, spreads: Mapping[str, float | str]) -> Definition:
        kinds, added = self.kinds, {}
        for name, spread in spreads.items():
            _check_name("Variation is given to", name, kinds, ("parameter",))
            if isinstance(spread, str):
                _check_name(f"The variation of {name} has as its σ", spread, kinds, ("parameter", "constant"))
            elif finite(f"The σ of {name!r}", spread) < 0:
                raise ModelError(f"The σ of {name!r} must not be negative, but is {spread:g}.")
            added[name] = symbol(spread) if isinstance(spread, str) else number(spread)
        variation = {**self.variation, **added}
        if both := [name for name in variation if any(name in names(x) for x in variation.values())]:
            raise ModelError(f"{both[0]!r} is a σ, and so cannot vary itself.")
        return replace(self, variation=ReadOnlyDict(variation))

    def aliased(self, formulas: Mapping[str, Expr]) -> Definition:
        """As `tied`. A parameter that varies among cells passes that on to a new factor."""
        definition, formulas = self, dict(formulas)
        for name in formulas.keys() & self.variation.keys():
            factor = unused_name(f"{name}_factor", definition.kinds)
            variation = {factor if x == name else x: spread for x, spread in definition.variation.items()}
            definition = replace(
                definition.with_new_parameters({factor: 1.0}), variation=ReadOnlyDict(variation)
            )
            formulas[name] *= symbol(factor)
        return definition.tied(formulas)

    def with_burst(self, reaction: str, burst: Burst) -> Definition:
        if not (chosen := reactions_named(str(reaction), self.reactions)):
            known = [x.name or x.equation for x in self.reactions]
            raise ModelError(f"The network has no reaction {reaction!r}. {suggestion(str(reaction), known)}")
        reactions = (
            _check_reaction(replace(x, burst=burst), self.kinds) if k in chosen else x
            for k, x in enumerate(self.reactions)
        )
        return replace(self, reactions=tuple(reactions))

    def with_counters(self, counters: Mapping[str, Counted]) -> Definition:
        self.kinds_with("counter", counters)
        added = {name: counted_reactions(name, wanted, self.reactions) for name, wanted in counters.items()}
        return replace(self, counters=ReadOnlyDict({**self.counters, **added}))

    def with_observables(self, formulas: Mapping[str, Formula]) -> Definition:
        kinds = self.kinds_with("observable", formulas)
        added = {
            name: known_tree(f"Observable {name!r}", formula, kinds) for name, formula in formulas.items()
        }
        return replace(self, observables=ReadOnlyDict({**self.observables, **added}))

    def to_dict(self) -> dict[str, Any]:
        declared = self.kinds

        def plain(formula: Formula) -> str | int:
            tree = as_tree(formula, declared)
            return int(tree) if tree.is_Integer else formula_text(tree, declared)

        additions: dict[str, Any] = {
            "counters": [[name, list(counted)] for name, counted in self.counters.items()],
            "bursts": [
                [k, x.burst.species, plain(x.burst.mean), x.burst.law]
                for k, x in enumerate(self.reactions)
                if x.burst
            ],
            "history": {name: plain(formula) for name, formula in self.history.items()},
            "variation": {name: plain(spread) for name, spread in self.variation.items()},
        }
        additions = {key: entries for key, entries in additions.items() if entries}
        return {
            **({"version": FORMAT_VERSION, **additions} if additions else {}),
            "name": self.name,
            # Pairs, because the order of the species must survive JSON written with sorted keys.
            "species": [[name, plain(start)] for name, start in self.starts.items()],
            "parameters": [list(item) for item in self.parameters.items()],
            "constants": [
                *map(list, self.constants.items()),
                *([name, str(plain(formula))] for name, formula in self.derived.items()),
            ],
            "observables": [[name, plain(formula)] for name, formula in self.observables.items()],
            "reactions": [
                {
                    "equation": x.equation,
                    "name": x.name,
                    "propensity" if x.rate is None else "rate": plain(x.law(declared)),
                }
                for x in self.reactions
            ],
            "events": [
                {
                    "trigger": str(plain(x.trigger)),
                    "assignments": {name: plain(value) for name, value in x.assignments.items()},
                    "name": x.name,
                    "delay": plain(x.delay),
                    "at_start": x.at_start,
                }
                for x in self.events
            ],
            "fixed": dict(self.fixed),
            "notes": list(self.notes),
        }

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> Definition:
        try:
            if content.get("version", 1) > FORMAT_VERSION:
                raise ModelError("This network was stored by a newer cmeframework. Upgrade to read it.")
            bursts = {k: Burst(name, mean, law=law) for k, name, mean, law in content.get("bursts", ())}
            definition = cls.checked(
                species=dict(content["species"]),
                parameters=dict(content["parameters"]),
                reactions=[
                    Reaction(**entry, burst=bursts.get(k)) for k, entry in enumerate(content["reactions"])
                ],
                observables=dict(content["observables"]),
                constants=dict(content["constants"]),
                events=[Event(**entry) for entry in content["events"]],
                name=content["name"],
                counters=dict(content.get("counters", ())),
            )
            history, variation = (
                ReadOnlyDict({x: known_tree(x, v, definition.kinds) for x, v in content.get(key, {}).items()})
                for key in ("history", "variation")
            )
            return replace(
                definition,
                fixed=ReadOnlyDict(content["fixed"]),
                notes=tuple(content["notes"]),
                history=history,
                variation=variation,
            )
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ModelError(f"This is not a network as to_dict gives it ({error!r}).") from None


def unused_name(wanted: str, taken: Container[str]) -> str:
    while wanted in taken:
        wanted += "_"
    return wanted


def finite(what: str, value: Any) -> float:
    """`value` as a float."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ModelError(f"{what} must be a finite number, not {value!r}.")
    return float(value)


def numbers_or_names(owner: str, values: Any) -> dict[str, float | str]:
    """Parameter values, of which each is a finite number or the name of another parameter."""
    checked: dict[str, float | str] = {}
    try:
        for name, value in dict(() if values is None else values).items():
            is_name = isinstance(value, str) and re.fullmatch(NAME, value)
            checked[name] = value if is_name else finite(f"Parameter {name!r}", float(value))
    except (TypeError, ValueError):
        raise ModelError(
            f"{owner}'s `parameters` must map names to numbers, or to other parameters' names, "
            f"not be {values!r}."
        ) from None
    return checked


def known_tree(what: str, formula: Formula, declared: Mapping[str, str]) -> Expr:
    """The tree of a formula that uses declared names only."""
    try:
        tree = as_tree(formula, declared)
    except ModelError as error:
        raise ModelError(f"{what}: {error}") from None
    for name in sorted(names(tree)):
        if name not in declared:
            hint = "Time is written `time`." if name == "t" else suggestion(name, declared)
            raise ModelError(f"{what} uses the unknown name {name!r}. {hint}")
    return tree


def start_tree(name: str, start: Formula, declared: Mapping[str, str]) -> Expr:
    what = f"The initial count of {name!r}"
    if hasattr(start, "pmf"):
        raise ModelError(f"{what} must be a count. Give a distribution to TimeIntegrator(initial=...).")
    if isinstance(start, int) and start > LARGEST_EXACT:
        raise ModelError(f"{what} is above 2^53, too large for a count.")
    return known_tree(what, start, declared)


def _kinds(**groups: Mapping[str, Any]) -> dict[str, str]:
    kinds: dict[str, str] = {}
    for kind, group in groups.items():
        if not isinstance(group, Mapping):
            raise ModelError(
                f"Give each {kind} with its value in a mapping, such as {{'A': 1}}, not {group!r}."
            )
        for name in group:
            if not isinstance(name, str) or not re.fullmatch(NAME, name):
                raise ModelError(
                    f"{name!r} cannot name a {kind}: use letters, digits and underscores, and no digit first."
                )
            if name in kinds:
                raise ModelError(f"{name!r} names both a {kinds[name]} and a {kind}. Rename one of them.")
            kinds[name] = kind
    return kinds


def _items(what: str, items: Any, kind: type) -> list[Any]:
    listed = list(items) if isinstance(items, Iterable) and not isinstance(items, str) else [None]
    if not all(isinstance(item, kind) for item in listed):
        raise ModelError(f"{what} must be a list of {kind.__name__} objects, not {items!r}.")
    return listed


def _check_name(what: str, name: str, kinds: Mapping[str, str], allowed: Container[str]) -> None:
    if kinds.get(name) not in allowed:
        hint = suggestion(name, (x for x, kind in kinds.items() if kind in allowed))
        problem = (
            f"the {kinds[name]} {name!r}, which it cannot" if name in kinds else f"the unknown name {name!r}"
        )
        raise ModelError(f"{what} {problem}. {hint}")


def _check_reaction(reaction: Reaction, kinds: Mapping[str, str]) -> Reaction:
    for name in (*reaction.reactants, *reaction.products):
        _check_name(f"Reaction {reaction.label} has as a species", name, kinds, ("species", "constant"))
    known_tree(f"Reaction {reaction.label}", reaction.law(kinds), kinds)
    if burst := reaction.burst:
        _check_name(f"Reaction {reaction.label} has a burst of", burst.species, kinds, ("species",))
        known_tree(f"The burst of reaction {reaction.label}", burst.mean, kinds)
    return reaction


def _bind_event(event: Event, kinds: Mapping[str, str]) -> Event:
    what = f"Event {event.label}"
    for name in event.assignments:
        _check_name(f"{what} sets", name, kinds, ("species", "parameter", "constant"))
    return replace(
        event,
        trigger=known_tree(what, event.trigger, kinds),
        delay=known_tree(what, event.delay, kinds),
        assignments={name: known_tree(what, value, kinds) for name, value in event.assignments.items()},
    )
