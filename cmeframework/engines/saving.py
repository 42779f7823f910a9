"""What an evaluator has learnt from earlier calls, as plain numbers.

Its last digits depend on that. Another process that restores it goes on to give the very same answers.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np

Saved = dict[str, Any]  # of numbers, arrays and more of its kind; an empty one may be left out


class Resumable(Protocol):
    def saved(self) -> Saved:
        """Later calls do not change the result."""

    def restore(self, saved: Saved) -> None:
        """Continue from where an object with the same arguments was saved."""


def packed(arrays: Sequence[np.ndarray]) -> Saved:
    """Many arrays that differ in length, as two."""
    return {"rows": np.concatenate(arrays), "lengths": np.array([len(array) for array in arrays])}


def unpacked(saved: Saved) -> list[np.ndarray]:
    return np.split(saved["rows"].copy(), np.cumsum(saved["lengths"])[:-1])


def flattened(saved: Saved, prefix: str = "") -> dict[str, np.ndarray]:
    """The arrays by their paths."""
    flat: dict[str, np.ndarray] = {}
    for name, value in saved.items():
        path = prefix + name
        flat |= flattened(value, f"{path}/") if isinstance(value, dict) else {path: np.asarray(value)}
    return flat


def nested(flat: Mapping[str, np.ndarray]) -> Saved:
    """The inverse of `flattened`."""
    saved: Saved = {}
    for path, array in flat.items():
        *folders, name = path.split("/")
        place = saved
        for folder in folders:
            place = place.setdefault(folder, {})
        place[name] = array
    return saved


def are_equal(first: Saved, second: Saved) -> bool:
    left, right = flattened(first), flattened(second)
    return left.keys() == right.keys() and all(np.array_equal(left[path], right[path]) for path in left)
