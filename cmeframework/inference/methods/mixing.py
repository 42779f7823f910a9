"""Diagnostics of Markov chains, for arrays (chains, steps, quantities).

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021), on chains split in halves.
"""

from __future__ import annotations

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri


def r_hat(draws: np.ndarray) -> np.ndarray:
    """The larger of R-hat for the ranks and for the ranks of the distances from the median."""
    folded = np.abs(draws - np.median(draws, axis=(0, 1)))
    variances = [_variances(_split(normal_ranks(values))) for values in (draws, folded)]
    return np.sqrt(np.max([pooled / within for within, pooled in variances], axis=0))


def effective_size(draws: np.ndarray) -> np.ndarray:
    """The number of independent draws that would estimate each mean as well."""
    halves = _split(draws)
    chains, steps, _ = halves.shape
    within, pooled = _variances(halves)
    length = next_fast_len(2 * steps)
    spectrum = np.abs(rfft(halves - halves.mean(axis=1, keepdims=True), length, axis=1)) ** 2
    autocovariance = irfft(spectrum.mean(axis=0), length, axis=0)[: steps - steps % 2] / steps
    correlations = 1 - (within - autocovariance) / pooled
    # Sums of neighbouring pairs are positive and decreasing until noise takes over.
    pairs = np.minimum.accumulate(correlations[::2] + correlations[1::2]).clip(min=0)
    return chains * steps / np.maximum(2 * pairs.sum(axis=0) - 1, 1)


def normal_ranks(draws: np.ndarray) -> np.ndarray:
    """Each quantity replaced by the normal quantile of its rank among all draws."""
    from scipy.stats import rankdata

    pooled = draws.reshape(-1, draws.shape[-1])
    return ndtri((rankdata(pooled, axis=0) - 3 / 8) / (len(pooled) + 1 / 4)).reshape(draws.shape)


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance within chains, and the estimate that also counts the variance between them."""
    within = draws.var(axis=1, ddof=1).mean(axis=0) + 1e-300
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(axis=0, ddof=1)
