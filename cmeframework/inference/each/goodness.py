"""How well a fitted model explains snapshots: a chi-square test against cells simulated from it.

The readings of each column and time fall into bins of about equal shares. The degrees of freedom are the
bins less the parameters, but at least half the bins, since ridges leave some parameters without effect.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc

from cmeframework.inference.data.tables import Table
from cmeframework.inference.prediction import replicate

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
        many = replace(table, weights=table.cell_numbers * _COPIES)
        check = replicate(fitting.integrator, fitting.observation, many, [values], rng)
        times = check.data["time"].to_numpy()
        for column in check.columns:
            seen, drawn = check.data[column].to_numpy(float), check.replicates[column].to_numpy(float)
            for time in np.unique(times):
                rows = (times == time) & ~np.isnan(seen)
                share, bins = _chi_square(seen[rows][::_COPIES], drawn[rows])
                statistic, freedom = statistic + share, freedom + bins - 1
    return float(chdtrc(max(freedom - len(values), freedom / 2), statistic)) if freedom else np.nan


def _chi_square(seen: np.ndarray, drawn: np.ndarray) -> tuple[float, int]:
    """The statistic of two samples, and its bins."""
    values, totals = np.unique(np.concatenate([seen, drawn]), return_counts=True)
    least = max(_FEWEST_CELLS * (_COPIES + 1), totals.sum() / 2 / _MOST_BINS)
    tops: list[float] = []
    filled = 0
    for value, total, left in zip(values, totals, totals.sum() - totals.cumsum(), strict=True):
        if (filled := filled + total) >= least and left >= least:
            tops, filled = [*tops, value], 0
    own, simulated = (np.bincount(np.searchsorted(tops, x), minlength=len(tops) + 1) for x in (seen, drawn))
    terms = (_COPIES * own - simulated) ** 2 / (_COPIES * np.maximum(own + simulated, 1))
    return float(terms.sum()), len(tops) + 1
