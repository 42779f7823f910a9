"""The prior of one parameter, cut to its bounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from cmeframework.arguments import is_discrete
from cmeframework.errors import ModelError
from cmeframework.spaces.coordinates import (
    CUBE_ROOT,
    IDENTITY,
    LOGARITHM,
    Coordinate,
    LogCoordinate,
    coordinate_from_dict,
)

# Rates beyond these cannot be told from zero or infinity, and their logarithms stay usable.
_SMALLEST, _LARGEST = 1e-120, 1e120
_TABLE_LEVELS = ndtr(np.linspace(-7, 7, 1401))  # of a stored table: to 1e-12, and 1% of a deviation apart
_GAP_PROBES = 200  # between two quantiles. A gap that they miss takes under a thousandth of the prior's range


class Prior:
    """A continuous scipy distribution, cut to an interval and renormalised.

    Attributes
    ----------
    name, distribution
        As given.
    lower, upper
        The bounds, narrowed to the distribution's support. They may be infinite.
    coordinate
        A coordinate u in which the prior, and so most posteriors, are close to normal.
    """

    def __init__(
        self, name: str, distribution: Any, bounds: Any = None, coordinate: Coordinate | None = None
    ) -> None:
        self.name, self.distribution = name, distribution
        support, asked = _support(name, distribution), checked_bounds(name, bounds)
        self.lower, self.upper = max(support[0], asked[0]), min(support[1], asked[1])
        # Far in the upper tail only the survival function keeps its digits.
        self._from_above = bool(distribution.cdf(self.lower) > 0.5)
        if self._from_above:
            self._mass = float(self._survival(self.lower) - self._survival(self.upper))
        else:
            self._mass = float(distribution.cdf(self.upper) - distribution.cdf(self.lower))
        if not (self.lower < self.upper and self._mass > 0):
            raise ModelError(
                f"The prior of {name!r} has no probability between its bounds {asked}. "
                "Widen the bounds, or choose another prior."
            )
        self.coordinate = coordinate or self._natural_coordinate()

    def __repr__(self) -> str:
        family = _scipy_family(self.distribution)
        text = type(self.distribution).__name__
        if family is not None:
            arguments = [f"{value:g}" for value in family["args"]]
            arguments += [f"{key}={value:g}" for key, value in family["kwds"].items()]
            text = f"{family['name']}({', '.join(arguments)})"
        return f"{text} on [{self.lower:g}, {self.upper:g}]"

    def log_density(self, values: ArrayLike) -> np.ndarray:
        """The logarithm of the density at values of the parameter; -inf outside the bounds."""
        values = np.asarray(values, dtype=float)
        with np.errstate(all="ignore"):
            logs = self._log_pdf(values) - np.log(self._mass)
        return np.where((values >= self.lower) & (values <= self.upper) & ~np.isnan(logs), logs, -np.inf)

    @cached_property
    def _log_pdf(self) -> Callable[[np.ndarray], np.ndarray]:
        """Within the bounds. scipy's checks take a tenth of a quick fit, so the usual priors skip them."""
        family = _scipy_family(self.distribution)
        if family and family["name"] == "loguniform" and len(family["args"]) == 2 and not family["kwds"]:
            return partial(_log_reciprocal, np.log(np.log(family["args"][1]) - np.log(family["args"][0])))
        if (
            family
            and family["name"] == "lognorm"
            and len(family["args"]) == 1
            and set(family["kwds"]) <= {"scale"}
        ):
            return partial(_log_lognormal, family["args"][0], family["kwds"].get("scale", 1.0))
        return self.distribution.logpdf

    def cdf(self, values: ArrayLike) -> np.ndarray:
        """The probability below each value."""
        values = np.clip(values, self.lower, self.upper)
        with np.errstate(over="ignore"):  # some of scipy's formulas pass through infinity on their way to 0
            if self._from_above:
                return (self._survival(self.lower) - self._survival(values)) / self._mass
            return (self.distribution.cdf(values) - self.distribution.cdf(self.lower)) / self._mass

    def quantile(self, levels: ArrayLike) -> np.ndarray:
        """The value below which lies each level of probability."""
        shares = np.asarray(levels, dtype=float) * self._mass
        with np.errstate(all="ignore"):
            if self._from_above:
                values = self._method("isf", "iccdf")(self._survival(self.lower) - shares)
            else:
                below = self.distribution.cdf(self.lower)
                values = self._method("ppf", "icdf")(np.minimum(below + shares, 1))
        return np.clip(values, *self.interior)

    @cached_property
    def spread(self) -> float:
        """Half the width of its central 68%."""
        return float(np.ptp(self.quantile([0.16, 0.84])) / 2)

    @cached_property
    def coordinate_range(self) -> tuple[float, float]:
        """The bounds in the coordinate u. They may be infinite."""
        lower, upper = self.coordinate([self.lower, self.upper])
        return float(lower), float(upper)

    def central_range(self, tail: float) -> tuple[float, float]:
        """A finite range of u that leaves out the probability `tail` on each side."""
        lower, upper = self.coordinate(self.quantile([tail, 1 - tail]))
        return float(lower), float(upper)

    def coordinate_log_density(self, u: ArrayLike) -> np.ndarray:
        """The logarithm of the density of the coordinate u; -inf outside its range."""
        u = np.asarray(u, dtype=float)
        # Just inside the bounds, since at a bound the density may be infinite while dθ/du is zero.
        inner = self.coordinate.inverse(u.clip(*self.coordinate_range)).clip(*self.interior)
        logs = self.log_density(inner) + self.coordinate.log_jacobian(self.coordinate(inner))
        return np.where((u >= self.coordinate_range[0]) & (u <= self.coordinate_range[1]), logs, -np.inf)

    @cached_property
    def interior(self) -> tuple[float, float]:
        """The least and greatest usable values strictly between the bounds."""
        lower, upper = np.nextafter([self.lower, self.upper], [self.upper, self.lower])
        return max(float(lower), _SMALLEST if self.lower == 0 else -_LARGEST), min(float(upper), _LARGEST)

    @cached_property
    def gaps(self) -> tuple[tuple[float, float], ...]:
        """The intervals between the bounds that have no probability, such as a histogram's empty bins."""
        if _scipy_family(self.distribution):
            return ()
        quantiles = self.quantile(ndtr(np.linspace(-5, 5, 41)))
        grid = np.unique(np.linspace(quantiles[:-1], quantiles[1:], _GAP_PROBES))
        is_open = self.log_density(grid) > -np.inf
        changes = np.flatnonzero(is_open[1:] != is_open[:-1])
        left, right = grid[changes], grid[changes + 1]
        for _ in range(60 if len(changes) else 0):  # bisection, to the last digit
            middle = (left + right) / 2
            is_left = (self.log_density(middle) > -np.inf) == is_open[changes]
            left, right = np.where(is_left, middle, left), np.where(is_left, right, middle)
        edges = np.where(is_open[changes], left, right)[0 if is_open[0] else 1 :].tolist()
        return tuple(zip(edges[::2], edges[1::2], strict=False))

    def piece(self, value: float) -> tuple[float, float]:
        """The interval between gaps that is nearest to the value."""
        ends = [self.lower, *(edge for gap in self.gaps for edge in gap), self.upper]
        position = 2 * sum(value > (lower + upper) / 2 for lower, upper in self.gaps)
        return ends[position], ends[position + 1]

    def to_dict(self) -> dict[str, Any]:
        """Plain data. A distribution that scipy does not know by name is stored as a table of quantiles."""
        form = _scipy_family(self.distribution) or {"quantiles": self.quantile(_TABLE_LEVELS).tolist()}
        return {**form, "bounds": [self.lower, self.upper], "coordinate": asdict(self.coordinate)}

    @classmethod
    def from_dict(cls, name: str, stored: dict[str, Any]) -> Prior:
        """The inverse of `to_dict`."""
        from scipy import stats

        if "quantiles" in stored:
            edges, kept = np.unique(stored["quantiles"], return_index=True)
            distribution = stats.rv_histogram((np.diff(_TABLE_LEVELS[kept]), edges), density=False)
        elif isinstance(family := getattr(stats, stored["name"], None), stats.rv_continuous):
            distribution = family(*stored["args"], **stored["kwds"])
        else:
            raise ModelError(f"The prior of {name!r} is {stored['name']!r}, which scipy.stats does not have.")
        return cls(name, distribution, stored["bounds"], coordinate_from_dict(stored["coordinate"]))

    def _method(self, classic: str, modern: str) -> Any:
        """scipy's frozen distributions and its newer random variables name some methods differently."""
        return getattr(self.distribution, classic, None) or getattr(self.distribution, modern)

    def _survival(self, values: ArrayLike) -> np.ndarray:
        return self._method("sf", "ccdf")(values)

    def _natural_coordinate(self) -> Coordinate:
        ends = np.array([self.lower, self.upper])
        lower_is_pole, upper_is_pole = np.isfinite(ends) & (self.log_density(ends) == np.inf)
        if upper_is_pole or (lower_is_pole and self.lower != 0):
            return LogCoordinate(self.lower, self.upper)
        if self.lower < 0:
            return IDENTITY

        def skewness(coordinate: Coordinate) -> float:
            low, middle, high = coordinate(self.quantile([0.01, 0.5, 0.99]))
            return float(abs(low + high - 2 * middle) / (high - low))

        return LOGARITHM if lower_is_pole or skewness(LOGARITHM) < skewness(CUBE_ROOT) else CUBE_ROOT


