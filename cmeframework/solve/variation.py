"""Distributions and paths of a population whose cells each keep parameter values of their own."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from cmeframework.engines.distribution import Distribution
from cmeframework.engines.listed import SparseDistribution
from cmeframework.engines.protocol import ErrorEstimate
from cmeframework.model import ReactionNetwork, formula
from cmeframework.spaces.state_index import merged

_FIRST_STEP, _MOST_HALVINGS = 0.5, 6  # in z
_DRAWN_STEP = 0.05  # of the z that paths share: finer than counts up to 400 / σ² can tell


def at_deviation(network: ReactionNetwork, name: str, z: float) -> ReactionNetwork:
    """The network of the cells in which this parameter lies z standard deviations from its median."""
    spread = float(formula.evaluate(network.variation[name], network.parameters))
    return network.without_variation(name).with_parameters(
        **{name: network.parameters[name] * math.exp(spread * z)}
    )


def drawn_cells(
    network: ReactionNetwork, count: int, rng: np.random.Generator
) -> Iterator[tuple[ReactionNetwork, np.ndarray]]:
    """Networks with one varying parameter less, each with the positions of its cells among `count`."""
    nodes = _DRAWN_STEP * np.arange(-160, 161)
    shares = np.exp(-(nodes**2) / 2)
    drawn = rng.choice(len(nodes), count, p=shares / shares.sum())
    for node in np.unique(drawn):
        yield at_deviation(network, next(iter(network.variation)), nodes[node]), np.flatnonzero(drawn == node)


def mixed_laws(
    network: ReactionNetwork, laws_of: Callable[[ReactionNetwork], Sequence[Distribution]], tol: float
) -> list[Distribution]:
    """The laws averaged over the first varying parameter, by the trapezoidal rule in z."""
    name, reach = next(iter(network.variation)), math.ceil(math.sqrt(-2 * math.log(tol)) / _FIRST_STEP)

    def averaged(nodes: np.ndarray) -> list[SparseDistribution]:
        shares = np.exp(-(nodes**2) / 2)
        each = zip(*(laws_of(at_deviation(network, name, z)) for z in nodes), strict=True)
        return [_sum(network, laws, shares / shares.sum()) for laws in each]

    mixed, error = averaged(_FIRST_STEP * np.arange(-reach, reach + 1)), 0.0
    for halving in range(_MOST_HALVINGS):
        middles = averaged(_FIRST_STEP * (np.arange(-reach << halving, reach << halving) + 0.5) / 2**halving)
        pairs = list(zip(mixed, middles, strict=True))
        mixed = [_sum(network, pair, np.array([0.5, 0.5])) for pair in pairs]
        # A halving at least squares the error.
        error = max(np.abs(_listed(network, pair, np.array([0.5, -0.5]))[1]).sum() for pair in pairs) ** 2
        if error < tol:
            break
    beyond = ErrorEstimate(truncation=error + math.erfc(reach * _FIRST_STEP / math.sqrt(2)))
    return [replace(law, error=law.error + beyond) for law in mixed]


def _listed(
    network: ReactionNetwork, laws: Sequence[Distribution], shares: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    states, probabilities = zip(*(law.joint_table(network.species) for law in laws), strict=True)
    return merged(
        np.concatenate(states),
        np.concatenate([p * share for p, share in zip(probabilities, shares, strict=True)]),
    )


def _sum(network: ReactionNetwork, laws: Sequence[Distribution], shares: np.ndarray) -> SparseDistribution:
    lost, error = (
        float(shares @ x) for x in ([law.lost_mass for law in laws], [law.error.total for law in laws])
    )
    return SparseDistribution(
        network, laws[0].time, lost, ErrorEstimate(truncation=error), *_listed(network, laws, shares)
    )
