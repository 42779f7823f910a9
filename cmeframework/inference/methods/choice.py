"""The methods by name, and the choice between them. A new method gets a line in `_MODULES`."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from cmeframework.arguments import checked_count
from cmeframework.engines.registry import carries_parameters
from cmeframework.errors import CMEWarning, ModelError, SolverError, suggestion
from cmeframework.inference.methods.cubature import MOST_EVALUATIONS, usual_evaluations
from cmeframework.inference.methods.interface import Fit, PosteriorProblem
from cmeframework.inference.methods.last_check import last_check, mass_at_poles, quietly, unaffordable_weight
from cmeframework.inference.methods.noisy_cubature import fit_noisy_cubature
from cmeframework.inference.methods.peaks import explore
from cmeframework.inference.methods.record import Record
from cmeframework.inference.methods.slices import fit_slices, suits_slices
from cmeframework.tt.threads import one_blas_thread

# Each module has a function `fit_<name>`, and is imported on first use.
_MODULES = {name: f"{__package__}.{name}" for name in ("joint", "cross", "cubature", "mcmc", "hmc")}
METHOD_NAMES = tuple(_MODULES)

_SEARCHING = ("cross", "cubature", "mcmc", "hmc")  # they begin with the search for peaks, and share it

# A Gaussian process needs 2 d² points for its quadratic alone, and at 14 the default budget no longer covers
# it and three rounds. Quasi-random points lose their lead over chains from about five dimensions on.
_MOST_PARAMETERS_FOR_CROSS, _MOST_PARAMETERS_FOR_CUBATURE = 14, 4
_LEAST_PARAMETERS_FOR_HMC = 10  # a surrogate then needs thousands of points, and minutes for its algebra
# Of a whole cubature, in multiply-adds. The first is about the second that "cross" spends on its surrogates
# and trains. Up to the second, a cubature is worth its wait wherever "cross" misses the aim at all.
_LITTLE_WORK, _AFFORDABLE_WORK = 1e9, 5e10
_MOST_PARAMETERS_TO_SLICE_FIRST = 3  # with four, slices take several times as long as a mixture that succeeds
_SKEWING_WIDTH = 0.35  # of a logarithm: what lies beyond three deviations then holds 7% of the variance
_POOR = 2.0  # "auto" tries the next method after errors of this many times the accuracy aimed at


def methods_taking(method: str, options: Mapping[str, Any]) -> tuple[str, ...]:
    """The methods that `method` may stand for, among those that have all these options."""
    asked = METHOD_NAMES if method == "auto" else (method,)
    if not options:
        return asked
    if taking := tuple(name for name in asked if set(options) <= _options(name)):
        return taking
    known = set().union(*map(_options, asked))
    if unknown := sorted(set(options) - known):
        raise ModelError(
            f"Method {method!r} has no option `{unknown[0]}`. {suggestion(unknown[0], sorted(known))}"
        )
    raise ModelError(f"No one method has all the options {', '.join(options)}. Name the method to use.")


def working_in_batches(allowed: Sequence[str], needs: Sequence[str]) -> Sequence[str]:
    """The methods that can use the aids in `needs`, which act on batches of likelihoods."""
    if not needs:
        return allowed
    if able := [name for name in allowed if name != "joint"]:
        return able
    warnings.warn(
        f"Method 'joint' runs in one process and cannot resume, so it ignores the {' and the '.join(needs)}. "
        "Use method='cross' or 'mcmc' for that.",
        CMEWarning,
        stacklevel=4,
    )
    return allowed


def ranked(allowed: Sequence[str], problem: PosteriorProblem, engine: str) -> list[str]:
    """The methods to try, the one expected to be cheapest first.

    On a list of states, a batch of likelihoods is cheap, and "cross" needs a few hundred. On tensor trains
    each likelihood is a pass of its own, while "joint" serves all parameter values in a few. "mcmc" needs
    tens of thousands. "hmc" takes its place, and goes first where there are too many parameters to
    interpolate. "cubature" needs thousands, and overtakes "cross" once the search has shown them to be cheap.
    """
    order = ["cross", "mcmc"] if len(problem.space) <= _MOST_PARAMETERS_FOR_CROSS else ["mcmc"]
    if len(problem.space) >= _LEAST_PARAMETERS_FOR_HMC:
        order = ["hmc", *order[:-1]]
    if len(problem.space) <= _MOST_PARAMETERS_FOR_CUBATURE:
        order.insert(1, "cubature")
    if carries_parameters(engine) and problem.courses is not None and not problem.space.joints:
        order.insert(0, "joint")
    return [name for name in order if name in allowed] or list(allowed[:1])


@one_blas_thread
def first_good_fit(
    methods: Sequence[str], problem: PosteriorProblem, seed: int, options: Mapping[str, Any]
) -> tuple[str, Fit]:
    """Run the methods in turn until one does well. Returns the best, with the others' fate in its stats."""
    is_few = len(problem.space) <= _MOST_PARAMETERS_TO_SLICE_FIRST
    if is_few and "cubature" in methods[:2] and (sliced := _sliced_fit(problem, seed, options)):
        return "cubature", sliced
    fits: dict[str, Fit] = {}
    ranks: dict[str, tuple[bool, float]] = {}
    outcomes: dict[str, str] = {}
    waiting, searched = list(methods), Record(problem.log_likelihood, len(problem.space))
    while waiting:
        try:
            if waiting[0] in _SEARCHING and problem.landscape is None:
                problem = _explored(problem, searched, seed)
            if {"cross", "cubature"} == set(waiting[:2]) and _prefers_cubature(problem):
                waiting[:2] = "cubature", "cross"
            fit, has_passed = _checked_fit(waiting[0], problem, searched, seed, options)
        except (ModelError, SolverError) as error:
            outcomes[waiting.pop(0)] = str(error)
            if not fits and (
                not waiting or (waiting[0] in _SEARCHING and _has_failed_search(outcomes, problem))
            ):
                raise
            continue
        name = waiting.pop(0)
        if (
            name == "cubature"
            and not is_few
            and fit.error.excess > 1
            and (sliced := _sliced_fit(problem, seed, options))
        ):
            return name, sliced
        fits[name], ranks[name] = fit, (not has_passed, fit.error.excess)
        outcomes[name] = f"errors: {fit.error}" if has_passed else fit.doubts[-1]
        can_mend = "cubature" in waiting and _cubature_work(problem) < _AFFORDABLE_WORK
        if has_passed and (
            fit.error.excess <= 1 if can_mend else replace(fit.error, std=0.0).excess_over(fit.aim) <= _POOR
        ):
            break
        if not has_passed and fit.error.bulk_excess <= _POOR and waiting[:1] == ["mcmc"]:
            break  # chains would rest on the same likelihoods, and see less of a tail
    best = min(fits, key=ranks.__getitem__)
    del outcomes[best]
    return best, replace(fits[best], stats={**fits[best].stats, "abandoned": outcomes})


