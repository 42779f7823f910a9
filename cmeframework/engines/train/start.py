"""The train at time 0."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from cmeframework.engines.distribution import Distribution
from cmeframework.engines.train.distribution import TrainDistribution
from cmeframework.engines.train.layouts import chosen_layout
from cmeframework.engines.train.scaled_train import ScaledTrain
from cmeframework.engines.train.windows import checked_window
from cmeframework.errors import ModelError
from cmeframework.spaces.state_space import StateSpace
from cmeframework.spaces.tensor.layout import Layout
from cmeframework.spaces.tensor.window import Window
from cmeframework.tt.products import cores_of_entries

Marginals = Mapping[str, tuple[np.ndarray, np.ndarray]]
"""Increasing counts and their probabilities, by species in the network's order."""


def spanning_states(marginals: Marginals) -> np.ndarray:
    """A few states whose affine hull holds every start of independent species."""
    lowest = np.array([counts[0] for counts, _ in marginals.values()])
    spread = np.diag([counts[-1] for counts, _ in marginals.values()] - lowest)
    return np.vstack([lowest, lowest + spread[spread.any(axis=1)]])


def independent_train(layout: Layout, marginals: Marginals) -> ScaledTrain:
    """The product of the species' laws. It is 1 along the modes of parameters."""
    supports = [marginals[name][0] if name in marginals else [0] for name in layout.modes]
    window = checked_window(layout, [counts[0] for counts in supports], [counts[-1] for counts in supports])
    cores = []
    for name, lower, size in zip(layout.modes, window.lower, window.sizes, strict=True):
        core = np.zeros((1, size, 1)) if name in marginals else np.ones((1, size, 1))
        if name in marginals:
            core[0, marginals[name][0] - lower, 0] = marginals[name][1]
        cores.append(core)
    return ScaledTrain.of(window, cores)


def adopted_train(space: StateSpace, distribution: Distribution, tol: float) -> ScaledTrain:
    """A distribution of any engine as a train on this space, less what lies outside a fixed box."""
    network = space.network
    if isinstance(distribution, TrainDistribution):
        old = distribution.train.window
        same_sums = np.array_equal(network.steps(), old.layout.network.steps()) and not (
            network.resets or network.state_events or space.sizes.keys() & old.layout.remainders.keys()
        )
        if same_sums or not old.layout.remainders:
            layout = Layout(
                space, old.layout.modes, old.layout.remainders, old.layout.limits if same_sums else {}
            )
            return distribution.train.moved(Window.spanning(layout, old.lower, old.upper))
    states, probabilities = distribution.joint_table(network.species)
    layout = chosen_layout(space, states)
    counts = states[:, [network.species.index(name) for name in layout.modes]]
    window = checked_window(layout, counts.min(axis=0), counts.max(axis=0))
    inside, indices = window.locate(states)
    if not inside.any():
        raise ModelError("The initial distribution lies outside the fixed box. Give larger sizes, or none.")
    return ScaledTrain.of(
        window, cores_of_entries(indices, probabilities[inside], window.sizes.tolist(), tol)
    )
