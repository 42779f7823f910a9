"""The prior of several parameters together: a normal law, a log-normal one, or an earlier posterior.

Each parameter also gets a `Prior` of its own that is close to its marginal. Those give the bounds, and the
scales on which methods search. The density is always the joint one, so they change no result.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from cmeframework.errors import ModelError
from cmeframework.spaces.log_normal import MultivariateLogNormal, check_covariance
from cmeframework.spaces.prior import Prior, checked_bounds

Unpacker = Callable[[Mapping[str, Any]], Any]  # makes a posterior from what its `to_dict` gave

_DRAWS = 1 << 13  # of a posterior: enough for its scales
# To find the mass within the bounds, which the evidence needs: to 0.3% if half is cut, and to 1% at the
# least.
_COUNTED_DRAWS, _LEAST_MASS = 1 << 17, 0.07
# A posterior's density is accurate only where it has weight, and may end there. This share of a normal law,
# so much wider, gives it tails. Within three standard deviations they add under 0.1% in one dimension.
_TAIL_SHARE, _TAIL_WIDTH = 1e-4, 1.5


class JointPrior:
    """`source` is a `Posterior`, a `MultivariateLogNormal` or scipy's `multivariate_normal`.

    Attributes
    ----------
    names : tuple of str
    marginals : list of Prior
    """

    def __init__(self, names: Sequence[str], source: Any, bounds: Mapping[str, Any]) -> None:
        self.names, self.source = tuple(names), source
        self._bounds = {name: checked_bounds(name, bounds[name]) for name in names if name in bounds}
        self._tails: _Tails | None = None
        if is_posterior(source):
            if set(names) != set(source.names):
                raise ModelError(
                    f"A posterior is the prior of all its parameters ({', '.join(source.names)}), not of "
                    f"{', '.join(names)}. Keep the others in the fit; data that do not bear on them do no "
                    "harm."
                )
            draws = self._draws(_DRAWS, np.random.default_rng(0))
            self.marginals = [self._logistic(*pair) for pair in zip(names, draws.T, strict=True)]
            self._tails = _Tails(draws, np.array([source.space[name].lower >= 0 for name in names]))
        else:
            laws = zip(names, _exact_marginals(self.names, source), strict=True)
            self.marginals = [Prior(name, law, self._bounds.get(name)) for name, law in laws]
        self._mass = 1.0
        if self._bounds:
            self._mass = float(self._are_inside(self._draws(_COUNTED_DRAWS, np.random.default_rng(0))).mean())
        if self._mass < _LEAST_MASS:
            raise ModelError(
                f"The bounds leave only {self._mass:.2%} of the prior of {', '.join(names)}. Widen them."
            )

    def __repr__(self) -> str:
        return f"({', '.join(self.names)}) ~ {self._kind}"

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """At rows of its parameters; -inf outside the bounds."""
        logs, inside = np.full(len(points), -np.inf), self._are_inside(points)
        if inside.any():
            logs[inside] = np.logaddexp(*self._log_parts(points[inside])) - np.log(self._mass)
        return logs

    def tail_shares(self, points: np.ndarray) -> np.ndarray:
        """How much of the density at each row is that of the tails that were added to a posterior."""
        own, tails = self._log_parts(points)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.exp(tails - np.logaddexp(own, tails)))

    def sample(self, size: int, rng: np.random.Generator) -> np.ndarray:
        kept = np.empty((0, len(self.names)))
        while len(kept) < size:
            draws = self._draws(int(size / self._mass) + 2, rng)
            kept = np.vstack([kept, draws[self._are_inside(draws)]])
        return kept[:size]

    def to_dict(self) -> dict[str, Any]:
        stored = {"kind": self._kind, "names": list(self.names), "bounds": self._bounds}
        if self._kind == "posterior":
            return stored | {"posterior": self.source.to_dict()}
        centre = self.source.median if self._kind == "lognormal" else self.source.mean
        return stored | {"centre": centre.tolist(), "cov": self.source.cov.tolist()}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any], unpack: Unpacker | None) -> JointPrior:
        if stored["kind"] == "lognormal":
            return cls(
                stored["names"], MultivariateLogNormal(stored["centre"], stored["cov"]), stored["bounds"]
            )
        if stored["kind"] == "normal":
            return cls(stored["names"], normal_law(stored["centre"], stored["cov"]), stored["bounds"])
        if unpack is None:
            raise ModelError("These priors hold a posterior. Pass unpack=Posterior.from_dict to read them.")
        return cls(stored["names"], unpack(stored["posterior"]), stored["bounds"])

    @property
    def _kind(self) -> str:
        if is_posterior(self.source):
            return "posterior"
        return "lognormal" if isinstance(self.source, MultivariateLogNormal) else "normal"

    def _log_parts(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._tails is None:
            return np.reshape(self.source.logpdf(points), len(points)), np.full(len(points), -np.inf)
        values = dict(zip(self.names, points.T, strict=True))
        own, tails = np.fmax(np.ravel(self.source.log_density(values)), -np.inf), self._tails(points)
        for prior in self.source.space.priors:
            for lower, upper in prior.gaps:
                tails[(values[prior.name] > lower) & (values[prior.name] < upper)] = -np.inf
        return own + np.log1p(-_TAIL_SHARE), tails + np.log(_TAIL_SHARE)

    def _draws(self, size: int, rng: np.random.Generator) -> np.ndarray:
        if is_posterior(self.source):
            return self.source.sample(size, rng)[list(self.names)].to_numpy()
        return self.source.rvs(size=size, random_state=rng).reshape(size, -1)

    def _are_inside(self, points: np.ndarray) -> np.ndarray:
        lower, upper = np.transpose([(prior.lower, prior.upper) for prior in self.marginals])
        return ((points >= lower) & (points <= upper) & np.isfinite(points)).all(axis=1)

    def _logistic(self, name: str, draws: np.ndarray) -> Prior:
        """A logistic law, in the logarithm if that exists. Its heavy tails cover a posterior's."""
        from scipy import stats

        own, asked = self.source.space.bounds[name], self._bounds.get(name, (-np.inf, np.inf))
        low, middle, high = np.quantile(np.log(draws) if own[0] >= 0 else draws, [0.1, 0.5, 0.9])
        scale = (high - low) / (2 * np.log(9))
        law = stats.fisk(1 / scale, scale=np.exp(middle)) if own[0] >= 0 else stats.logistic(middle, scale)
        return Prior(name, law, (max(own[0], asked[0]), min(own[1], asked[1])))


