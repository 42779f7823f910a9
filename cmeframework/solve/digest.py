"""What is left of a distribution when a caller keeps its moments or marginals alone."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from cmeframework.errors import ModelError
from cmeframework.solve.distribution import Distribution

if TYPE_CHECKING:
    from cmeframework.model import ReactionNetwork
    from cmeframework.solve.protocol import ErrorEstimate

KEEP = ("distributions", "marginals", "moments")


def kept_part(distribution: Distribution, keep: str) -> Distribution:
    """The part of a distribution that `keep`, one of `KEEP`, asks for."""
    if keep == "distributions":
        return distribution
    arrays = {"summary": distribution._summary.to_numpy()}
    for index, name in enumerate(distribution.network.species if keep == "marginals" else ()):
        arrays[f"counts{index}"], arrays[f"probabilities{index}"] = distribution._table((name,))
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
    def _summary(self) -> pd.DataFrame:
        names = [*self.network.species, *self.network.constants, *self.network.observables]
        return pd.DataFrame(self.arrays["summary"], index=names, columns=["mean", "std"])

    def _table(self, species: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        index = self.network.species.index(species[0])
        if len(species) > 1 or f"counts{index}" not in self.arrays:
            raise self._not_kept()
        return self.arrays[f"counts{index}"], self.arrays[f"probabilities{index}"]

    def _probabilities(self, states: np.ndarray) -> np.ndarray:
        raise self._not_kept()

    def _draw(self, size: int, rng: np.random.Generator) -> np.ndarray:
        raise self._not_kept()

    def _to_arrays(self) -> dict[str, np.ndarray]:
        return dict(self.arrays)

    @classmethod
    def _from_arrays(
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
