"""Readings drawn from an observation model that states only its likelihood."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.errors import ModelError

if TYPE_CHECKING:
    from cmeframework.inference.observation import ObservationModel

_NODES = 4000
_REACHES = (2, 8, 64, 1024)  # of the range of readings, in units of the largest count
_MASS_TOLERANCE = 2e-3


def sample_from_likelihood(
    model: ObservationModel,
    counts: Mapping[str, np.ndarray],
    values: Mapping[str, float],
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Tabulate the law of a single column on a range of readings that proves to hold all of it."""
    from cmeframework.inference.observation import names_in

    columns, species = names_in(model, "columns"), names_in(model, "species")
    if len(columns) != 1:
        raise _needs_sample(model, "it does not name exactly one column in `columns`")
    arrays = np.broadcast_arrays(*(counts[name] for name in species))
    _, first, rows = np.unique(np.stack(arrays, -1).reshape(-1, len(species)), True, True, axis=0)
    distinct = {name: array.ravel()[first] for name, array in zip(species, arrays, strict=True)}

    def density(readings: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            logs = [model.log_likelihood({columns[0]: y}, distinct, values) for y in readings.tolist()]
            return np.nan_to_num(np.exp([np.broadcast_to(log, len(first)) for log in logs]), posinf=0.0)

    largest = max(float(np.abs(array).max()) for array in arrays) + 5
    for reach in _REACHES:
        try:
            readings, width, masses = _tabulate(density, reach * largest)
        except (KeyError, ValueError) as error:
            raise _needs_sample(model, f"its log_likelihood failed on a trial reading ({error!r})") from error
        if np.abs(masses.sum(axis=0) - 1).max() < _MASS_TOLERANCE:
            # Each state's cumulative sums are shifted by its index, so that one search serves all.
            cumulative = (np.cumsum(masses, axis=0) / masses.sum(axis=0) + np.arange(len(first))).T.ravel()
            cells = np.searchsorted(cumulative, rows.ravel() + rng.random(rows.size)) % len(readings)
            drawn = readings[cells] + width * (rng.random(rows.size) - 0.5)
            return {columns[0]: drawn.reshape(arrays[0].shape)}
    raise _needs_sample(model, "its likelihood does not sum to 1 on any range of readings that was tried")


def _tabulate(
    density: Callable[[np.ndarray], np.ndarray], reach: float
) -> tuple[np.ndarray, float, np.ndarray]:
    """Readings, the width of the cell about each (0 for whole readings), and the mass per cell and state."""
    if 2 * reach <= _NODES:
        whole = np.arange(-np.ceil(reach), reach)
        masses = density(whole)
        if not density(whole[masses.argmax(axis=0)[:8]] + 0.37).any() and masses.any():
            return whole, 0.0, masses
    width = 2 * reach / _NODES
    centres = -reach + width * (np.arange(_NODES) + 0.5)
    return centres, width, width * density(centres)


def _needs_sample(model: ObservationModel, reason: str) -> ModelError:
    return ModelError(
        f"Readings cannot be drawn from {type(model).__name__}, because {reason}. Give the class a method "
        "sample(self, counts, values, rng) that returns an array of readings for each column."
    )
