"""What stands between a method's answer and the user.

A method's error estimate rests on the likelihoods that it was told, and on the region that it looked at.
So a new set-up, which shares no list of states with the fit, computes the likelihood again at the centre,
at the edges and beyond them. The values that the fit used must agree with it, and wherever the posterior is
still high, the result must have weight. Points that the solver could not afford must lie where it is low.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import chdtri

from cmeframework.errors import CMEWarning, SolverError
from cmeframework.inference.methods.free_variables import FreeVariables
from cmeframework.inference.methods.interface import ACCURACY, Fit, LogFunction, PosteriorProblem
from cmeframework.inference.methods.record import Record

_EDGE_MASS = 0.003  # the mean of this outermost share of a normal law is 3 standard deviations out
_BEYOND = 0.35  # of the way from the centre to an edge, which makes 4 standard deviations
_EDGE_DEPTH = 5.0  # of the points whose values are compared; engines are accurate to twice this depth
_RIPPLE = 0.25  # in the logarithm of a density from splines, which is less accurate than its moments
# A place matters if its density times z² / 2 is within this of the top's, in the logarithm. Over a width
# like the peak's, it then moves the standard deviation by about twice the accuracy aimed at.
_MATTERS = 3.0
# Beyond a point at depth d, a normal law has about a tenth of exp(-d). The neck of a funnel has less.
_LEAST_TAIL = 0.003


@dataclass(frozen=True)
class Objection:
    """Why a fit cannot be trusted, and a point from which to start again.

    It is `about_values` if the likelihoods that the fit used are wrong.
    """

    message: str
    start: np.ndarray
    about_values: bool


def last_check(
    problem: PosteriorProblem, fit: Fit, record: Record, looks_beyond: bool = True
) -> Objection | None:
    """The objection to a fit, if there is one."""
    if problem.fresh_log_likelihood is None:
        return None
    variables, sample = FreeVariables(problem.space), fit.density.weighted_sample
    points, used = _used_values(problem, fit, record)
    probes = np.vstack([points, _beyond_edges(variables, fit, points[0])]) if looks_beyond else points
    weights = _log_weights(variables, probes)
    probes, weights = probes[weights > -np.inf], weights[weights > -np.inf]
    try:
        fresh = quietly(problem.fresh_log_likelihood)(probes)
    except SolverError as error:
        return Objection(f"The result could not be checked by a new set-up. {error}", points[0], False)
    heights = fresh + weights
    best = probes[np.fmax(heights, -np.inf).argmax()]

    depths = heights[0] - np.fmax(heights[: len(used)], used + weights[: len(used)])
    allowed = (ACCURACY.log_evidence if len(record.values) else _RIPPLE) * np.exp(depths.clip(0, 50) / 2)
    if (wrong := np.abs(fresh[: len(used)] - used) > allowed).any():
        k = wrong.argmax()
        message = (
            f"At {_named(problem, probes[k])} the fit took the log-likelihood to be {used[k]:.8g}, but a new "
            f"set-up gives {fresh[k]:.8g}. The posterior may be wrong. Lower tol, or try another method."
        )
        return Objection(message, best, about_values=len(record.values) > 0)

    if not looks_beyond:
        return None
    if problem.landscape:
        found = [peak.maximum for peak in problem.landscape.peaks + problem.landscape.outposts]
        probes = np.vstack([probes, variables.inverse(np.array([each.point for each in found]))])
        heights = np.append(heights, [each.height for each in found])
    shares = np.exp(np.minimum(heights - np.nanmax(heights, initial=-np.inf), 0))
    # Nothing lies beyond a probe on the edge of a gap in the prior, so the tail is taken from just before it.
    gapped = np.array([bool(prior.gaps) for prior in problem.space.priors])
    inner = probes + gapped * (sample.mean - probes) / 10
    for k in np.flatnonzero(shares * _emphasis(fit, probes) > np.exp(-_MATTERS)):
        tail = min(
            (sample.weights @ side(sample.points, inner[k])).min()
            for side in (np.less_equal, np.greater_equal)
        )
        # Equally weighted draws cannot show a tail that is lighter than one of them.
        if tail < _LEAST_TAIL * shares[k] and shares[k] / 30 > sample.weights.min():
            message = (
                f"The posterior still has weight at {_named(problem, probes[k])}, which the result leaves "
                "out. Its standard deviations may be too small. Narrow the prior, or try another method."
            )
            return Objection(message, probes[k], about_values=False)
    return None


def quietly(log_likelihood: LogFunction) -> LogFunction:
    """Without its warnings: those about the data have been given, and NaN is judged by its weight."""

    def quiet(points: np.ndarray) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CMEWarning)
            return log_likelihood(points)

    return quiet


def unaffordable_weight(problem: PosteriorProblem, record: Record) -> tuple[str, ...]:
    """A doubt, if the known point nearest to one that the solver could not afford has weight."""
    points, values = record.points, record.values
    if not (unknown := np.isnan(values)).any():
        return ()
    variables = FreeVariables(problem.space)
    weights = _log_weights(variables, points)
    free, heights = variables(points), (values + weights)[~unknown]
    # All but a thousandth of a normal law lies within this depth.
    depth = chdtri(len(problem.space), 1e-3) / 2
    scale = free[~unknown][heights > heights.max() - depth].std(axis=0) + 1e-12
    nearest = KDTree(free[~unknown] / scale).query(free[unknown] / scale)[1]
    guesses = np.minimum(heights[nearest], values[~unknown][nearest] + weights[unknown])
    if not guesses.max() > heights.max() - depth:
        return ()
    return (
        "The solver could not afford the likelihood at "
        f"{_named(problem, points[unknown][guesses.argmax()])}, where the posterior may have weight. The "
        "result leaves such points out. Bound the prior, or give the integrator more memory.",
    )


def mass_at_poles(problem: PosteriorProblem, fit: Fit) -> tuple[str, ...]:
    """A doubt for each posterior that reaches as near to zero as doubles go, where its prior has mass."""
    return tuple(
        f"The prior of {prior.name!r} has {100 * lost:.2g}% of its mass below {prior.interior[0]:g}, which "
        "the data do not rule out and the result leaves out. Use method='cubature', or give a lower bound."
        for k, prior in enumerate(problem.space.priors)
        if prior.lower == 0
        and (lost := float(prior.cdf(prior.interior[0]))) > ACCURACY.log_evidence / 4
        and fit.density.quantiles(k, np.array([0.01]))[0] < np.sqrt(prior.interior[0])
    )


def _used_values(problem: PosteriorProblem, fit: Fit, record: Record) -> tuple[np.ndarray, np.ndarray]:
    """The centre and points near the edges, with the log-likelihoods that the fit holds for them."""
    variables = FreeVariables(problem.space)
    if not len(record.values):  # the method has solved the equation itself
        points = fit.density.weighted_sample.thinned(256)
        logs = fit.density.log_values(points)
        top = [(logs + variables.log_volume(points)).argmax()]
        return points[top], logs[top] + fit.log_evidence - problem.space.log_prior(points[top])
    points, values = record.points, record.values
    heights = np.fmax(values + _log_weights(variables, points), -np.inf)
    high = np.flatnonzero(heights > heights.max() - _EDGE_DEPTH)
    edges = np.union1d(high[points[high].argmin(axis=0)], high[points[high].argmax(axis=0)])
    rows = [heights.argmax(), *edges]
    return points[rows], values[rows]


def _beyond_edges(variables: FreeVariables, fit: Fit, centre: np.ndarray) -> np.ndarray:
    sample, edges = fit.density.weighted_sample, []
    for k, values in enumerate(sample.points.T):
        lower, upper = sample.quantiles(k, np.array([_EDGE_MASS, 1 - _EDGE_MASS]))
        for outer in (values <= lower, values >= upper):
            edges.append(np.average(variables(sample.points[outer]), 0, sample.weights[outer] + 1e-300))
    steps = _BEYOND * (edges - variables(centre))
    return variables.inverse(edges + steps / np.abs(steps).max(axis=1, keepdims=True).clip(min=1))


def _log_weights(variables: FreeVariables, points: np.ndarray) -> np.ndarray:
    return variables.space.log_prior(points) + variables.log_volume(points)


def _emphasis(fit: Fit, points: np.ndarray) -> np.ndarray:
    mean, covariance = fit.density.moments
    scores = np.abs(points - mean) / np.sqrt(covariance.diagonal() + 1e-300)
    return np.maximum(scores.max(axis=1).clip(max=1e100) ** 2 / 2, 1)


def _named(problem: PosteriorProblem, point: np.ndarray) -> str:
    return ", ".join(f"{name} = {value:.4g}" for name, value in zip(problem.space.names, point, strict=True))
