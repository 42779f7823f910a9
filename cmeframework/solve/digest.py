"""What is left of a distribution when a caller keeps its moments or marginals alone."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from cmeframework.engines.distribution import Distribution
from cmeframework.errors import ModelError

if TYPE_CHECKING:
    from cmeframework.engines.protocol import ErrorEstimate
    from cmeframework.model import ReactionNetwork

KEEP = ("distributions", "marginals", "moments")


def kept_part(distribution: Distribution, keep: str) -> Distribution:
    """The part of a distribution that `keep`, one of `KEEP`, asks for."""
    if keep == "distributions":
        return distribution
    arrays = {"summary": distribution.moment_table.to_numpy()}
    for index, name in enumerate(distribution.network.species if keep == "marginals" else ()):
        arrays[f"counts{index}"], arrays[f"probabilities{index}"] = distribution.joint_table((name,))
    network, time, box = distribution.network, distribution.time, distribution.box
    return Digest(network, time, distribution.lost_mass, distribution.error, arrays, box=box)


@dataclass(frozen=True, eq=False, repr=False)
class Digest(Distribution):
    """Means and standard deviations, and perhaps each species' own marginal."""

    arrays: Mapping[str, np.ndarray]

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.arrays.values())

    @cached_property
    def moment_table(self) -> pd.DataFrame:
        names = [*self.network.species, *self.network.constants, *self.network.observables]
        return pd.DataFrame(self.arrays["summary"], index=names, columns=["mean", "std"])

    def joint_table(self, species: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        index = self.network.species.index(species[0])
        if len(species) > 1 or f"counts{index}" not in self.arrays:
            raise self._not_kept()
        return self.arrays[f"counts{index}"], self.arrays[f"probabilities{index}"]

    def probabilities_at(self, states: np.ndarray) -> np.ndarray:
        raise self._not_kept()

    def draw_states(self, size: int, rng: np.random.Generator) -> np.ndarray:
        raise self._not_kept()

    def to_arrays(self) -> dict[str, np.ndarray]:
        return dict(self.arrays)

    @classmethod
    def from_arrays(
        cls,
        network: ReactionNetwork,
        time: float,
        lost_mass: float,
        error: ErrorEstimate,
        arrays: dict[str, np.ndarray],
    ) -> Self:
        return cls(network, time, lost_mass, error, arrays)

    def _not_kept(self) -> ModelError:
        kept = "marginals of single species" if len(self.arrays) > 1 else "moments"
        return ModelError(f"Only the {kept} were kept. Solve again with keep='distributions'.")
