"""SBML events as ours."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import libsbml
from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.events import Event
from cmeframework.model.formula.limits import within_limits
from cmeframework.model.formula.tree import TIME, TIME_KEY, ZERO, call, is_call, names, substitute, symbol
from cmeframework.model.sbml.report import describe
from cmeframework.model.sbml.symbols import Symbols


def read_event(element: libsbml.Event, symbols: Symbols, position: int) -> Event | None:
    """The event, with counts as the values of species; None if it can have no effect."""
    formulas = symbols.formulas

    def read(holder: libsbml.SBase | None) -> Expr | None:
        return formulas.read(holder.getMath()) if holder is not None and holder.isSetMath() else None

    written = {}
    for assignment in element.getListOfEventAssignments():
        with formulas.report.about(f"{describe(element)}, assigning {assignment.getVariable()!r}"):
            if (value := read(assignment)) is None:
                formulas.report.warn(f"{describe(assignment)} has no math, and so no effect.")
            else:
                written[assignment.getVariable()] = value
    trigger = element.getTrigger()
    if (condition := read(trigger)) is None:
        formulas.report.warn(f"{describe(element)} has no trigger, and never fires.")
        return None
    condition, delay = symbols.running(condition), read(element.getDelay())
    delay = ZERO if delay is None else symbols.running(delay)
    assignments = {x: _target_scale(x, symbols) * symbols.running(value) for x, value in written.items()}
    if delay != 0:
        _check_persists(trigger, condition, symbols)
        if element.getUseValuesFromTriggerTime():
            assignments = {
                name: _at_trigger_time(value, delay, symbols) for name, value in assignments.items()
            }
    at_start = element.getLevel() == 3 and not trigger.getInitialValue()
    name = element.getId() or f"event_{position}"
    return Event(condition, assignments, name=name, delay=delay, at_start=at_start)


def runs_in_turn(element: libsbml.Event) -> bool:
    """Whether an event still runs after another of the same moment, and then reads that one's result."""
    is_persistent = element.getLevel() < 3 or element.getTrigger().getPersistent()
    return is_persistent and not element.getUseValuesFromTriggerTime()


def with_twins_in_turn(
    events: Sequence[Event], in_turn: Collection[str | None], state: Collection[str]
) -> list[Event]:
    """Let equal events on counts that run in turn act once for each trigger that holds.

    The network takes equal events for one, so each twin is given the result of all. Twins of which only
    some run in turn then differ, and are refused if they can meet, since their order matters.
    """
    triggered = [x for x in events if not names(x.trigger).isdisjoint(state)]
    changed = {}
    for event in triggered:
        twins = [x for x in triggered if x.assignments == event.assignments]
        rereads = any(names(value) & event.assignments.keys() for value in event.assignments.values())
        if event.name in in_turn and len(twins) > 1 and rereads:
            counts = {name: symbol(name) for name in event.assignments}
            for twin in (x for x in twins if x.name in in_turn):
                counts = {
                    name: within_limits(call("piecewise", substitute(x, counts), twin.trigger, counts[name]))
                    for name, x in event.assignments.items()
                }
            changed[event.name] = replace(event, assignments=counts)
    return [changed.get(event.name, event) for event in events]


def _target_scale(target: str, symbols: Symbols) -> Expr | int:
    model = symbols.formulas.model
    if (species := model.getSpecies(target)) is not None:
        return symbols.running(symbols.count_per_symbol(species))
    if model.getCompartment(target) is not None:
        raise ModelError(f"it changes the size of compartment {target!r}. Keep the size constant.")
    if target not in symbols.start_values:
        raise ModelError(
            f"it sets {target!r}, which is neither a species nor a parameter with a finite value."
        )
    return 1


def _check_persists(trigger: libsbml.Trigger, condition: Expr, symbols: Symbols) -> None:
    if trigger.getLevel() < 3 or trigger.getPersistent():
        return
    earlier, later = condition.operands if is_call(condition, "lt", "le", "gt", "ge") else (TIME, TIME)
    if is_call(condition, "gt", "ge"):
        earlier, later = later, earlier
    if later != TIME or symbols.varies(earlier):
        raise ModelError('its trigger may turn false during its delay and cancel it. Set persistent="true".')


def _at_trigger_time(value: Expr, delay: Expr, symbols: Symbols) -> Expr:
    if symbols.varies(substitute(value, {TIME_KEY: ZERO})):
        raise ModelError(
            "after its delay it assigns values from the time of its trigger, which are lost by then. "
            'Remove the delay, or set useValuesFromTriggerTime="false".'
        )
    return substitute(value, {TIME_KEY: TIME - delay})
