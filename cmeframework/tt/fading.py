"""A norm for long trains, in which a correlation counts less the more modes it joins.

The Frobenius norm of a distribution grows exponentially with its number of correlated modes, until rare
states make up all of it. Fading keeps the sum over a mode, and shrinks all else of that mode by one factor.
The squared norm of a faded train is a weighted sum over the marginals of all subsets of its modes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Fading:
    """The map factor × identity + outer(`column`, `row`), on the last axis but one: a core's mode."""

    factor: float
    column: np.ndarray
    row: np.ndarray

    @classmethod
    def of(cls, weights: np.ndarray, bulk: np.ndarray, factor: float) -> Fading:
        """It turns the sum with `weights` into the component along `bulk`, and leaves `bulk` as it is.

        So a rounding that keeps the sum corrects it within the bulk, and puts no noise into the tails.
        """
        bulk = bulk / np.linalg.norm(bulk)
        return cls(factor, bulk, weights / (weights @ bulk) - factor * bulk)

    @property
    def inverse(self) -> Fading:
        return Fading(1 / self.factor, self.column, -self.row / self.factor)

    @property
    def transposed(self) -> Fading:
        return Fading(self.factor, self.row, self.column)

    def __call__(self, array: np.ndarray) -> np.ndarray:
        if not len(self.row):
            return array
        return self.factor * array + self.column[:, None] * (self.row @ array)[..., None, :]


NO_FADING = Fading(1.0, np.empty(0), np.empty(0))
