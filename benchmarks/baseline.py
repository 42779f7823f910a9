"""The paper's algorithm, put together from this package's parts: the yardstick of every speed ratio.

It has a fixed reflecting box, fixed steps, and B-splines over the priors' whole bounds. The modes are the
species in the model's order, then the parameters, then time.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from benchmarks.problems import (
    PROBLEMS,
    Error,
    ForwardProblem,
    ObservedProblem,
    PosteriorProblem,
    SmoothingProblem,
)
from cmeframework.engines.train.schemes import time_scheme
from cmeframework.inference.likelihood.courses import courses
from cmeframework.model import ReactionNetwork
from cmeframework.model.formula import names
from cmeframework.spaces import StateSpace
from cmeframework.spaces.splines import BSplineBasis
from cmeframework.tt import TensorTrain, TTOperator, amen_solve, quantize, ttpy, unquantize
from cmeframework.tt.cores import mirrored
from cmeframework.tt.quantized import Tensor

_NEARLY_EXACT = 1e-12
_AFTER_OBSERVATION = 1e-10


@dataclass(frozen=True)
class Recipe:
    """The settings of one run. `backend` is "ttpy" or "native"."""

    box: tuple[int, ...]
    step: float
    residual: float = 1e-5
    splines: int = 64
    scheme: str = "chebyshev"
    basis_size: int = 8
    quantized: bool = True
    backend: str = "ttpy"
    divided: bool = False  # by the stiffness matrix of time, which on short steps saves most iterations

    def pack(self, tensor: Tensor) -> Tensor:
        """The form that is solved on. The authors' scripts put the least significant digit first."""
        if not self.quantized:
            return tensor.round(_NEARLY_EXACT)[0]
        return _mirror(quantize(_mirror(tensor), _NEARLY_EXACT))

    def unpack(self, train: TensorTrain, shape: Sequence[int]) -> TensorTrain:
        return _mirror(unquantize(_mirror(train), shape[::-1])) if self.quantized else train


def _mirror(tensor: Tensor) -> Tensor:
    return type(tensor)(mirrored(tensor.cores))


# The settings of the authors' published scripts, and their CPU seconds on one core.
SCRIPTS = {
    "seir_forward": Recipe((128, 64, 64, 64), 0.25),
    "seir_smoothing": Recipe((128, 128, 64, 32), 0.3125 / 6, residual=1e-6),
    "gene": Recipe((64, 64), 1.0),
    "three_stage": Recipe((4, 32, 128, 4), 0.025),
    "seiqr": Recipe((128, 64, 64, 32, 32), 1 / 9),
}
SCRIPT_SECONDS = {
    "seir_forward": 553,
    "seir_smoothing": 1600,
    "gene": 3973,
    "three_stage": 6400,
    "seiqr": 3300,
}

# The settings that the paper's text gives; where it is silent, those of the scripts.
PAPER = SCRIPTS | {
    "seir_forward": replace(SCRIPTS["seir_forward"], box=(128, 128, 64, 64), step=0.5),
    "gene": replace(SCRIPTS["gene"], step=0.5),
}


class Checkpoint(NamedTuple):
    """The size of the tensor at one moment of a run."""

    stage: str
    time: float
    max_rank: int
    nbytes: int


@dataclass
class Log:
    """The checkpoints of a run."""

    checkpoints: list[Checkpoint] = field(default_factory=list)

    def note(self, stage: str, time: float, train: TensorTrain) -> None:
        self.checkpoints.append(Checkpoint(stage, time, max(train.ranks), train.nbytes))

    def largest(self) -> dict[str, float]:
        return {
            "Largest rank": max(point.max_rank for point in self.checkpoints),
            "Largest tensor, MB": max(point.nbytes for point in self.checkpoints) / 1e6,
        }


