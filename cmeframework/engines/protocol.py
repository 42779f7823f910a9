"""What an engine must do. Solving, filtering, smoothing and fitting are written once, against this."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Protocol

import numpy as np

from cmeframework.errors import ModelError

if TYPE_CHECKING:
    from cmeframework.engines.distribution import Distribution
    from cmeframework.engines.evaluation import Evaluator
    from cmeframework.engines.forward_backward import Pass
    from cmeframework.engines.joint import JointFilter
    from cmeframework.engines.registry import EngineChoice
    from cmeframework.engines.snapshots.cells import Cells
    from cmeframework.engines.snapshots.evaluator import SnapshotEvaluator
    from cmeframework.model import ReactionNetwork
    from cmeframework.model.events import Reset
    from cmeframework.spaces import StateSpace


@dataclass(frozen=True)
class Settings:
    """What a `TimeIntegrator` hands to its engine, already checked."""

    space: StateSpace
    initial: Mapping[str, Any] | Distribution | str | None = None
    tol: float = 1e-6
    scheme: str = "chebyshev"
    basis_size: int | None = None
    step: float | None = None
    backend: str = "native"
    max_rank: int = 400
    max_memory: float = 2e9
    threads: int | None = None
    seed: tuple[int, ...] = ()  # for an engine that samples, like the next
    standard_error: float = 0.05  # to aim for in a log-likelihood
    max_work: float | None = None  # jumps that a list of states may follow in a filter, before it gives up

    def at(self, values: Mapping[str, float]) -> Settings:
        """The same settings at those of `values` that are parameters of the network."""
        network = self.space.network
        own = {name: value for name, value in values.items() if name in network.parameters}
        return replace(self, space=self.space.with_network(network.with_parameters(**own)))

    def without_counters(self) -> Settings:
        """The same for the other species, which alone have a stationary distribution."""
        return replace(self, space=self.space.without_counters())


@dataclass(frozen=True)
class ErrorEstimate:
    """Estimated errors of a distribution, each as an amount of probability."""

    truncation: float = 0.0
    rounding: float = 0.0
    time: float = 0.0

    @property
    def total(self) -> float:
        return self.truncation + self.rounding + self.time

    def __add__(self, other: ErrorEstimate) -> ErrorEstimate:
        return ErrorEstimate(
            self.truncation + other.truncation, self.rounding + other.rounding, self.time + other.time
        )


@dataclass(frozen=True)
class SampledError(ErrorEstimate):
    """With the standard error of random sampling. Those of independent steps add in squares."""

    sampling: float = 0.0

    @property
    def total(self) -> float:
        return super().total + self.sampling

    def __add__(self, other: ErrorEstimate) -> ErrorEstimate:
        sampling = math.hypot(self.sampling, getattr(other, "sampling", 0.0))
        return SampledError(**asdict(super().__add__(other)), sampling=sampling)

    __radd__ = __add__


@dataclass(frozen=True)
class Factor:
    """One factor of a likelihood, as the logarithm of a function of a few counts and parameters.

    `log` takes arrays that broadcast, by the names in `species` and `parameters`. It returns -inf
    where the factor is zero, and never NaN. If it is known to depend on a weighted sum of several species
    alone, `weights` holds theirs.
    """

    species: tuple[str, ...]
    parameters: tuple[str, ...]
    log: Callable[[Mapping[str, Any]], np.ndarray]
    weights: tuple[float, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.species, *self.parameters)


@dataclass(frozen=True)
class Reading:
    """The likelihood of all that was measured at one time: the product of its factors.

    The network's counters restart after it. A row that serves for nothing else has no factors.
    """

    time: float
    factors: tuple[Factor, ...]
    label: str = ""  # names the row in error messages

    def at(self, values: Mapping[str, float]) -> Reading:
        """The same reading, with the parameters of its factors fixed at these values."""
        fixed = (replace(x, parameters=(), log=partial(_log_at, x, values)) for x in self.factors)
        return replace(self, factors=tuple(fixed))


def _log_at(factor: Factor, values: Mapping[str, float], counts: Mapping[str, Any]) -> np.ndarray:
    return factor.log({**counts, **{name: values[name] for name in factor.parameters}})


@dataclass(frozen=True)
class Interval:
    """One forward propagation. `tape` is the engine's note of the states it used, for the way back."""

    start: Distribution
    end: Distribution
    tape: Any = None
    stats: Mapping[str, float] = field(default_factory=dict)  # merged by maximum if max_..., else by sum


class Message(Protocol):
    """A non-negative function of the state, such as the likelihood of the readings to come."""

    @property
    def nbytes(self) -> int: ...

    def log_values(self, states: np.ndarray) -> np.ndarray:
        """Its logarithm, with its true scale, at rows of counts; -inf outside its support."""


@dataclass(frozen=True)
class MappedMessage:
    """A message as a function of the state before a map of the counts."""

    later: Message
    reset: Reset

    @property
    def nbytes(self) -> int:
        return self.later.nbytes

    def log_values(self, states: np.ndarray) -> np.ndarray:
        return self.later.log_values(self.reset.apply(states))


