"""The master equation over states and parameters together. A parameter is a mode that never jumps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmeframework.engines.distribution import Distribution
from cmeframework.engines.initial import initial_factors
from cmeframework.engines.protocol import Reading, Settings
from cmeframework.engines.train.counters import restarted
from cmeframework.engines.train.field import Field
from cmeframework.engines.train.propagation import Propagator
from cmeframework.engines.train.start import adopted_field, independent_field, spanning_states
from cmeframework.engines.train.stepper import Front
from cmeframework.errors import DataError
from cmeframework.spaces.tensor.layout import Layout
from cmeframework.spaces.tensor.window import Window
from cmeframework.tt import TensorTrain
from cmeframework.tt.threads import one_blas_thread


class ZeroLikelihoodError(DataError):
    """The reading is impossible, or the states that lead to it were rounded away."""


@dataclass(frozen=True, eq=False)
class NodeTable:
    """A function on a grid of parameter values: `train` times exp(`log_scale`), a mode for each name."""

    nodes: Mapping[str, np.ndarray]
    train: TensorTrain
    log_scale: float = 0.0


class JointFilter:
    """Filters one time course for all nodes of a grid at once.

    It holds the probability of the state and of the readings so far, times `start`, a function of the
    parameters that says where on the grid accuracy matters.
    """

    def __init__(
        self, settings: Settings, start: NodeTable, readings: Sequence[Reading], keep_order: bool
    ) -> None:
        self._tol = settings.tol
        self._propagator = Propagator(settings)
        self.front = Front(0.0, _joined(settings, start, readings, keep_order))

    @one_blas_thread
    def update(self, reading: Reading) -> None:
        front = self._propagator.propagate(self.front, reading.time, reading).front
        weighed = self._propagator.weigh(front, reading)
        if weighed.sums.log_total == -np.inf:
            raise ZeroLikelihoodError(
                f"The model cannot produce the reading in {reading.label}, for any parameter values "
                "within the priors. Check the row, the initial counts, and whether the observation model "
                "allows for noise."
            )
        weighed = restarted(weighed) if weighed.window.layout.network.counters else weighed
        self.front = Front(reading.time, weighed.balanced().rounded(self._tol / 3))

    def table(self) -> NodeTable:
        """The sum over the states."""
        field = self.front.field
        layout = field.window.layout
        names = [name for name in layout.modes if name in layout.nodes]
        train = field.sums.reduced(layout.modes_of(names))
        return NodeTable({name: layout.nodes[name] for name in names}, train, field.sums.log_total)

    def transform(self, matrices: Mapping[str, np.ndarray], nodes: Mapping[str, np.ndarray]) -> None:
        """Move to other `nodes`, by a matrix (new, old) for each parameter that changes."""
        field = self.front.field.unweighted()
        layout = replace(field.window.layout, nodes=nodes)
        cores = [
            matrices[name] @ core if name in matrices else core
            for name, core in zip(layout.modes, field.cores, strict=True)
        ]
        window = Window(layout, field.window.lower, np.array([core.shape[1] for core in cores]))
        self.front = Front(self.front.time, Field.of(window, cores).scaled(field.log_scale))


def _joined(settings: Settings, table: NodeTable, readings: Sequence[Reading], keep_order: bool) -> Field:
    """The product of the initial state and the table, whose modes may be reordered if its rank is 1."""
    if isinstance(settings.initial, Distribution):
        states = adopted_field(settings.space, settings.initial, settings.tol / 10).unweighted()
        layout = replace(
            states.window.layout, modes=(*states.window.layout.modes, *table.nodes), nodes=table.nodes
        )
    else:
        marginals = initial_factors(settings)
        linked = {frozenset(factor.names) for reading in readings for factor in reading.factors}
        layout = Layout.choose(
            settings.space, spanning_states(marginals), table.nodes, sorted(linked, key=sorted)
        )
        species = tuple(name for name in layout.modes if name not in table.nodes)
        states = independent_field(replace(layout, modes=species, nodes={}), marginals)
    if keep_order:
        names = iter(table.nodes)
        layout = replace(
            layout, modes=tuple(next(names) if name in table.nodes else name for name in layout.modes)
        )

    own = dict(
        zip((*states.window.layout.modes, *table.nodes), (*states.cores, *table.train.cores), strict=True)
    )
    lowest = dict(zip(states.window.layout.modes, states.window.lower, strict=True))
    cores, state_rank, table_rank = [], 1, 1
    for name in layout.modes:
        if name in table.nodes:
            cores.append(np.kron(np.eye(state_rank)[:, None, :], own[name]))
            table_rank = own[name].shape[2]
        else:
            cores.append(np.kron(own[name], np.eye(table_rank)[:, None, :]))
            state_rank = own[name].shape[2]
    lower = np.array([lowest.get(name, 0) for name in layout.modes])
    window = Window(layout, lower, np.array([core.shape[1] for core in cores]))
    return Field.of(window, cores).scaled(states.log_scale + table.log_scale)
