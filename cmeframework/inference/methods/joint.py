"""The posterior from the master equation over states and parameters together.

A rough pass starts on the priors' ranges and narrows them as the readings come in. Finer passes then
run on the posterior's own region, until two passes agree and the posterior leans on no dropped part.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import eigh

from cmeframework.engines.joint import JointFilter, NodeTable, RoundedAwayError
from cmeframework.engines.protocol import Reading
from cmeframework.engines.registry import parameter_carrier
from cmeframework.errors import DataError, ModelError, SolverError, suggestion
from cmeframework.inference.methods.interface import Fit, PosteriorError, PosteriorProblem
from cmeframework.inference.methods.joint_grid import Axis, Survey, survey
from cmeframework.inference.posterior.spline_density import SplineDensity
from cmeframework.progress import progress
from cmeframework.solve import TimeIntegrator
from cmeframework.spaces.splines import BSplineBasis
from cmeframework.tt import TensorTrain

_PROJECTIONS = ("collocation", "galerkin")
_MOST_PASSES = 12  # only ends the loops: each pass doubles a range or divides the tolerance by three
_FIRST_NODES = 16  # few, since the first readings move the grid anyway
_PRIOR_TAIL = 1e-5  # a posterior that leans on this range gets a wider one
_KEPT_DENSITY = 2e-5  # relative to the peak of a marginal: 4.6 standard deviations
_LEANING_DENSITY = 1e-3  # a normal law cut at this height loses under 0.1% of its standard deviation
_WORTH_NARROWING = 0.75  # each move of the grid costs an interpolation's error
_ROUGH_OVER_FINE = 3.0  # enough for the difference to show the error, and for the rough pass to be cheap
_RESULT_SPLINES = 64  # the paper's
_TIGHTENINGS = (1.0, 0.4, 0.1, 1e-2, 1e-4, 1e-6)  # gentle at first, since ranks pay for it

# Richardson's estimate of the finer pass's error, from its difference to one with _ROUGH_OVER_FINE times its
# tolerance. Ranks rise in whole steps, so errors are taken to fall only as the root of the tolerance.
_ERROR_PER_DIFFERENCE = 1 / (_ROUGH_OVER_FINE**0.5 - 1)

Axes = Mapping[str, Axis]
Update = Callable[[JointFilter, Axes, Reading], Axes]


def fit_joint(
    problem: PosteriorProblem,
    rng: np.random.Generator,
    *,
    basis_size: int | None = None,
    projection: str = "collocation",
) -> Fit:
    """`basis_size` fixes the number of B-splines for each parameter. `rng` is not needed.

    With ``"collocation"`` the equation holds at a node for each B-spline; ``"galerkin"`` is the paper's
    projection on quadratic B-splines.
    """
    if projection not in _PROJECTIONS:
        raise ModelError(f"There is no projection {projection!r}. {suggestion(projection, _PROJECTIONS)}")
    if basis_size is not None and not (isinstance(basis_size, int | np.integer) and basis_size >= 6):
        raise ModelError(f"basis_size must be a whole number of at least 6, not {basis_size!r}.")
    if problem.space.joints:
        raise ModelError("Method 'joint' needs independent priors. Use method='auto' for correlated ones.")
    passes = _Passes(problem)
    # Moments are sums over the whole grid, in which the errors of rounding all but cancel.
    tol = passes.tol**0.5
    previous = passes.narrowing(_ROUGH_OVER_FINE * tol)
    for _ in range(_MOST_PASSES):
        latest = passes.refining(previous, tol)
        if latest.is_settled:
            error = _difference(latest, previous, _ERROR_PER_DIFFERENCE).in_quadrature(passes.rounding(tol))
            if error.excess <= 1 or (previous.is_settled and tol < passes.tol**0.5 / 50):
                break
        # Mass at an end where the pass before saw none is rounding noise, as likely as not.
        tol /= _ROUGH_OVER_FINE if previous.is_settled else 1
        previous = latest
    else:
        raise SolverError(
            f"The joint method found no settled posterior in {_MOST_PASSES} passes. "
            "Check that the data fit the priors, or try method='cross'."
        )
    doubts = tuple(
        f"{len(found.axis.u)} nodes are too few for the posterior of {name!r}, so its error may be larger "
        "than reported. Give bounds, or use method='cross'."
        for name, found in latest.surveys.items()
        if found.is_coarse
    )
    if projection == "galerkin" or basis_size:  # the adaptive result shows what the caller's choice costs
        last_pass = passes.galerkin if projection == "galerkin" else passes.refining
        adaptive, latest = latest, last_pass(latest, tol, basis_size)
        error += _difference(latest, adaptive)
    density, log_evidence = latest.posterior
    nodes = {name: len(nodes) for name, nodes in latest.table.nodes.items()}
    stats = {**passes.stats, "nodes": nodes, "projection": projection}
    return Fit(density, log_evidence, error, stats, doubts)


@dataclass(frozen=True, eq=False)
class _Result:
    """The likelihood of all the data, on a grid."""

    problem: PosteriorProblem
    table: NodeTable
    axes: Axes
    splines: Mapping[str, tuple[BSplineBasis, np.ndarray]] | None = (
        None  # matrices from table to coefficients
    )

    @cached_property
    def surveys(self) -> dict[str, Survey]:
        return survey(self.table, self.axes)

    @property
    def leans(self) -> bool:
        return any(found.leaning(_LEANING_DENSITY).any() for found in self.surveys.values())

    @property
    def is_settled(self) -> bool:
        return not self.leans and all(found.is_resolved for found in self.surveys.values())

    @cached_property
    def posterior(self) -> tuple[SplineDensity, float]:
        """The density, and the logarithm of the evidence."""
        splines = self.splines or {
            name: _interpolating_splines(found) for name, found in self.surveys.items()
        }
        bases, cores, log_evidence = {}, [], self.table.log_scale
        for name, core in zip(self.table.nodes, self.table.train.cores, strict=True):
            bases[name], matrix = splines[name]
            cores.append(matrix @ core)
        train = TensorTrain(cores)
        with np.errstate(invalid="ignore"):
            log_evidence += float(np.log(train.sum([basis.integrals for basis in bases.values()])))
        return SplineDensity(self.problem.space, bases, train), log_evidence


class _Passes:
    """Runs the filter over all the data."""

    def __init__(self, problem: PosteriorProblem) -> None:
        if problem.settings is None or problem.courses is None:
            raise ModelError("method='joint' serves time courses, not snapshots. Use method='cross'.")
        self._problem, self.tol = problem, problem.settings.tol
        self._engine, shared = parameter_carrier(problem.engine), TimeIntegrator(problem.settings.space)
        shared = shared.with_settings(**vars(problem.settings))
        self._courses = [(course, course.integrator(shared).settings) for course in problem.courses]
        self._tightening = 1.0
        self.stats = {"passes": 0, "max_rank": 1, "max_bytes": 0}

    def rounding(self, tol: float) -> PosteriorError:
        """Two passes may agree by luck, but neither is surer than its rounding.

        A relative change ε of a density moves its mass by ε at most, its mean by ε standard deviations, and
        that deviation by ε / √2. Each reading rounds anew, so the squares add.
        """
        change = tol * self._tightening * sum(len(course.readings) for course, _ in self._courses) ** 0.5
        return PosteriorError(change, change / 2**0.5, change)

    def narrowing(self, tol: float) -> _Result:
        """From the priors, on a grid that follows the posterior."""
        axes = {}
        for name in self._problem.space.names:
            prior = self._problem.space[name]
            u = np.linspace(*prior.central_range(_PRIOR_TAIL), _FIRST_NODES)
            axes[name] = Axis(prior, u, _tempered_prior(Axis(prior, u, np.zeros_like(u))))
        return self._run(axes, tol, _narrow)

    def refining(self, previous: _Result, tol: float, basis_size: int | None = None) -> _Result:
        """On the region where `previous` has its posterior, or beyond the ends on which that leans."""
        axes, targets = {}, {}
        for name, found in previous.surveys.items():
            sides = found.leaning(_LEANING_DENSITY)
            u = (
                found.nodes_beyond(_KEPT_DENSITY, sides)
                if sides.any()
                else found.nodes_above(_KEPT_DENSITY, basis_size)
            )
            targets[name] = np.interp(u, found.axis.u, found.log_density)
            axes[name] = Axis(found.axis.prior, u, np.zeros_like(u))
        if not previous.is_settled:
            axes = {name: replace(axis, bias=_tempered_prior(axis)) for name, axis in axes.items()}
            return self._run(axes, tol, _temper)
        axes = {name: replace(axis, bias=targets[name]) for name, axis in axes.items()}
        return self._run(axes, tol, lambda joint, axes, reading: _steer(joint, axes, reading, targets))

    def galerkin(self, previous: _Result, tol: float, basis_size: int | None) -> _Result:
        """The Galerkin equations decouple in the eigenvectors of the multiplication by a parameter.

        So they are solved as collocation at its eigenvalues. That is exact for propensities that are
        linear in each parameter, and a Gauss rule for the integrals of others.
        """
        axes, targets, projections = {}, {}, {}
        for name, found in previous.surveys.items():
            prior, ends = found.axis.prior, found.axis.u[[0, -1]]
            basis = BSplineBasis(ends[0], ends[1], basis_size or 2 * len(found.axis.u))
            values, vectors = eigh(basis.galerkin(prior.coordinate.inverse), basis.mass)
            u = prior.coordinate(values)
            targets[name] = np.interp(u, found.axis.u, found.log_density)
            axes[name] = Axis(prior, u, targets[name])
            moments = basis.integrals_of(partial(_prior_density, found.axis))
            projections[name] = basis, vectors * (moments @ vectors)
        result = self._run(axes, tol, lambda joint, axes, reading: _steer(joint, axes, reading, targets))
        splines = {
            name: (basis, matrix * np.exp(-result.axes[name].bias))
            for name, (basis, matrix) in projections.items()
        }
        return replace(result, splines=splines)

    def _run(self, axes: Axes, tol: float, update: Update) -> _Result:
        """An outlier can promote earlier rounding above the signal. Then all passes tighten."""
        first: DataError | None = None
        for tightening in _TIGHTENINGS[_TIGHTENINGS.index(self._tightening) :]:
            self._tightening = tightening
            try:
                return self._filter(axes, tol * tightening, update)
            except RoundedAwayError as error:
                first = first or error
            except SolverError as error:
                if first is None:
                    raise
                raise first from error  # it names the row
        assert first is not None
        raise first

    def _filter(self, axes: Axes, tol: float, update: Update) -> _Result:
        assert self._engine.joint_filter is not None
        self.stats["passes"] += 1
        start = TensorTrain.rank_one(np.exp(axis.bias) for axis in axes.values())
        table = NodeTable(_nodes(axes), start)
        total = sum(len(course.readings) for course, _ in self._courses)
        with progress(f"Joint posterior, pass {self.stats['passes']}", total) as advance:
            for number, (course, settings) in enumerate(self._courses):
                joint = self._engine.joint_filter(
                    replace(settings, tol=tol), table, course.readings, keep_order=number > 0
                )
                for reading in course.readings:
                    axes = update(joint, axes, reading)
                    for key, size in zip(("max_rank", "max_bytes"), joint.size, strict=True):
                        self.stats[key] = max(self.stats[key], size)
                    advance(1)
                table = joint.table()
        return _Result(self._problem, table, axes)


def _nodes(axes: Axes) -> dict[str, np.ndarray]:
    return {name: axis.values for name, axis in axes.items()}


def _prior_density(axis: Axis, u: np.ndarray) -> np.ndarray:
    return np.exp(axis.prior.coordinate_log_density(u))


def _tempered_prior(axis: Axis) -> np.ndarray:
    logs = axis.log_weights + axis.bias
    return np.maximum(logs - logs.max(), -30) / 2


def _reweigh(joint: JointFilter, axes: Axes, changes: Mapping[str, np.ndarray]) -> Axes:
    joint.transform({name: np.diag(np.exp(change)) for name, change in changes.items()}, _nodes(axes))
    return {name: replace(axis, bias=axis.bias + changes[name]) for name, axis in axes.items()}


def _steer(joint: JointFilter, axes: Axes, reading: Reading, targets: Mapping[str, np.ndarray]) -> Axes:
    """Keep the table's marginals near those of the final posterior: there its errors will count."""
    joint.update(reading)
    surveys = survey(joint.table(), axes)
    return _reweigh(joint, axes, {name: _towards(targets[name], found) for name, found in surveys.items()})


