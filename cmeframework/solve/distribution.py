"""A probability distribution over the counts at one time."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from cmeframework.solve.protocol import ErrorEstimate

if TYPE_CHECKING:
    from cmeframework.model import ReactionNetwork


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(ABC):
    """The law of the counts at `time`. Its probabilities sum to 1 - `lost_mass`."""

    network: ReactionNetwork
    time: float
    lost_mass: float
    error: ErrorEstimate

    @abstractmethod
    def _table(self, species: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        """The joint marginal of a few species: distinct rows of counts, and their probabilities."""

    @abstractmethod
    def _probabilities(self, states: np.ndarray) -> np.ndarray:
        """The probability of each row of counts, in the network's order."""

    @abstractmethod
    def _draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Independent rows of counts, in the network's order."""

    @abstractmethod
    def _to_arrays(self) -> dict[str, np.ndarray]:
        """All that `_from_arrays` needs beside the four fields of this class."""

    @classmethod
    @abstractmethod
    def _from_arrays(
        cls,
        network: ReactionNetwork,
        time: float,
        lost_mass: float,
        error: ErrorEstimate,
        arrays: dict[str, np.ndarray],
    ) -> Self: ...

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory that the probabilities take."""

    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """Means and variances of the species, in the network's order."""
        means, variances = [], []
        for name in self.network.species:
            counts, probabilities = self._table((name,))
            means.append(np.average(counts[:, 0], weights=probabilities))
            variances.append(np.average((counts[:, 0] - means[-1]) ** 2, weights=probabilities))
        return np.array(means), np.array(variances)
