"""The choice of a train's modes: which species a conserved sum makes needless, and the order of the rest."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

import numpy as np

from cmeframework.engines.train.ordering import order_by_coupling
from cmeframework.model import ReactionNetwork, formula
from cmeframework.spaces.state_space import StateSpace
from cmeframework.spaces.tensor.layout import Layout, Remainder


def chosen_layout(
    space: StateSpace,
    starts: np.ndarray,
    nodes: Mapping[str, np.ndarray] | None = None,
    linked: Iterable[Collection[str]] = (),
) -> Layout:
    """The layout for a start whose states lie in the affine hull of the rows of `starts`.

    `linked` are groups of names that are coupled by more than the reactions.
    """
    network, nodes = space.network, nodes or {}
    sums = [(row, starts @ row) for row in network.conserved_sums]
    constant_sums = [(row, int(totals[0])) for row, totals in sums if (totals == totals[0]).all()]
    remainders = _remainders(space, constant_sums)
    species = [name for name in space.order or network.species if name not in remainders]
    unordered = Layout(space, (*species, *nodes), remainders, _limits(network, constant_sums), nodes)
    if space.order:
        return unordered
    groups = [*_reaction_groups(unordered), *((unordered.mode_names(group), 1.0) for group in linked)]
    return Layout(space, order_by_coupling(unordered.modes, groups), remainders, unordered.limits, nodes)


def _reaction_groups(layout: Layout) -> list[tuple[set[str], float]]:
    """A reaction ties what it changes most firmly, and what it only reads less."""
    groups = []
    reactions = zip(layout.shifts, layout.network.propensities, _activities(layout.network), strict=True)
    for shifts, propensity, activity in reactions:
        changed = {layout.modes[mode] for mode in shifts}
        read = layout.mode_names(formula.names(propensity))
        groups += [(changed, activity / 2), ((changed | read) - set(layout.nodes), activity / 2)]
        groups += [(changed | {name}, activity) for name in read & set(layout.nodes)]
    return groups


def _activities(network: ReactionNetwork) -> np.ndarray:
    """How much each reaction matters beside the others, judged near the start with no species absent."""
    values = {**network.parameters, **{name: max(count, 1) for name, count in network.initial_counts.items()}}
    rates = np.array([float(formula.evaluate(propensity, values)) for propensity in network.propensities])
    known = np.isfinite(rates) & (rates > 0)
    activities = np.ones(len(rates))
    if known.any():
        activities[known] = np.clip(np.sqrt(rates[known] / np.median(rates[known])), 0.2, 3.0)
    return activities


def _remainders(space: StateSpace, sums: list[tuple[np.ndarray, int]]) -> dict[str, Remainder]:
    """One species from each conserved sum, where that makes the train cheaper.

    A count that is a function of several modes raises the ranks of every propensity that reads it, by
    more than its mode costs. So it must be a function of one mode, or of two and read by no reaction.
    """
    network = space.network
    if network.resets or network.state_events:
        return {}
    read = {name for propensity in network.propensities for name in formula.names(propensity)}
    read |= {
        name for name, changes in zip(network.species, network.changes.T, strict=True) if (changes < 0).any()
    }
    remainders: dict[str, Remainder] = {}
    needed: set[str] = set(space.sizes)
    for row, total in sums:
        weights = {name: int(weight) for name, weight in zip(network.species, row, strict=True) if weight}
        if weights.keys() & remainders.keys() or len(remainders) == len(network.species) - 1:
            continue
        for name in sorted(reversed(weights), key=lambda name: name in read):
            sign = weights[name]
            if abs(sign) == 1 and name not in needed and len(weights) <= (2 if name in read else 3):
                others = {other: -sign * weight for other, weight in weights.items() if other != name}
                remainders[name] = Remainder(sign * total, others)
                needed |= others.keys()
                break
    return remainders


def _limits(network: ReactionNetwork, sums: list[tuple[np.ndarray, int]]) -> dict[str, int]:
    limits: dict[str, int] = {}
    for row, total in sums:
        if (row >= 0).all() or (row <= 0).all():
            for name, weight in zip(network.species, row.tolist(), strict=True):
                if weight:
                    limits[name] = min(total // weight, limits.get(name, total // weight))
    return limits
