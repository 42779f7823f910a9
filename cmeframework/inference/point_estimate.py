"""Maximum-likelihood and maximum-posterior fits, with standard errors from the curvature."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cmeframework.errors import CMEWarning
from cmeframework.inference.methods.ascent import climb
from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.methods.height import Height
from cmeframework.inference.methods.interface import LogFunction
from cmeframework.inference.methods.peaks import Peak
from cmeframework.inference.methods.quasi_newton import climb_together_by_gradients
from cmeframework.spaces import ParameterSpace
from cmeframework.views import html_view

_TOLERANCE = 1e-5  # of the climb: 0.005 standard deviations from the top
_UNDETERMINED = 20.0  # a standard error in the free variables; at a bound or along a ridge it has no limit


@dataclass(frozen=True, eq=False, repr=False)
class PointEstimate:
    """The parameter values at which the likelihood, or the posterior density, is highest.

    Attributes
    ----------
    kind : {"maximum likelihood", "maximum posterior"}
    values : Series
    covariance : DataFrame
        The inverse of the curvature there. It is NaN for a parameter that lies on a bound or on a ridge.
    log_likelihood : float
        At `values`.
    converged : bool
    """

    kind: str
    values: pd.Series
    covariance: pd.DataFrame
    log_likelihood: float
    converged: bool

    @property
    def standard_errors(self) -> pd.Series:
        return pd.Series(np.sqrt(np.diag(self.covariance)), self.values.index, name="standard error")

    def summary(self) -> pd.DataFrame:
        """A row for each parameter, with its value and standard error."""
        return pd.concat([self.values, self.standard_errors], axis=1)

    def __repr__(self) -> str:
        rows = self.summary().itertuples()
        estimates = ", ".join(f"{name} = {value:.4g} ± {error:.3g}" for name, value, error in rows)
        return f"<PointEstimate ({self.kind}) {estimates}; log-likelihood {self.log_likelihood:.8g}>"

    def _repr_html_(self) -> str:
        return html_view(f"{self.kind}: log-likelihood {self.log_likelihood:.8g}", self.summary())


def maximise(
    space: ParameterSpace, log_likelihood: LogFunction, peaks: Sequence[Peak], with_prior: bool
) -> PointEstimate:
    """The highest point within the bounds, climbed from each peak of the posterior."""
    kind, variables = "maximum posterior" if with_prior else "maximum likelihood", FreeVariables(space)

    height, starts = Height(space, log_likelihood, with_prior, volume=False), [x.maximum.point for x in peaks]
    if height.prefers_gradients(starts[0]):
        tops = climb_together_by_gradients(height, starts, _TOLERANCE)
    else:
        tops = [climb(height, start, _TOLERANCE) for start in starts]
    top = max(tops, key=lambda top: top.height)
    point, index = variables.inverse(top.point), pd.Index(space.names, name="parameter")

    values, axes = np.linalg.eigh(top.curvature)
    free_covariance = axes / np.maximum(values, 1e-6) @ axes.T
    undetermined = free_covariance.diagonal() > _UNDETERMINED**2
    slopes = np.where(undetermined, np.nan, np.exp(variables.log_slopes(top.point)))
    if undetermined.any():
        warnings.warn(
            f"The {kind} of {', '.join(index[undetermined])} lies on a bound or on a ridge, so it has no "
            "standard error. The posterior from fit() describes it.",
            CMEWarning,
            stacklevel=4,
        )
    elif not top.converged:
        warnings.warn(
            f"The search for the {kind} did not converge. Start from other parameter values, or lower tol.",
            CMEWarning,
            stacklevel=4,
        )
    covariance = pd.DataFrame(free_covariance * np.outer(slopes, slopes), index, index)
    at_top = float(log_likelihood(point[None])[0])
    return PointEstimate(kind, pd.Series(point, index, name="value"), covariance, at_top, top.converged)
