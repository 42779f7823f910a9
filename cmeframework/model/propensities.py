"""Propensities at given states, guarded and checked."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.counts import by_name, state_text
from cmeframework.model.formula import evaluate, formula_text, has_time, names
from cmeframework.model.formula.tree import call, is_call

if TYPE_CHECKING:
    from cmeframework.model.network import ReactionNetwork

ROUND_OFF = 1e-12  # of the size of a formula's terms: thousands of roundings of a double
_MAX_SPECIES_SHOWN = 12  # keeps a message to a line or two


def values_at(network: ReactionNetwork, states: Any, time: float, values: Mapping[str, Any]) -> np.ndarray:
    states = np.atleast_2d(states)
    if states.ndim != 2 or states.shape[1] != len(network.species):
        raise ModelError(
            f"States are rows of the counts of {', '.join(network.species)}, not {states.shape}."
        )
    scope = {**network.parameters, **values, **by_name(network.species, states.astype(float, order="F"))}
    result = np.empty((len(network.reactions), len(states)))
    for index, (row, expr, change) in enumerate(
        zip(result, network.propensities, network.changes, strict=True)
    ):
        row[:] = evaluate(expr, scope, time)
        for column in np.flatnonzero(change < 0):
            row[states[:, column] < -change[column]] = 0
        if (suspect := ~((row >= 0) & (row < np.inf))).any():
            noise = round_off(expr, scope, time)
            if (bad := suspect & ~(np.isfinite(row) & (-row <= noise))).any():
                first = np.argmax(bad)
                raise invalid(network, index, states[first], row[first], time)
            row[suspect] = 0
    return np.ascontiguousarray(result.T)


def round_off(expr: Expr, scope: Mapping[str, Any], time: Any) -> np.ndarray:
    """How far from zero a formula that should vanish may come out."""
    return ROUND_OFF * evaluate(magnitude(expr), scope, time)


def magnitude(expr: Expr) -> Expr:
    """The formula with nothing cancelling, which is the scale of its round-off."""
    if expr.is_Add or expr.is_Mul:
        return expr.func(*map(magnitude, expr.args))
    if is_call(expr, "piecewise"):
        return call("piecewise", *(x if i % 2 else magnitude(x) for i, x in enumerate(expr.operands)))
    return call("abs", expr)


def invalid(network: ReactionNetwork, index: int, state: Any, value: float, time: float) -> ModelError:
    expr = network.propensities[index]
    counts = dict(zip(network.species, state, strict=True))
    if len(counts) > _MAX_SPECIES_SHOWN:
        counts = {name: count for name, count in counts.items() if name in names(expr)}
    when = f" and time {time:g}" if has_time(expr) else ""
    kind = "a negative" if value < 0 else "an undefined" if np.isnan(value) else "an infinite"
    formula = formula_text(expr, network.definition.kinds)
    return ModelError(
        f"Reaction {network.reactions[index].label} has {kind} propensity, "
        f"{value:g}, at the reachable state {state_text(counts) or 'at the start'}{when}. Change its "
        f"formula, {formula}, or its parameters so that it is finite and not negative there."
    )
