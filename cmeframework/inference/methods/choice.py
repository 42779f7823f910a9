"""The methods by name, and the choice between them. A new method gets a line in `_MODULES`."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from cmeframework.engines.registry import carries_parameters
from cmeframework.errors import CMEWarning, ModelError, SolverError, suggestion
from cmeframework.inference.methods.interface import Fit, Problem
from cmeframework.tt.threads import one_blas_thread

# Each module has a function `fit_<name>`, and is imported on first use.
_MODULES = {name: f"{__package__}.{name}" for name in ("joint", "cross", "mcmc")}
METHOD_NAMES = tuple(_MODULES)

_MOST_PARAMETERS_FOR_CROSS = 14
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


def ranked(allowed: Sequence[str], problem: Problem, engine: str) -> list[str]:
    """The methods to try, the one expected to be cheapest first.

    On a list of states, a batch of likelihoods is cheap, and "cross" needs a few hundred. On tensor trains
    each likelihood is a pass of its own, while "joint" serves all parameter values in a few. "mcmc" needs
    tens of thousands, so it goes first only where there are too many parameters to interpolate.
    """
    order = ["cross", "mcmc"] if len(problem.space) <= _MOST_PARAMETERS_FOR_CROSS else ["mcmc"]
    if carries_parameters(engine) and problem.courses is not None:
        order.insert(0, "joint")
    return [name for name in order if name in allowed] or list(allowed[:1])


@one_blas_thread
def first_good_fit(
    methods: Sequence[str], problem: Problem, seed: int, options: Mapping[str, Any]
) -> tuple[str, Fit]:
    """Run the methods in turn until one does well. Returns the best, with the others' fate in its stats."""
    fits: dict[str, Fit] = {}
    outcomes: dict[str, str] = {}
    for name in methods:
        try:
            fits[name] = fit = _function(name)(problem, np.random.default_rng(seed), **options)
        except (ModelError, SolverError) as error:
            if name == methods[-1] and not fits:
                raise
            outcomes[name] = str(error)
            continue
        outcomes[name] = f"errors: {fit.error}"
        if fit.error.bulk_excess <= _POOR:
            break
    best = min(fits, key=lambda name: fits[name].error.excess)
    del outcomes[best]
    return best, replace(fits[best], stats={**fits[best].stats, "abandoned": outcomes})


def _function(name: str) -> Callable[..., Fit]:
    return getattr(import_module(_MODULES[name]), f"fit_{name}")


def _options(name: str) -> set[str]:
    arguments = inspect.signature(_function(name)).parameters.values()
    return {argument.name for argument in arguments if argument.kind is argument.KEYWORD_ONLY}
