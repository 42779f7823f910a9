"""The derivative of a stationary start.

If π is stationary for the generator Q, a change of the rate from x to y by δ changes m·π by
δ π(x) (h(y) - h(x)), where h solves Poisson's equation Q h = m·π - m. One banded solve serves all rates.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg.lapack import dgbsv
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cmeframework.engines.sparse.adjoint.chain_rule import ChainRule

if TYPE_CHECKING:
    from cmeframework.engines.sparse.batched.generator import BatchedGenerator
    from cmeframework.engines.sparse.batched.points import Points

_LONGEST_ELIMINATION = 2e9  # states × bandwidth²: about a second for a point


class StationarySlopes:
    """Poisson's equation on a generator's states. Jumps that leave them are left out, as in the law."""

    def __init__(self, generator: BatchedGenerator) -> None:
        self.generator, size = generator, len(generator)
        inner = (generator.targets < size) & (generator.targets != generator.sources)
        self._sources, self._targets = (
            x[inner].astype(np.int32) for x in (generator.sources, generator.targets)
        )
        self._channels, self._shapes = generator.channels[inner].astype(np.int64), generator.shapes[inner]
        pattern = csr_array((np.ones(inner.sum()), (self._sources, self._targets)), shape=(size, size))
        self._order = reverse_cuthill_mckee(pattern, symmetric_mode=False)
        self._rank = np.argsort(self._order)
        gaps = self._rank[self._sources] - self._rank[self._targets]
        self._width = width = int(np.abs(gaps).max(initial=0))
        self._places = self._rank[self._targets] * (3 * width + 1) + 2 * width + gaps  # LAPACK's band storage

    def in_parameters(
        self, names: Sequence[str], points: Points, laws: np.ndarray, message: np.ndarray
    ) -> np.ndarray:
        """Lanes × parameters, for one chunk's laws and messages (state, lane)."""
        scales = self.generator.table(points, points.flags())[0]
        in_scales = np.zeros_like(scales)
        for lane in range(points.count):
            in_scales[:, lane] = self._in_scales(scales[:, lane], laws[:, lane], message[:, lane])
        return ChainRule(self.generator.factored, names, points.rows).constant(in_scales, self.generator)

    def _in_scales(self, scales: np.ndarray, law: np.ndarray, message: np.ndarray) -> np.ndarray:
        """The derivatives of message · law in the channels' scales, at one point. NaN if too dear."""
        size, width = len(law), self._width
        if size * width**2 > _LONGEST_ELIMINATION:
            return np.full(len(scales), np.nan)
        rates = self._shapes * scales[self._channels]
        # h is fixed only up to a constant. Its equation at the likeliest state gives way to h = 0 there.
        mode = law.argmax()
        rates[self._sources == mode] = 0
        exits, excess = np.bincount(self._sources, rates, size), message - message @ law
        exits[mode], excess[mode] = 1, 0
        band = np.bincount(self._places, -rates, size * (3 * width + 1)).astype(float).reshape(size, -1)
        band[:, 2 * width] = exits[self._order]
        *_, solved, is_singular = dgbsv(width, width, band.T, excess[self._order], overwrite_ab=True)
        h = solved[self._rank] * (np.nan if is_singular else 1)
        gains = self._shapes * law[self._sources] * (h[self._targets] - h[self._sources])
        return np.bincount(self._channels, gains, len(scales))
