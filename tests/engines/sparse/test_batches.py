import cloudpickle
import numpy as np
import pytest
from scipy import linalg, stats

import cmeframework as cme
from cmeframework.engines.sparse import CourseEvaluator
from tests.dense import DenseChain
from tests.engines.sparse.chains import exact, mass_action, noisy, settings
from tests.networks import birth_death, dense_birth_death, dense_dimers, dimers

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

VALUES = {0.0: 2.5, 0.7: 4.2, 1.5: 1.1, 3.0: 6.3}


class SparseBatch(CourseEvaluator):
    def __call__(self, *arguments):
        return super().__call__(*arguments).log_likelihood


def readings(name, sigma=1.0):
    return [noisy(time, name, value, sigma) for time, value in VALUES.items()]


def dense_log_likelihood(chain, start, sigma=1.0):
    weights = {time: stats.norm.pdf(value, chain.states[:, 0], sigma) for time, value in VALUES.items()}
    return chain.smooth(start, weights).log_likelihood


def scattered(centre, count, spread=0.7):
    return centre * np.exp(spread * np.random.default_rng(1).normal(size=(count, len(centre))))


@pytest.mark.parametrize("boundary", ["absorbing", "reflecting"])
def test_rates_and_noise_in_a_box(boundary):
    points = scattered(np.array([3.0, 0.4, 0.8]), 11)
    box = settings(dimers(), {"Protein": 9, "Dimer": 5}, boundary)
    logs = SparseBatch(box, ["make", "bind", "sigma"], readings("Protein", "sigma"))(points)
    for log, (make, bind, sigma) in zip(logs, points, strict=True):
        chain = dense_dimers(make, bind, sizes=(9, 5), reflecting=boundary == "reflecting")
        assert log == pytest.approx(dense_log_likelihood(chain, chain.point((3, 0)), sigma), abs=1e-6)


def test_parameters_entangled_with_counts_and_time_from_a_stationary_start():
    reactions = [
        cme.Reaction("0 -> X", propensity="b * (1 + sin(w * time)^2) / (1 + X / K)"),
        cme.Reaction("X -> 0", rate=1.0),
    ]
    network = cme.ReactionNetwork({"X": 0}, {"b": 4.0, "w": 2.0, "K": 3.0}, reactions)
    points = scattered(np.array([4.0, 2.0, 3.0]), 3, spread=0.4)
    logs = SparseBatch(settings(network, initial="stationary"), ["b", "w", "K"], readings("X"))(points)
    for log, (b, w, k) in zip(logs, points, strict=True):
        laws = [((1,), lambda x, t, b=b, w=w, k=k: b * (1 + np.sin(w * t) ** 2) / (1 + x[0] / k))]
        chain = DenseChain([30], [*laws, ((-1,), lambda x, t: x[0])], reflecting=True, varying=True)
        assert log == pytest.approx(dense_log_likelihood(chain, chain.stationary()), abs=1e-6)


