"""Averages over a posterior: replicated data, and hidden counts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmeframework import solve
from cmeframework.arguments import checked_choice, checked_positive
from cmeframework.inference.data.aliases import within
from cmeframework.inference.data.tables import Data, Experiment, Table
from cmeframework.inference.observation.base import ObservationModel
from cmeframework.inference.observation.conditions import observed_columns, under_conditions
from cmeframework.inference.observation.simulated import draw_readings, row_settings
from cmeframework.inference.smoothing.smoother import Smoother
from cmeframework.model.counters import at_fewer_times
from cmeframework.progress import progress
from cmeframework.views import html_view

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from cmeframework.solve import TimeIntegrator

Values = Mapping[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Predictive:
    """Data sets like the measured one, each simulated with parameters drawn from the posterior.

    Attributes
    ----------
    data : DataFrame
        The measurements: `time`, `trajectory` if there is one, and `columns`.
    replicates : DataFrame
        The same rows for each `draw`, with cells empty where the data's are. If a reading is named
        `draw`, that column is `draw_`.
    columns : tuple of str
    is_snapshots : bool
    """

    data: pd.DataFrame
    replicates: pd.DataFrame
    columns: tuple[str, ...]
    is_snapshots: bool

    def bands(self, probability: float = 0.9, statistic: str = "mean") -> pd.DataFrame:
        """The "mean" or "std" of the rows at each time, beside its range over the replicates.

        Returns a row for each (column, time), and the columns `observed`, `lower`, `median` and `upper`.
        """
        tail = (1 - checked_positive("probability", probability, below=1.0)) / 2
        checked_choice("statistic", statistic, ("mean", "std"))
        tables = {}
        for column in self.columns:
            replicated = self.replicates.groupby(["time", self._draw])[column].agg(statistic).unstack()
            table = replicated.quantile([tail, 0.5, 1 - tail], axis=1).T.set_axis(
                ["lower", "median", "upper"], axis=1
            )
            table.insert(0, "observed", self.data.groupby("time")[column].agg(statistic))
            tables[column] = table.dropna()
        return pd.concat(tables, names=["column", "time"])

    @property
    def _draw(self) -> str:
        return str(self.replicates.columns[0])

    def plot(self, *columns: str, **options: Any) -> Any:
        """Draw the data over the bands of the replicates."""
        from cmeframework import plots

        return plots.predictive(self, *columns, **options)

    def __repr__(self) -> str:
        bands = self.bands()
        inside = bands["observed"].between(bands["lower"], bands["upper"]).sum()
        draws = self.replicates[self._draw].nunique()
        return (
            f"<Predictive of {draws} draws: {inside} of {len(bands)} observed means lie in their 90% bands>"
        )

    def _repr_html_(self) -> str:
        return html_view(repr(self), self.bands())


def replicate(
    integrator: TimeIntegrator,
    observation: ObservationModel,
    table: Table,
    draws: Sequence[Values],
    rng: np.random.Generator,
) -> Predictive:
    """Simulate the table's rows once for each set of parameter values."""
    table = table.by_cell()
    parts = observed_columns(table, observation, integrator.network, tuple(draws[0]))
    replicates = []
    with progress("Simulating", total=len(draws)) as advance:
        for draw in draws:
            (drawn,) = within([table], None, draw)
            values = {**drawn.parameters, **row_settings(parts)}
            own = under_conditions(integrator, drawn.initial, drawn.parameters)
            states = _simulated_states(own, table, rng)
            replicates.append(draw_readings(observation, own.network, states, table.times, rng, values))
            advance(1)
    measured = {
        name: cells for part in parts for name, cells in part.columns.items() if name in replicates[0]
    }
    layout = {"time": table.times}
    if not table.snapshots and table.find("trajectory") is not None:
        layout["trajectory"] = table.column("trajectory").to_numpy()
    numbering = "draw"
    while numbering in measured:
        numbering += "_"
    stacked = {numbering: np.repeat(np.arange(len(draws)), len(table.times))}
    stacked |= {name: np.tile(cells, len(draws)) for name, cells in layout.items()}
    for name, cells in measured.items():
        stacked[name] = np.where(pd.isna(cells), np.nan, [each[name] for each in replicates]).ravel()
    return Predictive(
        pd.DataFrame(layout | measured), pd.DataFrame(stacked), tuple(measured), table.snapshots
    )


def _simulated_states(integrator: TimeIntegrator, table: Table, rng: np.random.Generator) -> np.ndarray:
    """Counts for each row: on one path for each trajectory, or on a path of its own for each cell."""
    network, initial = integrator.network, integrator.settings.initial
    if isinstance(initial, str) and not network.variation:  # else each cell starts in a law of its own
        initial = integrator.stationary(frozen=True)

    def paths(times: np.ndarray, count: int) -> np.ndarray:
        frame = solve.simulate(network, times, paths=count, seed=int(rng.integers(2**32)), initial=initial)
        return frame.iloc[:, 2:].to_numpy().reshape(count, len(times), -1)

    times, when = np.unique(table.times, return_inverse=True)
    states = np.empty((len(when), len(network.species)), dtype=np.int64)
    if table.snapshots:
        for k, count in enumerate(np.bincount(when).tolist()):
            states[when == k] = paths(times[k : k + 1], count)[:, 0]
    else:
        trajectories = table.trajectories().values()
        for rows, path in zip(trajectories, paths(times, len(trajectories)), strict=True):
            states[rows] = at_fewer_times(path, when[rows], len(network.counters))
    return states


class HiddenStates:
    """p(x(t) | all readings) with the parameters integrated out: a mixture of smoothed distributions."""

    def __init__(
        self,
        integrator: TimeIntegrator,
        observation: ObservationModel,
        data: Data,
        times: ArrayLike | None,
        draws: Sequence[Values],
    ) -> None:
        smoother, self._estimates = Smoother(integrator, observation), []
        with progress("Smoothing", total=len(draws)) as advance:
            for values in draws:
                self._estimates.append(
                    smoother.smooth(Experiment(data, parameters=values), times, "marginals")
                )
                advance(1)

    def mean(self) -> pd.DataFrame:
        """Means: a row for each time (and trajectory), and a column for each species and observable."""
        return sum(estimate.mean() for estimate in self._estimates) / len(self._estimates)

    def std(self) -> pd.DataFrame:
        """Standard deviations, which include the uncertainty of the parameters."""
        mean = self.mean()
        squares = sum(estimate.std() ** 2 + (estimate.mean() - mean) ** 2 for estimate in self._estimates)
        return (squares / len(self._estimates)) ** 0.5

    def marginal(self, species: str, time: float, trajectory: Any = None) -> np.ndarray:
        """The probability of each count of a species, from 0. Name the trajectory if there are several."""
        chosen = self._estimates if trajectory is None else [each[trajectory] for each in self._estimates]
        laws = [estimate.at(time).marginal(species) for estimate in chosen]
        return np.mean([np.pad(law, (0, max(map(len, laws)) - len(law))) for law in laws], axis=0)

    def __repr__(self) -> str:
        return f"<HiddenStates averaged over {len(self._estimates)} points of the posterior>"

    def _repr_html_(self) -> str:
        return html_view(repr(self), pd.concat({"mean": self.mean(), "std": self.std()}, axis=1))
