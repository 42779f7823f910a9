"""A mixture of Student's t laws: a proposal that can follow bent ridges and has long tails.

It is fitted to weighted points by expectation-maximisation (Cappé, Douc, Guillin, Marin and Robert, 2008),
and drawn from by a randomly shifted Sobol sequence for each component.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.special import betaincinv, chdtr, chdtrc, gammaln, ndtri

_BITS = 30  # of a Sobol point
LARGEST_COUNT = 2**14  # of the points of one component in one draw
LEAST_COUNT = 8  # two for each quarter, from which the error is taken
_FIRST_STEPS = 10  # of expectation-maximisation, from components that all look alike


@dataclass(frozen=True, eq=False)
class StudentMixture:
    """`shares` (components), `centres` (components, variables) and the scale matrices `scales`."""

    shares: np.ndarray
    centres: np.ndarray
    scales: np.ndarray

    @classmethod
    def fitted(
        cls, points: np.ndarray, weights: np.ndarray, count: int, rng: np.random.Generator
    ) -> StudentMixture:
        """About so many components, begun on random ones of the weighted points."""
        heavy = weights > 1e-3 / len(weights)
        points, weights = points[heavy], weights[heavy] / weights[heavy].sum()
        count, spread = (
            min(count, len(points)),
            _definite(
                np.atleast_2d(np.cov(points.T, aweights=weights, bias=True))[None]
                + 1e-24 * np.eye(points.shape[1])
            ),
        )
        centres = points[rng.choice(len(points), count, replace=False, p=weights)]
        first = cls(
            np.full(count, 1 / count),
            centres,
            np.repeat(spread / count ** (1 / points.shape[1]), count, axis=0),
        )
        return first.refitted(points, weights, _FIRST_STEPS)

    def joined(self, other: StudentMixture, share: float) -> StudentMixture:
        """With the components of another, which get this share."""
        return StudentMixture(
            np.append((1 - share) * self.shares, share * other.shares),
            np.vstack([self.centres, other.centres]),
            np.concatenate([self.scales, other.scales]),
        )

    def widened(self, factor: float) -> StudentMixture:
        """With the scale matrices multiplied."""
        return StudentMixture(self.shares, self.centres, factor * self.scales)

    @property
    def freedom(self) -> int:
        """Few degrees, for long tails, and such that the density's power is whole and so quick to take."""
        return 6 - self.centres.shape[1] % 2

    @cached_property
    def factors(self) -> np.ndarray:
        return np.linalg.cholesky(self.scales)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.log(self.terms(points).sum(axis=0) + 1e-300)

    def terms(self, points: np.ndarray) -> np.ndarray:
        """Each component's share times its density, as (components, points)."""
        return self._terms(self._monomials(points))[0]

    def in_counts(self, size: int) -> tuple[StudentMixture, np.ndarray]:
        """A power of 2 for each component, about `size` in all, and the mixture with just those shares."""
        wanted = np.clip(size * self.shares, LEAST_COUNT, LARGEST_COUNT)
        counts = 2 ** np.round(np.log2(wanted)).astype(int)
        return StudentMixture(counts / counts.sum(), self.centres, self.scales), counts

    def draw(self, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Evenly spread points of each component in turn. Each half or quarter of them is even too."""
        dimension, owners = self.centres.shape[1], np.repeat(np.arange(len(counts)), counts)
        ranks = np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
        shifts = rng.integers(2**_BITS, size=(len(counts), dimension))
        return self._placed(owners, ndtri(shifted_sobol(ranks, shifts[owners])))

    def random(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Independent draws."""
        owners = rng.choice(len(self.shares), size, p=self.shares)
        return self._placed(owners, rng.standard_normal((size, self.centres.shape[1])))

    def given(self, variable: int, value: float) -> StudentMixture:
        """About the law of the other variables, where one has this value."""
        others, variances = np.arange(self.centres.shape[1]) != variable, self.scales[:, variable, variable]
        offsets, crossed = value - self.centres[:, variable], self.scales[:, others, variable]
        slopes, widening = crossed / variances[:, None], 1 + offsets**2 / variances / self.freedom
        shares = self.shares * widening ** (-(self.freedom + 1) / 2) / np.sqrt(variances)
        scales = self.scales[:, others][:, :, others] - slopes[:, None] * crossed[..., None]
        centres = self.centres[:, others] + slopes * offsets[:, None]
        return StudentMixture(shares / shares.sum(), centres, _definite(scales * widening[:, None, None]))

    def refitted(self, points: np.ndarray, weights: np.ndarray, steps: int) -> StudentMixture:
        """After some steps toward the weighted points. A component with few of them keeps its shape."""
        mixture, dimension, monomials = self, points.shape[1], self._monomials(points)
        for _ in range(steps):
            terms, closeness = mixture._terms(monomials, self._origin)
            owned = terms * (weights / (terms.sum(axis=0) + 1e-300))
            shares = owned.sum(axis=1) + 1e-100
            sizes = shares**2 / (np.einsum("kp,kp->k", owned, owned) + 1e-200)
            sums = (owned * closeness) @ monomials.T
            sums /= sums[:, :1] + 1e-300
            centres = sums[:, 1 : dimension + 1]
            scales = (
                sums[:, dimension + 1 :].reshape(self.scales.shape) - centres[:, None] * centres[..., None]
            )
            trust = np.where(shares > 1e-50, (sizes - dimension).clip(min=0) / (sizes + 2), 0)[:, None, None]
            mixture = StudentMixture(
                shares / shares.sum(),
                np.where(shares[:, None] > 1e-50, centres + self._origin, mixture.centres),
                _definite(trust * scales + (1 - trust) * mixture.scales),
            )
        return mixture

    def _placed(self, owners: np.ndarray, normal: np.ndarray) -> np.ndarray:
        log_squares = np.log((normal**2).sum(axis=1))
        stretch = np.exp(np.interp(log_squares, *_radial_table(normal.shape[1], self.freedom)))
        return self.centres[owners] + np.einsum("pij,pj->pi", self.factors[owners], normal * stretch[:, None])

    @cached_property
    def _origin(self) -> np.ndarray:
        return self.centres[self.shares.argmax()]

    def _monomials(self, points: np.ndarray) -> np.ndarray:
        """Rows of 1, x and x xᵀ, so that one matrix product gives all distances, and another all moments."""
        x = (points - self._origin).T
        return np.vstack([np.ones(len(points)), x, (x[:, None] * x).reshape(-1, len(points))])

    def _terms(
        self, monomials: np.ndarray, origin: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Also 1 / (1 + squared distance / freedom)."""
        count, dimension = self.centres.shape
        centres = self.centres - (self._origin if origin is None else origin)
        precisions, power = np.linalg.inv(self.scales) / self.freedom, (self.freedom + dimension) // 2
        pulls = np.einsum("kij,kj->ki", precisions, centres)
        forms = np.column_stack(
            [1 + (pulls * centres).sum(axis=1), -2 * pulls, precisions.reshape(count, -1)]
        )
        closeness = forms @ monomials
        np.reciprocal(np.maximum(closeness, 1, out=closeness), out=closeness)
        log_norm = gammaln(power) - gammaln(self.freedom / 2) - dimension * np.log(np.pi) / 2
        terms = closeness * (self.shares * np.exp(log_norm) * np.sqrt(np.linalg.det(precisions)))[:, None]
        for _ in range(power - 1):
            terms *= closeness
        return terms, closeness


def shifted_sobol(ranks: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Points of a Sobol sequence in the open unit cube, each with a row of 30-bit digital shifts."""
    return ((_sobol(shifts.shape[1])[ranks] ^ shifts) + 0.5) / 2**_BITS


def _definite(matrices: np.ndarray) -> np.ndarray:
    """Moments about a distant origin lose digits, which must not cost a matrix its Cholesky factor."""
    values, axes = np.linalg.eigh(matrices)
    values = np.maximum(np.abs(values), 1e-13 * values[:, -1:])
    return (axes * values[:, None]) @ axes.swapaxes(1, 2)


@cache
def _sobol(dimension: int) -> np.ndarray:
    from scipy.stats import qmc

    levels = qmc.Sobol(dimension, bits=_BITS, rng=np.random.default_rng(0)).random(LARGEST_COUNT)
    return (levels * 2**_BITS).astype(np.int64)


@cache
def _radial_table(dimension: int, freedom: int) -> tuple[np.ndarray, np.ndarray]:
    """log |z|² of a normal vector, and the log of the factor that carries it to the same quantile of t."""
    squares = np.geomspace(1e-6, 40.0 * dimension, 4000)
    inner = betaincinv(dimension / 2, freedom / 2, chdtr(dimension, squares))
    outer = betaincinv(freedom / 2, dimension / 2, chdtrc(dimension, squares))
    ratios = np.where(inner < 0.5, inner, 1 - outer) / np.where(inner < 0.5, 1 - inner, outer)
    return np.log(squares), np.log(freedom * ratios / squares) / 2
