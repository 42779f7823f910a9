"""Short ways to write networks, engines and readings."""

import numpy as np
from scipy import stats

import cmeframework as cme
from cmeframework.engines.protocol import Factor, Reading, Settings
from cmeframework.engines.sparse import SparseEngine


def mass_action(species, rates, parameters=None, **options):
    reactions = [cme.Reaction(equation, rate=rate) for equation, rate in rates.items()]
    return cme.ReactionNetwork(species, parameters or {}, reactions, **options)


def settings(network, sizes=None, boundary="absorbing", **options):
    return Settings(cme.StateSpace(network, sizes, boundary=boundary), **options)


def engine(network, *box, **options):
    return SparseEngine(settings(network, *box, **options))


def solved(network, time, **options):
    solver = engine(network, **options)
    return solver.forward(solver.start(), time)


def exact(time, name, count):
    return Reading(time, (Factor((name,), (), lambda x: np.where(x[name] == count, 0.0, -np.inf)),))


def noisy(time, name, value, sigma=1.0):
    """`sigma` is a number or the name of a parameter."""
    inferred = (sigma,) if isinstance(sigma, str) else ()
    factor = Factor((name,), inferred, lambda x: stats.norm.logpdf(value, x[name], x.get(sigma, sigma)))
    return Reading(time, (factor,))


def poisson_distance(distribution, means):
    """The sum of absolute differences from independent Poisson counts."""
    expected = stats.poisson.pmf(distribution.states, means).prod(axis=1)
    return np.abs(distribution.probabilities - expected).sum() + 1 - expected.sum()
