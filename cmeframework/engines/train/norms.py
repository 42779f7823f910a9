"""The norm in which a long train is rounded: how far its modes are damped, and the weights that suit that."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from cmeframework.engines.train.budget import LONGEST_SHORT_TRAIN
from cmeframework.engines.train.scaled_train import Logs, ScaledTrain
from cmeframework.spaces.tensor.layout import Layout
from cmeframework.tt.cores import mirrored, multiply_left
from cmeframework.tt.interaction_weights import InteractionWeights

# The squared norm of n correlated modes grows like (1 + c f²)^n, so the factor f must fall faster than 1 /
# √n.
# Above that, marginals hardly depend on the exponent, but the joint law of a long train soon suffers. This
# is a measured compromise: at 0.5 a ring of 40 takes three times as long, and at 2 / 3 the joint law of a
# cascade of 100 reports four times the error.
_DAMPING_EXPONENT = 0.63
_LEAST_FACTOR = 0.12  # beyond it, correlations of neighbours would count too little
_TAIL = 2.5e-5  # counts rarer than this are outside the bulk of a marginal


def interaction_factors(layout: Layout) -> np.ndarray:
    """The factor by which each mode damps.

    Species that pass molecules to each other share one factor. Their sum is nearly fixed, and that is a
    correlation of all of them at once.
    """
    pools = DisjointSet(range(len(layout.modes)))
    for shifts in layout.shifts:
        for mode in shifts:
            pools.merge(mode, min(shifts))
    factor = np.clip((LONGEST_SHORT_TRAIN / pools.n_subsets) ** _DAMPING_EXPONENT, _LEAST_FACTOR, 1)
    return np.array([factor ** (1 / pools.subset_size(mode)) for mode in pools])


def interaction_weights(train: ScaledTrain, factors: np.ndarray) -> list[InteractionWeights]:
    """The maps that damp the cores of a distribution, under its present weights."""
    return list(map(_damping, train.logs, train.sums.marginals, factors))


def damped(train: ScaledTrain, dampings: Sequence[InteractionWeights]) -> ScaledTrain:
    return replace(train, cores=[damping(core) for damping, core in zip(dampings, train.cores, strict=True)])


def rounded_damped(train: ScaledTrain, tol: float) -> ScaledTrain:
    """A balanced distribution at lower ranks, with its sums kept to `tol` however long the train is."""
    factors = interaction_factors(train.window.layout)
    dampings = interaction_weights(train, factors)
    rounded = damped(train, dampings).rounded(tol * factors.min() ** 2)
    return damped(rounded, [damping.inverse for damping in dampings])


def damped_product(train: ScaledTrain, message: ScaledTrain, focus: Logs | None, tol: float) -> ScaledTrain:
    """A distribution times a message, rounded in the damped norm while it is built."""
    factors = interaction_factors(train.window.layout)
    shaped = equilibrated(train.weighted(focus).balanced(), factors)
    dampings = interaction_weights(shaped, factors)
    product = train.times(message, shaped.logs, tol, dampings)
    return damped(product, [damping.inverse for damping in dampings])


def equilibrated(train: ScaledTrain, factors: np.ndarray) -> ScaledTrain:
    """The same distribution, with weights raised where rare states would dominate the damped norm.

    A state that is rare in many marginals at once, such as one that a signal has not reached, is
    divided by all their weights. Each mode in turn gets the share that most lowers the norm.
    """
    dampings, marginals = interaction_weights(train, factors), train.sums.marginals
    centred = damped(train, dampings).normalized()
    cores, logs, modes = list(centred.cores), list(train.logs), list(range(len(factors)))
    for _ in range(2):
        for k, mode in enumerate(modes):
            core = dampings[mode].inverse(cores[k])
            slices = np.sqrt(np.einsum("aib,aib->i", core, core)) * np.exp(logs[mode])
            raised = np.log(np.exp(2 * train.logs[mode]) + slices / slices.sum()) / 2
            dampings[mode] = _damping(raised, marginals[mode], factors[mode])
            cores[k], logs[mode] = dampings[mode](core * np.exp(logs[mode] - raised)[:, None]), raised
            if k + 1 < len(cores):
                basis, rest = np.linalg.qr(cores[k].reshape(-1, core.shape[2]))
                cores[k], cores[k + 1] = basis.reshape(*core.shape[:2], -1), multiply_left(rest, cores[k + 1])
        cores, modes = mirrored(cores), modes[::-1]
    return damped(replace(centred, cores=cores, logs=logs), [damping.inverse for damping in dampings])


def _damping(logs: np.ndarray, marginal: np.ndarray, factor: float) -> InteractionWeights:
    """Tails hold mostly noise. They join the sum as damping grows, which would else magnify that noise."""
    weights, marginal = np.exp(logs - logs.max()), np.abs(marginal)
    bulk = weights * marginal / (marginal + _TAIL)
    return InteractionWeights.of(bulk + min(2 * (1 - factor), 1) * (weights - bulk), bulk, factor)
