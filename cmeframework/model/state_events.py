"""Events triggered by the counts: checking that they can be treated exactly, and applying them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any

import numpy as np
from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.counts import by_name, is_count, state_text
from cmeframework.model.events import StateEvent
from cmeframework.model.formula import evaluate
from cmeframework.model.tree import call, names, nodes, substitute, symbol

_PROBES = 200_000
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


def then_redirected(assignments: Mapping[str, Expr], events: Sequence[StateEvent]) -> dict[str, Expr]:
    """Assignments followed by the state events that their result triggers."""
    result = dict(assignments)
    for event in events:
        if names(event.condition) & assignments.keys():
            condition = substitute(event.condition, assignments)
            for name, value in event.assignments.items():
                otherwise = result.get(name, symbol(name))
                result[name] = call("piecewise", substitute(value, assignments), condition, otherwise)
    return result


def check_exact(events: Sequence[StateEvent], start: Mapping[str, int], changes: np.ndarray) -> None:
    """Refuse events that are true at the start, that leave a trigger true, or whose order matters."""
    for event in events:
        if event.holds(np.array([list(start.values())]))[0]:
            raise ModelError(
                f"Event {event.label}: its trigger is already true at the start. {_HISTORY} "
                "Start from counts at which it is false."
            )
    for event in events:
        landings = _landings(event, events, start, changes)
        _check_rearms(event, events, landings)
        for first, second in permutations(events, 2):
            if first is event:
                _check_order_is_free(first, second, landings[second.holds(landings)])


def _landings(
    event: StateEvent, events: Sequence[StateEvent], start: Mapping[str, int], changes: np.ndarray
) -> np.ndarray:
    """Triggering states one jump from a quiet one, on a grid near zero and near each number in the events."""
    formulas = [x for other in events for x in (other.condition, *other.assignments.values())]
    used = frozenset().union(*map(names, formulas))
    columns = [index for index, name in enumerate(event.species) if name in used]
    fixed = [node for x in formulas for node in nodes(x) if names(node) <= event.parameters.keys()]
    marks = [abs(float(evaluate(node, event.parameters))) for node in fixed]
    near = {int(mark) + step for mark in marks if mark < 1e15 for step in range(-3, 4)}
    counts = np.array(
        sorted({*range(math.ceil(_PROBES ** (1 / max(len(columns), 2)))), *near, *start.values()})
    )
    counts = counts[counts >= 0]
    if len(counts) ** len(columns) <= 2 * _PROBES:
        picks = np.indices([len(counts)] * len(columns)).reshape(len(columns), -1).T
    else:
        picks = np.random.default_rng(0).integers(len(counts), size=(_PROBES, len(columns)))
    states = np.tile(np.array(list(start.values()), dtype=np.int64), (len(picks), 1))
    states[:, columns] = counts[picks]
    states = states[~np.any([other.holds(states) for other in events], axis=0)]
    steps = np.zeros_like(changes)
    steps[:, columns] = changes[:, columns]
    landed = (states + step for step in np.unique(steps, axis=0))
    return np.concatenate([states[:0], *(x[(x >= 0).all(axis=1) & event.holds(x)] for x in landed)])


def _check_rearms(event: StateEvent, events: Sequence[StateEvent], landings: np.ndarray) -> None:
    for value in event.assignments.values():
        if names(value) <= event.parameters.keys():
            continue
        # A value that is no count is reported if a solver reaches it; the grid holds unreachable states too.
        landings = landings[
            is_count(evaluate(value, {**event.parameters, **by_name(event.species, landings)}))
        ]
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
    if len(shared) and clashing and first.assignments != second.assignments:
        raise ModelError(
            f"Events {first.label} and {second.label} can be triggered by the same jump, and their order "
            f"matters for {clashing[0]}. Merge them into one event."
        )
