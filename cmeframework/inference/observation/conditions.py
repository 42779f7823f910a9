"""An experiment's start and known parameter values, applied to the shared integrator and noise."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from cmeframework.errors import ModelError, suggestion
from cmeframework.inference.observation.base import ObservationModel, checked_observation, names_in
from cmeframework.inference.observation.factors import Observed, observed, observers

if TYPE_CHECKING:
    from cmeframework.engines.initial import Initial
    from cmeframework.inference.data.tables import Table
    from cmeframework.model import ReactionNetwork
    from cmeframework.solve import TimeIntegrator


def observed_columns(
    table: Table, observation: ObservationModel, network: ReactionNetwork, inferred: Sequence[str] = ()
) -> list[Observed]:
    """Each part of the observation model with its columns, under the table's known parameter values."""
    noise = names_in(checked_observation(observation), "parameters")
    usable = [*network.parameters, *network.constants, *noise]
    for name in table.parameters:
        if name not in usable:
            raise ModelError(
                f"An experiment sets {name!r}, which is no parameter. {suggestion(name, usable)}"
            )
        if name in inferred:
            raise ModelError(
                f"{name} is both set by an experiment and inferred. Remove its prior, or let the experiment "
                "set a parameter of its own that multiplies it."
            )
    if known := of_network(table.parameters, network):
        network = network.with_parameters(**known)
    return [
        observed(part, table, network) for part in observers(observation, network, table.parameters, inferred)
    ]


def under_conditions(
    shared: TimeIntegrator, initial: Initial, parameters: Mapping[str, float]
) -> TimeIntegrator:
    """An integrator with an experiment's start and those of its parameters that the network has."""
    integrator = shared.with_parameters(**of_network(parameters, shared.network))
    return integrator if initial is None else integrator.with_initial(initial)


def of_network(values: Mapping[str, float], network: ReactionNetwork) -> dict[str, float]:
    """Those of the values that belong to the network, and not to the noise alone."""
    return {
        name: value
        for name, value in values.items()
        if name in network.parameters or name in network.constants
    }
