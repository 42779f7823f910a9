"""What an engine gives to inference: log-likelihoods at a batch of parameter values, with their errors.

Points that fit the data badly are the dearest to solve for, and their exact likelihood is of no use to a
posterior. A caller therefore names a floor. Above it values are accurate; below it the error allowed grows,
but an evaluator must still show that the point lies there. A truncated likelihood alone cannot, since it
is a lower bound: it takes an upper bound, or two solves of different depth that agree.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from cmeframework.engines.saving import Resumable
from cmeframework.errors import SolverError

Floor = float | None  # None stands for DEPTH below the best value seen; -inf asks for all values in full

# A normal posterior of ten parameters has 97% of its mass within this of its peak's logarithm.
DEPTH = 10.0
# A log-likelihood may err by this many times the integrator's tol. The default then gives 1e-4, a hundredth
# of what a posterior's evidence aims at.
ERROR_PER_TOL = 100.0


@dataclass(frozen=True, eq=False)
class Effort:
    """How much to spend on each estimate of a likelihood that is noisy.

    Attributes
    ----------
    samples
        The variance of the estimate's logarithm falls as one over this.
    reference
        A point of ordinary cost. Points that cost far more may be left unknown. Without it, the cheapest
        points set the measure.
    is_guided
        Whether paths are steered toward the next reading. That can cost more than it gains.
    """

    samples: int
    reference: np.ndarray | None = None
    is_guided: bool = True


class NoisyLikelihood(Exception):
    """A method that needs exact likelihoods has met random estimates."""


class SampledFloor(float):
    """A floor that also tells an evaluator which samples how much to spend. To others it is a number."""

    effort: Effort

    @classmethod
    def of(cls, floor: Floor, effort: Effort) -> SampledFloor:
        marked = cls(-np.inf if floor is None else floor)
        marked.effort = effort
        return marked


@dataclass(frozen=True)
class Evaluations:
    """The log-likelihood at each point of a batch.

    Attributes
    ----------
    log_likelihood
        -inf only where the data are proven impossible. NaN where the point could not be afforded.
    error
        How far the truth may lie above the value; for a value above the floor, also below it.
    failure
        Why a point could not be afforded, if one could not.
    work
        About how many multiply-adds one point took, without the set-up; NaN if unknown. It does not depend
        on the machine, so a method can choose by it how many points to ask for.
    is_noisy
        Whether some values are the logarithms of unbiased random estimates. `error` is then the standard
        error of a value asked for in full. Under a floor it is not measured, and -inf is an estimate of 0.
    """

    log_likelihood: np.ndarray
    error: np.ndarray
    failure: SolverError | None = None
    work: float = np.nan
    is_noisy: bool = False

    @classmethod
    def stacked(cls, parts: Sequence[Evaluations], points: int) -> Evaluations:
        """Those of several parts of a likelihood, as parts × points."""
        logs, errors = (
            [np.empty((0, points)), *(getattr(x, name) for x in parts)]
            for name in ("log_likelihood", "error")
        )
        failure = next((x.failure for x in parts if x.failure), None)
        work, is_noisy = sum(x.work for x in parts), any(x.is_noisy for x in parts)
        return cls(np.vstack(logs), np.vstack(errors), failure, work, is_noisy)


class Evaluator(Resumable, Protocol):
    """Maps points (rows × parameters) to evaluations. It may keep its set-up between calls.

    Within its error, a value depends on its point alone: not on the batch, on earlier calls, or on the
    values that the network holds. A point that is too dear gets NaN, and spoils no other.
    """

    def __call__(self, points: np.ndarray, floor: Floor = ...) -> Evaluations: ...


def has_even_cost(evaluator: object) -> bool:
    """Whether it declares that points all over a prior cost about as much as those near the data."""
    return bool(getattr(evaluator, "has_even_cost", False))


def leniency(ceilings: np.ndarray, floor: float) -> np.ndarray:
    """The factor on the error allowed in values of at most `ceilings`.

    It grows half as fast as a point's weight falls, so that the errors still vanish from every sum.
    """
    if floor == -np.inf:
        return np.ones(np.shape(ceilings))
    return np.exp(np.clip((floor - ceilings) / 2, 0, 600))