def _temper(joint: JointFilter, axes: Axes, reading: Reading) -> Axes:
    joint.update(reading)
    return _tempered(joint, axes)


def _tempered(joint: JointFilter, axes: Axes) -> Axes:
    """Keep the table's marginals flatter than the posterior so far, whose tails may yet matter."""
    surveys = survey(joint.table(), axes)
    return _reweigh(
        joint, axes, {name: _towards(found.log_density / 2, found) for name, found in surveys.items()}
    )


def _towards(target: np.ndarray, found: Survey) -> np.ndarray:
    """Half the way, because correlated parameters are all corrected at once."""
    return np.clip((target - found.own) / 2, -3, 3)


def _narrow(joint: JointFilter, axes: Axes, reading: Reading) -> Axes:
    """Update, and move the grid to the posterior. One too sharp for the grid is computed again."""
    for _ in range(_MOST_PASSES):
        earlier = survey(joint.table(), axes)
        joint.update(reading)
        surveys = survey(joint.table(), axes)
        wanted = {name: found.nodes_above(_KEPT_DENSITY / 10) for name, found in surveys.items()}
        resolved = all(found.is_resolved for found in surveys.values())
        if not resolved:
            joint.undo()
            surveys = earlier
        moved = {
            name: surveys[name].interpolation(u)
            for name, u in wanted.items()
            if u[1] - u[0] < _WORTH_NARROWING * axes[name].spacing
            or np.ptp(u) < _WORTH_NARROWING * np.ptp(axes[name].u)
        }
        axes = {**axes, **{name: axis for name, (_, axis) in moved.items()}}
        joint.transform({name: matrix for name, (matrix, _) in moved.items()}, _nodes(axes))
        if resolved:
            return _tempered(joint, axes)
        if not moved:
            break
    return _temper(joint, axes, reading)


