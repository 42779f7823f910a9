"""From derivatives in the channels' scales to derivatives in the parameters.

A scale is a formula, cheap and exact to round-off, so central differences of it are good to 1e-10.
Parameters that share no reaction are moved together, so the cost does not grow with their number.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.sparse.batched.points import Points
from cmeframework.model import formula

if TYPE_CHECKING:
    from cmeframework.engines.sparse.batched.generator import BatchedGenerator
    from cmeframework.engines.sparse.batched.intervals import FactoredPropensities

STEP = 1e-5  # relative: the cube root of round-off, where the two errors of a central difference meet


class ChainRule:
    """For one chunk of points, and the propensities of some stages.

    Attributes
    ----------
    shifted : Points
        For each group of parameters, a chunk with them lowered; then one for each with them raised.
    """

    def __init__(self, factored: FactoredPropensities, names: Sequence[str], rows: np.ndarray) -> None:
        uses = np.array([[name in used for name in names] for used in map(formula.names, factored.scales)])
        self._uses = uses = uses.reshape(len(factored.scales), len(names))
        self._groups = _groups(uses)
        self._steps = STEP * np.abs(rows)
        moved = (np.arange(self._groups.max(initial=0) + 1)[:, None] == self._groups)[:, None] * self._steps
        self.shifted = Points(names, np.vstack([*(rows - moved), *(rows + moved)]))

    def slopes(
        self, in_scales: np.ndarray, reactions: np.ndarray, scales: Callable[[Points, np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Lanes × parameters, from `in_scales` (piece, channel, lane). NaN where a moved rate is not valid.

        `reactions` has each channel's. `scales` maps points and their flags to (piece, chunk, channel, lane).
        """
        failed = self.shifted.flags()
        lowered, raised = np.split(scales(self.shifted, failed), 2, axis=1)
        changes = np.einsum("pgcl,pcl->gcl", raised - lowered, in_scales)
        changes[np.broadcast_to(np.logical_or(*np.split(failed, 2))[:, None], changes.shape)] = np.nan
        used = self._uses[reactions].T[:, :, None]
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.where(used, changes[self._groups], 0).sum(axis=1).T / (2 * self._steps)

    def constant(self, in_scales: np.ndarray, generator: BatchedGenerator) -> np.ndarray:
        """The same from `in_scales` (channel, lane), for a generator's scales at time 0."""
        return self.slopes(in_scales[None], generator.reactions, lambda *moved: generator.table(*moved)[None])


def _groups(uses: np.ndarray) -> np.ndarray:
    """A number for each parameter (column), such that no reaction (row) uses two with the same."""
    groups, taken = np.zeros(uses.shape[1], dtype=np.int64), np.zeros(uses.shape, dtype=bool)
    for parameter, reactions in enumerate(uses.T):
        groups[parameter] = np.argmin(taken[reactions].any(axis=0))
        taken[reactions, groups[parameter]] = True
    return groups
