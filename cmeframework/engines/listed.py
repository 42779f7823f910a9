"""A distribution held as a list of states."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from cmeframework.engines.distribution import Distribution
from cmeframework.spaces.state_index import StateIndex, merged

if TYPE_CHECKING:
    from cmeframework.engines.protocol import ErrorEstimate
    from cmeframework.model import ReactionNetwork


@dataclass(frozen=True, eq=False, repr=False)
class SparseDistribution(Distribution):
    """A `Distribution` that lists its states.

    Attributes
    ----------
    states : ndarray
        Distinct rows of counts, in the order of `network.species`.
    probabilities : ndarray
        The probability of each row.
    """

    states: np.ndarray
    probabilities: np.ndarray

    _widest_table: ClassVar[float] = math.inf

    def __post_init__(self) -> None:
        self.probabilities.setflags(write=False)

    @property
    def nbytes(self) -> int:
        return self.states.nbytes + self.probabilities.nbytes

    def joint_table(self, species: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        columns = [self.network.species.index(name) for name in species]
        counts, probabilities = merged(self.states[:, columns], self.probabilities)
        order = np.lexsort(counts.T[::-1]) if columns else slice(None)
        return counts[order], probabilities[order]

    def probabilities_at(self, states: np.ndarray) -> np.ndarray:
        return np.append(self.probabilities, 0.0)[StateIndex(self.states).find(states)]

    def draw_states(self, size: int, rng: np.random.Generator) -> np.ndarray:
        return self.states[
            rng.choice(len(self.states), size, p=self.probabilities / self.probabilities.sum())
        ]

    def species_moments(self) -> tuple[np.ndarray, np.ndarray]:
        weights = self.probabilities / self.probabilities.sum()
        origin = self.states[np.argmax(weights)]  # keeps the digits of huge counts, and a constant exact
        shifted = (self.states - origin).astype(float)
        means = weights @ shifted
        return origin + means, weights @ (shifted - means) ** 2

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {"states": self.states, "probabilities": self.probabilities}

    @classmethod
    def from_arrays(
        cls,
        network: ReactionNetwork,
        time: float,
        lost_mass: float,
        error: ErrorEstimate,
        arrays: dict[str, np.ndarray],
    ) -> Self:
        return cls(network, time, lost_mass, error, arrays["states"], arrays["probabilities"])
