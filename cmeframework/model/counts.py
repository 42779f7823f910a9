"""What passes for a count of molecules."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.formula import evaluate, names
from cmeframework.model.formula.tree import LARGEST_EXACT

# 100 * 0.29 is just under 29, and must not be truncated.
RELATIVE_ROUNDING = 1e-9


def is_count(values: Any, scale: float = 0.0) -> np.ndarray:
    """Where values are whole numbers from 0 to 2^53, up to round-off in numbers of their size or `scale`."""
    values = np.asarray(values, dtype=float)
    whole = np.rint(values)
    with np.errstate(invalid="ignore"):
        near = np.abs(values - whole) <= RELATIVE_ROUNDING * np.maximum(whole, scale)
    return near & (whole >= 0) & (whole <= LARGEST_EXACT)


def why_no_count(value: float) -> str:
    """The end of a sentence about a value that `is_count` rejects."""
    if not np.isfinite(value):
        return "is not finite"
    if value < 0:
        return "is negative"
    return "is above 2^53, too large for a count" if value > LARGEST_EXACT else "is not a whole number"


def evaluated_counts(starts: Mapping[str, Expr], parameters: Mapping[str, Any]) -> np.ndarray:
    """The initial counts that formulas of the parameters give, with the species on a last axis."""
    values = np.empty((*np.broadcast_shapes(*map(np.shape, parameters.values())), len(starts)))
    for column, start in enumerate(starts.values()):
        values[..., column] = evaluate(start, parameters)
    if not (valid := is_count(values)).all():
        first = tuple(np.argwhere(~valid)[0])
        (name, start), value = list(starts.items())[first[-1]], values[first]
        remedy = "Give a number of molecules"
        if names(start) and 0 < value < LARGEST_EXACT:
            remedy += ", for example with round() around its formula"
        raise ModelError(f"The initial count of {name!r}, {value:.15g}, {why_no_count(value)}. {remedy}.")
    return np.rint(values).astype(np.int64)


def by_name(species: Sequence[str], states: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of rows of counts."""
    return {name: states[..., index] for index, name in enumerate(species)}


def state_text(state: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {float(value):.15g}" for name, value in state.items())