def _interpolating_splines(found: Survey) -> tuple[BSplineBasis, np.ndarray]:
    """A finer basis than the grid, so that the prior enters with all its detail."""
    u = found.axis.u
    basis = BSplineBasis(u[0], u[-1], max(_RESULT_SPLINES, 3 * len(u)), degree=3)
    matrix, axis = found.interpolation(basis.nodes)
    return basis, basis.interpolate(np.exp(axis.log_weights)[:, None] * matrix)


def _difference(first: _Result, second: _Result, factor: float = 1.0) -> PosteriorError:
    try:
        (density, log_evidence), (other, other_log_evidence) = first.posterior, second.posterior
    except SolverError:  # a rough pass may not even have a positive total
        return PosteriorError(np.inf, np.inf, np.inf)
    (mean, covariance), (other_mean, other_covariance) = density.moments, other.moments
    std, other_std = np.sqrt(np.diag(covariance)), np.sqrt(np.diag(other_covariance))
    if not (std > 0).all():  # nor a variance, where negative noise in the tails cancels it
        return PosteriorError(np.inf, np.inf, np.inf)
    return PosteriorError(
        factor * float(np.max(np.abs(mean - other_mean) / std)),
        factor * float(np.max(np.abs(other_std / std - 1))),
        factor * abs(log_evidence - other_log_evidence),
    )
