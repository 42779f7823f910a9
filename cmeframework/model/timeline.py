"""Events on time, played through in order: parameters become step functions and species get resets."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import NamedTuple

from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.formula import evaluate, formula_text
from cmeframework.model.formula.functions import COMPARISONS
from cmeframework.model.formula.tree import (
    TIME,
    TIME_KEY,
    ZERO,
    call,
    has_time,
    is_call,
    names,
    number,
    substitute,
    symbol,
    transform,
)
from cmeframework.model.propensities import round_off
from cmeframework.model.switches import SAME_TIME, Switches


class BoundEvent(NamedTuple):
    """An event whose formulas are trees of species, parameters, constants that events set, and time."""

    label: str
    trigger: Expr
    assignments: Mapping[str, Expr]
    delay: Expr
    at_start: bool


class Timeline:
    """What the events on time do, at given values of the parameters.

    `starts` has the value before any event of each parameter or constant that one sets.

    Attributes
    ----------
    courses
        For each name in `starts`, its value as a formula of time and the parameters' first values.
    resets
        By time, the events' labels and their assignments to species.
    parameters
        The parameters that move an event.
    """

    def __init__(
        self, events: Sequence[BoundEvent], starts: Mapping[str, Expr], values: Mapping[str, float]
    ) -> None:
        self._values = values
        self._starts = starts
        self.parameters: frozenset[str] = frozenset()
        self.resets: dict[float, tuple[str, dict[str, Expr]]] = {}
        firings = [(_tidied(time), event) for event in events for time in self._firing_times(event)]
        due: dict[float, list[BoundEvent]] = {}
        moment = -math.inf
        for time, event in sorted(firings, key=lambda firing: firing[0]):
            moment = moment if time <= moment * (1 + SAME_TIME) else time
            due.setdefault(moment, []).append(event)
        self.times = list(due)
        self._steps = {name: [(-math.inf, start)] for name, start in starts.items()}
        for time in self.times:
            self._play(time, due[time])
        self.courses = {name: _step_function(steps) for name, steps in self._steps.items()}

    def _firing_times(self, event: BoundEvent) -> list[float]:
        used = names(event.trigger) | names(event.delay)
        if changing := sorted(used & self._starts.keys() | used - self._values.keys()):
            raise ModelError(
                f"Event {event.label}: its time depends on {', '.join(changing)}, which changes during the "
                "run. Compare time with constants, with one event for each time."
            )
        self.parameters |= used
        switches = Switches([event.trigger], self._values)
        if switches.untracked or switches.curved or switches.horizon < math.inf:
            raise ModelError(
                f"Event {event.label}: cannot list the times at which {formula_text(event.trigger)} turns "
                "true. Compare time with constants, with one event for each time."
            )
        delay = float(evaluate(event.delay, self._values))
        if has_time(event.delay) or not 0 <= delay < math.inf:
            raise ModelError(f"Event {event.label}: its delay must be a constant that is not negative.")
        times, before = [], not event.at_start
        edges = [0.0, *switches.times]
        for time, following in zip(edges, [*edges[1:], 3 * edges[-1] + 2], strict=True):
            now = self._holds_at(event.trigger, time)
            after = evaluate(event.trigger, self._values, (time + following) / 2)
            if (now and not before) or (after and not now):
                times.append(time + delay)
            before = bool(after)
        return times

    def _holds_at(self, trigger: Expr, time: float) -> bool:
        """The trigger at a switch, where round-off must not decide `time - 0.1 == 0.2`."""

        def tied(node: Expr) -> Expr | None:
            if not is_call(node, *COMPARISONS):
                return None
            gap = node.operands[0] - node.operands[1]
            is_tie = abs(evaluate(gap, self._values, time)) <= round_off(gap, self._values, time) < math.inf
            return call(node.name, ZERO, ZERO) if is_tie else None

        return bool(evaluate(transform(trigger, has_time, tied), self._values, time))

    def _play(self, time: float, events: list[BoundEvent]) -> None:
        _check_order_is_free(time, events)
        current = {name: steps[-1][1] for name, steps in self._steps.items()} | {TIME_KEY: number(time)}
        counts = {}
        for event in events:
            for target, formula in event.assignments.items():
                value = substitute(formula, current)
                if target not in self._starts:
                    counts[target] = value
                elif species := sorted(names(value) - self._values.keys()):
                    raise ModelError(
                        f"Event {event.label} sets {target} from the count of {', '.join(species)}, which "
                        f"would make it random. Make {target} a species."
                    )
                else:
                    self._steps[target].append((time, value))
        if counts := {name: value for name, value in counts.items() if value != symbol(name)}:
            self.resets[time] = " and ".join(event.label for event in events), counts


def _tidied(time: float) -> float:
    """0.3 for 3 * 0.1. A time is never moved up, past a reading that was computed in the same way."""
    return min(time, float(f"{time:.15g}"))


def _check_order_is_free(time: float, events: list[BoundEvent]) -> None:
    for first, second in permutations(events, 2):
        read = frozenset().union(*map(names, second.assignments.values()))
        for target, value in first.assignments.items():
            if target in read or second.assignments.get(target, value) != value:
                raise ModelError(
                    f"Events {first.label} and {second.label} both happen at time {time:g}, and their order "
                    f"matters for {target}. Merge them into one event, or give them different times."
                )


def _step_function(steps: list[tuple[float, Expr]]) -> Expr:
    branches = [x for time, value in steps[:0:-1] for x in (value, call("ge", TIME, number(time)))]
    return call("piecewise", *branches, steps[0][1])
