"""What a method is given, and what it returns.

A method is a function `fit(problem, rng, *, option=default, ...) -> Fit`. Its keyword-only arguments are
the options that `PosteriorEstimator` accepts for it. It raises `ModelError` for a problem that it does
not serve, and `SolverError` if it has no usable answer.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from cmeframework.errors import DataError
from cmeframework.inference.likelihood.slopes import Watched
from cmeframework.progress import progress

if TYPE_CHECKING:
    from cmeframework.engines.evaluation import Effort
    from cmeframework.engines.protocol import Settings
    from cmeframework.inference.likelihood.courses import Course
    from cmeframework.inference.methods.peaks import Landscape
    from cmeframework.inference.posterior.density import Density
    from cmeframework.spaces.parameter_space import ParameterSpace

LogFunction = Callable[[np.ndarray], np.ndarray]


class NoPossibleStart(DataError):
    """The likelihood is zero wherever a method has looked."""


@dataclass(frozen=True)
class PosteriorProblem:
    """One posterior to compute.

    Attributes
    ----------
    space
        The parameters and their priors.
    log_likelihood
        Maps points (rows, parameters) to their log-likelihoods: -inf where the data are impossible, and
        NaN where the solver cannot afford a point. A point of negligible weight may get a rough value.
        Few large batches cost less than many small ones. A fit that resumes is answered from its
        checkpoint for as long as it asks for the same batches. It may also give gradients: see `slopes_of`.
    start
        The model's own values of the parameters, or the prior's median where they are missing or excluded.
    settings, courses
        The integrator's settings and the time courses, for a method that solves the equation itself.
        `courses` is `None` if the data hold snapshots.
    fresh_log_likelihood
        The same function from a new set-up at each call, with no shortcuts, for a last check.
    work
        Gives the multiply-adds that one point of the latest batch took, or NaN if that is unknown.
    has_even_cost
        Tells whether points all over the prior cost about as much as those near the data.
    landscape
        What the search for peaks has found, if it has run.
    set_effort
        Says how much to spend on each likelihood from now on, where they are random estimates. Until it
        is called, `log_likelihood` raises `NoisyLikelihood` rather than give one.
    """

    space: ParameterSpace
    log_likelihood: LogFunction
    start: np.ndarray
    settings: Settings | None = None
    courses: Sequence[Course] | None = None
    fresh_log_likelihood: LogFunction | None = None
    engine: str = "auto"  # the one that was asked for
    work: Callable[[], float] = lambda: np.nan
    has_even_cost: Callable[[], bool] = lambda: True
    landscape: Landscape | None = None
    set_effort: Callable[[Effort], None] = lambda effort: None

    def log_posterior(self, points: np.ndarray) -> np.ndarray:
        """log(prior × likelihood). It is -inf where the solver cannot afford a point.

        The last check warns if such points may hold weight.
        """
        logs = self.space.log_prior(points)
        if (possible := logs > -np.inf).any():
            logs[possible] += self.log_likelihood(points[possible])
        return np.fmax(logs, -np.inf)

    @contextmanager
    def with_progress(self, expected: int) -> Iterator[PosteriorProblem]:
        """The same problem, showing progress towards about this many likelihoods."""
        with progress("Fitting", total=expected) as advance:
            yield replace(self, log_likelihood=Watched(self.log_likelihood, advance))


@dataclass(frozen=True)
class PosteriorError:
    """Estimated numerical errors of a posterior, each the largest over the parameters.

    Attributes
    ----------
    mean
        In units of the posterior's standard deviation.
    std
        Relative to the standard deviation.
    log_evidence
        Absolute.
    """

    mean: float
    std: float
    log_evidence: float

    def __add__(self, other: PosteriorError) -> PosteriorError:
        return PosteriorError(*map(float, np.add(astuple(self), astuple(other))))

    def in_quadrature(self, other: PosteriorError) -> PosteriorError:
        """The sum of independent errors."""
        return PosteriorError(*map(float, np.hypot(astuple(self), astuple(other))))

    @property
    def excess(self) -> float:
        """The largest ratio of an error to the accuracy that every method aims at."""
        return self.excess_over(ACCURACY)

    def excess_over(self, aim: PosteriorError) -> float:
        """The largest ratio of an error to the one aimed at."""
        return float(np.max(np.divide(astuple(self), astuple(aim))))

    @property
    def bulk_excess(self) -> float:
        """The same without the standard deviations, which a long tail alone can make uncertain."""
        return replace(self, std=0.0).excess

    def __str__(self) -> str:
        return (
            f"means {self.mean:.2g} standard deviations, standard deviations {100 * self.std:.2g}%, "
            f"log evidence {self.log_evidence:.2g}"
        )


# About what a thousand independent draws would give.
ACCURACY = PosteriorError(mean=0.03, std=0.02, log_evidence=0.02)
NOISY_ACCURACY = PosteriorError(
    mean=0.05, std=0.05, log_evidence=0.05
)  # each halving costs four times the work


@dataclass(frozen=True)
class Fit:
    """A method's answer.

    Attributes
    ----------
    density, log_evidence, error
        The posterior. The estimator warns if `error` exceeds `aim`.
    stats
        Plain numbers, text and lists that describe the work.
    doubts
        Sentences that the estimator issues as warnings and keeps with the result.
    """

    density: Density
    log_evidence: float
    error: PosteriorError
    stats: Mapping[str, Any] = field(default_factory=dict)
    doubts: tuple[str, ...] = ()
    aim: PosteriorError = ACCURACY