class Stepper:
    """Equal space-time steps of one generator. Each solve starts from the solution of the one before."""

    def __init__(self, generator: TTOperator, recipe: Recipe) -> None:
        scheme = time_scheme(recipe.scheme, recipe.basis_size)
        scaling = np.linalg.inv(scheme.stiffness) if recipe.divided else np.eye(scheme.size)
        stiffness, mass = (TTOperator.rank_one([scaling @ x]) for x in (scheme.stiffness, scheme.mass))
        identity = TTOperator.identity(generator.shape)
        self.system = recipe.pack(identity.kron(stiffness) - recipe.step * generator.kron(mass))
        self.recipe, self.end = recipe, scheme.end
        self.start = recipe.pack(TensorTrain.rank_one([scaling @ scheme.start]))
        self.guess: TensorTrain | None = None

    def advance(self, train: TensorTrain, duration: float) -> TensorTrain:
        steps = round(duration / self.recipe.step)
        if not np.isclose(steps * self.recipe.step, duration):
            raise ValueError(f"{duration} is no whole number of steps of {self.recipe.step}")
        for _ in range(steps):
            self.guess = self._solve(train.kron(self.start))
            train = self._at_end(self.guess).round(self.recipe.residual / 10)[0]
        return train

    def _solve(self, rhs: TensorTrain) -> TensorTrain:
        arguments = self.system, rhs, self.guess, self.recipe.residual
        if self.recipe.backend == "ttpy":
            return ttpy.amen_sweeps(*arguments, max_sweeps=40, enrichment=8, max_direct_size=50)
        return amen_solve(*arguments, enrichment=8, max_rank=1000).solution

    def _at_end(self, solution: TensorTrain) -> TensorTrain:
        kept = len(solution.cores) - len(self.start.cores)
        in_time = solution.cores[kept:]
        # The bond to the time modes becomes a mode, so that they form a train of their own.
        bond = np.eye(len(in_time[0]))[None]
        weights = self.recipe.pack(TensorTrain.rank_one([self.end])).to_dense().ravel()
        at_end = TensorTrain([bond, *in_time]).to_dense().reshape(len(in_time[0]), -1) @ weights
        return TensorTrain([*solution.cores[: kept - 1], solution.cores[kept - 1] @ at_end[:, None]])


def reflecting_space(network: ReactionNetwork, box: Sequence[int]) -> StateSpace:
    return StateSpace(network, dict(zip(network.species, box, strict=True)), boundary="reflecting")


def _point_mass(network: ReactionNetwork, box: Sequence[int]) -> list[np.ndarray]:
    return [np.eye(size)[network.initial_counts[x]] for x, size in zip(network.species, box, strict=True)]


def _likelihoods(
    problem: ObservedProblem, box: Sequence[int], count: int | None
) -> dict[float, list[np.ndarray]]:
    """By time, the likelihood of the first `count` observations, as a vector for each species."""
    network = problem.network()
    (course,) = courses(problem.data().iloc[:count], problem.noise(), network)
    likelihoods = {}
    for reading in course.readings:
        logs = {x: np.zeros(size) for x, size in zip(network.species, box, strict=True)}
        for factor in reading.factors:
            (name,) = factor.species
            logs[name] += factor.log({name: np.arange(len(logs[name]))})
        likelihoods[reading.time] = [np.exp(log) for log in logs.values()]
    return likelihoods


def _weigh(train: TensorTrain, factor: TensorTrain, weights: TensorTrain) -> tuple[TensorTrain, float]:
    """Bayes' rule, and the logarithm of its normalising constant."""
    product = (train * factor).round(_AFTER_OBSERVATION)[0]
    total = product.dot(weights)
    return product / total, float(np.log(total))


def _moments(first: TensorTrain, second: TensorTrain, powers: Sequence[np.ndarray]) -> np.ndarray:
    """Means and standard deviations under the product of two trains, which is never formed.

    `powers` has, for each mode, the integrals of 1, x and x² against its basis.
    """

    def moment(mode: int, order: int) -> float:
        return first.dot(second * TensorTrain.rank_one(p[order * (k == mode)] for k, p in enumerate(powers)))

    mean, square = np.array([[moment(k, order) for k in range(len(powers))] for order in (1, 2)]) / moment(
        0, 0
    )
    return np.array([mean, np.sqrt(np.maximum(square - mean**2, 0))])


def _count_powers(box: Sequence[int]) -> list[np.ndarray]:
    return [np.arange(size) ** np.arange(3.0)[:, None] for size in box]


def forward(problem: ForwardProblem, recipe: Recipe, log: Log) -> TensorTrain:
    """The distribution at the problem's time, with a mode for each species."""
    network = problem.network()
    stepper = Stepper(reflecting_space(network, recipe.box).generator(), recipe)
    train = recipe.pack(TensorTrain.rank_one(_point_mass(network, recipe.box)))
    for step in range(1, round(problem.time / recipe.step) + 1):
        train = stepper.advance(train, recipe.step)
        log.note("forward", step * recipe.step, train)
    return recipe.unpack(train, recipe.box)