def refuse_variation(network: ReactionNetwork) -> None:
    """An engine follows cells that share their parameters. Callers average over any variation."""
    if network.variation:
        raise ModelError(
            f"{', '.join(network.variation)} varies from cell to cell. That serves solve, stationary, "
            "simulate "
            "and likelihoods, but not this task. Use network.without_variation() for a typical cell."
        )


class Engine(ABC):
    """A way to solve the master equation. It raises `TooLargeError` at a cap in its settings.

    `start`, `forward` and `weigh` give solutions, filters and fits. The other methods are abilities that
    an engine may add, or replace by faster ones.

    Attributes
    ----------
    name : str
        What `TimeIntegrator(engine=...)` calls it.
    distribution_class : type
        The kind of `Distribution` that it makes, for reading stored solutions.
    finest_tol : float
        The least error that it can be asked for.
    error_growth : float
        n intervals err n ** `error_growth` times as much as one: 1 where losses add up, and 0.5 where
        errors have either sign.
    takes_bursts : bool
        Whether it reads `network.bursts`. If not, it refuses a network that has any.
    joint_filter : type or None
        The `JointFilter` of an engine that can carry parameters as modes, which method "joint" asks for.
    is_noisy : bool
        Whether its answers come from random samples.
    """

    name: ClassVar[str]
    distribution_class: ClassVar[type[Distribution]]
    finest_tol: ClassVar[float] = 1e-15  # the round-off of doubles
    error_growth: ClassVar[float] = 1.0
    takes_bursts: ClassVar[bool] = False
    joint_filter: ClassVar[type[JointFilter] | None] = None
    is_noisy: ClassVar[bool] = False

    def __init__(self, settings: Settings) -> None:
        if settings.space.network.bursts and not self.takes_bursts:
            raise self._unable("follow bursts")
        refuse_variation(settings.space.network)
        self.settings = settings

    @abstractmethod
    def start(self) -> Distribution:
        """The distribution at time 0."""

    @abstractmethod
    def forward(self, start: Distribution, until: float, ahead: Reading | None = None) -> Interval:
        """Propagate from `start.time`, through rate switches and the events in (start.time, until].

        The error is about `tol` per call; callers that chain many calls share `tol` among them.
        `ahead` is the next reading, at `until` or later, as a guide: the result need only be right
        where it gives weight, and must be right there to `tol` after weighing, however unlikely it is.
        The result's `error` is that of `start` plus this interval's, in the same sense.
        """

    @abstractmethod
    def weigh(self, distribution: Distribution, reading: Reading) -> tuple[Distribution, float]:
        """Bayes' rule: the normalised product, and the logarithm of the sum before normalising.

        A product that is zero everywhere gives back `distribution` and -inf. The error is passed on as it is.
        """

    def stationary(self) -> Distribution:
        """The stationary distribution that the model's counts lead to, at the rates of time 0."""
        raise self._unable("find a stationary distribution")

    def backward(
        self, interval: Interval, message: Message | None, reading: Reading | None = None
    ) -> Message:
        """Carry message × reading from the end of an interval to its start. `None` stands for 1."""
        raise self._unable("solve backward in time")

    def combine(self, distribution: Distribution, message: Message) -> Distribution:
        """The normalised product of a forward distribution and a backward message."""
        raise self._unable("smooth")

    def restart(self, distribution: Distribution) -> Distribution:
        """The distribution with every counter back at 0. Only networks with counters ask for it."""
        raise self._unable("restart counters")

    def before_restart(self, message: Message, distribution: Distribution) -> Message:
        """Carry a message back over the restart of `distribution`."""
        return MappedMessage(message, self.settings.space.network.restart(distribution.time))

    def attainable(self, tol: float, distribution: Distribution) -> float:
        """The error that it aims at in a distribution like this one, when it is asked for `tol`."""
        return tol

    def outline(self, start: Distribution, until: float) -> Distribution:
        """The law at `until`, as deep into its tails as `forward` goes. Its probabilities may be rough."""
        return self.forward(start, until).end

    def for_rare_readings(self, readings: Sequence[Reading]) -> Engine | None:
        """A dearer engine that resolves readings whose probability this one has lost, if there is one."""
        return None

    @classmethod
    def own_pass(
        cls, choice: EngineChoice, readings: Sequence[Reading], times: Sequence[float]
    ) -> Pass | None:
        """A forward-backward pass whose error is controlled by other means than tightening `tol`."""
        return None

    @classmethod
    def course_likelihood(
        cls, choice: EngineChoice, names: Sequence[str], readings: Sequence[Reading]
    ) -> Evaluator:
        """The likelihood of a time course as a function of `names`. By default, a filter for each point."""
        from cmeframework.engines.pointwise import PointwiseCourse

        return PointwiseCourse(choice, names, readings)

    @classmethod
    def snapshot_likelihood(
        cls, choice: EngineChoice, names: Sequence[str], cells: Cells
    ) -> SnapshotEvaluator:
        """The likelihood of snapshots as a function of `names`. By default, a solve for each point."""
        from cmeframework.engines.snapshots.evaluator import SnapshotEvaluator
        from cmeframework.engines.snapshots.pointwise import PointwiseSnapshots

        return SnapshotEvaluator(cells, names, choice.settings.tol, [PointwiseSnapshots(choice)])

    def _unable(self, task: str) -> ModelError:
        return ModelError(f"The engine {self.name!r} cannot {task}. Use engine='auto'.")
