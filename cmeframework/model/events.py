"""Events as the user writes them, and the two forms in which solvers see those that set species."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.counts import RELATIVE_ROUNDING, by_name, is_count, state_text, why_no_count
from cmeframework.model.formula import Formula, as_tree, evaluate, formula_text, names
from cmeframework.model.formula.tree import ZERO, substitute
from cmeframework.model.propensities import round_off
from cmeframework.model.readonly import ReadOnlyDict


@dataclass(frozen=True)
class Event:
    """Assignments made whenever a trigger turns from false to true.

    Parameters
    ----------
    trigger
        A condition on time, such as ``"time >= 25"``, or on species, such as ``"P > 30"``. One on species
        must be false at the start, and the assignments must make it false again.
    assignments
        A formula for each species, parameter or constant to set. All are evaluated before any is assigned.
        A trigger on species may set species only.
    name
        Shown in messages, and used as the id in SBML.
    delay
        The time from a trigger on time to the assignments, which use the values of that later moment.
    at_start
        Whether a trigger on time that is already true at time 0 fires then.
    """

    trigger: Formula
    assignments: Mapping[str, Formula]
    _: KW_ONLY
    name: str | None = None
    delay: Formula = 0
    at_start: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.assignments, Mapping):
            raise ModelError(
                f"An event's assignments are a mapping such as {{'A': 0}}, not {self.assignments!r}."
            )
        if not isinstance(self.trigger, str | Expr):
            raise ModelError(f"An event's trigger is a condition such as 'time >= 5', not {self.trigger!r}.")
        object.__setattr__(self, "assignments", ReadOnlyDict(self.assignments))
        try:
            for formula in (self.trigger, self.delay, *self.assignments.values()):
                as_tree(formula)
        except ModelError as error:
            raise ModelError(f"Event {self.label}: {error}") from None

    @property
    def label(self) -> str:
        """The event as messages name it."""
        return repr(
            self.name or (self.trigger if isinstance(self.trigger, str) else formula_text(self.trigger))
        )


@dataclass(frozen=True, kw_only=True)
class _Assignments:
    assignments: Mapping[str, Expr]
    species: tuple[str, ...]
    parameters: Mapping[str, float]
    label: str

    def _scope(self, states: np.ndarray, values: Mapping[str, Any] | None) -> dict[str, Any]:
        return {**self.parameters, **(values or {}), **by_name(self.species, states)}

    def apply(self, states: np.ndarray, values: Mapping[str, Any] | None = None) -> np.ndarray:
        """Rows of counts after the assignments. `values` override the network's parameters."""
        result = np.array(states, dtype=np.int64)
        scope = self._scope(np.asarray(states), values)
        for name, expr in self.assignments.items():
            counts = np.broadcast_to(evaluate(expr, scope), result.shape[:-1])
            if not (valid := is_count(counts, scale=1)).all():
                first = tuple(np.argwhere(~valid)[0])
                state = {x: np.broadcast_to(scope[x], counts.shape)[first] for x in sorted(names(expr))}
                raise ModelError(
                    f"Event {self.label} sets {name} to {counts[first]:.15g}"
                    f"{f' where {state_text(state)}' if state else ''}, which {why_no_count(counts[first])}. "
                    "Make the assignment give a count, for example with floor() or max()."
                )
            if np.any(lost := _lost_dose(name, expr, scope)):
                raise self._too_small(name, lost[lost != 0][0])
            result[..., self.species.index(name)] = np.rint(counts)
        return result

    def check_doses(self) -> None:
        """Raise now if an assignment gives far less than a molecule, at small counts and large alike."""
        scope = self._scope(np.outer([1, 10, 1000], np.ones(len(self.species))), None)
        for name, expr in self.assignments.items():
            if np.all(lost := _lost_dose(name, expr, scope)):
                raise self._too_small(name, lost.flat[0])

    def _too_small(self, name: str, dose: float) -> ModelError:
        return ModelError(
            f"Event {self.label} gives {name} an amount of {dose:.6g}, which is not a whole number and would "
            "be lost. Give it in molecules; SBML amounts are scaled by system_size= or moles=True."
        )


def _lost_dose(name: str, expr: Expr, scope: Mapping[str, Any]) -> np.ndarray:
    """What an assignment sets or adds, where that is no round-off but would pass for it. Elsewhere 0."""
    lost, scale = np.zeros(()), np.maximum(np.abs(evaluate(expr, scope)), 1)
    for part in (expr, substitute(expr, {name: ZERO})):
        dose = evaluate(part, scope)
        if (tiny := (dose != 0) & (np.abs(dose) <= np.minimum(RELATIVE_ROUNDING * scale, 0.5))).any():
            lost = np.where(tiny & (np.abs(dose) > round_off(part, scope, 0.0)), dose, lost)
    return lost


@dataclass(frozen=True, kw_only=True)
class Reset(_Assignments):
    """All that happens to the counts at one time. The distribution at that time is the one after it."""

    time: float

    def check_constant_counts(self) -> None:
        """Raise now, not in mid-solve, if an assignment that is the same for all states gives no count."""
        self.check_doses()
        constant = {name: x for name, x in self.assignments.items() if names(x) <= self.parameters.keys()}
        replace(self, assignments=constant).apply(np.zeros((1, len(self.species))))


@dataclass(frozen=True, kw_only=True)
class StateEvent(_Assignments):
    """A jump into the states where `condition` holds lands on the assigned state instead."""

    condition: Expr

    def holds(self, states: np.ndarray, values: Mapping[str, Any] | None = None) -> np.ndarray:
        """Which rows of counts trigger the event."""
        return np.broadcast_to(evaluate(self.condition, self._scope(states, values)) != 0, states.shape[:-1])
