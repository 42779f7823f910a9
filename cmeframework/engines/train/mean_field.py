"""Each count as a chain of its own, with the rates that it has on average. Cheap, and only a forecast."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from cmeframework.engines.train.scaled_train import Sums
from cmeframework.engines.train.windows import mean_rate
from cmeframework.spaces.tensor.generator import Generator

_UNIFORM_SHARE = 0.02  # a rate that is zero now may not stay so


@dataclass(frozen=True, eq=False)
class MeanFieldChain:
    """Pairs of targets and rates, by index. No move leaves the window."""

    moves: list[tuple[np.ndarray, np.ndarray]]

    def messages(self, vector: np.ndarray, duration: float, count: int) -> np.ndarray:
        """A likelihood carried back by implicit Euler steps, each scaled to a peak of 1.

        The matrix has a dominant diagonal and one sign off it, so even tiny entries come out accurate.
        """
        size = len(vector)
        sources = np.arange(size)
        shifts = [np.clip(targets, 0, size - 1) - sources for targets, _ in self.moves]
        width = int(max((np.abs(shift).max() for shift in shifts), default=0))
        bands = np.zeros((3 * width + 1, size))
        for shift, (_, rates) in zip(shifts, self.moves, strict=True):
            bands[2 * width + shift, sources] -= duration / count * rates
        bands[2 * width] = 0
        bands = np.minimum(bands, 0)
        bands[2 * width] = 1 - bands.sum(axis=0)
        factors, pivots, _ = lapack.dgbtrf(bands, width, width)
        vectors = [vector]
        for _ in range(count):
            vector = lapack.dgbtrs(factors, width, width, vector, pivots, trans=1)[0]
            vectors.append(vector := vector / vector.max())
        return np.maximum(vectors, 0)


def mean_field_chains(generator: Generator, sums: Sums, modes: Iterable[int]) -> dict[int, MeanFieldChain]:
    marginals = [(1 - _UNIFORM_SHARE) * np.maximum(m, 0) + _UNIFORM_SHARE / len(m) for m in sums.marginals]
    chains = {mode: MeanFieldChain([]) for mode in modes}
    for jump in generator.jumps:
        coefficient, factors = mean_rate(jump)
        for mode in jump.targets.keys() & chains.keys():
            rate = coefficient * np.prod(
                [f @ marginals[other] for other, f in factors.items() if other != mode]
            )
            chains[mode].moves.append(
                (jump.targets[mode], rate * factors.get(mode, np.ones_like(marginals[mode])))
            )
    return chains
