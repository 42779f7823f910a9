"""How well a fitted model explains snapshots: a chi-square test at the likeliest parameter values.

The readings of each column and time fall into bins of about equal shares. Exact counts are held against the
bins' probabilities, and other readings against simulated cells. The degrees of freedom are the
bins less the parameters, but at least half the bins, since ridges leave some parameters without effect.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc

from cmeframework.engines.snapshots.cells import CellGroup, Cells
from cmeframework.inference.data.tables import Table
from cmeframework.inference.likelihood.snapshots import is_exact
from cmeframework.inference.observation.conditions import observed_columns, observed_part, under_conditions
from cmeframework.inference.observation.factors import Observed
from cmeframework.inference.prediction import replicate
from cmeframework.solve.snapshots import CellLikelihoods

if TYPE_CHECKING:
    from cmeframework.inference.fitting import Fitting
    from cmeframework.inference.posterior import Posterior

_COPIES = 10  # simulated cells for each measured one, which add a tenth to the variance of a share
_MOST_BINS, _FEWEST_CELLS = 16, 8  # expected in a bin, for the chi-square law to hold


def p_value(fitting: Fitting, posterior: Posterior, tables: Sequence[Table]) -> float:
    """Small if the model does not fit; NaN for time courses, whose rows are not independent."""
    if not all(table.snapshots for table in tables):
        return np.nan
    best = posterior._density.likeliest_point()  # the mean of a bent ridge lies off it, and fits nothing
    values = dict(zip(posterior.names, best.tolist(), strict=True))
    rng, statistic, freedom = np.random.default_rng(fitting.seed), 0.0, 0
    for table in tables:
        parts = observed_columns(table, fitting.observation, fitting.integrator.network, posterior.names)
        if all(map(is_exact, parts)):
            tests = _against_probabilities(fitting, table, parts, values)
        else:
            tests = _against_simulation(fitting, table, values, rng)
        for share, bins in tests:
            statistic, freedom = statistic + share, freedom + bins - 1
    return float(chdtrc(max(freedom - len(values), freedom / 2), statistic)) if freedom else np.nan


def _against_probabilities(
    fitting: Fitting, table: Table, parts: Sequence[Observed], values: Mapping[str, float]
) -> Iterator[tuple[float, int]]:
    """Pearson's statistic and the number of bins, for each species and time. A bin is a noisy cell."""
    own = under_conditions(fitting.integrator, table.initial, table.parameters)
    for part in parts:
        (species,), groups = part.observer.species, []
        for time in np.unique(table.times[part.measured]).tolist():
            rows = part.measured & (table.times == time)
            counts, cells = part.columns[species][rows], table.cell_numbers[rows]
            if len(tops := _bin_tops(counts, cells, _FEWEST_CELLS)):
                seen = np.bincount(np.searchsorted(tops, counts), cells)
                groups.append(CellGroup.of_ranges(time, species, tops, seen))
        if groups:
            solver = CellLikelihoods(observed_part(own, [part]), tuple(values), Cells([species], groups))
            logs = solver(np.array([[*values.values()]])).by_cell
            assert logs is not None
            ends = np.cumsum([len(group.weights) for group in groups])
            for group, shares in zip(groups, np.split(np.exp(logs[0]), ends[:-1]), strict=True):
                expected = shares * group.weights.sum() + 1e-300
                yield float(((group.weights - expected) ** 2 / expected).sum()), len(shares)


def _against_simulation(
    fitting: Fitting, table: Table, values: Mapping[str, float], rng: np.random.Generator
) -> Iterator[tuple[float, int]]:
    """The same for two samples."""
    many = replace(table, weights=table.cell_numbers * _COPIES)
    check = replicate(fitting.integrator, fitting.observation, many, [values], rng)
    times = check.data["time"].to_numpy()
    for column in check.columns:
        seen, drawn = check.data[column].to_numpy(float), check.replicates[column].to_numpy(float)
        for time in np.unique(times):
            rows = (times == time) & ~np.isnan(seen)
            samples = seen[rows][::_COPIES], drawn[rows]
            both = np.concatenate(samples)
            tops = _bin_tops(both, np.ones(len(both)), _FEWEST_CELLS * (_COPIES + 1))
            own, simulated = (np.bincount(np.searchsorted(tops, x), minlength=len(tops) + 1) for x in samples)
            terms = (_COPIES * own - simulated) ** 2 / (_COPIES * np.maximum(own + simulated, 1))
            yield float(terms.sum()), len(tops) + 1


def _bin_tops(readings: np.ndarray, cells: np.ndarray, fewest: float) -> np.ndarray:
    """The highest reading of each bin but the last."""
    values, places = np.unique(readings, return_inverse=True)
    totals, tops, filled = np.bincount(places, cells), [], 0.0
    least = max(fewest, totals.sum() / 2 / _MOST_BINS)
    for value, total, left in zip(values, totals, totals.sum() - totals.cumsum(), strict=True):
        if (filled := filled + total) >= least and left >= least:
            tops.append(value)
            filled = 0.0
    return np.array(tops)
