"""A norm for long trains, in which a correlation counts less the more modes it joins.

The Frobenius norm of a distribution grows exponentially with its number of correlated modes, until rare
states make up all of it. Damping keeps the sum over a mode, and shrinks all else of that mode by one factor.
The squared norm of a damped train is a weighted sum over the marginals of all subsets of its modes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class InteractionWeights:
    """The map factor × identity + outer(`column`, `row`), on the last axis but one: a core's mode."""

    factor: float
    column: np.ndarray
    row: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, bulk: np.ndarray, factor: float) -> InteractionWeights:
        """It turns the sum with `weights` into the component along `bulk`, and leaves `bulk` as it is.

        So a rounding that keeps the sum corrects it within the bulk, and puts no noise into the tails.
        """
        bulk = bulk / np.linalg.norm(bulk)
        return cls(factor, bulk, weights / (weights @ bulk) - factor * bulk)

    @property
    def inverse(self) -> InteractionWeights:
        return InteractionWeights(1 / self.factor, self.column, -self.row / self.factor)

    @property
    def transposed(self) -> InteractionWeights:
        return InteractionWeights(self.factor, self.row, self.column)

    def __call__(self, array: np.ndarray) -> np.ndarray:
        if not len(self.row):
            return array
        return self.factor * array + self.column[:, None] * (self.row @ array)[..., None, :]


UNWEIGHTED = InteractionWeights(1.0, np.empty(0), np.empty(0))
