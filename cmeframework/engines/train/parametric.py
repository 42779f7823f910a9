"""The master equation over states and parameters together. A parameter is a mode that never jumps."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from cmeframework.engines.distribution import Distribution
from cmeframework.engines.initial import initial_factors
from cmeframework.engines.joint import JointFilter, NodeTable, RoundedAwayError
from cmeframework.engines.protocol import Reading, Settings
from cmeframework.engines.train.counters import restarted
from cmeframework.engines.train.layouts import chosen_layout
from cmeframework.engines.train.propagation import Propagator
from cmeframework.engines.train.scaled_train import ScaledTrain
from cmeframework.engines.train.start import adopted_train, independent_train, spanning_states
from cmeframework.engines.train.stepper import Front
from cmeframework.errors import ModelError
from cmeframework.spaces.tensor.window import Window
from cmeframework.tt.threads import one_blas_thread


class TrainJointFilter(JointFilter):
    """One train holds the species' modes and, among them, one for each parameter."""

    def __init__(
        self, settings: Settings, start: NodeTable, readings: Sequence[Reading], keep_order: bool
    ) -> None:
        if blocked := [name for name in start.nodes if name in settings.space.network.structural_parameters]:
            raise ModelError(
                f"method='joint' cannot infer {', '.join(blocked)}, which the start, an event or a "
                "switching time depends on. Use method='cross'."
            )
        if isinstance(settings.initial, str):
            raise ModelError(
                "method='joint' cannot begin from a stationary distribution. Use method='cross'."
            )
        self._tol = settings.tol
        self._propagator = Propagator(settings)
        self._front = self._before = Front(0.0, _joined(settings, start, readings, keep_order))

    @one_blas_thread
    def update(self, reading: Reading) -> None:
        front = self._propagator.propagate(self._front, reading.time, reading).front
        weighed = self._propagator.weigh(front, reading)
        if weighed.sums.log_total == -np.inf:
            raise RoundedAwayError(
                f"The model cannot produce the reading in {reading.label}, for any parameter values "
                "within the priors. Check the row, the initial counts, and whether the observation model "
                "allows for noise."
            )
        weighed = restarted(weighed) if weighed.window.layout.network.counters else weighed
        self._before = self._front
        self._front = Front(reading.time, weighed.balanced().rounded(self._tol / 3))

    def undo(self) -> None:
        self._front = self._before

    @property
    def size(self) -> tuple[int, int]:
        return max(self._front.train.ranks), self._front.train.nbytes

    def table(self) -> NodeTable:
        train = self._front.train
        layout = train.window.layout
        names = [name for name in layout.modes if name in layout.nodes]
        summed = train.sums.reduced(layout.modes_of(names))
        return NodeTable({name: layout.nodes[name] for name in names}, summed, train.sums.log_total)

    def transform(self, matrices: Mapping[str, np.ndarray], nodes: Mapping[str, np.ndarray]) -> None:
        train = self._front.train.unweighted()
        layout = replace(train.window.layout, nodes=nodes)
        cores = [
            matrices[name] @ core if name in matrices else core
            for name, core in zip(layout.modes, train.cores, strict=True)
        ]
        window = Window(layout, train.window.lower, np.array([core.shape[1] for core in cores]))
        self._front = Front(self._front.time, ScaledTrain.of(window, cores).scaled(train.log_scale))


def _joined(
    settings: Settings, table: NodeTable, readings: Sequence[Reading], keep_order: bool
) -> ScaledTrain:
    """The product of the initial state and the table, whose modes may be reordered if its rank is 1."""
    if isinstance(settings.initial, Distribution):
        states = adopted_train(settings.space, settings.initial, settings.tol / 10).unweighted()
        layout = replace(
            states.window.layout, modes=(*states.window.layout.modes, *table.nodes), nodes=table.nodes
        )
    else:
        marginals = initial_factors(settings)
        linked = {frozenset(factor.names) for reading in readings for factor in reading.factors}
        layout = chosen_layout(
            settings.space, spanning_states(marginals), table.nodes, sorted(linked, key=sorted)
        )
        species = tuple(name for name in layout.modes if name not in table.nodes)
        states = independent_train(replace(layout, modes=species, nodes={}), marginals)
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
    return ScaledTrain.of(window, cores).scaled(states.log_scale + table.log_scale)
