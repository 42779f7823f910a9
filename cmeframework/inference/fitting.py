"""One fit: the likelihood is set up, a method runs on it, and its answer becomes a `Posterior`."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from cmeframework.engines.evaluation import NoisyLikelihood, has_even_cost
from cmeframework.engines.gradients import Ranges
from cmeframework.engines.registry import carries_parameters, engine_class, parameter_carrier
from cmeframework.errors import CMEError, CMEWarning, ModelError, SolverError
from cmeframework.inference.data.identity import measurements_digest
from cmeframework.inference.data.tables import Data, Experiment, tables
from cmeframework.inference.likelihood.checkpoint import PROBLEM, Checkpoint
from cmeframework.inference.likelihood.focus import FocusedLikelihood
from cmeframework.inference.likelihood.gradient import InFull, ranges_of
from cmeframework.inference.likelihood.slopes import Watched
from cmeframework.inference.likelihood.total import Likelihood
from cmeframework.inference.likelihood.workers import spread
from cmeframework.inference.methods.choice import (
    first_good_fit,
    noisy_fit,
    ranked,
    working_in_batches,
)
from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.methods.interface import Fit, NoPossibleStart, PosteriorProblem
from cmeframework.inference.methods.peaks import find_peaks
from cmeframework.inference.methods.record import Record
from cmeframework.inference.methods.start import first_guess, possible_start
from cmeframework.inference.observation.base import ObservationModel
from cmeframework.inference.point_estimate import PointEstimate, maximise
from cmeframework.inference.posterior import Posterior
from cmeframework.inference.posterior.flags import leaning_bounds, strained_priors
from cmeframework.inference.smoothing.smoother import Smoother
from cmeframework.progress import tell
from cmeframework.solve import TimeIntegrator
from cmeframework.solve.choice import Sampling, checking_engine, within_exact_reach
from cmeframework.solve.record import plain_settings
from cmeframework.spaces.parameter_space import ParameterSpace
from cmeframework.tt.threads import one_blas_thread

if TYPE_CHECKING:
    from cmeframework.engines.saving import Resumable
    from cmeframework.storage import PathLike


# A new set-up that checks time courses may err by 0.01 in all, half of what the check allows, and as a rule
# errs thirty times less. At the default tol it would cost as much as the fit's own.
_CHECKING_TOL = 1e-4


class _SamplingFailed(Exception):
    """Tells the failure of a fit by particles, which an exact engine may mend, from any other."""

    def __init__(self, cause: CMEError) -> None:
        self.cause = cause


@dataclass(frozen=True)
class Fitting:
    """A `PosteriorEstimator`'s arguments, checked. `allowed` are the methods that `method` may stand for."""

    integrator: TimeIntegrator
    priors: ParameterSpace
    observation: ObservationModel
    method: str
    allowed: tuple[str, ...]
    options: Mapping[str, Any]
    seed: int

    def fit(
        self, data: Data, executor: Any = None, checkpoint: PathLike | None = None, needs: Sequence[str] = ()
    ) -> Posterior:
        """`needs` names those of the two aids that the method has to use."""
        allowed, data = working_in_batches(self.allowed, needs), list(tables(data))
        may_sample = self.integrator.engine == "auto" and "cubature" in allowed
        try:
            return self._fit(data, executor, checkpoint, allowed, "fit" if may_sample else None)
        except _SamplingFailed as failed:
            if not (may_sample and self._is_within_reach(data)):
                raise failed.cause from None
            tell(f"{failed.cause} An exact engine is tried instead, which may be slow.")
        return self._fit(data, executor, checkpoint, allowed, None)

    def _is_within_reach(self, data: Data) -> bool:
        return all(
            within_exact_reach(course.integrator(self.integrator).settings, course.end, course.readings)
            for course in self.likelihood(data).all_courses
        )

    def _fit(
        self,
        data: Data,
        executor: Any,
        checkpoint: PathLike | None,
        allowed: Sequence[str],
        sampling: Sampling,
    ) -> Posterior:
        likelihood = self.likelihood(data, executor, sampling)
        source = likelihood if executor is None else spread(likelihood, executor)
        focused, journal = self._focused(likelihood, source), None
        if checkpoint is not None:
            learners: dict[str, Resumable] = {"focus": focused, "parts": source}
            noise = self.noise_responses(likelihood)
            journal = Checkpoint(checkpoint, self.identity(likelihood), noise, focused, learners)
        try:
            with self._posed(data, likelihood, focused, journal) as (problem, batch_sizes):
                try:
                    method, fit = self._exact_fit(problem, allowed, source, journal)
                except NoisyLikelihood:  # the engine was, or has become, one that samples
                    method, fit = self._noisy_fit(problem, allowed)
        finally:
            if journal:
                journal.write()
        stats = {"likelihoods": sum(batch_sizes), "batches": len(batch_sizes), **fit.stats}
        if journal:
            stats["from_checkpoint"] = journal.replayed
        engine = parameter_carrier(problem.engine).name if method == "joint" else source.engine
        return self._posterior(likelihood, replace(fit, stats=stats), method, engine)

    def _exact_fit(
        self, problem: PosteriorProblem, allowed: Sequence[str], source: Any, journal: Checkpoint | None
    ) -> tuple[str, Fit]:
        if (len(allowed) > 1 or allowed[0] == "cubature") and not carries_parameters(source.engine):
            # The first likelihoods may change the engine, on which the best method depends.
            problem = replace(problem, start=one_blas_thread(possible_start)(problem))
        methods = ranked(allowed, problem, source.engine)
        if journal:  # the engine may have changed since the interrupted fit chose
            methods = journal.methods = [m for m in journal.methods if m in allowed] or methods
        return first_good_fit(methods, problem, self.seed, self.options)

    def _noisy_fit(self, problem: PosteriorProblem, allowed: Sequence[str]) -> tuple[str, Fit]:
        if "cubature" not in allowed:
            warnings.warn(
                f"Method {allowed[0]!r} needs likelihoods without noise, so 'cubature' runs in its place.",
                CMEWarning,
                stacklevel=5,
            )
        try:
            return noisy_fit(problem, self.seed, self.options)
        except (SolverError, NoPossibleStart) as error:
            raise _SamplingFailed(error) from None

    def likelihood(self, data: Data, executor: Any = None, sampling: Sampling = None) -> Likelihood:
        integrator = self.seeded()
        if executor is not None and integrator.settings.threads is None:  # the workers are the parallelism
            integrator = integrator.with_settings(threads=1)
        return Likelihood(integrator, self.observation, data, self.priors.names, sampling)

    def seeded(self) -> TimeIntegrator:
        seeds = self.integrator.settings.seed
        return self.integrator.with_settings(seed=(*seeds, self.seed)) if self.seed else self.integrator

    def require_exact(self) -> None:
        if (name := self.integrator.engine) != "auto" and engine_class(name).is_noisy:
            raise ModelError(
                f"Maxima, gradients and profiles need likelihoods without the noise of the engine {name!r}. "
                "Use fit(), whose posterior has a mode, or engine='sparse'."
            )

    def _log_weight(self, points: np.ndarray) -> np.ndarray:
        """The prior in the free variables, where unlike its density it has no poles."""
        return self.priors.log_prior(points) + FreeVariables(self.priors).log_volume(points)

    def _focused(self, likelihood: Likelihood, source: Any) -> FocusedLikelihood:
        part_scores = partial(source.part_scores, self._ranges) if likelihood.parts() else None
        return likelihood.focused(self._log_weight, source.part_values, part_scores)

    @cached_property
    def _ranges(self) -> Ranges:
        return ranges_of(
            self.priors, self.priors.names, self.priors.quantiles(np.full(len(self.priors), 0.5))
        )

    def point_estimate(self, data: Data, with_prior: bool) -> PointEstimate:
        self.require_exact()
        data = list(tables(data))
        likelihood = self.likelihood(data)
        with self._posed(data, likelihood, self._focused(likelihood, likelihood)) as (problem, _):
            record = Record(problem.log_likelihood, len(self.priors))
            peaks = find_peaks(replace(problem, log_likelihood=record), np.random.default_rng(self.seed))
        return maximise(
            self.priors, Record(InFull(likelihood, self._ranges), len(self.priors)), peaks, with_prior
        )

    def noise_responses(self, likelihood: Likelihood) -> np.ndarray:
        """By which a checkpoint knows the observation model again."""
        return likelihood.noise_responses(
            self.priors.quantiles(np.tile([[0.25], [0.5], [0.75]], len(self.priors)))
        )

    def identity(self, likelihood: Likelihood) -> dict[str, Any]:
        return {
            "priors": self.priors.to_dict(),
            "seed": self.seed,
            PROBLEM: likelihood.digest(),
            "method or its options": [self.method, self.options],
        }

    @contextmanager
    def _posed(
        self,
        data: Data,
        likelihood: Likelihood,
        focused: FocusedLikelihood,
        journal: Checkpoint | None = None,
    ) -> Iterator[tuple[PosteriorProblem, list[int]]]:
        """The problem for a method to solve, and the sizes of the batches that it has asked for."""
        batch_sizes: list[int] = []
        start = first_guess(self.priors, self.integrator.network.parameters)

        def work() -> float:  # a resumed fit is told what it was told then
            return [np.nan, *focused.works[: len(batch_sizes)]][-1]

        def fresh(points: np.ndarray) -> np.ndarray:
            if not likelihood.all_courses and self.integrator.engine == "auto":
                return self.likelihood(data)(points)  # the solvers of snapshots begin at the points
            tol = self.integrator.settings.tol
            if likelihood.courses:
                tol = max(tol, _CHECKING_TOL / len(likelihood.courses))
            # A set-up begins at the network's values, which may be far from where the posterior has ended.
            space = self.integrator.settings.at(dict(zip(self.priors.names, points[0], strict=True))).space
            engine = checking_engine(self.integrator.engine)
            integrator = self.integrator.with_settings(engine, space=space, tol=tol)
            return replace(self, integrator=integrator).likelihood(data)(points)

        try:
            yield (
                PosteriorProblem(
                    self.priors,
                    Watched(journal or focused, batch_sizes.append),
                    start,
                    self.integrator.settings,
                    likelihood.courses,
                    fresh,
                    engine=self.integrator.engine,
                    work=work,
                    has_even_cost=lambda: all(map(has_even_cost, likelihood.parts())),
                    set_effort=focused.set_effort,
                ),
                batch_sizes,
            )
        except NoPossibleStart:
            values = dict(zip(self.priors.names, start.tolist(), strict=True))
            # The filter's own error names the row that is impossible.
            Smoother(self.integrator, self.observation).filter(Experiment(data, parameters=values))
            raise

    def _posterior(self, likelihood: Likelihood, fit: Fit, method: str, engine: str) -> Posterior:
        network, doubts = self.integrator.network, list(fit.doubts)
        if not fit.error.excess_over(fit.aim) <= 1:
            doubts.append(
                f"The posterior from method {method!r} may be inaccurate. Its estimated errors are: "
                f"{fit.error}. Allow it more work, or compare with another method."
            )
        doubts += [
            f"The posterior of {name!r} leans on the bound {bound:g}, so the result depends on that bound. "
            "Widen it, unless it is a real limit."
            for name, bound in leaning_bounds(fit.density).items()
        ]
        doubts += strained_priors(fit.density, digest := measurements_digest(likelihood.tables))
        for doubt in doubts:
            warnings.warn(doubt, CMEWarning, stacklevel=5)
        settings = {
            "method": self.method,
            "options": self.options,
            "integrator": plain_settings(self.integrator.settings),
            "observation": repr(self.observation),
            "data": digest,
        }
        return Posterior(
            fit.density,
            log_evidence=fit.log_evidence,
            error=fit.error,
            method=method,
            engine=engine,
            stats=fit.stats,
            warnings=tuple(doubts),
            network=network,
            settings=settings,
            seed=self.seed,
        )
