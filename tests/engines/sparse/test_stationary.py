import numpy as np
import pytest

import cmeframework as cme
from cmeframework.engines.sparse import check_stationary_exists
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
