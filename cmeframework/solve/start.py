"""A start in the stationary law of other conditions than those that follow."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from cmeframework.engines.initial import Initial, checked_initial
from cmeframework.model import ReactionNetwork
from cmeframework.model.definition import numbers_or_names


@dataclass(frozen=True)
class Stationary:
    """As `initial`: the stationary law under other parameter values, which change at time 0.

    Parameters
    ----------
    parameters : mapping
        The values that hold until time 0. A name stands for the value of another parameter. In an
        `Experiment`, that one may have a prior and need not be in the network.

    Examples
    --------
    >>> Stationary(parameters={"dose": 0, "kon": "kon_before"})
    Stationary(parameters={'dose': 0.0, 'kon': 'kon_before'})
    """

    parameters: Mapping[str, float | str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        object.__setattr__(self, "parameters", numbers_or_names("Stationary", self.parameters))


def started(network: ReactionNetwork, initial: Initial | Stationary) -> tuple[ReactionNetwork, Initial]:
    """The network and the checked start for an engine, whose "stationary" takes the rates of time 0."""
    if isinstance(initial, Stationary):
        return network.with_history(initial.parameters), "stationary"
    return network, checked_initial(initial, network)
