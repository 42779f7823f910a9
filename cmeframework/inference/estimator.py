"""From data to the posterior of a network's parameters."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from cmeframework.arguments import checked_choice, checked_count
from cmeframework.errors import ModelError
from cmeframework.inference.data.identity import DataCopy
from cmeframework.inference.data.tables import Data, tables
from cmeframework.inference.design.gradient import gradient_at
from cmeframework.inference.design.planner import Design, Planner, full_point, named_values
from cmeframework.inference.design.profile import Profile, profile_likelihood
from cmeframework.inference.each import Fits, fit_each
from cmeframework.inference.fitting import Fitting
from cmeframework.inference.forecast import forecasts
from cmeframework.inference.likelihood.total import Likelihood
from cmeframework.inference.methods.choice import (
    METHOD_NAMES,
    methods_taking,
)
from cmeframework.inference.observation.base import ObservationModel, checked_observation
from cmeframework.inference.point_estimate import PointEstimate
from cmeframework.inference.posterior import Posterior
from cmeframework.inference.prediction import HiddenStates, replicate
from cmeframework.solve import TimeIntegrator
from cmeframework.solve.choice import Sampling
from cmeframework.spaces.parameter_space import ParameterSpace, points_of

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import ArrayLike

    from cmeframework.storage import PathLike


class PosteriorEstimator:
    """Infers the parameters that have priors. The others keep the network's values.

    Parameters
    ----------
    integrator : TimeIntegrator
        The search for the posterior starts at its network's parameter values.
    priors : ParameterSpace or Posterior
        A posterior from other data serves as it is.
    observation : ObservationModel
    method : {"auto", "joint", "cross", "cubature", "mcmc", "hmc"}
        The master equation over states and parameters together; cross approximation from likelihoods at
        chosen points; adaptive quasi-Monte Carlo; Markov chains; or Hamiltonian ones, for many parameters.
        "auto" tries the one expected to be cheapest, and switches if that one fails or is inaccurate.
    seed : int
        The same seed gives the same result.
    **options
        For "joint", `basis_size` and `projection`. For "cross" and "cubature", `max_evaluations`. For "mcmc",
        `chains` and `max_evaluations`. For "hmc", those two and `accuracy`.
    """

    def __init__(
        self,
        integrator: TimeIntegrator,
        priors: ParameterSpace | Posterior,
        observation: ObservationModel,
        method: str = "auto",
        *,
        seed: int = 0,
        **options: Any,
    ) -> None:
        priors = ParameterSpace(priors) if isinstance(priors, Posterior) else priors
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
        allowed = methods_taking(checked_choice("method", method, ("auto", *METHOD_NAMES)), options)
        self._fitting: Fitting = Fitting(
            integrator, priors, self._observation, method, allowed, options, int(seed)
        )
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
        return self._fitting.method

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
        return self._fitting.fit(data, executor, checkpoint, needs)

    def fit_each(
        self, data: Mapping[Any, Data], *, executor: Any = None, checkpoint: PathLike | None = None
    ) -> Fits:
        """A posterior for each of many data sets, such as genes. A failure is reported, and stops no other.

        Parameters
        ----------
        data : mapping
            From each name to its data, as `read_genes` gives.
        executor : concurrent.futures.Executor or dask.distributed.Client, optional
            Its workers share the data sets.
        checkpoint : path, optional
            A file that keeps each posterior as it is finished. Those that it holds are not fitted again.
        """
        return fit_each(self._fitting, data, executor, checkpoint)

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
        return self._fitting.point_estimate(data, with_prior=False)

    def maximum_posterior(self, data: Data) -> PointEstimate:
        """The mode of the posterior, with standard errors from its curvature."""
        return self._fitting.point_estimate(data, with_prior=True)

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

    def forecast(self, posterior: Posterior, data: Data, times: ArrayLike, draws: int = 4000) -> Any:
        """The counts and the readings at `times` after the data, given the data and the posterior.

        Returns a `Forecast` of about `draws` paths, or a dict of them if the data hold several trajectories.
        A counter counts from the time before, or from the last row.
        """
        given = self._integrator, self._observation, self._checked(posterior), data, times
        found = forecasts(*given, checked_count("draws", draws), self._rng())
        return found if len(found) > 1 else next(iter(found.values()))

    def hidden_states(
        self, posterior: Posterior, data: Data, times: ArrayLike | None = None, points: int = 48
    ) -> HiddenStates:
        """Smooth the data at `points` parameter values that represent the posterior, and average."""
        chosen = self._checked(posterior).representatives(checked_count("points", points))
        return HiddenStates(self._integrator, self._observation, data, times, chosen.to_dict("records"))

    def __repr__(self) -> str:
        return f"<PosteriorEstimator of {', '.join(self._priors.names)}, method {self.method!r}>"

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_last": None}

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self._fitting.seed)

    def _checked(self, posterior: Posterior) -> Posterior:
        if not isinstance(posterior, Posterior) or set(posterior.names) != set(self._priors.names):
            raise ModelError(f"The first argument must be a posterior of {', '.join(self._priors.names)}.")
        return posterior

    def _kept_likelihood(self, data: Data, names: tuple[str, ...], sampling: Sampling = None) -> Likelihood:
        if sampling is None:
            self._fitting.require_exact()
        last = self._last
        if last is None or last[2] != (names, sampling) or not last[0].matches(data):
            likelihood = Likelihood(self._fitting.seeded(), self._observation, data, names, sampling)
            self._last = last = DataCopy(data), likelihood, (names, sampling)
        return last[1]
