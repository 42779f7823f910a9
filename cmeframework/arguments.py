"""Checks of the arguments that users pass to solvers and results."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from cmeframework.errors import ModelError, suggestion


def checked_times(times: Any) -> np.ndarray:
    """One time or several as a vector, in the order given."""
    try:
        listed = times if np.isscalar(times) or isinstance(times, np.ndarray) else list(times)
        vector = np.array(listed, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise ModelError(f"`times` must be a number or a sequence of numbers, not {times!r}.") from None
    if vector.ndim != 1 or not vector.size:
        raise ModelError(
            f"`times` must be a flat sequence of at least one time; its shape is {vector.shape}."
        )
    if (bad := ~(np.isfinite(vector) & (vector >= 0))).any():
        hint = " For the long run, use stationary()." if np.isposinf(vector).any() else ""
        raise ModelError(f"Times must be finite and not negative, but one is {vector[bad][0]:g}.{hint}")
    return vector


def checked_states(states: Any, species: Sequence[str]) -> tuple[np.ndarray, tuple[int, ...]]:
    """States as a matrix of whole numbers, and the shape that a value per state has for the caller."""
    if set(species) <= set(getattr(states, "columns", ())):
        states = states[list(species)]
    expected = f"A state is a row of {len(species)} whole counts, in the order {', '.join(species)}"
    try:
        array = np.asarray(states, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{expected}.") from None
    if array.shape == (0,):
        array = array.reshape(0, len(species))
    elif len(species) == 1 and array.ndim < 2:
        array = array[..., None]
    if array.shape[-1:] != (len(species),):
        raise ModelError(f"{expected}; the array given has shape {array.shape}.")
    if (bad := ~np.isfinite(array) | (array != np.rint(array))).any():
        raise ModelError(f"{expected}; {array[bad][0]:g} is no count.")
    return array.clip(-1, 2**62).astype(np.int64).reshape(-1, len(species)), array.shape[:-1]


def checked_count(name: str, value: Any) -> int:
    """A whole number of at least 1."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ModelError(f"`{name}` must be a whole number of at least 1, not {value!r}.")
    return int(value)


def checked_positive(name: str, value: Any, below: float = np.inf) -> float:
    """A number in the open interval (0, below)."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < below:
        wanted = "a positive number" if np.isinf(below) else f"a number between 0 and {below:g}"
        raise ModelError(f"`{name}` must be {wanted}, not {value!r}.")
    return float(value)


def checked_rng(seed: Any) -> np.random.Generator:
    """The random numbers of a seed, a generator, or None."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ModelError(
            f"`seed` must be a whole number from 0 up, or a numpy Generator, not {seed!r}."
        ) from None


def is_discrete(law: Any) -> bool:
    """Whether a scipy distribution is discrete. Its newer classes all have both `pmf` and `pdf`."""
    if hasattr(law, "icdf"):
        return any(base.__name__ == "DiscreteDistribution" for base in type(law).__mro__)  # not exported
    return hasattr(law, "pmf")


def checked_choice(name: str, value: Any, choices: Sequence[str]) -> str:
    """One of a few words."""
    if not isinstance(value, str) or value not in choices:
        hint = suggestion(value, choices)
        raise ModelError(
            f"`{name}` must be one of {', '.join(map(repr, choices))}, not {value!r}."
            + (f" {hint}" if hint.endswith("?") else "")
        )
    return value
