"""What is doubtful about a valid network."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from sympy import Expr

from cmeframework.model.formula import formula_text, names
from cmeframework.model.formula.tree import ONE, ZERO, call, number, symbol
from cmeframework.model.probing import Probe
from cmeframework.model.reaction import Reaction
from cmeframework.model.switches import Switches

if TYPE_CHECKING:
    from cmeframework.model.network import ReactionNetwork

_MAX_COUNTS_TRIED = 8  # a law that forgets its reactant shows it just below the count needed


def starved_species(network: ReactionNetwork) -> dict[int, list[str]]:
    """By reaction, the species whose running out does not bring the reaction's formula to zero."""
    probe = Probe(network.species, network.parameters)
    starved: dict[int, list[str]] = {}
    for index, column in np.argwhere(network.changes < 0).tolist():
        needed = -network.changes[index, column]
        too_few = np.arange(max(0, needed - _MAX_COUNTS_TRIED), needed)
        if probe.fires_at(network.propensities[index], network.species[column], too_few):
            starved.setdefault(index, []).append(network.species[column])
    return starved


def guarded(law: Expr, reaction: Reaction, starved: Sequence[str]) -> Expr:
    """The law, written to be zero where there is too little of the `starved` species."""
    enough = (call("ge", symbol(name), number(-reaction.change[name])) for name in starved)
    return call("piecewise", law, call("and", ONE, *enough), ZERO)


def guarded_propensities(network: ReactionNetwork) -> list[Expr]:
    starved = starved_species(network)
    laws = zip(network.propensities, network.reactions, strict=True)
    return [guarded(law, reaction, starved.get(index, ())) for index, (law, reaction) in enumerate(laws)]


def doubts(network: ReactionNetwork, switches: Switches) -> Iterator[str]:
    for index, species in starved_species(network).items():
        dummies = [name for name in species if name not in names(network.propensities[index])]
        advice = (
            f" If {dummies[0]} is a mere source or sink, hold it fixed (fixed_species=)." if dummies else ""
        )
        yield (
            f"Reaction {network.reactions[index].label} stays positive when there is too little "
            f"{' or '.join(species)} for it. Its propensity is taken as zero there.{advice}"
        )
    counted = {name for listed in network.counters.values() for name in listed}
    for reaction in network.reactions:
        name = reaction.name or ""
        if name not in counted and (forward := name.removesuffix("_backward")) in counted:
            yield f"Reaction {forward!r} is reversible. Its forward firings are counted, and not {name!r}."
    yield from unknown_switches(switches)


def unknown_switches(switches: Switches) -> Iterator[str]:
    for step in switches.untracked:
        yield (
            f"The times at which {formula_text(step)} switches are not known in advance, so a solver may "
            "step over a short pulse. Where you can, compare time itself with a value."
        )
