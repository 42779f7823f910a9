"""From a definition to what solvers need: formulas of species, free parameters and time alone."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import sympy
from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.bursts import Burst
from cmeframework.model.definition import Definition
from cmeframework.model.events import Event, Reset, StateEvent
from cmeframework.model.formula import as_tree
from cmeframework.model.formula.inlining import inlined
from cmeframework.model.formula.tree import (
    TIME,
    TIME_KEY,
    ZERO,
    call,
    has_time,
    names,
    number,
    substitute,
    symbol,
)
from cmeframework.model.reaction import Reaction
from cmeframework.model.readonly import ReadOnlyDict
from cmeframework.model.switches import Switches
from cmeframework.model.timeline import BoundEvent, Timeline


class Dynamics:
    """The inlined formulas of a definition. Of the parameters' values, only `switch_parameters` matter.

    With `from_counts`, values at time 0 may derive from the initial counts of species, as in SBML.
    `start_sources` gathers those species.
    """

    def __init__(self, definition: Definition, from_counts: bool = True) -> None:
        self._definition, self._from_counts = definition, from_counts
        self.start_sources: set[str] = set()
        self._declared = definition.kinds
        targets = {name for event in definition.events for name in event.assignments}
        self.constants = ReadOnlyDict({x: v for x, v in definition.constants.items() if x not in targets})
        numbers = {name: number(value) for name, value in definition.constants.items()}
        self._at_start = inlined({**numbers, **definition.derived, **definition.observables, TIME_KEY: ZERO})
        held = {
            name: self._start(f"Constant {name!r}", symbol(name)) for name in (*numbers, *definition.derived)
        }
        # A constant keeps its first value when an event sets a parameter in its formula.
        stepped = {x: value for x, value in held.items() if x in targets or names(value) & targets}
        self._firsts = stepped | {x: symbol(x) for x in definition.parameters if x in targets}
        self._meanings = inlined(
            {**{x: v for x, v in held.items() if x not in stepped}, **definition.observables}
        )

        events = [self._bound(event) for event in definition.events]
        self._state_events = [event for event in events if self._species_in(event.trigger)]
        for event in self._state_events:
            self._check_state_event(event)
        timed = [event for event in events if not self._species_in(event.trigger)]
        self.timeline = Timeline(timed, self._firsts, definition.parameters)

        reported = (*definition.observables, *(name for name in held if name not in self.constants))
        self.observables = ReadOnlyDict({name: self.inline(symbol(name)) for name in reported})
        self.propensities = tuple(map(self._propensity, definition.reactions))
        self.burst_means = {
            k: self._burst_mean(x, x.burst) for k, x in enumerate(definition.reactions) if x.burst
        }
        if definition.history:
            before = Dynamics(replace(definition.tied(definition.history), history=ReadOnlyDict()))
            self._check_only_rates_differ(before)
            self.propensities = tuple(map(_switched_at_start, before.propensities, self.propensities))
            self.burst_means = {
                k: _switched_at_start(before.burst_means[k], x) for k, x in self.burst_means.items()
            }
        self.switches = Switches([*self.propensities, *self.burst_means.values()], definition.parameters)
        self.switch_times = tuple(sorted({*self.switches.times, *self.timeline.times} - {0.0}))
        self.switch_parameters = self.switches.parameters | self.timeline.parameters

    def inline(self, expr: Expr) -> Expr:
        """`expr` with observables, constants and the steps of parameters written out."""
        return substitute(substitute(expr, self._meanings), self.timeline.courses)

    def jumps(self, parameters: Mapping[str, float]) -> tuple[list[Reset], tuple[StateEvent, ...]]:
        """The events that set species: those on time, in order, and those on counts."""
        context: dict[str, Any] = {"species": self._definition.species, "parameters": parameters}
        timed = [
            Reset(time=time, assignments=x, label=label, **context)
            for time, (label, x) in self.timeline.resets.items()
        ]
        triggered = (
            StateEvent(condition=x.trigger, assignments=x.assignments, label=x.label, **context)
            for x in self._state_events
        )
        return timed, tuple(triggered)

    def starts(self, written: Mapping[str, Expr], resets: Sequence[Reset]) -> dict[str, Expr]:
        """The initial counts as formulas of parameters, after any reset at time 0."""
        starts = {name: self._start(f"The initial count of {name!r}", x) for name, x in written.items()}
        starts |= dict.fromkeys(self._definition.counters, ZERO)
        if resets and resets[0].time == 0:
            starts |= {name: substitute(value, starts) for name, value in resets[0].assignments.items()}
        return starts

    def _check_only_rates_differ(self, before: Dynamics) -> None:
        written = self._definition.starts
        if (
            before.starts(written, ()) != self.starts(written, ())
            or before._state_events != self._state_events
        ):
            raise ModelError(
                f"A stationary start can change rates only, but {' or '.join(self._definition.history)} also "
                "enters an initial count or an event on the counts. Solve for the stationary law of "
                "network.with_parameters(...), and give that distribution as `initial`."
            )

    def _start(self, what: str, expr: Expr) -> Expr:
        """`expr` at time 0, before any event, as a formula of parameters."""
        start = substitute(expr, self._at_start)
        if not (species := self._species_in(start)):
            return start
        if not self._from_counts or not names(start).isdisjoint(self._definition.counters):
            raise ModelError(f"{what} may depend on parameters only, not on the species {species}.")
        self.start_sources |= names(start) & self._counts.keys()
        return substitute(start, self._counts)

    @cached_property
    def _counts(self) -> dict[str, Expr]:
        return inlined({name: substitute(x, self._at_start) for name, x in self._definition.starts.items()})

    def _species_in(self, expr: Expr) -> str:
        return ", ".join(sorted(name for name in names(expr) if name in self._definition.species))

    def _refuse_counters(self, what: str, *formulas: Expr) -> None:
        if read := sorted(x for expr in formulas for x in names(expr) if x in self._definition.counters):
            raise ModelError(
                f"{what} reads the counter {read[0]!r}, which starts again whenever it is recorded. To use "
                "a running total, add a species that the counted reactions make."
            )

    def _propensity(self, reaction: Reaction) -> Expr:
        self._refuse_counters(f"Reaction {reaction.label}", self.inline(reaction.law(self._declared)))
        if reaction.rate is not None and (
            species := self._species_in(self.inline(reaction.law(self._declared)))
        ):
            raise ModelError(
                f"Reaction {reaction.label}: its rate depends on the species {species}. A rate is multiplied "
                "by the reactants' counts; give the whole formula as propensity= instead."
            )
        return self.inline(reaction.full_law(self._declared))

    def _burst_mean(self, reaction: Reaction, burst: Burst) -> Expr:
        mean = self.inline(as_tree(burst.mean, self._declared))
        switches = Switches([mean], self._definition.parameters) if has_time(mean) else None
        pieces = pairwise([0.0, *switches.times, switches.horizon]) if switches else ()
        drifts = switches and any(
            has_time(switches.resolve(mean, *ends)) for ends in pieces if ends[0] < ends[1]
        )
        if drifts or self._species_in(mean):
            raise ModelError(
                f"Reaction {reaction.label}: the mean of its burst may depend on parameters, and may step in "
                "time, but not on counts or smoothly on time. Use a reaction for each mean."
            )
        return mean

    def _bound(self, event: Event) -> BoundEvent:
        trigger, delay = (substitute(x, self._meanings) for x in (event.trigger, event.delay))
        assignments = {name: substitute(x, self._meanings) for name, x in event.assignments.items()}
        self._refuse_counters(f"Event {event.label}", trigger, delay, *assignments.values())
        return BoundEvent(event.label, trigger, ReadOnlyDict(assignments), delay, event.at_start)

    def _check_state_event(self, event: BoundEvent) -> None:
        formulas = (event.trigger, *event.assignments.values())
        if event.delay != 0:
            problem = "have a delay. Remove the delay"
        elif others := [name for name in event.assignments if name in self._firsts]:
            problem = f"set {others[0]}, which is not a species. Make it a species"
        elif any(has_time(x) or names(x) & self._firsts.keys() for x in formulas):
            problem = "depend on time, or on a parameter that an event sets. Use counts and constants alone"
        else:
            return
        raise ModelError(f"Event {event.label} is triggered by species, so it cannot {problem}.")


def _switched_at_start(before: Expr, after: Expr) -> Expr:
    """One formula up to and at time 0, and another from then on. Shared factors stay outside."""
    if (before := substitute(before, {TIME_KEY: ZERO})) == substitute(after, {TIME_KEY: ZERO}):
        return after
    earlier, later = sympy.Mul.make_args(before), sympy.Mul.make_args(after)
    shared = [factor for factor in later if factor in earlier]
    old, new = (sympy.Mul(*(x for x in factors if x not in shared)) for factors in (earlier, later))
    return sympy.Mul(*shared, call("piecewise", old, call("le", TIME, ZERO), new))
