"""Artificial data: simulated paths, read through an observation model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cmeframework import solve
from cmeframework.arguments import checked_count, checked_rng, checked_times
from cmeframework.errors import ModelError
from cmeframework.inference.observation.base import ObservationModel
from cmeframework.inference.observation.factors import observers
from cmeframework.spelling import LAYOUT_COLUMNS

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from cmeframework.engines.initial import Initial
    from cmeframework.model import ReactionNetwork


def simulate_data(
    network: ReactionNetwork,
    observation: ObservationModel,
    times: ArrayLike,
    *,
    trajectories: int | None = None,
    cells: int | None = None,
    seed: int | np.random.Generator | None = None,
    initial: Initial = None,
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
    states = paths.iloc[:, 2:].to_numpy()  # by position, since a species may be named `time`
    readings = draw_readings(observation, network, states, paths["time"].to_numpy(), rng)
    for name in readings.keys() & LAYOUT_COLUMNS:
        raise ModelError(
            f"A column named {name!r} holds no measurement. Measure an observable that equals it."
        )
    return paths[["time"] if trajectories is None else ["trajectory", "time"]].assign(**readings)


def draw_readings(
    observation: ObservationModel,
    network: ReactionNetwork,
    states: np.ndarray,
    time: Any,
    rng: np.random.Generator,
    values: Mapping[str, float] | None = None,
) -> dict[str, np.ndarray]:
    """A reading for each row of counts, by column. `values` overrides the network's parameters."""
    counts, readings = dict(zip(network.species, states.T, strict=True)), {}
    for observer in observers(observation, network, values or {}):
        amounts, settings = observer.arguments(counts, time)
        amounts = {name: np.broadcast_to(amount, len(states)) for name, amount in amounts.items()}
        drawn = observer.model.sample(amounts, settings, rng)
        if not isinstance(drawn, Mapping) or any(
            np.shape(column) != (len(states),) for column in drawn.values()
        ):
            name = type(observer.model).__name__
            raise ModelError(
                f"{name}.sample must map each column to an array of readings, shaped like the counts."
            )
        readings.update(drawn)
    return readings
