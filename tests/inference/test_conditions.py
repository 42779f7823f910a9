"""Experiments' own unknowns, stationary starts under other values, settings in columns, reduced networks."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cmeframework as cme

EXACT = cme.ExactObservation(["X"])


def births(**options):
    reactions = [cme.Reaction("0 -> X", rate="k"), cme.Reaction("X -> 0", rate="g")]
    return cme.ReactionNetwork({"X": 0}, {"k": 4.0, "g": 1.0, "spare": 7.0}, reactions, **options)


def estimator(network, names, noise=EXACT, **options):
    priors = cme.ParameterSpace({name: stats.loguniform(0.1, 100) for name in names})
    return cme.PosteriorEstimator(cme.TimeIntegrator(cme.StateSpace(network), **options), priors, noise)


def cells(counts, time=1.0, **columns):
    return cme.Snapshots(pd.DataFrame({"time": time, "X": counts, **columns}))


def poisson(counts, mean):
    return stats.poisson.logpmf(counts, mean).sum()


GROWN = 1 - np.exp(-1)


def test_experiments_take_other_parameters_values():
    course = pd.DataFrame({"time": [1.0], "X": [9]})
    data = [
        cme.Experiment(cells([1, 2, 0]), parameters={"k": "k_low"}),
        cme.Experiment(course, parameters={"k": "k_high"}),
        cme.Experiment(cells([4, 5]), parameters={"k": "spare"}),
        cells([3]),
    ]
    found = estimator(births(), ["k_low", "k_high", "k"]).log_likelihood(data, [[2, 12, 5], [1, 20, 3]])
    expected = [
        poisson([1, 2, 0], low * GROWN)
        + poisson(9, high * GROWN)
        + poisson([4, 5], 7 * GROWN)
        + poisson(3, k * GROWN)
        for low, high, k in [[2, 12, 5], [1, 20, 3]]
    ]
    assert found == pytest.approx(expected, abs=1e-4)


def test_a_fit_its_checks_and_its_hidden_counts_follow_the_names():
    low, high = (pd.DataFrame({"time": [30.0, 60, 90], "X": x}) for x in ([1, 3, 2], [18, 25, 20]))
    data = [cme.Experiment(low, parameters={"k": "low"}), cme.Experiment(high, parameters={"k": "high"})]
    fitter = estimator(births(), ["low", "high"])
    posterior = fitter.fit(data)
    assert posterior.summary()["mean"].tolist() == pytest.approx([2, 21], rel=0.02)  # gamma laws
    checks = fitter.predictive(posterior, data, draws=40)
    assert [check.replicates["X"].mean() for check in checks] == pytest.approx([2, 21], rel=0.25)
    hidden = fitter.hidden_states(posterior, data, [15.0], points=8).mean()["X"]
    assert hidden.tolist() == pytest.approx([2, 21], rel=0.1)


def test_noise_takes_another_parameters_value():
    data = [cme.Experiment(cells([1, 2]), parameters={"s": "s_low"}), cells([3])]
    fitter = estimator(births(), ["s", "s_low"], cme.BinomialObservation({"X": "s"}))
    expected = poisson([1, 2], 0.25 * 4 * GROWN) + poisson(3, 0.5 * 4 * GROWN)
    assert fitter.log_likelihood(data, [0.5, 0.25]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    ("parameters", "names", "message"),
    [
        ({"k": "k_lwo"}, ["g"], "'k_lwo', which has none"),
        ({"k": "k_low"}, ["k_low", "k_hihg"], "no parameter 'k_hihg'"),
        ({"k": "g", "g": "k"}, ["spare"], "each other's values"),
        ({"k": "2 * g"}, ["g"], "numbers, or to other"),
        ({"k": "X"}, ["g"], "the species 'X'"),
    ],
)
def test_names_without_values_are_refused(parameters, names, message):
    with pytest.raises(cme.ModelError, match=message):
        estimator(births(), names).log_likelihood(
            cme.Experiment(cells([1]), parameters=parameters), [1] * len(names)
        )


@pytest.mark.parametrize("engine", ["sparse", "tt"])
def test_a_stationary_start_under_other_values(engine):
    start = cme.Stationary(parameters={"k": "spare", "g": 0.5})
    integrator = cme.TimeIntegrator(cme.StateSpace(births()), initial=start, engine=engine)
    solution = integrator.solve([0, 1])
    assert solution.mean()["X"].tolist() == pytest.approx([14, 4 + 10 / np.e], rel=1e-4)
    assert integrator.with_initial("stationary").solve([0]).mean()["X"].item() == pytest.approx(4, rel=1e-4)
    stored = json.loads(json.dumps(solution.network.to_dict()))
    assert cme.ReactionNetwork.from_dict(stored) == solution.network


def test_the_values_before_the_start_can_be_inferred_and_simulated():
    start = cme.Stationary(parameters={"k": "before"})
    course = pd.DataFrame({"time": [1.0], "X": [6]})
    data = cme.Experiment([cells([9, 12], 0.0), cells([7, 5]), course], initial=start)
    found = estimator(births(), ["before", "k"]).log_likelihood(data, [[10, 3], [15, 1]])
    expected = [poisson([9, 12], a) + poisson([7, 5, 6], b + (a - b) / np.e) for a, b in [[10, 3], [15, 1]]]
    assert found == pytest.approx(expected, abs=1e-4)
    paths = cme.simulate(births(), [0, 1], paths=4000, seed=1, initial=cme.Stationary({"k": 10}))
    assert paths.groupby("time")["X"].mean().tolist() == pytest.approx([10, 4 + 6 / np.e], rel=0.03)
    with pytest.raises(cme.ModelError, match="unknown name 'before'"):
        cme.simulate(births(), [1], initial=start)


class Thinned(cme.ObservationModel):
    species, parameters, columns = ("X",), ("capture",), ("X",)

    def log_likelihood(self, reading, counts, values):
        return stats.binom.logpmf(reading["X"], counts["X"], values["capture"])


@pytest.mark.parametrize("noise", [cme.BinomialObservation({"X": "capture"}), Thinned()], ids=repr)
def test_a_column_gives_each_row_its_own_setting(noise):
    counts, capture = [1, 1, 3, np.nan], np.array([0.2, 0.9, 0.9, np.nan])
    fitter = estimator(births(), ["k"], noise)
    expected = poisson(counts[:3], capture[:3] * 5 * GROWN)
    assert fitter.log_likelihood(cells(counts, capture=capture), [5]) == pytest.approx(expected, abs=1e-4)
    courses = pd.DataFrame({"time": 1.0, "trajectory": range(4), "X": counts, "capture": capture})
    assert fitter.log_likelihood(courses, [5]) == pytest.approx(expected, abs=1e-4)
    made = cme.simulate_data(
        births(), noise, [30], cells=2000, seed=1, columns={"capture": [0.1, 0.8] * 1000}
    )
    assert made.groupby("capture")["X"].mean().tolist() == pytest.approx([0.4, 3.2], rel=0.12)


@pytest.mark.parametrize(("bad", "message"), [(np.nan, "has nothing in row 1"), (1.5, "between 0 and 1")])
def test_a_bad_setting_names_its_row(bad, message):
    fitter = estimator(births(), ["k"], cme.BinomialObservation({"X": "capture"}))
    with pytest.raises(cme.DataError, match=message):
        fitter.log_likelihood(cells([1, 2], capture=[0.5, bad]), [5])


def cascade():
    return cme.ReactionNetwork(
        {"Fuel": 3, "X": 0, "Protein": 0, "Waste": 0},
        {"k": 4.0},
        [
            cme.Reaction("Fuel -> X + Waste", propensity="k"),
            cme.Reaction("X -> X + Protein", rate=1e6),
            cme.Reaction("X -> Waste", rate=1),
        ],
        observables={"both": "X + Protein", "twice": "2 * X", "more": "both + 1"},
        counters={"gone": "X -> Waste"},
    )


def test_a_reduced_network_keeps_what_is_read_or_consumed():
    reduced = cascade().reduced_to(["gone"])
    assert (reduced.species, list(reduced.observables)) == (("Fuel", "X", "gone"), ["twice"])
    assert reduced.changes.tolist() == [[-1, 1, 0], [0, -1, 1]]
    assert cme.ReactionNetwork.from_dict(reduced.to_dict()) == reduced


def test_species_that_nothing_reads_cost_a_likelihood_nothing():
    data = pd.DataFrame({"time": [0.5, 1.5], "X": [2, 1]})
    reactions = [cme.Reaction("Fuel -> X", propensity="k"), cme.Reaction("X -> 0", rate=1)]
    by_hand = cme.ReactionNetwork({"Fuel": 3, "X": 0}, {"k": 4.0}, reactions)
    found, expected = (
        estimator(network, ["k"], initial=initial).log_likelihood(data, [3])
        for network, initial in [(cascade(), {"Fuel": 5, "Waste": stats.poisson(2)}), (by_hand, {"Fuel": 5})]
    )
    assert found == pytest.approx(expected, abs=1e-6)
