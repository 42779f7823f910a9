"""The laws of some species at a batch of parameter values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from cmeframework.engines.snapshots.batch import is_stencil
from cmeframework.solve.choice import first_that_fits
from cmeframework.solve.snapshots import CellLikelihoods

if TYPE_CHECKING:
    from cmeframework.engines.registry import EngineChoice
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
    finer = integrator.with_settings(tol=integrator.settings.tol * _DEPTH)
    choices, supports = finer.engine_choices(times[-1], batched=True), []
    for point in points[:1] if is_stencil(points) else points:
        values = dict(zip(names, point.tolist(), strict=True))
        supports.append(first_that_fits(choices, partial(_supports, values, times, species)))
    counts = [np.unique(np.vstack(rows), axis=0) for rows in zip(*supports, strict=True)]
    cells = CellLikelihoods.of_counts(integrator, names, species, dict(zip(times, counts, strict=True)))
    # A count that is rarer than tol then gets an absolute accuracy, of about its square.
    found = cells(points, background := integrator.settings.tol)
    if found.failure:
        raise found.failure
    assert found.by_cell is not None
    laws = np.split(np.exp(found.by_cell.T) - background, np.cumsum([len(rows) for rows in counts])[:-1])
    return list(zip(counts, laws, strict=True))


def _supports(
    values: Mapping[str, float], times: Sequence[float], species: Sequence[str], choice: EngineChoice
) -> list[np.ndarray]:
    engine = choice.with_parameters(values).build(len(times))
    law, supports = engine.start(), []
    for time in times:
        law = engine.outline(law, time) if time > 0 else law
        counts, probabilities = law.joint_table(tuple(species))
        supports.append(counts[probabilities > choice.settings.tol])
    return supports
