"""Counters in the model and the simulator, and initial counts that follow parameters."""

import json

import numpy as np
import pytest
from scipy import stats

import cmeframework as cme
from cmeframework.model.counters import at_fewer_times


def outbreak(**options):
    return cme.ReactionNetwork(
        {"S": "round(eta * N)", "I": 3, "R": 0},
        {"beta": 2.0, "gamma": 0.5, "eta": 0.333, "N": 100},
        [
            cme.Reaction("S + I -> 2 I", rate="beta / N", name="infection"),
            cme.Reaction("I -> R", rate="gamma", name="removal"),
        ],
        **options,
    )


def test_a_counter_is_a_last_species_that_its_reactions_make():
    network = outbreak(counters={"cases": "removal"}).with_counters(both=["S+I -> 2 I", "removal"])
    assert network.initial_counts == {"S": 33, "I": 3, "R": 0, "cases": 0, "both": 0}
    assert network.changes.tolist() == [[-1, 1, 0, 0, 1], [0, -1, 1, 1, 1]]
    assert network.conserved_sums.tolist() == [[1, 1, 1, 0, 0]]  # R - cases does not survive a restart
    assert network.restart(1.0).apply(np.array([[1, 2, 3, 4, 5]])).tolist() == [[1, 2, 3, 0, 0]]
    assert network.without_counters() == outbreak() != network


def test_counters_are_stored_and_other_networks_keep_their_format():
    network = outbreak(counters={"cases": "removal"}, observables={"twice": "2 * cases"})
    assert cme.ReactionNetwork.from_dict(json.loads(json.dumps(network.to_dict()))) == network
    assert {"version", "counters"}.isdisjoint(outbreak().to_dict())
    with pytest.raises(cme.ModelError, match="newer"):
        cme.ReactionNetwork.from_dict({**network.to_dict(), "version": 99})
    with pytest.warns(cme.CMEWarning, match="cases is left out"):
        text = network.to_sbml()
    imported = cme.ReactionNetwork.from_sbml(text).with_counters(cases="removal")
    assert imported.with_observables(twice="2 * cases") == network


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: outbreak(counters={"cases": "removl"}), "no reaction.*removal"),
        (lambda: outbreak(counters={"cases": []}), "needs a reaction's name"),
        (lambda: outbreak().with_counters(R="removal"), "already names a species"),
        (lambda: outbreak(counters={"c": "removal"}).with_initial_counts(c=1), "starts at 0"),
        (lambda: outbreak(counters={"c": "removal"}).stopped_at("c > 3"), "reads the counter 'c'"),
        (lambda: outbreak(counters={"c": "removal"}, events=[cme.Event("c > 3", {"I": 0})]), "reads the"),
        (lambda: outbreak(counters={"c": "removal"}, events=[cme.Event("time > 3", {"c": 0})]), "cannot"),
        (lambda: cme.simulate(outbreak(counters={"c": "removal"}), [1], initial={"c": 2}), "starts at 0"),
        (lambda: outbreak().with_initial_counts(S="eta * N"), r"round\(\)"),
    ],
)
def test_misuse_is_named(build, message):
    with pytest.raises(cme.ModelError, match=message):
        build()


def test_simulated_counters_count_from_the_time_before():
    frame = cme.simulate(outbreak(counters={"cases": "removal"}), [4, 1, 2, 2], paths=50, seed=1)
    removed, cases = (frame[name].to_numpy().reshape(50, 4) for name in ("R", "cases"))
    assert np.array_equal(cases, removed - np.c_[removed[:, 2], np.zeros(50), removed[:, 1], removed[:, 1]])
    assert cases.any(axis=0).all()


def test_a_stationary_start_leaves_the_counters_at_zero():
    reactions = [cme.Reaction("0 -> X", rate=8), cme.Reaction("X -> 0", rate=2, name="decay")]
    network = cme.ReactionNetwork({"X": 0}, {}, reactions, counters={"gone": "decay"})
    frame = cme.simulate(network, [0, 1], paths=2000, seed=1, initial="stationary")
    assert frame.groupby("time")["gone"].mean().tolist() == pytest.approx([0, 8], abs=0.25)


def test_leaving_out_rows_adds_their_firings_to_the_next():
    path = np.array([[9, 1], [8, 2], [7, 4], [6, 8]])
    assert at_fewer_times(path, np.array([3, 1, 1]), 1).tolist() == [[6, 12], [8, 3], [8, 3]]


def test_initial_counts_follow_the_parameters():
    network = outbreak()
    assert network.with_parameters(eta=0.126).initial_counts["S"] == 13
    assert network.initial_counts_at({"eta": np.array([0.1, 0.5])}).tolist() == [[10, 3, 0], [50, 3, 0]]


def test_negative_binomial_readings():
    noise = cme.NegativeBinomialObservation({"cases": "rho"}, size={"cases": "k"})
    counts = np.arange(1, 40)
    found = noise.log_likelihood({"cases": 7}, {"cases": counts}, {"rho": 0.5, "k": 3.5})
    assert found == pytest.approx(stats.nbinom.logpmf(7, 3.5, 3.5 / (3.5 + 0.5 * counts)))
    found = noise.log_likelihood({"cases": 7}, {"cases": counts}, {"rho": 0.5, "k": 1e14})
    assert found == pytest.approx(stats.poisson.logpmf(7, 0.5 * counts), abs=1e-9)
    at_zero = noise.log_likelihood({"cases": np.array([0, 1])}, {"cases": 0}, {"rho": 0.5, "k": 2})
    assert at_zero == pytest.approx([0, -np.inf])
    drawn = noise.sample({"cases": np.full(40_000, 20)}, {"rho": 0.5, "k": 4}, np.random.default_rng(1))
    assert (drawn["cases"].mean(), drawn["cases"].var()) == pytest.approx((10, 35), rel=0.04)
    with pytest.raises(cme.ModelError, match="a size for each"):
        cme.NegativeBinomialObservation({"cases": 1}, size={"deaths": 2})
