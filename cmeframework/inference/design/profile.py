"""The profile likelihood: the highest log-likelihood at each value of one parameter.

Values within χ²/2 of the peak form a confidence interval that, unlike a standard error, follows a skewed
likelihood, and shows when the data bound a parameter on one side only. See Raue and others (2009),
Bioinformatics 25:1923. The profile's slope is the likelihood's own, since the other parameters are at their
best. That makes the interpolation cubic.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.interpolate import CubicHermiteSpline
from scipy.special import ndtri

from cmeframework.arguments import checked_positive
from cmeframework.errors import CMEWarning, ModelError, SolverError
from cmeframework.inference.design.ridge import HIGHER, HIGHEST_LEVEL, RidgeTracer
from cmeframework.inference.likelihood.gradient import FocusedGradient, ranges_of
from cmeframework.inference.point_estimate import PointEstimate
from cmeframework.progress import progress
from cmeframework.views import html_view

if TYPE_CHECKING:
    from cmeframework.inference.data.tables import Data
    from cmeframework.inference.estimator import PosteriorEstimator
    from cmeframework.inference.likelihood.total import Likelihood

_MOST_RESTARTS = 5  # each from a higher point; more mean a ridge that keeps rising


class ConfidenceInterval(NamedTuple):
    lower: float
    upper: float


@dataclass(frozen=True, eq=False, repr=False)
class Profile:
    """The profile likelihood of one parameter, as `PosteriorEstimator.profile` returns it.

    Attributes
    ----------
    name : str
    log_likelihood : Series
        The highest value at each value of the parameter.
    values : DataFrame
        For the same rows, all parameters at that highest point.
    bounds : tuple of float
        The parameter's range, from its prior.
    """

    name: str
    log_likelihood: pd.Series
    values: pd.DataFrame
    bounds: tuple[float, float]
    _slopes: np.ndarray

    @property
    def best(self) -> float:
        """The value with the highest likelihood."""
        return float(self.log_likelihood.idxmax())

    def interval(self, probability: float = 0.95) -> ConfidenceInterval:
        """The least and greatest values that a likelihood-ratio test does not reject.

        On a side where the interval does not close, it warns and gives the parameter's bound.
        """
        if checked_positive("probability", probability, below=1.0) > HIGHEST_LEVEL:
            raise ModelError(f"A profile is followed far enough for intervals of up to {HIGHEST_LEVEL}.")
        ends = self._ends(probability)
        for side, end, last in zip(("below", "above"), ends, self.log_likelihood.index[[0, -1]], strict=True):
            if end is None:
                warnings.warn(
                    f"The {100 * probability:g}% interval of {self.name!r} does not close {side}: the data "
                    f"fit as far as {last:.4g}, where the profile ends. Measure more, or fix a parameter.",
                    CMEWarning,
                    stacklevel=2,
                )
        return ConfidenceInterval(
            *(b if end is None else end for end, b in zip(ends, self.bounds, strict=True))
        )

    def closes(self, probability: float = 0.95) -> tuple[bool, bool]:
        """Whether the data bound the parameter from below, and from above."""
        lower, upper = self._ends(checked_positive("probability", probability, below=1.0))
        return lower is not None, upper is not None

    def threshold(self, probability: float = 0.95) -> float:
        """The log-likelihood at the ends of an interval."""
        return float(self.log_likelihood.max() - ndtri((1 + probability) / 2) ** 2 / 2)

    def curve(self, points: int = 200) -> pd.Series:
        """The profile between its computed points."""
        grid = np.linspace(self._spline.x[0], self._spline.x[-1], points)
        index = pd.Index(np.exp(grid) if self._is_positive else grid, name=self.name)
        return pd.Series(self._spline(grid), index, name="log_likelihood")

    def plot(self, probability: float = 0.95, **options: Any) -> Any:
        """Draw the profile with its interval, and return the matplotlib axes."""
        from cmeframework import plots

        return plots.profile(self, probability, **options)

    def __repr__(self) -> str:
        lower, upper = ("open" if end is None else f"{end:.4g}" for end in self._ends(0.95))
        return f"<Profile of {self.name}: best {self.best:.4g}, 95% interval [{lower}, {upper}]>"

    def _repr_html_(self) -> str:
        return html_view(
            repr(self), self.values.drop(columns=self.name).assign(log_likelihood=self.log_likelihood)
        )

    @property
    def _is_positive(self) -> bool:
        return self.bounds[0] >= 0

    @cached_property
    def _spline(self) -> CubicHermiteSpline:
        x, heights = self.log_likelihood.index.to_numpy(), self.log_likelihood.to_numpy()
        if self._is_positive:
            return CubicHermiteSpline(np.log(x), heights, x * self._slopes)
        return CubicHermiteSpline(x, heights, self._slopes)

    def _ends(self, probability: float) -> list[float | None]:
        level = self.threshold(probability)
        crossings = self._spline.solve(level, extrapolate=False)
        crossings = np.exp(crossings) if self._is_positive else crossings
        return [float(crossings[k]) if self.log_likelihood.iloc[k] < level else None for k in (0, -1)]


def profile_likelihood(
    estimator: PosteriorEstimator, likelihood: Likelihood, data: Data, name: str, start: PointEstimate | None
) -> Profile:
    """Follow the likelihood both ways from its peak, and anew from any higher point."""
    space, column = estimator.priors, estimator.priors.index(name)
    if start is None:
        with warnings.catch_warnings():  # a ridge is what a profile is for
            warnings.filterwarnings("ignore", "The (search for the )?maximum likelihood", CMEWarning)
            start = estimator.maximum_likelihood(data)
    elif not isinstance(start, PointEstimate):
        raise ModelError(f"`start` must be what maximum_likelihood(data) returns, not {start!r:.60}.")
    point = space.inside(space.points(start.values))
    ranges = ranges_of(space, space.names, point)
    function = FocusedGradient(likelihood, ranges)
    with progress("Profiling", total=None) as advance:

        def counted(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            advance(len(points))
            return function(points)

        tracer = RidgeTracer(counted, ranges, column, point, space.quantiles(np.full(len(space), 0.5)))
        place = tracer.start
        for _ in range(_MOST_RESTARTS):
            peak, points = tracer.both_ways(place)
            highest = max(points, key=lambda point: point.height)
            if highest.height <= peak.height + HIGHER:
                break
            place = highest.place
    if len(points) < 2 or not np.isfinite(peak.slope):
        raise SolverError(f"The likelihood cannot be followed along {name!r}. Start from other values.")
    if highest.height > peak.height + HIGHER or not all(point.converged for point in points):
        warnings.warn(
            f"The search did not converge at some points of the profile of {name!r}, so its intervals may be "
            "too narrow. Lower tol, or start from other values.",
            CMEWarning,
            stacklevel=3,
        )
    places, heights, slopes, _ = map(np.array, zip(*points, strict=True))
    values = tracer.parameters(places)
    index = pd.Index(values[:, column], name=name)
    return Profile(
        name,
        pd.Series(heights, index, name="log_likelihood"),
        pd.DataFrame(values, index, list(space.names)),
        space.bounds[name],
        slopes / tracer.stretches(places)[:, column],
    )