def normal_law(mean: Sequence[float], cov: Sequence[Sequence[float]]) -> Any:
    """Made from a factor, since scipy takes parameters of very different sizes for a singular law."""
    from scipy import stats

    check_covariance(np.array(cov, dtype=float), len(mean))
    return stats.multivariate_normal(mean, stats.Covariance.from_cholesky(np.linalg.cholesky(cov)))


def is_posterior(source: Any) -> bool:
    return all(hasattr(source, name) for name in ("names", "space", "log_density", "sample"))


def _exact_marginals(names: tuple[str, ...], source: Any) -> list[Any]:
    from scipy import stats

    is_normal = isinstance(source, type(stats.multivariate_normal()))
    if not (is_normal or isinstance(source, MultivariateLogNormal)) or len(source.cov) != len(names):
        raise ModelError(
            f"The prior of {', '.join(names)} must be a Posterior, or a MultivariateLogNormal or a "
            f"stats.multivariate_normal of {len(names)} variables."
        )
    check_covariance(source.cov, len(names))
    widths = np.sqrt(source.cov.diagonal())
    if is_normal:
        return [stats.norm(*pair) for pair in zip(source.mean, widths, strict=True)]
    return [stats.lognorm(width, scale=median) for median, width in zip(source.median, widths, strict=True)]


class _Tails:
    """The log density of a law that is wider than the draws: normal, in the logarithms of some columns."""

    def __init__(self, draws: np.ndarray, in_logs: np.ndarray) -> None:
        self._in_logs = in_logs
        values = self._variables(draws)
        self._mean = values.mean(axis=0)
        self._whitening = np.linalg.inv(_TAIL_WIDTH * np.linalg.cholesky(np.atleast_2d(np.cov(values.T))))

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = self._variables(points)
        squares = (((values - self._mean) @ self._whitening.T) ** 2 + np.log(2 * np.pi)).sum(axis=1)
        return np.log(self._whitening.diagonal()).sum() - squares / 2 - values[:, self._in_logs].sum(axis=1)

    def _variables(self, points: np.ndarray) -> np.ndarray:
        return np.where(self._in_logs, np.log(np.maximum(points, np.finfo(float).tiny)), points)
