"""The reference problems: how the package solves each, and how far a result is from the right answer.

    problem = PROBLEMS["gene"]
    result = problem.solve(engine="tt", method="joint")
    print(problem.errors(result))

The answers in `data/` come from explicit state enumeration with uniformization, the posteriors by
quasi-Monte Carlo on that likelihood, and the cascade's moments from a million simulated paths.
"""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import astuple, dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg, stats

import cmeframework as cme
from benchmarks import networks
from cmeframework.model import ReactionNetwork

DATA = Path(__file__).parent / "data"


class Error(NamedTuple):
    """One measure of error, and the most that is allowed."""

    name: str
    value: float
    limit: float

    @property
    def ok(self) -> bool:
        return self.value <= self.limit

    def __repr__(self) -> str:
        return f"{self.name} {self.value:.2g} ({'≤' if self.ok else 'OVER'} {self.limit:g})"


def answer(name: str) -> dict[str, Any]:
    return json.loads((DATA / f"{name}.json").read_text())


def listed_states(name: str) -> tuple[np.ndarray, np.ndarray]:
    """Every state above 1e-6 of the peak, and its probability."""
    with np.load(DATA / f"{name}.npz") as archive:
        return archive["states"].astype(np.int64), archive["p"]


def _largest_difference(values: ArrayLike, exact: ArrayLike) -> float:
    return float(np.abs(np.asarray(values) - np.asarray(exact)).max())


def _summed_difference(distribution: cme.Distribution, values: np.ndarray, exact: np.ndarray) -> float:
    """All states that are not listed count as one. Probability that was lost is in none of them."""
    total = distribution.marginal(distribution.network.species[0]).sum()
    return float(np.abs(values - exact).sum() + abs((total - values.sum()) - (1 - exact.sum())))


def _peak_error(values: np.ndarray, exact: np.ndarray, limit: float) -> Error:
    return Error("pmf/peak", _largest_difference(values, exact) / exact.max(), limit)


@dataclass(frozen=True)
class Problem(ABC):
    name: str
    network: Callable[[], ReactionNetwork]

    def integrator(self, **settings: Any) -> cme.TimeIntegrator:
        return cme.TimeIntegrator(cme.StateSpace(self.network()), **settings)

    @abstractmethod
    def solve(self, **settings: Any) -> Any:
        """The package's result, from scratch. The settings are those of `TimeIntegrator`."""

    @abstractmethod
    def errors(self, result: Any) -> list[Error]: ...

    @abstractmethod
    def caution(self, result: Any) -> list[float]:
        """The errors that the result reports, each over the true one."""


@dataclass(frozen=True)
class ForwardProblem(Problem):
    time: float

    def solve(self, **settings: Any) -> Any:
        return self.integrator(**settings).solve([self.time])

    def caution(self, result: Any) -> list[float]:
        return [result.error.total / self.distance(result.at(self.time))]

    @abstractmethod
    def distance(self, distribution: cme.Distribution) -> float:
        """The error in the probabilities, summed over the states."""


class ListedForward(ForwardProblem):
    def errors(self, result: Any) -> list[Error]:
        return self.errors_of(result.at(self.time).pmf)

    def distance(self, distribution: cme.Distribution) -> float:
        states, exact = listed_states(self.name)
        return _summed_difference(distribution, distribution.pmf(states), exact)

    def errors_of(self, pmf: Callable[[np.ndarray], np.ndarray]) -> list[Error]:
        states, exact = listed_states(self.name)
        return [_peak_error(pmf(states), exact, 2.9e-5)]

    def errors_on_box(self, box: Sequence[int], entries: Callable[[np.ndarray], np.ndarray]) -> list[Error]:
        """For a distribution that is zero outside a box, and that `entries` gives inside."""

        def pmf(states: np.ndarray) -> np.ndarray:
            inside = (states < box).all(axis=1)
            return entries(states * inside[:, None]) * inside

        return self.errors_of(pmf)


