"""Fits one data set after another, here or on workers."""

from __future__ import annotations

import hashlib
import json
import warnings
from collections.abc import Iterator, Mapping
from contextlib import closing, nullcontext
from dataclasses import replace
from functools import lru_cache
from typing import Any

import cloudpickle
import numpy as np

from cmeframework.errors import CMEError, CMEWarning, DataError, warn
from cmeframework.inference.data.tables import Data, tables
from cmeframework.inference.each.goodness import p_value
from cmeframework.inference.each.journal import Journal
from cmeframework.inference.each.results import Fits, own_part
from cmeframework.inference.fitting import Fitting
from cmeframework.inference.pool import Pool, by_value
from cmeframework.inference.posterior import Posterior
from cmeframework.inference.posterior.density import Stored
from cmeframework.progress import progress
from cmeframework.storage import PathLike

_JOBS_PER_WORKER = 2  # one runs and one waits


def fit_each(fitting: Fitting, data: Mapping[Any, Data], executor: Any, checkpoint: PathLike | None) -> Fits:
    if not isinstance(data, Mapping) or not data:
        raise DataError("fit_each needs a mapping from each name to its data, such as read_genes gives.")
    outcomes: dict[Any, Posterior | str] = {}
    sent: list[tuple[Any, str]] = []
    with (
        closing(Journal(checkpoint)) if checkpoint is not None else nullcontext() as journal,
        progress(f"Fitting {len(data):,} data sets", total=len(data)) as advance,
    ):

        def enter(name: Any, outcome: Stored | str) -> None:
            shared = fitting.priors, fitting.integrator.network
            outcomes[name] = outcome if isinstance(outcome, str) else Posterior._restored(*outcome, *shared)
            advance(1)

        def unfinished() -> Iterator[Data]:
            for name in data:
                try:
                    own = list(tables(data[name]))
                    digest = _digest(fitting, own) if journal else ""
                except CMEError as error:
                    enter(name, str(error))
                    continue
                if journal and (stored := journal.get(digest)):
                    enter(name, stored)
                else:
                    sent.append((name, digest))
                    yield own

        for number, outcome in _outcomes(fitting, unfinished(), executor):
            name, digest = sent[number]
            if journal and not isinstance(outcome, str):
                journal.add(digest, outcome)
            enter(name, outcome)
    fits = Fits({name: outcomes[name] for name in data})
    if fits.failed:
        name, reason = next(iter(fits.failed.items()))
        warn(
            f"{len(fits.failed):,} of {len(data):,} fits failed; `failed` has each reason. For {name}: "
            f"{reason}"
        )
    if doubtful := [name for name in fits if any("leans on" not in doubt for doubt in fits[name].warnings)]:
        warn(
            f"{len(doubtful):,} of the fits have warnings, such as {doubtful[0]}. The summary's notes give "
            "them."
        )
    return fits


def _outcomes(fitting: Fitting, data: Iterator[Data], executor: Any) -> Iterator[tuple[int, Stored | str]]:
    if executor is None:
        return enumerate(_fitted(fitting, each) for each in data)
    pool = Pool(executor)
    if fitting.integrator.settings.threads is None:  # the workers are the parallelism
        fitting = replace(fitting, integrator=fitting.integrator.with_settings(threads=1))
    payload = by_value(fitting)
    return pool.as_finished(
        _on_worker, ((payload, by_value(each)) for each in data), _JOBS_PER_WORKER * pool.count
    )


def _on_worker(payload: bytes, data: bytes) -> Stored | str:
    return _fitted(_unpacked(payload), cloudpickle.loads(data))


_unpacked = lru_cache(maxsize=1)(cloudpickle.loads)


def _fitted(fitting: Fitting, data: Data) -> Stored | str:
    """The posterior, or the reason why there is none."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", CMEWarning)
        try:
            posterior = fitting.fit(data)
        except Exception as error:  # a fault in a user's noise model must not end ten thousand fits either
            return str(error) if isinstance(error, CMEError) else repr(error)
        try:
            goodness = p_value(fitting, posterior, list(tables(data)))
        except Exception:  # as for a noise model that cannot draw readings
            goodness = np.nan
    doubts = [*posterior.warnings, *(str(x.message) for x in caught if issubclass(x.category, CMEWarning))]
    stats = {**posterior.stats, "p_value": goodness}
    return own_part(
        replace(
            posterior,
            _density=posterior._density.compact(),
            stats=stats,
            warnings=tuple(dict.fromkeys(doubts)),
        )
    )


def _digest(fitting: Fitting, data: Data) -> str:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CMEWarning)  # the fit gives them
        likelihood = fitting.likelihood(data)
    noise = [f"{value:.9g}" for value in fitting.noise_responses(likelihood).ravel()]
    return hashlib.sha256(
        json.dumps([fitting.identity(likelihood), noise], sort_keys=True, default=repr).encode()
    ).hexdigest()
