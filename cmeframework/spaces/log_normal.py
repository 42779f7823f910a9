"""The law of positive parameters whose logarithms are jointly normal, which scipy lacks."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from cmeframework.errors import ModelError


class MultivariateLogNormal:
    """A correlated prior for rates.

    Parameters
    ----------
    median
        Of each parameter.
    cov
        The covariance matrix of their natural logarithms.

    Examples
    --------
    >>> law = MultivariateLogNormal([1, 10], [[1, 0.8], [0.8, 1]])
    >>> round(float(law.logpdf([1, 10])), 4)
    -3.6296
    """

    def __init__(self, median: ArrayLike, cov: ArrayLike) -> None:
        try:
            self.median, self.cov = np.array(median, dtype=float), np.array(cov, dtype=float)
        except (TypeError, ValueError) as error:
            raise ModelError(f"The medians and the covariance must hold numbers ({error}).") from error
        if self.median.ndim != 1 or not ((self.median > 0) & (self.median < np.inf)).all():
            raise ModelError(f"The medians must be a list of positive numbers, not {median!r}.")
        check_covariance(self.cov, len(self.median))
        self._factor = np.linalg.cholesky(self.cov)

    def logpdf(self, points: ArrayLike) -> np.ndarray:
        """The logarithm of the density at one point, or at rows of them."""
        values = np.asarray(points, dtype=float)
        logs = np.log(np.where(values > 0, values, 1))
        scores = (logs - np.log(self.median)) @ np.linalg.inv(self._factor).T
        log_scale = np.log(np.sqrt(2 * np.pi) * self._factor.diagonal()).sum()
        return np.where((values > 0).all(axis=-1), -(scores**2 / 2 + logs).sum(axis=-1) - log_scale, -np.inf)

    def rvs(self, size: int = 1, random_state: int | np.random.Generator | None = None) -> np.ndarray:
        """Random points, one in each row."""
        scores = np.random.default_rng(random_state).standard_normal((size, len(self.median)))
        return self.median * np.exp(scores @ self._factor.T)

    def __repr__(self) -> str:
        return f"MultivariateLogNormal({self.median.tolist()}, {self.cov.tolist()})"


def check_covariance(cov: np.ndarray, size: int) -> None:
    if cov.shape != (size, size) or not np.isfinite(cov).all() or not np.allclose(cov, cov.T, atol=0):
        raise ModelError(f"The covariance must be a symmetric matrix of {size} × {size} numbers.")
    scales = np.sqrt(cov.diagonal().clip(min=1e-300))
    if not np.linalg.eigvalsh(cov / np.outer(scales, scales)).min() > 1e-12:  # above round-off
        raise ModelError(
            "The covariance must be positive definite. Check that each variance is positive, and that the "
            "correlations lie strictly between -1 and 1 and do not contradict each other."
        )