class Cascade(ForwardProblem):
    """Later species do not act on earlier ones, so one answer serves the start of any cascade."""

    def caution(self, result: Any) -> list[float]:
        """The joint law is not known, so the error reported for marginals meets that of the first three."""
        reported = result.stats["max_marginal_error"].item() + result.error.truncation + result.error.time
        return [reported / self.distance(result.at(self.time))]

    def distance(self, distribution: cme.Distribution) -> float:
        return _summed_difference(distribution, *self._first_three(distribution))

    @staticmethod
    def _first_three(distribution: cme.Distribution) -> tuple[np.ndarray, np.ndarray]:
        states, exact = listed_states("cascade_first3")
        marginal = np.pad(distribution.marginal("S1", "S2", "S3"), [(0, states.max() + 1)] * 3)
        return marginal[tuple(states.T)], exact

    def errors(self, result: Any) -> list[Error]:
        distribution = result.at(self.time)
        moments = answer("cascade_moments")
        names = [f"S{k + 1}" for k in range(min(len(distribution.network.species), len(moments["mean"])))]
        correlations = [_correlation(distribution.marginal(*pair)) for pair in pairwise(names)]
        known = len(names)
        return [
            _peak_error(*self._first_three(distribution), 1e-3),
            Error("mean", _largest_difference(result.mean()[names], moments["mean"][:known]), 0.02),
            Error("sd", _largest_difference(result.std()[names], moments["sd"][:known]), 0.02),
            Error(
                "correlation",
                _largest_difference(correlations, moments["correlation_with_next"][: known - 1]),
                0.01,
            ),
        ]


def _correlation(joint: np.ndarray) -> float:
    covariance = np.cov(np.indices(joint.shape).reshape(2, -1), aweights=joint.ravel(), ddof=0)
    return float(covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]))


