"""The laws of some species at a batch of parameter values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from cmeframework.solve.integrator import TimeIntegrator

_DEPTH = 1e-4  # times tol, for the probability that is lost: rare counts have large scores


def laws_at(
    integrator: TimeIntegrator,
    names: Sequence[str],
    points: np.ndarray,
    times: Sequence[float],
    species: Sequence[str],
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each of the increasing times: rows of counts, and their probabilities (rows × points)."""
    from cmeframework.engines.sparse import SparseMarginals

    settings = replace(integrator.settings, tol=integrator.settings.tol * _DEPTH)
    return SparseMarginals(settings, names, times, species)(points)
