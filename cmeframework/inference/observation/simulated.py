"""Artificial data: simulated paths, read through an observation model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmeframework import solve
from cmeframework.arguments import checked_count, checked_rng, checked_times
from cmeframework.errors import ModelError
from cmeframework.inference.observation.base import ObservationModel
from cmeframework.inference.observation.factors import Observed, observers
from cmeframework.inference.observation.models import ColumnObservation, is_columnwise
from cmeframework.spelling import LAYOUT_COLUMNS

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from cmeframework.engines.initial import Initial
    from cmeframework.model import ReactionNetwork
    from cmeframework.solve.start import Stationary


def simulate_data(
    network: ReactionNetwork,
    observation: ObservationModel,
    times: ArrayLike,
    *,
    trajectories: int | None = None,
    cells: int | None = None,
    seed: int | np.random.Generator | None = None,
    initial: Initial | Stationary = None,
    columns: Mapping[str, ArrayLike] | None = None,
) -> pd.DataFrame:
    """Simulate the network and draw noisy readings of it.

    Parameters
    ----------
    network, observation, times, seed
    trajectories : int, optional
        The number of time courses, told apart by a `trajectory` column. By default there is one.
    cells : int, optional
        Instead, the number of separate cells at each time. Wrap the result in `Snapshots`.
    initial : optional
        The start, as for `simulate`.
    columns : mapping, optional
        Further columns, with a value for each row, from which the observation model may take its settings.
    """
    rng, asked = checked_rng(seed), checked_times(times)
    if cells is None:
        runs = [(asked, checked_count("trajectories", 1 if trajectories is None else trajectories))]
    elif trajectories is None:
        runs = [(time, checked_count("cells", cells)) for time in asked]
    else:
        raise ModelError("Give `trajectories` for time courses or `cells` for snapshots, but not both.")
    paths = pd.concat(
        [
            solve.simulate(network, when, paths=size, seed=int(rng.integers(2**32)), initial=initial)
            for when, size in runs
        ],
        ignore_index=True,
    )
    given = _given_columns(columns or {}, len(paths))
    states = paths.iloc[:, 2:].to_numpy()  # by position, since a species may be named `time`
    readings = draw_readings(observation, network, states, paths["time"].to_numpy(), rng, given)
    for name in readings.keys() & LAYOUT_COLUMNS:
        raise ModelError(
            f"A column named {name!r} holds no measurement. Measure an observable that equals it."
        )
    return paths[["time"] if trajectories is None else ["trajectory", "time"]].assign(**readings, **given)


def draw_readings(
    observation: ObservationModel,
    network: ReactionNetwork,
    states: np.ndarray,
    time: Any,
    rng: np.random.Generator,
    values: Mapping[str, Any] | None = None,
) -> dict[str, np.ndarray]:
    """A reading for each row of counts, by column. `values` override the network's, also row by row."""
    counts = dict(zip(network.species, states.T, strict=True))
    readings: dict[str, np.ndarray] = {}
    for observer in observers(observation, network, values or {}):
        amounts, settings = observer.arguments(counts, time)
        amounts = {name: np.broadcast_to(amount, len(states)) for name, amount in amounts.items()}
        drawn = _drawn(observer.model, amounts, settings, rng)
        if not isinstance(drawn, Mapping) or any(
            np.shape(column) != (len(states),) for column in drawn.values()
        ):
            name = type(observer.model).__name__
            raise ModelError(
                f"{name}.sample must map each column to an array of readings, shaped like the counts."
            )
        readings.update(drawn)
    return readings


def row_settings(parts: Sequence[Observed]) -> dict[str, np.ndarray]:
    """The columns of settings, for `draw_readings`. A row that was not read borrows another's."""
    settings: dict[str, np.ndarray] = {}
    for name in {name for part in parts for name in part.observer.row_settings}:
        readers = [part for part in parts if name in part.observer.row_settings]
        cells, used = readers[0].columns[name], np.any([part.measured for part in readers], axis=0)
        settings[name] = np.where(used, cells, cells[used][0] if used.any() else 1.0)
    return settings


def _drawn(
    model: ObservationModel,
    amounts: dict[str, np.ndarray],
    settings: dict[str, Any],
    rng: np.random.Generator,
) -> Any:
    """A user's `sample` is promised one value of each setting at a time."""
    varying = {name: value for name, value in settings.items() if np.ndim(value)}
    if not varying or (is_columnwise(model) and type(model).sample is ColumnObservation.sample):
        return model.sample(amounts, settings, rng)
    groups = list(pd.DataFrame(varying).groupby(list(varying)).indices.values())
    drawn = [
        model.sample(
            {name: amount[rows] for name, amount in amounts.items()},
            settings | {name: value.item(rows[0]) for name, value in varying.items()},
            rng,
        )
        for rows in groups
    ]
    order = np.argsort(np.concatenate(groups))
    return {column: np.concatenate([each[column] for each in drawn])[order] for column in drawn[0]}


def _given_columns(columns: Mapping[str, ArrayLike], rows: int) -> dict[str, np.ndarray]:
    try:
        return {
            name: np.broadcast_to(np.asarray(cells, dtype=float), rows) for name, cells in columns.items()
        }
    except (AttributeError, TypeError, ValueError):
        raise ModelError(f"`columns` must map names to numbers, one for each of the {rows:,} rows.") from None
