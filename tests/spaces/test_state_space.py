import numpy as np
import pytest

import cmeframework as cme
from benchmarks import networks
from cmeframework.engines.train.layouts import chosen_layout
from cmeframework.spaces.tensor import window
from tests.dense import DenseChain

SIZES = {"A": 5, "B": 4, "C": 3}


def awkward_network():
    """A dimerisation, a catalyst, a propensity that does not separate, and one that needs the guard."""
    reactions = [
        cme.Reaction("2 A -> B", rate="k"),
        cme.Reaction("B -> B + C", rate=0.7),
        cme.Reaction("0 -> A", propensity="3 / (1 + B * C + A)"),
        cme.Reaction("C -> A", propensity="0.4 + B"),
    ]
    return cme.ReactionNetwork(dict.fromkeys(SIZES, 1), {"k": 0.3}, reactions)


AWKWARD = [
    ((-2, 1, 0), lambda x, t: 0.3 * x[0] * (x[0] - 1) / 2),
    ((0, 0, 1), lambda x, t: 0.7 * x[1]),
    ((1, 0, 0), lambda x, t: 3 / (1 + x[1] * x[2] + x[0])),
    ((1, 0, -1), lambda x, t: (0.4 + x[1]) * (x[2] > 0)),
]


@pytest.mark.parametrize("boundary", ["absorbing", "reflecting"])
@pytest.mark.parametrize("largest_table", [window.MOST_TABLE_ENTRIES, 1], ids=["table", "cross"])
def test_generator_matches_a_dense_one(boundary, largest_table, monkeypatch):
    monkeypatch.setattr(window, "MOST_TABLE_ENTRIES", largest_table)
    generator = cme.StateSpace(awkward_network(), SIZES, boundary=boundary).generator()
    exact = DenseChain(SIZES.values(), AWKWARD, reflecting=boundary == "reflecting").generator()
    np.testing.assert_allclose(generator.to_dense(), exact, atol=1e-9)


def test_seir_generator_has_the_ranks_of_the_paper():
    space = cme.StateSpace(networks.seir(), {"S": 128, "E": 128, "I": 64, "R": 64}, boundary="reflecting")
    assert space.generator().ranks == (1, 5, 6, 3, 1)


def layout_of(network):
    return chosen_layout(cme.StateSpace(network), np.array([list(network.initial_counts.values())]))


def test_a_shuffled_chain_is_put_in_order():
    chain = tuple(f"S{k}" for k in range(1, 21))
    assert layout_of(networks.cascade(shuffled=True)).modes in (chain, chain[::-1])


def test_conserved_sums_remove_a_mode():
    assert set(layout_of(networks.eyam()).modes) == {"S", "I"}
    assert len(layout_of(networks.three_stage()).modes) == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sizes": {"a": 4}}, "Did you mean 'A'"),
        ({"sizes": {"A": 2.5}}, "size of A must be a whole number"),
        ({"sizes": {"A": 0}}, "size of A"),
        ({"sizes": [4, 4, 4]}, "must map species"),
        ({"boundary": "reflect"}, "Did you mean 'reflecting'"),
        ({"order": ["A", "B"]}, "each of A, B, C once"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(cme.ModelError, match=message):
        cme.StateSpace(awkward_network(), **arguments)


def test_generator_needs_a_whole_box():
    with pytest.raises(cme.ModelError, match="size for B, C"):
        cme.StateSpace(awkward_network(), {"A": 4}).generator()
