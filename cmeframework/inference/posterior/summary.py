"""The summary table of a posterior's parameters, or of formulas of them."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cmeframework.errors import CMEWarning, ModelError, suggestion
from cmeframework.inference.posterior.density import Density
from cmeframework.inference.posterior.weighted_sample import WeightedSample
from cmeframework.model import formula

_NEGLIGIBLE = 1e-6  # of the posterior, where a formula may be undefined without a word
# A variance that owes this share to the thousandth of the posterior furthest out may well be infinite.
# For a normal law the share is 1%, for an exponential one 5%, and for Student's t with 3 degrees 20%.
_TAIL_SHARE = 0.3


def summary_levels(probability: float) -> np.ndarray:
    """The levels of the median and of the ends of an equal-tailed interval."""
    return np.array([0.5, (1 - probability) / 2, (1 + probability) / 2])


def summary_table(
    index: pd.Index,
    mean: ArrayLike,
    std: ArrayLike,
    mode: np.ndarray,
    quantiles: np.ndarray,
    probability: float,
    notes: Mapping[str, str],
) -> pd.DataFrame:
    """A row for each name. `quantiles` has a row for each of the `summary_levels`."""
    labels = ["median", *(f"{100 * level:.6g}%" for level in summary_levels(probability)[1:])]
    table = pd.DataFrame(
        np.column_stack([mean, std, mode, *quantiles]), index, ["mean", "std", "mode", *labels]
    )
    # Any skewed law has its mode outside a narrow interval, which is worth no warning.
    outside = index[((mode < quantiles[1]) | (mode > quantiles[2])) & (probability >= 0.8)]
    if len(outside):
        warnings.warn(
            f"The mode of {', '.join(map(repr, outside))} lies outside its {100 * probability:.6g}% "
            "interval: the joint density is highest where it holds little probability. Report the median.",
            CMEWarning,
            stacklevel=3,
        )
    return table.assign(note=[notes.get(name, "") for name in index])


def derived_summary(
    density: Density,
    mode: np.ndarray,
    known: Mapping[str, float],
    formulas: Mapping[str, Any],
    probability: float,
) -> pd.DataFrame:
    """The table for formulas of the density's parameters and of `known` ones."""
    if not formulas:
        raise ModelError('Give each quantity a name and a formula, as in derived(R0="beta / gamma").')
    sample, index = density.weighted_sample, pd.Index(list(formulas), name="quantity")
    values = {**known, **dict(zip(density.space.names, np.vstack([mode, sample.points]).T, strict=True))}
    table = np.column_stack(
        [np.broadcast_to(_evaluated(*pair, values), len(sample.points) + 1) for pair in formulas.items()]
    )
    defined = np.isfinite(table[1:])
    for name, share in zip(index, sample.weights @ ~defined, strict=True):
        if share > _NEGLIGIBLE:
            raise ModelError(
                f"The formula of {name!r} is undefined or infinite on {100 * share:.2g}% of the posterior. "
                "Check it for roots, logarithms and divisions."
            )
    kept = defined.all(axis=1)
    weights = sample.weights[kept] / sample.weights[kept].sum()
    derived = WeightedSample(table[1:][kept], weights, sample.resolution)
    quantiles = np.column_stack(
        [derived.quantiles(k, summary_levels(probability)) for k in range(len(index))]
    )
    # A formula that is constant must not miss its own interval by rounding.
    at_mode = np.where(np.isclose(table[0], quantiles[0], rtol=1e-12, atol=0), quantiles[0], table[0])
    notes = {
        name: "a long tail governs the mean and std"
        for k, name in enumerate(index)
        if _is_long_tailed(derived, k)
    }
    std = np.sqrt(derived.covariance.diagonal())
    return summary_table(index, derived.mean, std, at_mode, quantiles, probability, notes)


def _evaluated(name: str, text: Any, values: Mapping[str, Any]) -> np.ndarray:
    tree = formula.as_tree(text, values)
    if formula.has_time(tree):
        raise ModelError(f"The formula of {name!r} uses the time. Write a number in its place.")
    for unknown in sorted(formula.names(tree) - values.keys()):
        raise ModelError(
            f"The formula of {name!r} uses {unknown!r}, which is no parameter. {suggestion(unknown, values)}"
        )
    return formula.evaluate(tree, values)


def _is_long_tailed(sample: WeightedSample, column: int) -> bool:
    lower, upper = sample.quantiles(column, np.array([0.0005, 0.9995]))
    values = sample.points[:, column]
    squares = sample.weights * (values - sample.mean[column]) ** 2
    return bool(
        lower < upper and squares[(values <= lower) | (values >= upper)].sum() > _TAIL_SHARE * squares.sum()
    )
