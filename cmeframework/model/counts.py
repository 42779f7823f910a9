"""What passes for a count of molecules."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from sympy import Expr

from cmeframework.errors import ModelError
from cmeframework.model.formula import evaluate
from cmeframework.model.formula.tree import LARGEST_EXACT
from cmeframework.model.readonly import ReadOnlyDict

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


def evaluated_counts(starts: Mapping[str, Expr], parameters: Mapping[str, float]) -> Mapping[str, int]:
    """The initial counts that formulas of the parameters give."""
    values = np.array([evaluate(start, parameters) for start in starts.values()])
    for name, value, valid in zip(starts, values, is_count(values), strict=True):
        if not valid:
            problem = f"The initial count of {name!r}, {value:.15g}, {why_no_count(value)}."
            raise ModelError(f"{problem} Give a number of molecules.")
    return ReadOnlyDict({name: round(value) for name, value in zip(starts, values.tolist(), strict=True)})


def by_name(species: Sequence[str], states: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of rows of counts."""
    return {name: states[..., index] for index, name in enumerate(species)}


def state_text(state: Mapping[str, Any]) -> str:
    return ", ".join(f"{name} = {float(value):.15g}" for name, value in state.items())