@pytest.mark.parametrize("names", [["b"], ["b", "when"]])
def test_events_with_a_fixed_and_an_inferred_time(names):
    events = [cme.Event("time >= when", {"X": "floor(X / 2)"}), cme.Event("X > 8", {"X": 1})]
    network = mass_action({"X": 2}, {"0 -> X": "b", "X -> 0": 1.0}, {"b": 4.0, "when": 1.5}, events=events)
    points = np.array([[2.0, 1.5], [9.0, 1.5 if len(names) == 1 else 2.0]])
    logs = SparseBatch(settings(network), names, readings("X"))(points[:, : len(names)])
    for log, (birth, when) in zip(logs, points, strict=True):
        resets = {when: lambda x: (x[0] // 2,)}
        chain = dense_birth_death(birth, size=10, resets=resets, redirect=lambda x: (1,) if x[0] > 8 else x)
        assert log == pytest.approx(dense_log_likelihood(chain, chain.point((2,))), abs=1e-6)


def test_the_corridor_widens_for_distant_points():
    batch = SparseBatch(settings(birth_death()), ["b"], [exact(30.0, "X", 2)])
    for births in ([2.0], [8.0, 15.0, 33.0, 76.0], [1e-9]):
        assert batch(np.array(births)[:, None]) == pytest.approx(stats.poisson.logpmf(2, births), abs=1e-6)


def test_a_route_that_the_first_point_never_takes():
    network = mass_action({"G": 0, "X": 0}, {"0 -> X": "b", "0 -> G": "k", "G -> X": 50.0}, {"b": 1, "k": 1})
    batch = SparseBatch(settings(network), ["b", "k"], [exact(1.0, "X", 3)])
    for b, k in [(3.0, 0.0), (3.0, 1e-12), (1.0, 2.0), (0.0, 0.0)]:
        assert batch(np.array([[b, k]])) == pytest.approx(stats.poisson.logpmf(3, b + 0.98 * k), abs=1e-6)


def test_a_later_reading_pulls_a_hidden_species_into_its_tail():
    network = mass_action({"H": 0, "X": 0}, {"H -> H + X": "k"}, {"k": 1.0})
    times, hidden = np.arange(1.0, 21.0), np.arange(1, 200)
    start = settings(network, initial={"H": stats.poisson(1.0)})
    batch = SparseBatch(start, ["k"], [exact(time, "X", 25 * time) for time in times])
    for k in (1.0, 8.0, 4.0):
        joint = stats.poisson.logpmf(hidden, 1.0) + 20 * stats.poisson.logpmf(25, k * hidden)
        assert batch(np.array([[k]])) == pytest.approx([np.logaddexp.reduce(joint)], abs=1e-6)


def test_hopeless_points_are_underestimated_and_good_ones_exact():
    batch = SparseBatch(settings(birth_death()), ["b"], [exact(5.0, "X", 4)])
    births = np.array([4.0, 6.0, 1e3, 1e6, 1e12, 1e100])
    logs, expected = batch(births[:, None], None), stats.poisson.logpmf(4, births * (1 - np.exp(-5)))
    assert logs[:2] == pytest.approx(expected[:2], abs=1e-6)
    assert not (logs[2:] >= -500).any() and not np.isneginf(logs).any()


def test_stiff_points_go_to_the_adaptive_engine():
    rates = {"0 -> A": 1.0, "A -> B": "k", "B -> A": "k", "B -> 0": 1.0}
    batch = SparseBatch(settings(mass_action({"A": 0, "B": 0}, rates, {"k": 1})), ["k"], [exact(4.0, "A", 2)])
    for speeds in ([1e7], [1.0, 1e7]):
        means = [linalg.expm(4 * np.array([[-k, k, 1], [k, -k - 1, 0], [0, 0, 0]]))[0, 2] for k in speeds]
        assert batch(np.array(speeds)[:, None]) == pytest.approx(stats.poisson.logpmf(2, means), abs=1e-6)


def test_a_negative_rate_is_named():
    with pytest.raises(cme.ModelError, match="negative"):
        SparseBatch(settings(birth_death()), ["b"], readings("X"))(np.array([[4.0], [-1.0], [5.0]]))


def test_threads_and_pickling_do_not_change_the_answer(monkeypatch):
    monkeypatch.setattr("cmeframework.engines.sparse.batched.lanes._LEAST_SHARED_WORK", 0)
    points = scattered(np.array([3.0, 0.4]), 40)
    one, two = (
        SparseBatch(settings(dimers(), threads=n), ["make", "bind"], readings("Protein")) for n in (1, 2)
    )
    assert np.array_equal(one(points), two(points))
    assert np.array_equal(cloudpickle.loads(cloudpickle.dumps(one))(points), one(points))


def test_a_route_that_runs_apart_for_several_stages():
    network = mass_action({"X": 9}, {"2 X -> 0": "pair", "X -> 0": "single"}, {"pair": 1.0, "single": 1.0})
    values = {1.0: 1.0, 2.0: 3.0, 3.0: 8.0, 4.0: 9.0}
    batch = SparseBatch(
        settings(network), ["pair", "single"], [noisy(t, "X", y, 0.6) for t, y in values.items()]
    )
    for pair, single in [(0.5, 0.5), (0.1, 0.1), (0.06, 2.0)]:
        laws = [
            ((-2,), lambda x, t, k=pair: k * x[0] * (x[0] - 1) / 2),
            ((-1,), lambda x, t, k=single: k * x[0]),
        ]
        chain = DenseChain([10], laws)
        weights = {time: stats.norm.pdf(value, np.arange(10), 0.6) for time, value in values.items()}
        expected = chain.smooth(chain.point((9,)), weights).log_likelihood
        assert batch(np.array([[pair, single]])) == pytest.approx([expected], abs=1e-6)
