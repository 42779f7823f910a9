"""The linear system of one step in space and time, and the solvers that can take it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Chebyshev

from cmeframework.engines.protocol import Settings
from cmeframework.engines.train.norms import damped
from cmeframework.engines.train.scaled_train import ScaledTrain
from cmeframework.engines.train.schemes import TimeScheme
from cmeframework.errors import SolverError
from cmeframework.tt import TensorTrain, TTOperator, amen_solve, quantize, ttpy, unquantize
from cmeframework.tt.banded import BandedOperator
from cmeframework.tt.evolution import Limits, SweepHistory, Sweeps, Trajectory
from cmeframework.tt.interaction_weights import InteractionWeights
from cmeframework.tt.local_solvers import StepTooLongError, TimeSystem

_DRAFT_ACCURACY = 0.03  # enough to see that a window is far too small, before more sweeps are paid


@dataclass(frozen=True, eq=False)
class StepProblem:
    """dp/dt = the sum of profile(t) operator p, from `start`.

    With `dampings`, errors are measured on the damped train, and rounding keeps its sums.
    """

    start: ScaledTrain
    operators: Sequence[BandedOperator]
    profiles: Sequence[Chebyshev]
    duration: float
    scheme: TimeScheme
    limits: Limits
    dampings: Sequence[InteractionWeights] | None = None


@dataclass(frozen=True, eq=False)
class Evolution:
    """A train over one step. `accuracy` is its error but for time; `change` the last sweep's residual."""

    start: ScaledTrain
    scheme: TimeScheme
    trajectory: Trajectory
    time_error: float
    sweeps: int
    products: int
    change: float
    accuracy: float

    @property
    def end(self) -> ScaledTrain:
        return replace(self.start, cores=self.trajectory.at(self.scheme.end))

    @property
    def average(self) -> ScaledTrain:
        """The mean over the step, by the quadrature under which the scheme balances its flows."""
        scheme = self.scheme
        weights = scheme.end @ np.linalg.solve(scheme.stiffness, scheme.mass)
        return replace(self.start, cores=self.trajectory.at(weights))


def evolve(
    problem: StepProblem,
    history: SweepHistory,
    settings: Settings,
    inspect: Callable[[Evolution], object] = lambda draft: None,
) -> Evolution:
    """Solve a step. `inspect` sees an early draft, and may raise to stop."""
    scheme, limits = problem.scheme, problem.limits
    start = (
        problem.start if problem.dampings is None else damped(problem.start, problem.dampings)
    ).normalized()
    operators = [operator.tilted([-logs for logs in start.logs]) for operator in problem.operators]
    time, finer = (
        _time_system(basis, problem.profiles, problem.duration) for basis in (scheme, scheme.refinement.finer)
    )
    sweeps = Sweeps(operators, time, start.cores, limits, history, problem.dampings)

    def so_far(unconverged: float) -> Evolution:
        return Evolution(
            start,
            scheme,
            sweeps.trajectory(),
            time_error=sweeps.time_error(finer),
            sweeps=sweeps.count,
            products=max(history.products.values()),
            change=sweeps.change,
            accuracy=max(limits.tol, math.hypot(sweeps.discarded, unconverged)),
        )

    if settings.backend == "native" and not settings.space.quantize:
        try:
            sweeps.begin()
            inspected = False
            while not sweeps.sweep():
                if not inspected and sweeps.unconverged < _DRAFT_ACCURACY:
                    inspect(so_far(0.0))
                    inspected = True
            return so_far(sweeps.unconverged)
        except StepTooLongError:
            if not settings.step:  # a step that may not be shortened gets the slower, general solver
                raise

    start = problem.start.normalized()
    trajectory, count, residual = _solve_with_time_last(start, operators, time, limits.tol, settings)
    sweeps = Sweeps(operators, time, start.cores, limits, SweepHistory())
    try:
        sweeps.adopt(trajectory)
        time_error = sweeps.time_error(finer)
    except StepTooLongError:
        if not settings.step:
            raise
        time_error = _jump_at_start(trajectory, scheme, start)
    return Evolution(start, scheme, trajectory, time_error, count, 0, residual, max(residual, limits.tol))


def _jump_at_start(trajectory: Trajectory, scheme: TimeScheme, start: ScaledTrain) -> float:
    """A cruder measure of the error in time: the start is imposed only weakly."""
    return (TensorTrain(trajectory.at(scheme.start)) - TensorTrain(start.cores)).norm()


def _time_system(scheme: TimeScheme, profiles: Sequence[Chebyshev], duration: float) -> TimeSystem:
    masses = [scheme.mass, *map(scheme.weighted_mass, profiles[1:])]
    integrals = [duration * np.linalg.solve(scheme.stiffness, mass) for mass in masses]
    mean_rates = [float(np.mean(profile(scheme.nodes))) for profile in profiles]
    shares = np.diff([0, *(scheme.nodes[1:] + scheme.nodes[:-1]) / 2, 1])
    samples = np.vstack([np.sqrt(shares)[:, None] * scheme.values(scheme.nodes), scheme.end])
    return TimeSystem(duration, integrals, mean_rates, scheme.constant, scheme.end, samples)


def _solve_with_time_last(
    start: ScaledTrain, operators: Sequence[BandedOperator], time: TimeSystem, tol: float, settings: Settings
) -> tuple[Trajectory, int, float]:
    """The paper's form: one linear system with time as its last mode, for a general AMEn solver."""
    state = TensorTrain(start.cores).round(tol / 10)[0]
    shape = state.shape
    generators = [operator.to_operator() for operator in operators]
    if settings.space.quantize:
        state = quantize(state, tol / 10, pad=True)
        generators = [quantize(generator, pad=True) for generator in generators]
    system = TTOperator.identity((*state.shape, len(time.end)))
    for generator, integral in zip(generators, time.integrals, strict=True):
        system = system - generator.kron(TTOperator.rank_one([integral]))
    rhs = state.kron(TensorTrain.rank_one([time.constant]))
    try:
        if settings.backend == "ttpy":
            result = ttpy.amen_solve(system.round(1e-14)[0], rhs, rhs, tol)
        else:
            result = amen_solve(system.round(1e-14)[0], rhs, rhs, tol, max_rank=settings.max_rank)
    except SolverError as error:
        if type(error) is not SolverError:
            raise
        raise StepTooLongError(str(error)) from error

    *cores, in_time = unquantize(result.solution, (*shape, len(time.end))).orthogonalize(len(shape) - 1).cores
    block = np.einsum("aib,btc->taic", cores[-1], in_time)
    return Trajectory([*cores[:-1], block], len(shape) - 1), result.sweeps or 0, result.residual
