"""The stationary law and the generator of a network with bursts, by way of one without."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.protocol import ErrorEstimate, Settings
from cmeframework.engines.sparse.adaptive.budget import SparseVector
from cmeframework.engines.sparse.stationary.search import stationary_law
from cmeframework.errors import ModelError
from cmeframework.model.plain import frozen_without_bursts
from cmeframework.spaces import StateSpace

if TYPE_CHECKING:
    from collections.abc import Sequence

    from cmeframework.model import ReactionNetwork

_LEAST_IDLE = 0.1  # share of the time outside bursts, by which the solver's error is divided
# Of tol. A burst that is left out is missed for as long as the counts remember it, which may be many bursts.
_LEFT_OUT = 1e-6


def stationary_law_with_bursts(settings: Settings) -> tuple[SparseVector, ErrorEstimate]:
    """The stationary law that the model's counts lead to, with the rates of time 0."""
    pace, species = 1.0, len(settings.space.network.species)
    while True:
        plain, lacking = stationary_stand_in(settings, pace)
        law, error = stationary_law(replace(settings, space=plain, tol=settings.tol * _LEAST_IDLE))
        idle = ~law.states[:, species:].any(axis=1)
        if (share := law.probabilities[idle].sum()) >= _LEAST_IDLE:
            break
        pace /= max(share, settings.tol)
    error = ErrorEstimate(error.truncation / share + lacking, error.rounding / share)
    return SparseVector(law.states[idle, :species], law.probabilities[idle] / share), error


def stationary_stand_in(settings: Settings, pace: float = 1.0) -> tuple[StateSpace, float]:
    """A space without bursts whose stationary law tells this one's, and the share of bursts left out."""
    space, network = settings.space, settings.space.network
    sizes, lacking = _sizes_in_box(space), 0.0
    for reaction, burst in network.bursts.items():
        if burst.law != "geometric" and reaction not in sizes:
            likely, lack = burst.likely_sizes(float(burst.mean_at()), _LEFT_OUT * settings.tol)
            sizes[reaction], lacking = likely.tolist(), lacking + lack
    return _like(space, frozen_without_bursts(network, 0.0, sizes, pace)), lacking


def boxed_without_bursts(space: StateSpace, time: float) -> StateSpace:
    """The space with a reaction for each size of a burst that fits in its box."""
    network = space.network
    if missing := [burst.species for burst in network.bursts.values() if burst.species not in space.sizes]:
        raise ModelError(
            f"A burst can be of any size. For a generator, give {missing[0]} a size in StateSpace."
        )
    return _like(space, frozen_without_bursts(network, time, _sizes_in_box(space)))


def _sizes_in_box(space: StateSpace) -> dict[int, Sequence[int]]:
    return {
        reaction: range(
            space.sizes[burst.species] + int(np.abs(space.network.changes[reaction, burst.column])) + 1
        )
        for reaction, burst in space.network.bursts.items()
        if burst.species in space.sizes
    }


def _like(space: StateSpace, network: ReactionNetwork) -> StateSpace:
    return StateSpace(network, space.sizes, boundary=space.boundary)