def smooth(
    problem: SmoothingProblem, recipe: Recipe, log: Log, observations: int | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """Smoothed means and standard deviations at the problem's times, and the log-likelihood."""
    network = problem.network()
    generator = reflecting_space(network, recipe.box).generator()
    ones = recipe.pack(TensorTrain.rank_one(map(np.ones, recipe.box)))
    factors = {
        time: recipe.pack(TensorTrain.rank_one(vectors))
        for time, vectors in _likelihoods(problem, recipe.box, observations).items()
    }
    times = [time for time in problem.times if time <= max(factors)]

    stepper, train = (
        Stepper(generator, recipe),
        recipe.pack(TensorTrain.rank_one(_point_mass(network, recipe.box))),
    )
    filtered, log_likelihood = {}, 0.0
    for before, time in pairwise([0.0, *times]):
        train = stepper.advance(train, time - before)
        log.note("predicted", time, train)
        if time in factors:
            train, log_total = _weigh(train, factors[time], ones)
            log_likelihood += log_total
            log.note("filtered", time, train)
        filtered[time] = train

    stepper, messages = Stepper(generator.T, recipe), {times[-1]: ones}
    for later, time in pairwise(reversed(times)):
        message = _weigh(messages[later], factors[later], ones)[0] if later in factors else messages[later]
        messages[time] = stepper.advance(message, later - time)
        log.note("backward", time, messages[time])

    pairs = ([recipe.unpack(x[time], recipe.box) for x in (filtered, messages)] for time in times)
    mean, sd = np.stack([_moments(*pair, _count_powers(recipe.box)) for pair in pairs], axis=1)
    return mean, sd, log_likelihood


def joint_generator(
    network: ReactionNetwork, box: Sequence[int], bases: dict[str, BSplineBasis]
) -> TTOperator:
    """The Galerkin generator over counts and rate constants, with the inverse mass matrix applied."""
    space = reflecting_space(network.with_parameters(**dict.fromkeys(bases, 1.0)), box)
    terms = []
    for index, propensity in enumerate(network.propensities):
        on_parameters = TTOperator.rank_one(
            np.linalg.solve(basis.mass, basis.galerkin(np.positive))
            if name in names(propensity)
            else np.eye(basis.size)
            for name, basis in bases.items()
        )
        terms.append(space.generator([index]).kron(on_parameters))
    return TTOperator.sum_of(terms).round(_NEARLY_EXACT)[0]


def infer(
    problem: PosteriorProblem, recipe: Recipe, log: Log, observations: int | None = None
) -> tuple[np.ndarray, np.ndarray, float]:
    """The posterior's means and standard deviations, and the log evidence."""
    network = problem.network()
    bases = {name: BSplineBasis(*problem.bounds[name], recipe.splines) for name in problem.priors}
    stepper = Stepper(joint_generator(network, recipe.box, bases), recipe)
    powers = _count_powers(recipe.box) + [
        np.array([basis.integrals, basis.integrals_of(np.positive), basis.integrals_of(np.square)])
        for basis in bases.values()
    ]
    weights = recipe.pack(TensorTrain.rank_one(p[0] for p in powers))
    priors = [basis.project(problem.priors[name].pdf) for name, basis in bases.items()]
    train = recipe.pack(TensorTrain.rank_one([*_point_mass(network, recipe.box), *priors]))
    train = train / train.dot(weights)

    before, log_evidence = 0.0, 0.0
    for time, vectors in _likelihoods(problem, recipe.box, observations).items():
        train = stepper.advance(train, time - before)
        log.note("predicted", time, train)
        factor = recipe.pack(TensorTrain.rank_one([*vectors, *[np.ones(recipe.splines)] * len(bases)]))
        train, log_total = _weigh(train, factor, weights)
        log.note("filtered", time, train)
        before, log_evidence = time, log_evidence + log_total
    shape = [p.shape[1] for p in powers]
    mean, sd = _moments(recipe.unpack(train, shape), TensorTrain.rank_one(map(np.ones, shape)), powers)
    return mean[len(recipe.box) :], sd[len(recipe.box) :], log_evidence


def run(name: str, recipe: Recipe, log: Log) -> Any:
    """The baseline's result for a whole problem."""
    problem = PROBLEMS[name]
    if isinstance(problem, ForwardProblem):
        return forward(problem, recipe, log)
    return (smooth if isinstance(problem, SmoothingProblem) else infer)(problem, recipe, log)


def errors(name: str, result: Any) -> list[Error]:
    """The errors of what `run` returned."""
    if isinstance(result, TensorTrain):
        return PROBLEMS[name].errors_on_box(result.shape, result.entries)
    return PROBLEMS[name].errors_of(*result)
