"""The norm in which a long train is rounded: how far its modes fade, and the weights that suit that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from cmeframework.engines.train.budget import LONGEST_SHORT_TRAIN
from cmeframework.engines.train.field import Field
from cmeframework.spaces.tensor.layout import Layout
from cmeframework.tt.cores import mirrored, multiply_left
from cmeframework.tt.fading import Fading

_FADE_EXPONENT = 0.63
_STRONGEST_FADE = 0.12  # beyond it, correlations of neighbours would count too little
_TAIL = 2.5e-5  # counts rarer than this are outside the bulk of a marginal


def fade_factors(layout: Layout) -> np.ndarray:
    """The factor by which each mode fades.

    Species that pass molecules to each other share one factor. Their sum is nearly fixed, and that is a
    correlation of all of them at once.
    """
    pools = DisjointSet(range(len(layout.modes)))
    for shifts in layout.shifts:
        for mode in shifts:
            pools.merge(mode, min(shifts))
    fade = np.clip((LONGEST_SHORT_TRAIN / pools.n_subsets) ** _FADE_EXPONENT, _STRONGEST_FADE, 1)
    return np.array([fade ** (1 / pools.subset_size(mode)) for mode in pools])


def fadings_of(field: Field, factors: np.ndarray) -> list[Fading]:
    """The maps that fade the cores of a distribution, under its present weights."""
    return list(map(_fading, field.logs, field.sums.marginals, factors))


def faded(field: Field, fadings: Sequence[Fading]) -> Field:
    return replace(field, cores=[fading(core) for fading, core in zip(fadings, field.cores, strict=True)])


def rounded_faded(field: Field, tol: float) -> Field:
    """A balanced distribution at lower ranks, with its sums kept to `tol` however long the train is."""
    factors = fade_factors(field.window.layout)
    fadings = fadings_of(field, factors)
    rounded = faded(field, fadings).rounded(tol * factors.min() ** 2)
    return faded(rounded, [fading.inverse for fading in fadings])


def equilibrated(field: Field, factors: np.ndarray) -> Field:
    """The same distribution, with weights raised where rare states would dominate the faded norm.

    A state that is rare in many marginals at once, such as one that a signal has not reached, is
    divided by all their weights. Each mode in turn gets the share that most lowers the norm.
    """
    fadings, marginals = fadings_of(field, factors), field.sums.marginals
    centred = faded(field, fadings).normalized()
    cores, logs, modes = list(centred.cores), list(field.logs), list(range(len(factors)))
    for _ in range(2):
        for k, mode in enumerate(modes):
            core = fadings[mode].inverse(cores[k])
            slices = np.sqrt(np.einsum("aib,aib->i", core, core)) * np.exp(logs[mode])
            raised = np.log(np.exp(2 * field.logs[mode]) + slices / slices.sum()) / 2
            fadings[mode] = _fading(raised, marginals[mode], factors[mode])
            cores[k], logs[mode] = fadings[mode](core * np.exp(logs[mode] - raised)[:, None]), raised
            if k + 1 < len(cores):
                basis, rest = np.linalg.qr(cores[k].reshape(-1, core.shape[2]))
                cores[k], cores[k + 1] = basis.reshape(*core.shape[:2], -1), multiply_left(rest, cores[k + 1])
        cores, modes = mirrored(cores), modes[::-1]
    return faded(replace(centred, cores=cores, logs=logs), [fading.inverse for fading in fadings])


def _fading(logs: np.ndarray, marginal: np.ndarray, factor: float) -> Fading:
    """Tails hold mostly noise. They join the sum as fading grows, which would else magnify that noise."""
    weights, marginal = np.exp(logs - logs.max()), np.abs(marginal)
    bulk = weights * marginal / (marginal + _TAIL)
    return Fading.of(bulk + min(2 * (1 - factor), 1) * (weights - bulk), bulk, factor)
