"""What tells one likelihood from another, in any process.

An observation model is the user's code, and may depend on any object or global. It is therefore known by
what it answers, not by what it holds.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from cmeframework.inference.observation.conditions import under_conditions
from cmeframework.solve import Distribution
from cmeframework.solve.record import plain_settings

if TYPE_CHECKING:
    from cmeframework.inference.data.tables import Table
    from cmeframework.inference.observation.factors import Observed
    from cmeframework.solve import TimeIntegrator

ObservedTables = Sequence[tuple["Table", Sequence["Observed"]]]

_RESOURCES = ("threads", "max_memory", "max_rank")  # a fit that resumes may be given more
_PROBED_ROWS, _PROBES = 12, 64  # of each table, and at each scale: milliseconds in all
_SCALES = (4, 64, 4096)  # of counts: gene states, transcripts, proteins


def problem_digest(integrator: TimeIntegrator, names: Sequence[str], tables: ObservedTables) -> str:
    """A digest of the network, the solver's settings and the data."""
    described = {
        "network": integrator.network.to_dict(),
        "settings": {k: v for k, v in plain_settings(integrator.settings).items() if k not in _RESOURCES},
        "engine": integrator.engine,
        "names": names,
        "tables": [_described(integrator, table, parts) for table, parts in tables],
    }
    return hashlib.sha256(json.dumps(described, sort_keys=True, default=_plain).encode()).hexdigest()


def noise_responses(tables: ObservedTables, points: Sequence[Mapping[str, float]]) -> np.ndarray:
    """The log-likelihoods of some rows at assorted counts and at `points`; NaN where the model fails."""
    rng, responses = np.random.default_rng(0), [np.empty(0)]
    for table, parts in tables:
        for part in parts:
            rows = np.flatnonzero(part.measured)
            for k, row in enumerate(rows[:: len(rows) // _PROBED_ROWS + 1].tolist()):
                responses += _responses(part, row, table.times.item(row), points[k % len(points)], rng)
    return np.concatenate(responses)


def _responses(
    part: Observed, row: int, time: float, values: Mapping[str, float], rng: np.random.Generator
) -> Iterator[np.ndarray]:
    reading, species = part.reading(row, time), part.observer.species
    factor, shape = part.observer.factor(reading, time, ""), (len(species), _PROBES)
    # A sharp model says nothing but -inf away from its reading.
    read = np.array(
        [x for x in reading.values() if isinstance(x, Real) and 0 <= float(x) < 2**53], dtype=float
    )
    near = np.rint(rng.choice(np.append(read, 0), shape) * rng.choice([0.5, 1, 1, 2], shape)).astype(np.int64)
    spread = np.broadcast_to(np.arange(_PROBES), shape)
    for counts in (near, *(rng.permuted(spread * scale // _PROBES, axis=1) for scale in _SCALES)):
        logs = np.full(_PROBES, np.nan)
        with suppress(Exception):  # the user's code need not serve counts that the network never reaches
            logs[:] = factor.log({**values, **dict(zip(species, counts, strict=True))})
        yield logs


def _described(integrator: TimeIntegrator, table: Table, parts: Sequence[Observed]) -> list[Any]:
    start = under_conditions(integrator, table.initial, {}).settings
    initial = (
        start.initial.to_arrays()
        if isinstance(start.initial, Distribution)
        else plain_settings(start)["initial"]
    )
    rows = table.weights if table.snapshots else list(table.trajectories().values())
    if history := start.space.network.definition.history:
        initial = [initial, history]
    return [table.times, rows, table.parameters, initial, [part.columns for part in parts]]


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return {str(key): entry for key, entry in value.items()}
    return re.sub(r" at 0x[0-9a-f]+", "", repr(value))
