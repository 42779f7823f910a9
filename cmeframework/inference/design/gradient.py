"""The gradient of the log-likelihood at one point, as users get it."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from cmeframework.errors import CMEWarning, DataError, ModelError
from cmeframework.inference.likelihood.gradient import ranges_of, scores

if TYPE_CHECKING:
    from cmeframework.inference.likelihood.total import Likelihood
    from cmeframework.spaces import ParameterSpace


def gradient_at(likelihood: Likelihood, space: ParameterSpace, point: np.ndarray) -> pd.Series:
    """See `PosteriorEstimator.gradient`. The likelihood may have further names after those with priors."""
    names = likelihood.names
    found = scores(likelihood, point[None], ranges_of(space, names, point))
    if found.log_likelihood[0] == -np.inf:
        raise DataError(
            "The data are impossible at these values, so the log-likelihood has no gradient there."
        )
    if np.isnan(found.log_likelihood[0]) and found.evaluations.failure:
        raise found.evaluations.failure
    if (lost := np.isnan(found.gradient[0])).any():
        raise ModelError(
            f"The log-likelihood has no derivative in {names[lost.argmax()]!r} at {point[lost.argmax()]:g}, "
            "since the data are impossible next to it. Take the gradient at another value."
        )
    index = pd.Index(names, name="parameter")
    differenced = index[found.by_differences]
    remark = "" if differenced.empty else ", by differences"
    remark += f" in {', '.join(differenced)}" if 0 < len(differenced) < len(names) else ""
    gradient = pd.Series(found.gradient[0], index, name="gradient" + remark)
    gradient.attrs["by_differences"] = tuple(differenced)
    if found.noise.any():
        errors = ", ".join(f"{name} ± {error:.2g}" for name, error in zip(names, found.noise[0], strict=True))
        warnings.warn(
            f"The {likelihood.engine} engine is inexact here, so its differences are rough: {errors}.",
            CMEWarning,
            stacklevel=3,
        )
    return gradient
