"""Paths that go on from a time course."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.protocol import Reading, refuse_variation

if TYPE_CHECKING:
    from cmeframework.solve.integrator import TimeIntegrator

PATHS_PER_POINT = 16  # one block of the simulator


def paths_ahead(
    integrator: TimeIntegrator,
    names: Sequence[str],
    points: np.ndarray,
    readings: Sequence[Reading],
    times: np.ndarray,
    seed: int,
) -> np.ndarray:
    """Counts as (points, paths, times, species), given the readings. They are drawn, so particles serve."""
    from cmeframework.engines.particles.futures import future_counts

    refuse_variation(integrator.network)
    settings, aligned = replace(integrator.settings, seed=(seed,)), integrator.network.aligned(times).tolist()
    return future_counts(settings, names, points, readings, aligned)[:, :PATHS_PER_POINT]
