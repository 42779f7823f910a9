import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cmeframework import ModelError, ParameterSpace

PRIORS = {
    "gamma": (stats.gamma(2.5, scale=0.04), (0, 0.2)),
    "pole at zero": (stats.gamma(0.3), None),
    "vague": (stats.lognorm(100), (0.001, 0.1)),
    "far tail": (stats.norm(), (10, None)),
    "both signs": (stats.t(5), None),
    "uniform": (stats.uniform(1, 3), None),
    "arcsine": (stats.beta(0.5, 0.5), None),
    "random variable": (stats.Normal(mu=2, sigma=1), (0, 3)),
    "histogram": (stats.rv_histogram(([1, 3, 2], [0, 1, 2, 3]), density=True), None),
}


@pytest.fixture(params=PRIORS)
def space(request):
    prior, bounds = PRIORS[request.param]
    return ParameterSpace({"k": prior}, bounds and {"k": bounds})


def test_cut_prior_has_unit_mass_and_matching_quantiles_in_its_coordinate(space):
    prior = space["k"]
    edges = np.linspace(*prior.central_range(1e-7), 40_001)
    below = np.cumsum(np.exp(prior.coordinate_log_density((edges[1:] + edges[:-1]) / 2)) * np.diff(edges))
    assert below[-1] == pytest.approx(1, abs=1e-4)
    quantiles = prior.quantile([0.1, 0.7])
    assert np.interp(prior.coordinate(quantiles), edges[1:], below) == pytest.approx([0.1, 0.7], abs=1e-4)
    assert prior.cdf(quantiles) == pytest.approx([0.1, 0.7])


def test_survives_json(space):
    again = ParameterSpace.from_dict(json.loads(json.dumps(space.to_dict())))
    points = space.quantiles(np.array([[0.1], [0.4], [0.9]]))
    np.testing.assert_allclose(again.log_prior(points), space.log_prior(points), atol=0.02)
    assert again["k"].coordinate == space["k"].coordinate


def test_cut_log_normal_of_huge_width_is_log_uniform():
    space = ParameterSpace({"k": stats.lognorm(100)}, {"k": (0.1, 10)})
    assert space.log_prior({"k": 2.0}) == pytest.approx(stats.loguniform(0.1, 10).logpdf(2), abs=1e-3)
    assert space.log_prior({"k": 11.0}) == -np.inf
    assert stats.kstest(space.sample(2000, seed=1)[:, 0], stats.loguniform(0.1, 10).cdf).pvalue > 0.01


def test_values_come_by_name_or_by_position():
    space = ParameterSpace({"a": stats.expon(), "b": stats.expon(scale=2)})
    for values in ({"b": 4, "a": 1}, pd.Series({"b": 4, "a": 1}), [1, 4], pd.DataFrame({"b": [4], "a": [1]})):
        assert space.log_prior(values) == pytest.approx(-3 - np.log(2))
    with pytest.raises(ModelError, match="for each of a, b"):
        space.log_prior({"a": 1})
    with pytest.raises(ModelError, match="'c' has no prior"):
        space.log_prior({"a": 1, "b": 1, "c": 1})


@pytest.mark.parametrize(
    ("priors", "bounds", "message"),
    [
        ({}, None, "at least one"),
        ({"k": 3.0}, None, "'k' must be a continuous scipy distribution"),
        ({"k": stats.poisson(3)}, None, "'k' must be a continuous"),
        ({"k": stats.gamma}, None, "'k' needs one number for each"),
        ({"k": stats.gamma([1, 2])}, None, "'k' needs one number for each"),
        ({"k": stats.gamma(-1)}, None, "'k' has invalid parameters"),
        ({"k": stats.expon()}, {"k": (2, 1)}, "lower < upper"),
        ({"k": stats.expon()}, {"k": 2}, "lower < upper"),
        ({"k": stats.expon()}, {"k": (-2, -1)}, "no probability between its bounds"),
        ({"rate": stats.expon()}, {"rat": (0, 1)}, "Did you mean 'rate'"),
    ],
)
def test_bad_input_is_named(priors, bounds, message):
    with pytest.raises(ModelError, match=message):
        ParameterSpace(priors, bounds)