def _support(name: str, distribution: Any) -> tuple[float, float]:
    example = "such as stats.gamma(2, scale=0.5)"
    if is_discrete(distribution) or not all(
        hasattr(distribution, method) for method in ("logpdf", "cdf", "support")
    ):
        raise ModelError(
            f"The prior of {name!r} must be a continuous scipy distribution, {example}, not {distribution!r}."
        )
    try:
        lower, upper = map(float, distribution.support())
    except TypeError as error:
        raise ModelError(
            f"The prior of {name!r} needs one number for each of its own parameters, {example}."
        ) from error
    if not lower < upper:
        raise ModelError(f"The prior of {name!r} has invalid parameters. Check its shape and its scale.")
    return lower, upper


def checked_bounds(name: str, bounds: Any) -> tuple[float, float]:
    if bounds is None:
        return -np.inf, np.inf
    problem = f"The bounds of {name!r} must be (lower, upper) with lower < upper, not {bounds!r}."
    try:
        lower, upper = bounds
        lower, upper = -np.inf if lower is None else float(lower), np.inf if upper is None else float(upper)
    except (TypeError, ValueError) as error:
        raise ModelError(problem) from error
    if not lower < upper:
        raise ModelError(problem)
    return lower, upper


def _log_reciprocal(log_mass: float, values: np.ndarray) -> np.ndarray:
    return -np.log(values) - log_mass


def _log_lognormal(width: float, median: float, values: np.ndarray) -> np.ndarray:
    return -((np.log(values / median) / width) ** 2) / 2 - np.log(values * (width * np.sqrt(2 * np.pi)))


def _scipy_family(distribution: Any) -> dict[str, Any] | None:
    """The name and arguments that rebuild a frozen distribution from scipy.stats, if there are such."""
    from scipy import stats

    family = getattr(distribution, "dist", None)
    name = str(getattr(family, "name", ""))
    if family is None or type(getattr(stats, name, None)) is not type(family):
        return None
    return {
        "name": name,
        "args": [float(value) for value in distribution.args],
        "kwds": {key: float(value) for key, value in sorted(distribution.kwds.items())},
    }
