"""An experiment's start and parameter values, applied to the shared integrator and noise."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from cmeframework.errors import ModelError, suggestion
from cmeframework.inference.data.aliases import Conditions, borrowed
from cmeframework.inference.data.clock import on_model_clock, warn_of_overwriting
from cmeframework.inference.data.tables import Data, Table, tables
from cmeframework.inference.observation.base import ObservationModel, checked_observation, names_in
from cmeframework.inference.observation.factors import Observed, observed, observers
from cmeframework.solve.start import Stationary

if TYPE_CHECKING:
    from cmeframework.engines.initial import Initial
    from cmeframework.model import ReactionNetwork
    from cmeframework.solve import TimeIntegrator


def check_unknowns(
    names: Sequence[str], tables: Sequence[Table], observation: ObservationModel, network: ReactionNetwork
) -> None:
    """Raise a `ModelError` unless each name is a parameter of the network, the noise or an experiment."""
    own = {*names_in(observation, "parameters"), *(x for table in tables for x in borrowed(table).values())}
    for name in names:
        if name not in own or name in network.definition.kinds:
            network.check_inferable(name)


def observed_columns(
    table: Table, observation: ObservationModel, network: ReactionNetwork, inferred: Sequence[str] = ()
) -> list[Observed]:
    """Each part of the observation model with its columns, under the table's conditions."""
    valued = [*network.parameters, *network.constants]
    usable = [*valued, *names_in(checked_observation(observation), "parameters")]
    for name, value in table.parameters.items():
        if name not in usable and name not in table.lent:
            raise ModelError(
                f"An experiment sets {name!r}, which is no parameter. {suggestion(name, usable)}"
            )
        if name in inferred and not isinstance(value, str):
            raise ModelError(
                f"{name} is both set by an experiment and inferred. Remove its prior, or give the name of "
                f"a parameter of the experiment's own, as in parameters={{{name!r}: '{name}_treated'}}."
            )
    for taker, name in borrowed(table).items():
        if name not in (*valued, *inferred):
            raise ModelError(
                f"An experiment gives {taker} the value of {name!r}, which has none. Give that a prior or a "
                f"value. {suggestion(name, [*valued, *inferred])}"
            )
    network = network_under(network, table.parameters)
    parts = observers(observation, network, table.parameters, inferred, table.frame.columns)
    found = [observed(part, table, network) for part in parts]
    for part in found:
        warn_of_overwriting(table, part.measured, part.observer.species, network)
    return found


def timed_tables(data: Data, shared: TimeIntegrator) -> list[Table]:
    """The tables of the data, each on the clock of the model under its conditions."""
    return [on_model_clock(x, under_conditions(shared, x.initial, x.parameters)) for x in tables(data)]


def under_conditions(
    shared: TimeIntegrator, initial: Initial | Stationary, parameters: Conditions
) -> TimeIntegrator:
    """An integrator with an experiment's start and those of its parameters that the network has."""
    network = network_under(shared.network, parameters)
    if isinstance(initial, Stationary):
        network = _with_placeholders(network, initial.parameters)
    if network is not shared.network:
        shared = shared.with_settings(space=shared.space.with_network(network))
    return shared if initial is None else shared.with_initial(initial)


def observed_part(integrator: TimeIntegrator, parts: Sequence[Observed]) -> TimeIntegrator:
    """The integrator without the species that the readings do not depend on."""
    return integrator.reduced_to(name for part in parts for name in part.observer.species)


def network_under(network: ReactionNetwork, parameters: Conditions) -> ReactionNetwork:
    """The network with those of an experiment's parameters that it has."""
    own = of_network(parameters, network)
    aliases = {name: value for name, value in own.items() if isinstance(value, str)}
    if numbers := {name: value for name, value in own.items() if not isinstance(value, str)}:
        network = network.with_parameters(**numbers)
    return _with_placeholders(network, aliases).with_aliases(aliases) if aliases else network


def of_network(values: Conditions, network: ReactionNetwork) -> dict[str, float | str]:
    """Those of the values that belong to the network, and not to the noise alone."""
    return {
        name: value
        for name, value in values.items()
        if name in network.parameters or name in network.constants
    }


def _with_placeholders(network: ReactionNetwork, conditions: Mapping[str, float | str]) -> ReactionNetwork:
    """Adds the parameters that only a prior knows. Every point of a likelihood overrides their values."""
    added = {
        value: network.value_of(name)
        for name, value in conditions.items()
        if isinstance(value, str) and value not in network.definition.kinds
    }
    return network.with_new_parameters(**added) if added else network
