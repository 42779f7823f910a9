"""A reading's likelihood at listed states."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from cmeframework.engines.protocol import Factor
    from cmeframework.model import ReactionNetwork


def log_factors(factors: Iterable[Factor], counts: Mapping[str, Any], shape: tuple[int, ...]) -> np.ndarray:
    """The logarithm of a product of factors."""
    total = np.zeros(shape)
    for factor in factors:
        total += factor.log({name: counts[name] for name in factor.names})
    return total


def log_likelihoods(factors: Iterable[Factor], network: ReactionNetwork, states: np.ndarray) -> np.ndarray:
    """The same at rows of counts. A factor of one species is evaluated once for each count."""
    total = np.zeros(len(states))
    for factor in factors if len(states) else ():
        counts = {name: states[:, network.species.index(name)] for name in factor.species}
        if len(counts) == 1:
            ((name, column),) = counts.items()
            low, high = column.min(), column.max()
            if high - low < len(states):
                total += log_factors([factor], {name: np.arange(low, high + 1)}, (high + 1 - low,))[
                    column - low
                ]
                continue
        total += log_factors([factor], counts, total.shape)
    return total
