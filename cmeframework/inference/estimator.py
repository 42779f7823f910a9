"""From data to the posterior of a network's parameters."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from cmeframework.arguments import checked_choice, checked_count
from cmeframework.engines.evaluation import NoisyLikelihood
from cmeframework.engines.registry import carries_parameters, engine_class, parameter_carrier
from cmeframework.errors import CMEWarning, ModelError, SolverError
from cmeframework.inference.data.identity import DataCopy, measurements_digest
from cmeframework.inference.data.tables import Data, Experiment, tables
from cmeframework.inference.design.gradient import gradient_at
from cmeframework.inference.design.planner import Design, Planner, full_point, named_values
from cmeframework.inference.design.profile import Profile, profile_likelihood
from cmeframework.inference.likelihood.checkpoint import PROBLEM, Checkpoint
from cmeframework.inference.likelihood.focus import FocusedLikelihood
from cmeframework.inference.likelihood.total import Likelihood
from cmeframework.inference.likelihood.workers import spread
from cmeframework.inference.methods.choice import (
    METHOD_NAMES,
    first_good_fit,
    methods_taking,
    noisy_fit,
    ranked,
    working_in_batches,
)
from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.methods.interface import Fit, NoPossibleStart, Problem
from cmeframework.inference.methods.last_check import quietly
from cmeframework.inference.methods.peaks import find_peaks
from cmeframework.inference.methods.record import Record
from cmeframework.inference.methods.start import first_guess, possible_start
from cmeframework.inference.observation.base import ObservationModel, checked_observation
from cmeframework.inference.point_estimate import PointEstimate, maximise
from cmeframework.inference.posterior import Posterior
from cmeframework.inference.posterior.flags import leaning_bounds
from cmeframework.inference.prediction import HiddenStates, replicate
from cmeframework.inference.smoothing.smoother import Smoother
from cmeframework.progress import tell
from cmeframework.solve import TimeIntegrator
from cmeframework.solve.choice import Sampling, within_exact_reach
from cmeframework.solve.record import plain_settings
from cmeframework.spaces.parameter_space import ParameterSpace, points_of
from cmeframework.tt.threads import one_blas_thread

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

    from cmeframework.engines.saving import Resumable
    from cmeframework.storage import PathLike


class _SamplingFailed(Exception):
    def __init__(self, cause: SolverError) -> None:
        self.cause = cause


class PosteriorEstimator:
    """Infers the parameters that have priors. The others keep the network's values.

    Parameters
    ----------
    integrator : TimeIntegrator
        The search for the posterior starts at its network's parameter values.
    priors : ParameterSpace
    observation : ObservationModel
    method : {"auto", "joint", "cross", "cubature", "mcmc"}
        The master equation over states and parameters together; cross approximation from likelihoods at
        chosen points; adaptive quasi-Monte Carlo; or Markov chains. "auto" tries the one expected to be
        cheapest, and switches if that one fails or is inaccurate.
    seed : int
        The same seed gives the same result.
    **options
        For "joint", `basis_size` and `projection`. For "cross" and "cubature", `max_evaluations`. For "mcmc",
        `chains` and `max_evaluations`.
    """

    def __init__(
        self,
        integrator: TimeIntegrator,
        priors: ParameterSpace,
        observation: ObservationModel,
        method: str = "auto",
        *,
        seed: int = 0,
        **options: Any,
    ) -> None:
        for given, wanted in ((integrator, TimeIntegrator), (priors, ParameterSpace)):
            if not isinstance(given, wanted):
                raise ModelError(
                    f"A PosteriorEstimator needs a {wanted.__name__}, not a {type(given).__name__}. Write "
                    "PosteriorEstimator(TimeIntegrator(StateSpace(network)), ParameterSpace(priors), noise)."
                )
        if not isinstance(seed, Integral) or int(seed) < 0:
            raise ModelError(f"`seed` must be a whole number that is not negative, not {seed!r}.")
        self._integrator: TimeIntegrator = integrator
        self._priors: ParameterSpace = priors
        self._observation: ObservationModel = checked_observation(observation)
        for name in priors.names:
            # Any other name may be an experiment's own, which only the data can tell.
            if name in integrator.network.definition.kinds or name in integrator.network.definition.fixed:
                integrator.network.check_inferable(name)
        self._method: str = checked_choice("method", method, ("auto", *METHOD_NAMES))
        self._allowed: tuple[str, ...] = methods_taking(method, options)
        self._options: dict[str, Any] = options
        self._seed: int = int(seed)
        self._last: tuple[DataCopy, Likelihood, object] | None = None

    @property
    def integrator(self) -> TimeIntegrator:
        return self._integrator

    @property
    def priors(self) -> ParameterSpace:
        return self._priors

    @property
    def observation(self) -> ObservationModel:
        return self._observation

    @property
    def method(self) -> str:
        """The method that was asked for. A posterior's `method` names the one that ran."""
        return self._method

    def fit(
        self,
        data: Data,
        *,
        executor: Any = None,
        checkpoint: PathLike | None = None,
        must_resume: bool = True,
    ) -> Posterior:
        """The posterior given the data.

        For a given method, neither an executor nor a checkpoint changes the result. "joint" can use
        neither, so with one of them "auto" does not choose it.

        Parameters
        ----------
        data : DataFrame, Snapshots, Experiment or a list of them
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Its workers share the trajectories and the likelihoods.
        checkpoint : path, optional
            A file that keeps the likelihoods evaluated so far. If it exists, the fit resumes from it.
        must_resume : bool
            False lets "auto" choose "joint" in spite of a checkpoint, which then stays unused.
        """
        aids = {"executor": executor, "checkpoint": checkpoint if must_resume else None}
        needs = [name for name, aid in aids.items() if aid is not None]
        allowed, data = working_in_batches(self._allowed, needs), list(tables(data))
        may_sample = self._integrator.engine == "auto" and "cubature" in allowed
        try:
            return self._fit(data, executor, checkpoint, allowed, "fit" if may_sample else None)
        except _SamplingFailed as failed:
            if not (may_sample and self._is_within_reach(data)):
                raise failed.cause from None
            tell(f"{failed.cause} An exact engine is tried instead, which may be slow.")
        return self._fit(data, executor, checkpoint, allowed, None)

    def _is_within_reach(self, data: Data) -> bool:
        return all(
            within_exact_reach(course.integrator(self._integrator).settings, course.end, course.readings)
            for course in self._likelihood(data).courses or ()
        )

    def _fit(
        self,
        data: Data,
        executor: Any,
        checkpoint: PathLike | None,
        allowed: Sequence[str],
        sampling: Sampling,
    ) -> Posterior:
        likelihood = self._likelihood(data, executor, sampling)
        source = likelihood if executor is None else spread(likelihood, executor)
        focused, journal = likelihood.focused(self._log_weight, source.part_values), None
        if checkpoint is not None:
            learners: dict[str, Resumable] = {"focus": focused, "parts": source}
            quartiles = np.transpose([prior.quantile([0.25, 0.5, 0.75]) for prior in self._priors.priors])
            noise = likelihood.noise_responses(quartiles)
            journal = Checkpoint(checkpoint, self._identity(likelihood), noise, focused, learners)
        try:
            with self._posed(data, likelihood, focused, journal) as (problem, batch_sizes):
                try:
                    method, fit = self._exact_fit(problem, allowed, source, journal)
                except NoisyLikelihood:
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
        self, problem: Problem, allowed: Sequence[str], source: Any, journal: Checkpoint | None
    ) -> tuple[str, Fit]:
        if len(allowed) > 1 and not carries_parameters(source.engine):
            # The first likelihoods may change the engine, on which the best method depends.
            problem = replace(problem, start=one_blas_thread(possible_start)(problem))
        methods = ranked(allowed, problem, source.engine)
        if journal:  # the engine may have changed since the interrupted fit chose
            methods = journal.methods = [m for m in journal.methods if m in allowed] or methods
        return first_good_fit(methods, problem, self._seed, self._options)

    def _noisy_fit(self, problem: Problem, allowed: Sequence[str]) -> tuple[str, Fit]:
        if "cubature" not in allowed:
            warnings.warn(
                f"Method {allowed[0]!r} needs likelihoods without noise, so 'cubature' runs in its place.",
                CMEWarning,
                stacklevel=4,
            )
        try:
            return noisy_fit(problem, self._seed, self._options)
        except SolverError as error:
            raise _SamplingFailed(error) from None

    def log_likelihood(self, data: Data, values: Mapping[str, ArrayLike] | ArrayLike) -> Any:
        """log p(data | values), with all normalising constants; -inf where the data are impossible.

        The set-up is kept for as long as the data and the names stay the same.

        Parameters
        ----------
        values : mapping or array_like
            By name, in which case parameters that are left out keep the network's values; or rows in the
            order of `priors.names`. Arrays give a result for each point, faster than single calls do.
        """
        names = tuple(values.keys()) if hasattr(values, "keys") else self._priors.names
        points = points_of(names, values)
        shape = points.shape[:-1]
        logs = self._kept_likelihood(data, names, "likelihood")(
            points.reshape(int(np.prod(shape)), len(names))
        )
        return logs.reshape(shape) if shape else float(logs[0])

    def gradient(self, data: Data, values: Mapping[str, float] | ArrayLike | None = None) -> pd.Series:
        """The gradient of the log-likelihood, in the parameters themselves.

        It has an entry for each parameter with a prior, and for any other in `values`. Those left out of
        `values` keep the network's. Where the engine has no backward pass, the entry comes from differences,
        and the result's name and `attrs["by_differences"]` say so.
        """
        given = named_values(self._priors.names, {} if values is None else values)
        names = tuple(dict.fromkeys([*self._priors.names, *given]))
        point = full_point(names, given, self._integrator.network.parameters)
        return gradient_at(self._kept_likelihood(data, names), self._priors, point)

    def profile(self, data: Data, name: str, *, start: PointEstimate | None = None) -> Profile:
        """The highest log-likelihood at each value of one parameter, within the bounds of the priors.

        `start` is the result of `maximum_likelihood`, which saves a search for each further profile.
        """
        self._priors.index(name)
        return profile_likelihood(self, self._kept_likelihood(data, self._priors.names), data, name, start)

    def fisher_information(
        self,
        cells: Any,
        values: Mapping[str, float] | None = None,
        *,
        posterior: Posterior | None = None,
        conditions: Mapping[str, Mapping[str, Any]] | None = None,
        trajectories: int | None = None,
        points: int = 16,
        draws: int = 400,
    ) -> pd.DataFrame:
        """The information that a design is expected to give, in the logarithms of the parameters with priors.

        Its inverse is the covariance of their estimates. `attrs["undetermined"]` names the combinations that
        the design cannot determine, as does a warning. `attrs["standard_error"]` holds the sampling error of
        each entry, which is 0 unless data had to be simulated.

        Parameters
        ----------
        cells : mapping, Series, data, or a sequence of times
            The number of cells at each time, or at each (condition, time); or data, whose rows and
            experiments give the design; or, with `trajectories`, the times at which each is read.
        values : mapping, optional
            Parameter values in place of the network's.
        posterior : Posterior, optional
            Average over `points` parameter values that represent it.
        conditions : mapping, optional
            For each name, its known parameter values and initial counts: ``{"low": {"dose": 1}}``.
        trajectories : int, optional
            The number of time courses, under each of the conditions.
        draws : int
            How many time courses to simulate for the estimate.
        """
        posterior = posterior and self._checked(posterior)
        planner = Planner(self, values, posterior, conditions, points, draws, self._rng())
        return planner.information(cells, trajectories)

    def best_design(
        self,
        times: Any,
        cells: int | None = None,
        criterion: str = "D",
        *,
        parameters: Sequence[str] | None = None,
        measured: Any = None,
        values: Mapping[str, float] | None = None,
        posterior: Posterior | None = None,
        conditions: Mapping[str, Mapping[str, Any]] | None = None,
        trajectories: int | None = None,
        points: int = 16,
        draws: int = 400,
    ) -> Design:
        """How to share `cells` among the times, and the conditions if any, for the most precise estimates.

        Parameters
        ----------
        times : sequence of float, or mapping
            The times to choose from. With `trajectories`, a sequence of times for each schedule's name.
        criterion : {"D", "A", "E"}
            Minimise the determinant, the trace or the largest eigenvalue of the logarithms' covariance.
        parameters : sequence of str, optional
            Those that matter. The others are still estimated.
        measured : mapping or data, optional
            The cells at each time that were measured already, or the data themselves.
        trajectories : int, optional
            Share so many time courses instead of cells.
        values, posterior, conditions, points, draws
            As for `fisher_information`. With a posterior, the criterion is averaged over it.
        """
        posterior = posterior and self._checked(posterior)
        planner = Planner(self, values, posterior, conditions, points, draws, self._rng())
        return planner.best(times, cells, trajectories, criterion, parameters, measured)

    def maximum_likelihood(self, data: Data) -> PointEstimate:
        """The values within the bounds that make the data most probable, with standard errors."""
        return self._point_estimate(data, with_prior=False)

    def maximum_posterior(self, data: Data) -> PointEstimate:
        """The mode of the posterior, with standard errors from its curvature."""
        return self._point_estimate(data, with_prior=True)

    def predictive(self, posterior: Posterior, data: Data, draws: int = 200) -> Any:
        """Simulate data sets with the rows of `data`, each with parameters drawn from the posterior.

        Returns a `Predictive`, or a list of them if `data` holds several tables.
        """
        rng = self._rng()
        values = self._checked(posterior).sample(checked_count("draws", draws), rng).to_dict("records")
        checks = [
            replicate(self._integrator, self._observation, table, values, rng) for table in tables(data)
        ]
        return checks if len(checks) > 1 else checks[0]

    def hidden_states(
        self, posterior: Posterior, data: Data, times: ArrayLike | None = None, points: int = 48
    ) -> HiddenStates:
        """Smooth the data at `points` parameter values that represent the posterior, and average."""
        chosen = self._checked(posterior).representatives(checked_count("points", points))
        return HiddenStates(self._integrator, self._observation, data, times, chosen.to_dict("records"))

    def __repr__(self) -> str:
        return f"<PosteriorEstimator of {', '.join(self._priors.names)}, method {self._method!r}>"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_last": None}

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    def _checked(self, posterior: Posterior) -> Posterior:
        if not isinstance(posterior, Posterior) or set(posterior.names) != set(self._priors.names):
            raise ModelError(f"The first argument must be a posterior of {', '.join(self._priors.names)}.")
        return posterior

    def _kept_likelihood(self, data: Data, names: tuple[str, ...], sampling: Sampling = None) -> Likelihood:
        if sampling is None:
            self._require_exact()
        last = self._last
        if last is None or last[2] != (names, sampling) or not last[0].matches(data):
            likelihood = Likelihood(self._seeded(), self._observation, data, names, sampling)
            self._last = last = DataCopy(data), likelihood, (names, sampling)
        return last[1]

    def _likelihood(self, data: Data, executor: Any = None, sampling: Sampling = None) -> Likelihood:
        integrator = self._seeded()
        if executor is not None and integrator.settings.threads is None:  # the workers are the parallelism
            integrator = integrator.with_settings(threads=1)
        return Likelihood(integrator, self._observation, data, self._priors.names, sampling)

    def _seeded(self) -> TimeIntegrator:
        seeds = self._integrator.settings.seed
        return self._integrator.with_settings(seed=(*seeds, self._seed)) if self._seed else self._integrator

    def _require_exact(self) -> None:
        if (name := self._integrator.engine) != "auto" and engine_class(name).is_noisy:
            raise ModelError(
                f"Maxima, gradients and profiles need likelihoods without the noise of the engine {name!r}. "
                "Use fit(), whose posterior has a mode, or engine='sparse'."
            )

    def _log_weight(self, points: np.ndarray) -> np.ndarray:
        """The prior in the free variables, where unlike its density it has no poles."""
        return self._priors.log_prior(points) + FreeVariables(self._priors).log_volume(points)

    def _point_estimate(self, data: Data, with_prior: bool) -> PointEstimate:
        self._require_exact()
        data = list(tables(data))
        likelihood = self._likelihood(data)
        with self._posed(data, likelihood, likelihood.focused(self._log_weight)) as (problem, _):
            record = Record(problem.log_likelihood, len(self._priors))
            peaks = find_peaks(replace(problem, log_likelihood=record), self._rng())
        return maximise(self._priors, Record(quietly(likelihood), len(self._priors)), peaks, with_prior)

    def _identity(self, likelihood: Likelihood) -> dict[str, Any]:
        return {
            "priors": self._priors.to_dict(),
            "seed": self._seed,
            PROBLEM: likelihood.digest(),
            "method or its options": [self._method, self._options],
        }

    @contextmanager
    def _posed(
        self,
        data: Data,
        likelihood: Likelihood,
        focused: FocusedLikelihood,
        journal: Checkpoint | None = None,
    ) -> Iterator[tuple[Problem, list[int]]]:
        """The problem for a method to solve, and the sizes of the batches that it has asked for."""
        batch_sizes: list[int] = []
        start = first_guess(self._priors, self._integrator.network.parameters)

        def counted(points: np.ndarray) -> np.ndarray:
            values = (journal or focused)(points)
            batch_sizes.append(len(points))
            return values

        def work() -> float:  # a resumed fit is told what it was told then
            return [np.nan, *focused.works[: len(batch_sizes)]][-1]

        def fresh(points: np.ndarray) -> np.ndarray:
            return self._likelihood(data)(points)

        try:
            yield (
                Problem(
                    self._priors,
                    counted,
                    start,
                    self._integrator.settings,
                    likelihood.courses,
                    fresh,
                    engine=self._integrator.engine,
                    work=work,
                    set_effort=focused.set_effort,
                ),
                batch_sizes,
            )
        except NoPossibleStart:
            values = dict(zip(self._priors.names, start.tolist(), strict=True))
            # The filter's own error names the row that is impossible.
            Smoother(self._integrator, self._observation).filter(Experiment(data, parameters=values))
            raise

    def _posterior(self, likelihood: Likelihood, fit: Fit, method: str, engine: str) -> Posterior:
        network, doubts = self._integrator.network, list(fit.doubts)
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
        for doubt in doubts:
            warnings.warn(doubt, CMEWarning, stacklevel=4)
        settings = {
            "method": self._method,
            "options": self._options,
            "integrator": plain_settings(self._integrator.settings),
            "observation": repr(self._observation),
            "data": measurements_digest(likelihood.tables),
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
            seed=self._seed,
        )