class HoppingChain(ForwardProblem):
    """The molecules hop independently, so their counts are multinomial."""

    def errors(self, result: Any) -> list[Error]:
        return [_peak_error(*self._probabilities(result.at(self.time)), 1e-3)]

    def distance(self, distribution: cme.Distribution) -> float:
        values, exact = self._probabilities(distribution)
        return float(np.abs(values / exact - 1).mean())

    def _probabilities(self, distribution: cme.Distribution) -> tuple[np.ndarray, np.ndarray]:
        network = distribution.network
        sites, molecules = len(network.species), sum(network.initial_counts.values())
        hops = np.eye(sites, k=1) + np.eye(sites, k=-1)
        position = np.maximum(linalg.expm(self.time * (hops - np.diag(hops.sum(axis=0))))[:, 0], 0)
        position /= position.sum()
        # The mode takes the largest quotients p / j; the other states are a sample of the law.
        quotients = position[:, None] / np.arange(1, molecules + 1)
        mode = np.bincount(np.argsort(-quotients, axis=None)[:molecules] // molecules, minlength=sites)
        states = np.vstack([mode, np.random.default_rng(0).multinomial(molecules, position, size=20_000)])
        return distribution.pmf(states), stats.multinomial.pmf(states, molecules, position)


class StiffPair(ForwardProblem):
    """A linear network that starts empty has independent Poisson counts."""

    def errors(self, result: Any) -> list[Error]:
        return [_peak_error(*self._probabilities(result.at(self.time)), 2.9e-5)]

    def distance(self, distribution: cme.Distribution) -> float:
        return _summed_difference(distribution, *self._probabilities(distribution))

    def _probabilities(self, distribution: cme.Distribution) -> tuple[np.ndarray, np.ndarray]:
        birth, forth, back, death = distribution.network.parameters.values()
        rates = np.array([[-forth, back, birth], [forth, -back - death, 0], [0, 0, 0]])
        means = linalg.expm(self.time * rates)[:2, 2]
        states = np.indices((3 * means + 20).astype(int)).reshape(2, -1).T
        return distribution.pmf(states), stats.poisson.pmf(states, means).prod(axis=1)


@dataclass(frozen=True)
class ObservedProblem(Problem):
    noise: Callable[[], cme.ObservationModel]

    def data(self) -> pd.DataFrame:
        return pd.read_csv(DATA / f"{self.name}.csv")


class SmoothingProblem(ObservedProblem):
    @property
    def times(self) -> list[float]:
        return answer(self.name)["times"]

    def solve(self, **settings: Any) -> Any:
        return cme.Smoother(self.integrator(**settings), self.noise()).smooth(self.data(), times=self.times)

    def errors(self, result: Any) -> list[Error]:
        species = answer(self.name)["species"]
        return self.errors_of(result.mean()[species], result.std()[species], result.log_likelihood)

    def caution(self, result: Any) -> list[float]:
        """The answer holds only moments, so the laws are held against a far finer sparse solution."""
        finer, distances = self.solve(engine="sparse", tol=1e-10), []
        for time in self.times[:: len(self.times) // 8]:
            exact = finer.at(time).table(*self.network().species)
            values = result.at(time).pmf(exact.index.to_frame().to_numpy())
            distances.append(_summed_difference(result.at(time), values, exact.to_numpy()))
        return [result.error.total / max(distances)]

    def errors_of(self, mean: ArrayLike, sd: ArrayLike, log_likelihood: float) -> list[Error]:
        exact = answer(self.name)
        return [
            Error("mean", _largest_difference(mean, exact["mean"]), 0.01),
            Error("sd", _largest_difference(sd, exact["sd"]), 0.01),
            Error("log-likelihood", abs(log_likelihood - exact["log_likelihood"]), 0.001),
        ]


@dataclass(frozen=True)
class PosteriorProblem(ObservedProblem):
    priors: Mapping[str, Any]
    bounds: Mapping[str, tuple[float, float]]

    def estimator(
        self, method: str = "auto", options: Mapping[str, Any] | None = None, **settings: Any
    ) -> cme.PosteriorEstimator:
        space = cme.ParameterSpace(self.priors, bounds=self.bounds)
        return cme.PosteriorEstimator(
            self.integrator(**settings), space, self.noise(), method, **options or {}
        )

    def solve(self, **settings: Any) -> Any:
        """The posterior. The settings may include the estimator's `method`, and its `options`."""
        return self.estimator(**settings).fit(self.data())

    def errors(self, result: Any) -> list[Error]:
        names = list(self.priors)
        return self.errors_of(result.mean()[names], result.std()[names], result.log_evidence)

    def caution(self, result: Any) -> list[float]:
        pairs = zip(astuple(result.error), self.errors(result), strict=True)
        return [reported / true.value for reported, true in pairs]

    def errors_of(self, mean: ArrayLike, sd: ArrayLike, log_evidence: float | None) -> list[Error]:
        exact = answer(self.name)
        scale = np.array(exact["sd"])
        errors = [
            Error("mean/sd", _largest_difference(np.asarray(mean) / scale, exact["mean"] / scale), 0.03),
            Error("sd ratio", _largest_difference(np.asarray(sd) / scale, 1), 0.02),
        ]
        if log_evidence is not None:
            errors.append(Error("log evidence", abs(log_evidence - exact["log_evidence"]), 0.02))
        return errors


def _gamma_problem(
    name: str,
    network: Callable[[], ReactionNetwork],
    noise: Callable[[], cme.ObservationModel],
    shapes: Sequence[float],
    rates: Sequence[float],
    reach: float,
) -> PosteriorProblem:
    """Gamma priors on the first rate constants, cut at `reach` times the true values."""
    truth = network().parameters
    priors = {
        c: stats.gamma(shape, scale=1 / rate) for c, shape, rate in zip(truth, shapes, rates, strict=False)
    }
    return PosteriorProblem(name, network, noise, priors, {c: (0.0, reach * truth[c]) for c in priors})


_ALL = [
    ListedForward("seir_forward", networks.seir, 8.0),
    SmoothingProblem(
        "seir_smoothing",
        partial(networks.seir, exposed=5),
        lambda: cme.LogNormalObservation({"S": 0.1, "E": 0.1, "I": 0.1, "R": 0.05}),
    ),
    _gamma_problem(
        "gene",
        networks.gene,
        lambda: cme.GaussianObservation({"mRNA": 0.5, "Protein": 0.5}),
        shapes=(2, 5.25, 2.5, 6),
        rates=(1000, 350, 25, 600),
        reach=6,
    ),
    _gamma_problem(
        "three_stage",
        networks.three_stage,
        lambda: cme.GaussianObservation(dict.fromkeys(["G", "M", "P", "Gb"], 0.3)),
        shapes=(6.75, 4.5, 9, 5, 3),
        rates=(1.125, 0.3, 6, 25, 5),
        reach=5,
    ),
    _gamma_problem(
        "seiqr",
        networks.seiqr,
        lambda: cme.LogNormalObservation({"S": 0.1, "E": 0.1, "I": 0.1, "Q": 0.01, "R": 0.01}),
        shapes=(3.6, 9, 3.6, 40),
        rates=(60, 15, 6, 10_000),
        reach=5,
    ),
    PosteriorProblem(  # the counts are from Raggett (1982), Journal of Applied Statistics 9, 212-226
        "eyam",
        networks.eyam,
        lambda: cme.ExactObservation(["S", "I"]),
        priors={"beta": stats.lognorm(100), "alpha": stats.lognorm(100)},
        bounds={"beta": (0.001, 0.1), "alpha": (0.1, 10)},
    ),
    Cascade("cascade", networks.cascade, 350.0),
    Cascade("cascade_shuffled", partial(networks.cascade, shuffled=True), 350.0),
    *(Cascade(f"cascade_{length}", partial(networks.cascade, length), 350.0) for length in (10, 50, 100)),
    HoppingChain("hopping_chain", networks.hopping_chain, 10.0),
    StiffPair("stiff_1", partial(networks.stiff_pair, 1.0), 50.0),
    StiffPair("stiff_1e5", partial(networks.stiff_pair, 1e5), 50.0),
]
PROBLEMS: dict[str, Any] = {problem.name: problem for problem in _ALL}
