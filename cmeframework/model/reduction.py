"""A smaller network with the same law for some of the species.

The species kept are those asked for and their ancestors: whatever a reaction that changes a kept species
reads or consumes. Their counts form a Markov chain by themselves, so leaving out the rest is exact.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.model.definition import Definition
from cmeframework.model.formula import names, substitute
from cmeframework.model.formula.inlining import inlined
from cmeframework.model.reaction import Reaction, equation_text
from cmeframework.model.readonly import ReadOnlyDict

if TYPE_CHECKING:
    from cmeframework.model.network import ReactionNetwork


def ancestors(network: ReactionNetwork, species: Iterable[str]) -> tuple[set[str], list[int]]:
    """The species on which some depend, themselves included, and the reactions that change any of them."""
    kept = set(species)
    for event in network.events:  # they are few, so all stay, with whatever they touch
        formulas = (event.trigger, *event.assignments.values())
        kept.update(event.assignments, *(names(network.formula(formula)) for formula in formulas))
    kept &= set(network.species)
    while True:
        reactions = np.flatnonzero(network.moves[:, [name in kept for name in network.species]].any(axis=1))
        consumed = network.changes[reactions].min(axis=0, initial=0) < 0
        read = frozenset().union(*(names(network.propensities[k]) for k in reactions))
        needed = {name for name, is_consumed in zip(network.species, consumed, strict=True) if is_consumed}
        needed |= read.intersection(network.species)
        if not (kept | needed) - network.counters.keys():
            needed.add(network.species[0])  # a network needs a species besides its counters
        if needed <= kept:
            return kept, reactions.tolist()
        kept |= needed


def restricted(network: ReactionNetwork, kept: Collection[str], reactions: Iterable[int]) -> Definition:
    """The definition with these species and reactions alone, and the observables that need no others."""
    definition, dropped = network.definition, set(network.species).difference(kept)
    observables = inlined(definition.observables)
    unknown = dropped | {name for name, formula in observables.items() if names(formula) & dropped}
    # Starts and constants may be formulas of the initial counts of species that go.
    at_start = {**definition.starts, **definition.observables}
    gone = inlined({name: formula for name, formula in at_start.items() if name in unknown})
    return replace(
        definition,
        starts=ReadOnlyDict({x: substitute(v, gone) for x, v in definition.starts.items() if x in kept}),
        derived=ReadOnlyDict({x: substitute(v, gone) for x, v in definition.derived.items()}),
        observables=ReadOnlyDict({x: v for x, v in definition.observables.items() if x not in unknown}),
        counters=ReadOnlyDict({x: v for x, v in definition.counters.items() if x in kept}),
        reactions=tuple(_without(definition.reactions[k], dropped, network) for k in reactions),
    )


def _without(reaction: Reaction, dropped: Collection[str], network: ReactionNetwork) -> Reaction:
    def side(entries: Mapping[str, int]) -> dict[str, int]:
        return {name: count for name, count in entries.items() if name not in dropped}

    reactants, products = side(reaction.reactants), side(reaction.products)
    burst = reaction.burst if reaction.burst and reaction.burst.species not in dropped else None
    if (reactants, products, burst) == (reaction.reactants, reaction.products, reaction.burst):
        return reaction
    # Counters and messages go on knowing the reaction by the equation that was written.
    return replace(
        reaction,
        equation=equation_text(reactants, products),
        burst=burst,
        name=reaction.name or reaction.equation,
    )
