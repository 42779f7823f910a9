"""The solver of the chemical master equation that users call."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from cmeframework import arguments
from cmeframework.engines.initial import Initial
from cmeframework.engines.protocol import Reading, Settings, refuse_variation
from cmeframework.engines.registry import EngineChoice, engine_names
from cmeframework.errors import CMEWarning, ModelError, TooLargeError
from cmeframework.model.formula import has_time
from cmeframework.progress import progress, progress_part
from cmeframework.solve.backward import expected_values
from cmeframework.solve.choice import (
    Sampling,
    engine_choices,
    first_within_tol,
    train_only_settings,
    with_particles,
)
from cmeframework.solve.digest import KEEP, kept_part
from cmeframework.solve.feasibility import refuse_hopeless
from cmeframework.solve.passage import FirstPassage, first_passage
from cmeframework.solve.record import plain_settings
from cmeframework.solve.sensitivities import Sensitivities, sensitivities
from cmeframework.solve.size import estimate_workload, free_species
from cmeframework.solve.solution import Solution, warn_of_loss
from cmeframework.solve.start import Stationary, started
from cmeframework.solve.variation import mixed_laws
from cmeframework.spaces import StateSpace

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from cmeframework.engines.distribution import Distribution
    from cmeframework.model import ReactionNetwork


@dataclass(frozen=True)
class SizeEstimate:
    """Roughly how many states carry probability at once, and the engine that would be tried first."""

    states: float
    engine: str

    def __str__(self) -> str:
        rounded = float(f"{self.states:.1g}")
        amount = f"{rounded:,.0f}" if rounded < 1e9 else f"{rounded:.0e}"
        return f"about {amount} states at a time, on the {self.engine} engine"


class TimeIntegrator:
    """Solves the chemical master equation dp/dt = A(t) p from time 0.

    Parameters
    ----------
    space : StateSpace
    engine : {"auto", "tt", "sparse", "particles"}
        Tensor trains, a list of the states that carry probability, or simulated paths. "auto" estimates
        which is cheapest, and switches if that one fails or misses `tol`. It takes "particles", whose answers
        carry sampling noise, only for time courses on which the others would be slow.
    tol : float
        The error to aim for, as an amount of probability.
    initial : mapping, Distribution or "stationary", optional
        A mapping gives species a count or a scipy discrete distribution; the others keep the model's
        counts. "stationary" is the stationary law at the rates of time 0.
    scheme : {"chebyshev", "implicit_euler", "crank_nicolson"}
    basis_size : int, optional
        The number of Chebyshev polynomials in a step.
    step : float, optional
        A fixed time step instead of an adaptive one.
    backend : {"native", "ttpy"}
        Whose AMEn solves the linear systems. This and the three settings before it belong to tensor
        trains, and make "auto" choose them.
    max_rank : int
        A `SolverError` is raised when a tensor train needs a higher rank.
    max_memory : float
        The same for memory, in bytes.
    threads : int, optional
        By default the engine chooses.
    standard_error : float
        What "particles" aims for in a single log-likelihood, in place of `tol`. Its number of particles
        follows from this, also for distributions.
    seed : int
        Of the particles' random numbers. An estimator adds its own.

    Examples
    --------
    >>> import cmeframework as cme
    >>> network = cme.ReactionNetwork({"X": 0}, {"k": 2.0}, [cme.Reaction("0 -> X", rate="k")])
    >>> solution = cme.TimeIntegrator(cme.StateSpace(network)).solve([1, 5])
    >>> solution.mean()["X"].round(3).tolist()
    [2.0, 10.0]
    """

    _for_snapshots: tuple[float | None, Sequence[EngineChoice]] = None, ()

    def __init__(
        self,
        space: StateSpace,
        engine: str = "auto",
        tol: float = Settings.tol,
        *,
        initial: Initial | Stationary = None,
        scheme: str = Settings.scheme,
        basis_size: int | None = None,
        step: float | None = None,
        backend: str = Settings.backend,
        max_rank: int = Settings.max_rank,
        max_memory: float = Settings.max_memory,
        threads: int | None = None,
        standard_error: float = Settings.standard_error,
        seed: int = 0,
    ) -> None:
        if not isinstance(space, StateSpace):
            raise ModelError(
                f"A TimeIntegrator needs a StateSpace, not a {type(space).__name__}. "
                "Write TimeIntegrator(StateSpace(network))."
            )
        self._engine = arguments.checked_choice("engine", engine, ("auto", *engine_names()))
        network, initial = started(space.network, initial)
        self._settings = Settings(
            space=space if network is space.network else space.with_network(network),
            initial=initial,
            tol=arguments.checked_positive("tol", tol, below=1.0),
            scheme=arguments.checked_choice(
                "scheme", scheme, ("chebyshev", "implicit_euler", "crank_nicolson")
            ),
            basis_size=None if basis_size is None else arguments.checked_count("basis_size", basis_size),
            step=None if step is None else arguments.checked_positive("step", step),
            backend=arguments.checked_choice("backend", backend, ("native", "ttpy")),
            max_rank=arguments.checked_count("max_rank", max_rank),
            max_memory=arguments.checked_positive("max_memory", max_memory),
            threads=None if threads is None else arguments.checked_count("threads", threads),
            standard_error=arguments.checked_positive("standard_error", standard_error, below=1.0),
            seed=() if seed == 0 else (arguments.checked_count("seed", seed),),
        )
        if engine in ("sparse", "particles") and (unused := train_only_settings(self._settings)):
            raise ModelError(
                f"The {engine} engine has no use for `{unused[0]}`. Leave it out, or use engine='tt'."
            )

    @property
    def engine(self) -> str:
        """The engine that was asked for. A result's `engine` names the one that ran."""
        return self._engine

    @property
    def settings(self) -> Settings:
        """All other arguments, checked."""
        return self._settings

    @property
    def space(self) -> StateSpace:
        return self._settings.space

    @property
    def network(self) -> ReactionNetwork:
        return self._settings.space.network

    def with_parameters(self, /, **values: float) -> TimeIntegrator:
        """The same integrator for other parameter values."""
        if not values:
            return self
        return self._of(self.network.with_parameters(**values))

    def with_initial(self, initial: Initial | Stationary) -> TimeIntegrator:
        """The same integrator from another start. A mapping updates a mapping that was given before."""
        network, initial = started(self.network.with_history({}), initial)
        if isinstance(initial, Mapping) and isinstance(self._settings.initial, Mapping):
            initial = {**self._settings.initial, **initial}
        return self.with_settings(space=self.space.with_network(network), initial=initial)

    def reduced_to(self, species: Iterable[str]) -> TimeIntegrator:
        """The integrator of the part of the network that some species depend on. Their law is the same."""
        space, initial = self.space, self._settings.initial
        # A box cuts off paths, and so acts on the other species.
        network = self.network.reduced_to([*species, *space.sizes])
        if network is self.network or not (initial is None or isinstance(initial, str | Mapping)):
            return self
        if isinstance(initial, Mapping):
            initial = {name: start for name, start in initial.items() if name in network.species}
        order = space.order and [name for name in space.order if name in network.species]
        space = StateSpace(
            network, space.sizes, boundary=space.boundary, order=order, quantize=space.quantize
        )
        return self.with_settings(space=space, initial=initial)

    def solve(self, times: ArrayLike, keep: str = "distributions") -> Solution:
        """The distribution at each of `times`. A counter counts from the time before.

        Parameters
        ----------
        times : float or sequence of float
            In any order.
        keep : {"distributions", "marginals", "moments"}
            To save memory, keep only each species' marginal, or only means and standard deviations.
        """
        asked = arguments.checked_times(times)
        if self.network.variation:
            return self._varied_solution(asked, arguments.checked_choice("keep", keep, KEEP))
        task = partial(_solve, times=asked, keep=arguments.checked_choice("keep", keep, KEEP))
        until = asked.max()
        self.network.warn_of_unknown_switches()
        is_safe = self._engine != "tt" and free_species(self.network) < 2  # a list soon finds its own limit
        work = None if is_safe else estimate_workload(self._settings, until)
        choices = engine_choices(self._engine, self._settings, until, work=work)
        if work:
            refuse_hopeless(choices, work, until)
        solution = first_within_tol(choices, task, lambda x: self._own_error(x.at(until)), work)
        warn_of_loss(solution.lost_mass.max(), until, self._settings)
        return solution

    def _own_error(self, law: Distribution) -> float:
        """Without what any engine would report: the loss from a fixed box, and the error of a given start."""
        given = getattr(self._settings.initial, "error", None)
        boxed = law.error.truncation if self.space.sizes else 0.0
        return law.error.total - boxed - (given.total if given else 0.0)

    def _varied_solution(self, times: np.ndarray, keep: str) -> Solution:
        distinct, engines = np.unique(times).tolist(), set()

        def laws_of(network: ReactionNetwork) -> list[Distribution]:
            solution = self._of(network).solve(distinct)
            engines.add(solution.engine)
            return [solution.at(time) for time in distinct]

        laws = mixed_laws(self.network, laws_of, self._settings.tol)
        kept = {law.time: kept_part(replace(law, box=self.space.sizes), keep) for law in laws}
        return Solution(times, "+".join(sorted(engines)), plain_settings(self._settings), kept, {})

    def _of(self, network: ReactionNetwork) -> TimeIntegrator:
        return self.with_settings(space=self.space.with_network(network))

    def sensitivities(self, times: ArrayLike, parameters: Sequence[str] | None = None) -> Sensitivities:
        """Derivatives of means, standard deviations and probabilities, in these parameters or in all."""
        return sensitivities(self, times, parameters)

    def solve_backward(self, terminal: str, until: float, states: ArrayLike, time: float = 0.0) -> np.ndarray:
        """Solve the backward equation: the mean of `terminal` at `until`, given the state at `time`.

        Parameters
        ----------
        terminal : str
            A formula of the counts that is never negative. A condition gives its probability.
        until, time : float
        states : array_like
            Rows of counts in the order of `network.species`. The result has a value for each.
        """
        time, until = self.network.aligned(arguments.checked_times([time, until])).tolist()
        if time > until:
            raise ModelError(f"`time` ({time:g}) must not be later than `until` ({until:g}).")
        rows, shape = arguments.checked_states(states, self.network.species)
        return expected_values(self._engine, self._settings, terminal, rows, time, until).reshape(shape)[()]

    def stationary(self, frozen: bool = False) -> Distribution:
        """The stationary law among the states reachable from the model's counts, at the rates of time 0.

        Where rates vary or events happen later, that is not the law of the long run, and a warning says so.
        `frozen=True` asks for it all the same.
        """
        if not frozen and (self.network.resets or any(map(has_time, self.network.propensities))):
            warnings.warn(
                "The rates or events of this network depend on time. This law is that of the rates frozen at "
                "time 0, not of the long run. Solve up to a late time, or pass frozen=True if this is meant.",
                CMEWarning,
                stacklevel=2,
            )
        if self.network.variation:
            (law,) = mixed_laws(self.network, lambda x: [self._of(x).stationary(True)], self._settings.tol)
        else:
            choices = self.engine_choices(np.inf)
            work = estimate_workload(self._settings, np.inf) if len(choices) > 1 else None
            law = first_within_tol(choices, lambda x: x.build().stationary(), self._own_error, work)
        return replace(law, box=self.space.sizes)

    def first_passage(self, condition: str, times: ArrayLike) -> FirstPassage:
        """The law of the first time at which a condition on the counts holds, such as ``"I == 0"``."""
        return first_passage(self._engine, self._settings, condition, arguments.checked_times(times))

    def generator(self, time: float = 0.0) -> tuple[Any, np.ndarray]:
        """The matrix A of dp/dt = A p as a scipy sparse array, and the state of each of its rows.

        It covers the states that the model's counts can reach, which a fixed box makes finite.
        """
        from cmeframework.engines.sparse import generator

        refuse_variation(self.network)
        return generator(self.space, time=time, max_memory=self._settings.max_memory)

    def estimate_size(self, until: float | None = None) -> SizeEstimate:
        """A rough, quick estimate of the size of a solve up to `until`; by default, in the long run."""
        horizon = np.inf if until is None else arguments.checked_times(until).max()
        return SizeEstimate(
            estimate_workload(self._settings, horizon).states, self.engine_choices(horizon)[0].name
        )

    def __repr__(self) -> str:
        return f"TimeIntegrator({self.space!r}, engine={self._engine!r}, tol={self._settings.tol:g})"

    def with_settings(self, engine: str | None = None, **changes: Any) -> TimeIntegrator:
        """The same integrator with another engine or other `settings`, which are not checked again."""
        changed = copy(self)
        changed._engine = engine or self._engine
        changed._settings, changed._for_snapshots = replace(self._settings, **changes), (None, ())
        return changed

    def engine_choices(
        self, until: float, readings: Sequence[Reading] = (), batched: bool = False, sampling: Sampling = None
    ) -> list[EngineChoice]:
        """The engines to try for a solve up to `until`, the one expected to be cheapest first."""
        self.network.warn_of_unknown_switches()
        if batched and not readings:  # snapshots of thousands of genes ask the same
            if self._for_snapshots[0] != until:
                self._for_snapshots = until, engine_choices(self._engine, self._settings, until, (), batched)
            return list(self._for_snapshots[1])
        exact = engine_choices(self._engine, self._settings, until, readings, batched)
        return (
            with_particles(exact, sampling, until, readings) if sampling and self._engine == "auto" else exact
        )


def _solve(choice: EngineChoice, times: np.ndarray, keep: str) -> Solution:
    settings, distinct = choice.settings, np.unique(times).tolist()
    engine = choice.build(len(distinct))
    distributions, stats, memory = {}, {}, 0
    with progress("Solving", total=distinct[-1]) as advance:
        current = engine.start()
        for time, until in zip(
            distinct, settings.space.network.aligned(np.array(distinct)).tolist(), strict=True
        ):
            if until > current.time:
                with progress_part(advance, until - current.time):
                    interval = engine.forward(current, until)
                current, stats[time] = interval.end, interval.stats
            distributions[time] = kept_part(replace(current, time=time, box=settings.space.sizes), keep)
            current = engine.restart(current) if settings.space.network.counters else current
            if (memory := memory + distributions[time].nbytes) > settings.max_memory:
                raise TooLargeError(
                    f"The results up to time {time:g} outgrow max_memory ({settings.max_memory:.2g} bytes). "
                    "Raise it, ask for fewer times, or use keep='marginals' or keep='moments'."
                )
    return Solution(times, choice.name, plain_settings(settings), distributions, stats)
