"""The elimination of Grassmann, Taksar and Heyman (1985), on a band.

It is Gaussian elimination in which each pivot is found as the sum of the rates that leave its state. It never
subtracts, so two modes get their right weights however deep the valley between them.
"""

from __future__ import annotations

import numpy as np

from cmeframework.tt.compiled import kernel

LONGEST_ELIMINATION = 6e8  # states × bandwidth²: a tenth of a second


def eliminated(sources: np.ndarray, targets: np.ndarray, rates: np.ndarray, size: int) -> np.ndarray:
    """A multiple of the stationary law of an irreducible chain, whose jumps are short."""
    gaps = targets - sources
    width = int(np.abs(gaps).max(initial=0))
    band = np.bincount(sources * (2 * width + 1) + gaps + width, rates, size * (2 * width + 1))
    return _eliminate(band.astype(float, copy=False).reshape(size, -1))


@kernel(fastmath={"contract", "reassoc"})
def _eliminate(band: np.ndarray) -> np.ndarray:
    """`band[i, j - i + width]` is the rate from i to j."""
    size, width = band.shape[0], band.shape[1] // 2
    for k in range(size - 1, 0, -1):
        reach, leaving = min(width, k), 1e-300
        down = band[k, width - reach : width]
        for j in range(reach):
            leaving += down[j]
        for gap in range(1, reach + 1):
            band[k - gap, width + gap] /= leaving
            through, row = band[k - gap, width + gap], band[k - gap, width + gap - reach : width + gap]
            if through > 0:
                for j in range(reach):
                    row[j] += through * down[j]
    law, oldest = np.zeros(size), 0
    law[0] = 1
    for k in range(1, size):
        for gap in range(1, min(width, k) + 1):
            law[k] += law[k - gap] * band[k - gap, width + gap]
        if law[k] > 1e20:
            scale = 1 / law[k]
            for i in range(oldest, k + 1):
                law[i] *= scale
            while law[oldest] == 0:
                oldest += 1
    return law
