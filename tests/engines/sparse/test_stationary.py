import numpy as np
import pytest
from scipy import stats

import cmeframework as cme
from cmeframework.engines.sparse import check_stationary_exists, tiled
from cmeframework.engines.sparse.stationary.mean_field import is_stable
from cmeframework.errors import TooLargeError
from tests.engines.sparse.chains import engine, mass_action, poisson_distance
from tests.networks import birth_death, dense_birth_death


def test_a_law_far_from_the_start():
    law = engine(birth_death(birth=3e4)).stationary()
    assert poisson_distance(law, 3e4) < 1e-6
    assert law.error.total < 1e-6


def test_three_species_need_the_iterative_solver():
    network = mass_action({"A": 0, "B": 0, "C": 0}, {"0 -> A": 4, "A -> B": 1, "B -> C": 1, "C -> 0": 1})
    law = engine(network).stationary()
    assert poisson_distance(law, [4, 4, 4]) <= law.error.total < 1e-6


def test_two_modes_across_a_very_deep_valley_get_their_weights():
    births = "20 + 380 * X^8 / (150^8 + X^8)"
    reactions = [cme.Reaction("0 -> X", propensity=births), cme.Reaction("X -> 0", rate=1.0)]
    network, counts = cme.ReactionNetwork({"X": 0}, {}, reactions), np.arange(1000)
    ratios = network.propensity_values(counts[:, None])[:-1, 0] / counts[1:]
    expected = np.exp(np.cumsum(np.log([1, *ratios])))
    expected /= expected.sum()
    assert expected[50:300].min() < 1e-40
    law = engine(network, tol=1e-30).stationary()
    assert law.pmf(counts[[20, 400], None]) == pytest.approx(expected[[20, 400]], rel=1e-9)


def test_a_reflecting_box_bounds_the_law():
    law = engine(birth_death(), {"X": 6}, "reflecting").stationary()
    assert law.marginal("X") == pytest.approx(dense_birth_death(size=6, reflecting=True).stationary())


def test_decay_ends_in_one_state():
    assert engine(mass_action({"X": 20_000}, {"X -> 0": 1.0})).stationary().states.tolist() == [[0]]


@pytest.mark.parametrize(
    ("species", "rates"),
    [
        ({"S": 30, "I": 2}, {"S + I -> 2 I": 0.1, "I -> 0": 1.0}),
        ({"G": 1, "A": 0, "B": 0, "P": 0}, {"G -> A": 1, "G -> B": 1, "0 -> P": 5, "P -> 0": 1}),
    ],
    ids=["absorbing states", "unbounded classes"],
)
def test_several_laws_are_reported(species, rates):
    with pytest.raises(cme.ModelError, match="several stationary distributions"):
        check_stationary_exists(cme.StateSpace(mass_action(species, rates)))


@pytest.mark.slow
def test_a_population_that_outgrows_its_deaths_has_no_law():
    with pytest.raises(cme.ModelError, match=r"no stationary distribution.*count of X"):
        engine(mass_action({"X": 5}, {"0 -> X": 1.0, "X -> 2 X": 1.2, "X -> 0": 1.0})).stationary()


def test_the_check_gives_up_quietly_on_many_species():
    rates = {equation: 1.0 for k in range(20) for equation in (f"0 -> X{k}", f"X{k} -> 0")}
    network = mass_action({f"X{k}": 0 for k in range(20)}, rates)
    assert check_stationary_exists(cme.StateSpace(network)) is None


CHAIN = {"0 -> A": 12, "A -> B": 1, "B -> C": 2, "C -> 0": 1}, [12, 6, 12]


def chain():
    return mass_action({"A": 0, "B": 0, "C": 0}, CHAIN[0])


def test_a_wide_law_meets_tol_and_reports_its_error():
    law = engine(chain()).stationary()
    assert poisson_distance(law, CHAIN[1]) <= law.error.total < 1e-6


def test_the_tails_of_a_wide_law_keep_their_digits():
    law, rare = engine(chain(), tol=1e-22).stationary(), np.array([[45, 6, 12], [0, 0, 0], [30, 20, 25]])
    expected = stats.poisson.pmf(rare, CHAIN[1]).prod(axis=1)
    assert expected.max() < 1e-12
    assert law.pmf(rare) == pytest.approx(expected, rel=1e-5, abs=0)


def test_lists_serve_where_tiles_do_not_compile(monkeypatch):
    monkeypatch.setattr(tiled, "compiles", lambda: False)
    law = engine(chain(), tol=1e-4).stationary()
    assert poisson_distance(law, CHAIN[1]) <= law.error.total < 1e-4


def test_a_gene_that_hardly_ever_switches_gets_its_weights():
    rates = {"Off -> On": 1e-7, "On -> Off": 2e-7, "0 -> M": 10, "On -> On + M": 20, "M -> 0": 1}
    species = {"Off": 1, "On": 0, "M": 0, "P": 0}
    law = engine(mass_action(species, rates | {"M -> M + P": 5, "P -> 0": 0.5})).stationary()
    assert abs(law.marginal("On")[1] - 1 / 3) <= law.error.total < 1e-6


def test_a_bursty_gene_with_export_has_a_law():
    rates = {"Off -> On": 0.003, "On -> Off": 0.2, "On -> On + N": 2, "N -> C": 0.006, "C -> 0": 0.003}
    law = engine(mass_action({"Off": 2, "On": 0, "N": 0, "C": 0}, rates)).stationary()
    made = 2 * 2 * 0.003 / 0.203
    assert law.species_moments()[0][2:] == pytest.approx([made / 0.006, made / 0.003], rel=2e-5)
    assert law.error.total < 1e-6


@pytest.mark.parametrize(
    ("rates", "expected"),
    [
        ({"0 -> X": 1e9, "X -> Y": 1e-3, "Y -> 0": 1e4}, True),
        ({"0 -> X": 50, "X -> 0": 1, "X -> Y": 2.5, "2 X + Y -> 3 X": 8e-4}, True),
        ({"0 -> X": 1, "X -> 2 X": 1.2, "X -> Y": 1, "Y -> 0": 1}, False),
        ({"0 -> X": 1, "X -> Y": 1, "Y -> X": 1}, False),
    ],
    ids=["far and stiff", "an oscillator", "exponential growth", "linear growth"],
)
def test_the_rate_equations_tell_whether_a_network_is_stable(rates, expected):
    assert is_stable(mass_action({"X": 5, "Y": 0}, rates)) is expected


def test_a_stable_network_out_of_reach_is_not_said_to_lack_a_law():
    network = mass_action({"X": 0, "Y": 0}, {"0 -> X": 1e9, "X -> Y": 1, "Y -> 0": 1})
    with pytest.raises(TooLargeError):
        engine(network, max_memory=3e7).stationary()
