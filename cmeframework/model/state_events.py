"""Events triggered by the counts: checking that they can be treated exactly, and applying them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cmeframework.errors import ModelError
from cmeframework.model.counts import by_name, is_count, state_text
from cmeframework.model.events import Reset, StateEvent
from cmeframework.model.formula import evaluate
from cmeframework.model.formula.tree import call, names, nodes, substitute, symbol
from cmeframework.model.readonly import ReadOnlyDict

_PROBES = 10_000  # states tried, which keeps the check at milliseconds
_LARGEST_PROBE = 1e9  # above any count that can be solved for or simulated
_EDGE_THINNING = 7  # every so-manyth state is bisected; a prime, so as not to follow the grid's rows
_HISTORY = "What happens next would depend on the trigger's history, which the counts do not hold."


def redirect(
    events: Sequence[StateEvent], states: np.ndarray, values: Mapping[str, Any] | None = None
) -> np.ndarray:
    """Where jumps into rows of counts land."""
    states = np.asarray(states)
    result = np.array(states, dtype=np.int64)
    for event in events:
        hit = event.holds(states, values)
        if hit.any():
            rows = {
                name: np.broadcast_to(value, hit.shape)[hit] if np.ndim(value) else value
                for name, value in (values or {}).items()
            }
            columns = [event.species.index(name) for name in event.assignments]
            landed = result[hit]
            landed[:, columns] = event.apply(states[hit], rows)[:, columns]
            result[hit] = landed
    return result


def then_redirected(reset: Reset, events: Sequence[StateEvent]) -> Reset:
    """The reset, followed by the state events that its result triggers."""
    assignments = reset.assignments
    result = dict(assignments)
    for event in events:
        if names(event.condition) & assignments.keys():
            condition = substitute(event.condition, assignments)
            for name, value in event.assignments.items():
                otherwise = result.get(name, symbol(name))
                result[name] = call("piecewise", substitute(value, assignments), condition, otherwise)
    return replace(reset, assignments=ReadOnlyDict(result))


def check_exact(
    events: Sequence[StateEvent], start: Mapping[str, int], changes: np.ndarray, resets: Sequence[Reset]
) -> None:
    """Refuse events that are true at the start, that leave a trigger true, or whose order matters.

    The last two are looked for on a grid of states and along the edge of each trigger.
    """
    origin = np.array(list(start.values()), dtype=np.int64)
    for event in events:
        event.check_doses()
        if event.holds(origin):
            raise ModelError(
                f"Event {event.label}: its trigger is already true at the start. {_HISTORY} "
                "Start from counts at which it is false."
            )
    columns, grid = _grid(events, origin)
    steps = np.zeros_like(changes)
    steps[:, columns] = changes[:, columns]
    for event in events:
        quiet = np.concatenate([grid, _edge(event, origin, grid[event.holds(grid)][::_EDGE_THINNING])])
        quiet = quiet[~np.any([other.holds(quiet) for other in events], axis=0)]
        landed = [
            *(quiet + step for step in np.unique(steps, axis=0)),
            *(x.apply(_valid_for(x, quiet)) for x in resets),
        ]
        landings = np.concatenate([quiet[:0], *(x[(x >= 0).all(axis=1) & event.holds(x)] for x in landed)])
        _check_rearms(event, events, _valid_for(event, landings))
        for other in events:
            if other is not event:
                _check_order_is_free(event, other, landings[other.holds(landings)])


def _grid(events: Sequence[StateEvent], origin: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The columns that the events read, and states that are small, huge or near a number used in them."""
    formulas = [(x, event) for event in events for x in (event.condition, *event.assignments.values())]
    used = frozenset().union(*(names(formula) for formula, _ in formulas))
    columns = [index for index, name in enumerate(events[0].species) if name in used]
    marks = [
        abs(float(evaluate(node, event.parameters)))
        for formula, event in formulas
        for node in nodes(formula)
        if names(node) <= event.parameters.keys()
    ]
    near = [int(mark) + step for mark in marks if mark < _LARGEST_PROBE for step in range(-3, 4)]
    counts = np.unique(
        np.abs([*range(32), *np.geomspace(32, _LARGEST_PROBE, 16).astype(np.int64), *near, *origin[columns]])
    )
    if len(counts) ** len(columns) <= _PROBES:
        picks = np.indices([len(counts)] * len(columns)).reshape(len(columns), -1).T
    else:
        picks = np.random.default_rng(0).integers(len(counts), size=(_PROBES, len(columns)))
    states = np.tile(origin, (len(picks), 1))
    states[:, columns] = counts[picks]
    return columns, states


def _edge(event: StateEvent, origin: np.ndarray, triggering: np.ndarray) -> np.ndarray:
    """The last quiet state on the way from the origin to each triggering one, by bisection."""
    quiet = np.tile(origin, (len(triggering), 1))
    while (np.abs(triggering - quiet) > 1).any():
        middle = (quiet + triggering) // 2
        holds = event.holds(middle)[:, None]
        quiet, triggering = np.where(holds, quiet, middle), np.where(holds, middle, triggering)
    return quiet


def _valid_for(jump: Reset | StateEvent, states: np.ndarray) -> np.ndarray:
    """The states from which the assignments give counts. A solver reports the others if it reaches them."""
    for value in jump.assignments.values():
        if not names(value) <= jump.parameters.keys():
            states = states[is_count(evaluate(value, {**jump.parameters, **by_name(jump.species, states)}))]
    return states


def _check_rearms(event: StateEvent, events: Sequence[StateEvent], landings: np.ndarray) -> None:
    after = event.apply(landings)
    for other in events:
        alone = np.ones(len(landings), dtype=bool) if other is event else ~other.holds(landings)
        if (stuck := other.holds(after) & alone).any():
            state = dict(zip(event.species, after[stuck][0], strict=True))
            where = state_text(
                {name: state[name] for name in event.species if name in names(other.condition)}
            )
            whose = "its trigger" if other is event else f"the trigger of event {other.label}"
            raise ModelError(
                f"Event {event.label} can leave {whose} true (at {where}). {_HISTORY} "
                "Let the assignments make every trigger false."
            )


def _check_order_is_free(first: StateEvent, second: StateEvent, shared: np.ndarray) -> None:
    read = frozenset().union(names(second.condition), *map(names, second.assignments.values()))
    clashing = [
        name
        for name, value in first.assignments.items()
        if name in read or second.assignments.get(name, value) != value
    ]
    # Equal assignments are all evaluated at the state that triggered them, and so act as one.
    if len(shared) and clashing and first.assignments != second.assignments:
        raise ModelError(
            f"Events {first.label} and {second.label} can be triggered by the same jump, and their order "
            f"matters for {clashing[0]}. Merge them into one event."
        )
