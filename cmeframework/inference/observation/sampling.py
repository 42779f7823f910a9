"""Readings drawn from an observation model that states only its likelihood."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from cmeframework.errors import ModelError

Density = Callable[[np.ndarray], np.ndarray]  # from readings to a table of readings × states

_CELLS = (2000, 16_000, 128_000)  # ever finer grids, until one resolves the density
_MOST_ENTRIES = 3e7  # 240 MB
_REACHES = (2, 8, 64, 1024)  # of the range of readings, in units of the largest count
_MISSING_MASS = 2e-3  # simulated data would need a million draws to show it
_MOST_MASS_IN_A_CELL = 0.1  # a cell is then under a quarter of a standard deviation wide


def sample_from_likelihood(
    log_likelihood: Callable[[Mapping[str, Any], Mapping[str, np.ndarray]], np.ndarray],
    model_name: str,
    columns: Sequence[str],
    counts: Mapping[str, np.ndarray],
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Tabulate the law of a single column on a range of readings that proves to hold all of it."""
    if len(columns) != 1:
        raise _needs_sample(model_name, "it does not name exactly one column in `columns`")
    arrays = np.broadcast_arrays(*counts.values())
    states = np.stack(arrays, axis=-1).reshape(-1, len(arrays))
    _, first, rows = np.unique(states, axis=0, return_index=True, return_inverse=True)
    distinct = {name: array.ravel()[first] for name, array in zip(counts, arrays, strict=True)}
    density = partial(
        density_table, lambda reading: log_likelihood({columns[0]: reading}, distinct), len(first)
    )
    for reach in np.multiply(_REACHES, np.abs(states).max() + 5):
        try:
            readings, width, masses = _on_whole_numbers(density, reach) or _on_cells(density, reach)
        except (KeyError, ValueError) as error:
            raise _needs_sample(
                model_name, f"its likelihood failed on a trial reading ({error!r})"
            ) from error
        if np.abs(masses.sum(axis=0) - 1).max() < _MISSING_MASS:
            # Each state's cumulative sums are shifted by its index, so that one search serves all.
            cumulative = (np.cumsum(masses, axis=0) / masses.sum(axis=0) + np.arange(len(first))).T.ravel()
            cells = np.searchsorted(cumulative, rows + rng.random(len(rows))) % len(readings)
            drawn = readings[cells] + width * (rng.random(len(rows)) - 0.5)
            return {columns[0]: drawn.reshape(arrays[0].shape)}
    raise _needs_sample(
        model_name, "its likelihood does not sum to 1 on any range of readings that was tried"
    )


def density_table(log_at: Callable[[Any], np.ndarray], states: int, readings: np.ndarray) -> np.ndarray:
    """A method is promised one reading at a time, but most give the same for many at once, and faster."""

    def one_by_one(some: np.ndarray) -> np.ndarray:
        return np.array([np.broadcast_to(log_at(reading), states) for reading in some.tolist()])

    with np.errstate(all="ignore"):
        with suppress(TypeError, ValueError, IndexError):
            logs = np.broadcast_to(log_at(readings[:, None]), (len(readings), states))
            probes = [0, len(readings) // 2, np.nan_to_num(logs[:, 0], nan=-np.inf).argmax()]
            if np.allclose(logs[probes], one_by_one(readings[probes]), equal_nan=True):
                return np.nan_to_num(np.exp(logs), posinf=0.0)
        return np.nan_to_num(np.exp(one_by_one(readings)), posinf=0.0)


def _on_whole_numbers(density: Density, reach: float) -> tuple[np.ndarray, float, np.ndarray] | None:
    """Like `_on_cells`, with cells of no width, if the readings are counts."""
    whole = np.arange(min(np.ceil(reach), _CELLS[1]))
    masses = density(whole)
    between = density(whole[masses.argmax(axis=0)[:8]] + 0.37)
    return (whole, 0.0, masses) if masses.any() and not between.any() else None


def _on_cells(density: Density, reach: float) -> tuple[np.ndarray, float, np.ndarray]:
    """The centres and the width of cells that resolve the density, and the mass per cell and state."""
    for cells in _CELLS:
        width = 2 * reach / cells
        centres = -reach + width * (np.arange(cells) + 0.5)
        masses = width * density(centres)
        if masses.max() < _MOST_MASS_IN_A_CELL or 8 * masses.size > _MOST_ENTRIES:
            break
    return centres, width, masses


def _needs_sample(model_name: str, reason: str) -> ModelError:
    return ModelError(
        f"Readings cannot be drawn from {model_name}, because {reason}. Give the class a method "
        "sample(self, counts, values, rng) that returns an array of readings for each column."
    )