@one_blas_thread
def noisy_fit(problem: PosteriorProblem, seed: int, options: Mapping[str, Any]) -> tuple[str, Fit]:
    """The one method for random estimates. They share no set-up, which a last check would have to renew."""
    record = Record(problem.log_likelihood, len(problem.space))
    own = {name: value for name, value in options.items() if name == "max_evaluations"}
    fit = fit_noisy_cubature(replace(problem, log_likelihood=record), np.random.default_rng(seed), **own)
    return "cubature", replace(fit, doubts=fit.doubts + unaffordable_weight(problem, record))


def _sliced_fit(problem: PosteriorProblem, seed: int, options: Mapping[str, Any]) -> Fit | None:
    """The cubature that needs no search, if it suits the problem and leaves no doubt."""
    if not suits_slices(problem):
        return None
    record = Record(problem.log_likelihood, len(problem.space))
    budget = checked_count(
        "max_evaluations",
        options.get("max_evaluations", max(MOST_EVALUATIONS, 10 ** (len(problem.space) + 2))),
    )
    try:
        fit = fit_slices(replace(problem, log_likelihood=record), np.random.default_rng(seed), budget)
    except (ModelError, SolverError):  # the prior reaches values at which the model breaks down
        return None
    if fit is None or unaffordable_weight(problem, record):
        return None
    # The tree has looked all over the prior, and knows the tails better than the check's rule of thumb.
    if last_check(problem, fit, record, looks_beyond=False):
        return None
    return replace(fit, stats={**fit.stats, "abandoned": {}})


def _has_failed_search(outcomes: Mapping[str, str], problem: PosteriorProblem) -> bool:
    return problem.landscape is None and any(name in _SEARCHING for name in outcomes)


def _explored(problem: PosteriorProblem, record: Record, seed: int) -> PosteriorProblem:
    # A stream of its own, so that a method's points owe nothing to the scouts'.
    landscape = explore(replace(problem, log_likelihood=record), np.random.default_rng([seed, 1]))
    return replace(problem, landscape=landscape)


def _prefers_cubature(problem: PosteriorProblem) -> bool:
    """A surrogate follows a long tail poorly, and a train needs high ranks for the cliffs of a gap."""
    assert problem.landscape is not None
    if any(prior.gaps for prior in problem.space.priors):
        return _cubature_work(problem) < _AFFORDABLE_WORK
    is_skewed = np.abs(problem.landscape.peaks[0].axes).max() > _SKEWING_WIDTH
    return _cubature_work(problem) < _LITTLE_WORK * (10 if problem.landscape.outposts or is_skewed else 1)


def _cubature_work(problem: PosteriorProblem) -> float:
    return (problem.landscape.work if problem.landscape else np.nan) * usual_evaluations(len(problem.space))


def _checked_fit(
    name: str, problem: PosteriorProblem, searched: Record, seed: int, options: Mapping[str, Any]
) -> tuple[Fit, bool]:
    """A method's fit, and whether it has passed the last check. Wrong likelihoods get it a second run."""
    record = searched.copy()
    for is_second_run in (False, True):
        fit = _function(name)(replace(problem, log_likelihood=record), np.random.default_rng(seed), **options)
        objection = last_check(problem, fit, record)
        if is_second_run or not (objection and objection.about_values and problem.fresh_log_likelihood):
            break
        record = Record(quietly(problem.fresh_log_likelihood), len(problem.space))
        problem = replace(problem, start=objection.start, landscape=None, work=lambda: np.nan)
        problem = _explored(problem, record, seed) if name in _SEARCHING else problem
    doubts = fit.doubts + unaffordable_weight(problem, record)
    doubts += () if name == "cubature" else mass_at_poles(problem, fit)
    stats = {**fit.stats, "redone": True} if is_second_run else fit.stats
    return replace(
        fit, stats=stats, doubts=doubts + ((objection.message,) if objection else ())
    ), not objection


def _function(name: str) -> Callable[..., Fit]:
    return getattr(import_module(_MODULES[name]), f"fit_{name}")


def _options(name: str) -> set[str]:
    arguments = inspect.signature(_function(name)).parameters.values()
    return {argument.name for argument in arguments if argument.kind is argument.KEYWORD_ONLY}
