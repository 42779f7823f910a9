"""Derived quantities, and what a summary or an export has to say about itself."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme


def fitted(priors, counts):
    """Two pure births, read once at time 1, so that Gamma priors are conjugate."""
    first, second = priors
    network = cme.ReactionNetwork(
        {"X": 0, "Y": 0},
        {first: 3.0, second: 3.0, "N": 10},
        [cme.Reaction("0 -> X", rate=first), cme.Reaction("0 -> Y", rate=second)],
    )
    estimator = cme.PosteriorEstimator(
        cme.TimeIntegrator(cme.StateSpace(network)),
        cme.ParameterSpace(priors),
        cme.ExactObservation(["X", "Y"]),
    )
    return estimator.fit(pd.DataFrame({"time": [1.0], "X": counts[0], "Y": counts[1]}))


@pytest.fixture(scope="module")
def posterior():
    return fitted({"beta": stats.gamma(4), "gamma": stats.gamma(6)}, (8, 9))


@pytest.mark.filterwarnings("error::cmeframework.CMEWarning")
def test_derived_quantities_follow_their_closed_forms(posterior):
    table = posterior.derived(0.9, R0="beta / gamma", total="N * (beta + gamma)", fixed="N / 3")
    assert list(table.columns) == list(posterior.summary(0.9).columns)
    for name, law in {"R0": stats.betaprime(12, 15), "total": stats.gamma(27, scale=5)}.items():
        exact = [law.mean(), law.std(), *law.ppf([0.5, 0.05, 0.95])]
        found = table.loc[name, ["mean", "std", "median", "5%", "95%"]].to_numpy(float)
        np.testing.assert_allclose(found, exact, atol=0.03 * law.std())
    assert table.loc["R0", "mode"] == pytest.approx(11 / 14, rel=0.01)
    assert table.loc["fixed", "mean"] == pytest.approx(10 / 3)
    assert not table["note"].any()


def test_a_derived_quantity_without_a_variance_is_marked(posterior):
    assert "long tail" in posterior.derived(x="1 / (beta - gamma)").loc["x", "note"]


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        ({}, "a name and a formula"),
        ({"R0": "beta / gama"}, "Did you mean 'gamma'"),
        ({"R0": "beta * time"}, "uses the time"),
        ({"R0": "beta /"}, "Cannot read the formula"),
        ({"R0": "log(beta - gamma)"}, "undefined or infinite on 7"),
    ],
)
def test_bad_formulas_are_named(posterior, formulas, message):
    with pytest.raises(cme.ModelError, match=message):
        posterior.derived(**formulas)


def test_a_mode_outside_its_interval_warns():
    posterior = fitted({"a": stats.gamma(0.8), "b": stats.gamma(3)}, (0, 4))
    with pytest.warns(cme.CMEWarning, match="mode of 'a' lies outside its 95% interval") as caught:
        posterior.summary()
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_names_that_arviz_keeps_for_itself_reach_it():
    pytest.importorskip("arviz")
    posterior = fitted({"chain": stats.gamma(3), "chain_": stats.gamma(9)}, (2, 5))
    with pytest.warns(cme.CMEWarning, match="'chain__'"):
        exported = posterior.to_arviz(200, seed=0).posterior
    assert float(exported["chain__"].mean()) == pytest.approx(2.5, rel=0.1)
    assert float(exported["chain_"].mean()) == pytest.approx(7, rel=0.1)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs scipy 1.16")
def test_the_kinds_of_scipys_newer_distributions_are_told_apart():
    with pytest.raises(cme.ModelError, match="continuous"):
        cme.ParameterSpace({"k": stats.Binomial(n=10, p=0.3)})
    space = cme.StateSpace(cme.ReactionNetwork({"X": 0}, {}, [cme.Reaction("X -> 0", rate=1)]))
    with pytest.raises(cme.ModelError, match="discrete"):
        cme.TimeIntegrator(space, initial={"X": stats.Uniform(a=0, b=10)})
    solution = cme.TimeIntegrator(space, initial={"X": stats.Binomial(n=10, p=0.3)}).solve([1.0])
    assert solution.mean()["X"].item() == pytest.approx(3 / np.e, rel=1e-4)
    paths = cme.simulate(space.network, [0.0], paths=400, initial={"X": stats.Binomial(n=10, p=0.3)}, seed=0)
    assert paths.mean()["X"].item() == pytest.approx(3, abs=0.3)
