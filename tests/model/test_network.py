import json
import math
import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import stats

from cmeframework import Event, ModelError, Reaction, ReactionNetwork
from tests.model.random_models import random_network


def network_of(*reactions, species=None, **options):
    return ReactionNetwork(species or {"A": 5, "B": 0}, {"k": 0.5}, reactions, **options)


@pytest.mark.parametrize(
    ("equation", "change", "ways"),
    [
        ("0 -> A", [1, 0], 1),
        ("2 A -> B", [-2, 1], 10),
        ("A + A -> ∅", [-2, 0], 10),
        ("3A + 2*B -> ", [-3, -2], 60),
        ("A + B -> A", [0, -1], 20),
        ("A → 2 A", [1, 0], 5),
    ],
)
def test_mass_action_counts_the_choices_of_reactants(equation, change, ways):
    network = network_of(Reaction(equation, rate="k"))
    assert network.changes.tolist() == [change]
    assert network.propensity_values([[5, 4]]).tolist() == [[0.5 * ways]]


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: Reaction("A + B", rate=1), "arrow"),
        (lambda: Reaction("A <-> B", rate=1), "each direction"),
        (lambda: Reaction("0.5 A -> B", rate=1), "'0.5 A'"),
        (lambda: Reaction("A -> B"), "either rate="),
        (lambda: Reaction("A -> B", rate=-1), "'A -> B'.*negative"),
        (lambda: Reaction("A -> B", rate="k *"), "'A -> B'.*Cannot read"),
        (lambda: Reaction("A -> B", propensity=len), "text"),
        (lambda: network_of(Reaction("a -> B", rate=1)), "'a -> B'.*unknown name 'a'. Did you mean 'A'"),
        (lambda: network_of(Reaction("A -> B", rate="kk")), "'A -> B'.*unknown name 'kk'. Did you mean 'k'"),
        (lambda: network_of(Reaction("A -> B", rate="k * t")), "Time is written"),
        (lambda: network_of(Reaction("A -> B", rate="k * A")), "propensity="),
        (lambda: network_of("A -> B"), "Reaction objects"),
        (lambda: network_of(species={"A": 2.5}), "'A', 2.5, is not a whole number"),
        (lambda: network_of(species={"A": -1}), "'A', -1, is negative"),
        (lambda: network_of(species={"A": math.nan}), "'A'.*not finite"),
        (lambda: network_of(species={"A": 2**53 + 1}), "'A'.*too large"),
        (lambda: network_of(species={"A": stats.poisson(2)}), "initial="),
        (lambda: network_of(species={"A": "B", "B": 1}), "parameters only"),
        (lambda: network_of(species=["A"]), "mapping"),
        (lambda: network_of(species={"G*": 1}), "cannot name"),
        (lambda: network_of(species={"k": 1}), "both a species and a parameter"),
        (lambda: network_of(observables={"u": "v", "v": "u"}), "cycle"),
        (lambda: network_of(events=[Event("time > 1", {"C": 1})]), "unknown name 'C'"),
        (lambda: network_of().with_parameters(k=math.inf), "'k' must be a finite number"),
        (lambda: network_of().with_parameters(K=1), "Did you mean 'k'"),
        (lambda: network_of().with_parameters(A=1), "it is a species"),
        (lambda: network_of().with_initial_counts(C=1), "'C' is not a species"),
        (lambda: network_of().with_observables(A="B"), "already names a species"),
        (lambda: network_of().formula("A + C"), "unknown name 'C'"),
        (lambda: ReactionNetwork.from_dict({}), "to_dict"),
    ],
)
def test_bad_input_is_named(build, words):
    with pytest.raises(ModelError, match=words):
        build()


@pytest.mark.parametrize(
    ("law", "kind"), [("3 - A", "negative"), ("1 / (4 - A)", "infinite"), ("sqrt(3 - A)", "undefined")]
)
def test_an_invalid_propensity_names_reaction_and_state(law, kind):
    with pytest.raises(ModelError, match=f"'birth'.*{kind}.*A = 4, B = 7"):
        network_of(Reaction("0 -> A", propensity=law, name="birth")).propensity_values([[2, 0], [4, 7]])


def test_round_off_and_guarded_states_are_no_error():
    network = network_of(
        Reaction("0 -> A", propensity="0.3 - 0.1 * A"), Reaction("B -> 0", propensity="1 / B")
    )
    assert network.propensity_values([[3, 0]]).tolist() == [[0, 0]]


def test_copies_leave_the_original_alone():
    network = network_of(Reaction("A -> B", rate="k"), species={"A": "10 * k", "B": 0})
    copy = network.with_parameters(k=2).with_initial_counts(B=3).with_observables(total="A + B")
    assert (copy.initial_counts, copy.propensity_values([[1, 0]])[0, 0]) == ({"A": 20, "B": 3}, 2)
    assert copy.formula("2 * total") == network.formula("2 * A + 2 * B")
    assert (network.initial_counts, network.parameters) == ({"A": 5, "B": 0}, {"k": 0.5})
    assert copy != network
    with pytest.raises(TypeError):
        network.parameters["k"] = 1
    with pytest.raises(AttributeError):
        network.species = ()


def test_a_stopped_network_stays_where_the_condition_holds():
    network = network_of(Reaction("0 -> A", rate="k"), events=[Event("time > 1", {"A": "A + 2"})])
    stopped = network.stopped_at("A == 0")
    assert stopped.propensity_values([[0, 0], [1, 0]]).tolist() == [[0], [0.5]]
    assert stopped.resets[0].apply(np.array([[0, 0], [1, 0]])).tolist() == [[0, 0], [3, 0]]


@pytest.mark.parametrize(
    ("equations", "assignments", "expected"),
    [
        (["E + S -> C", "C -> E + S", "C -> E + P"], {}, [[1, 0, 1, 0], [0, 1, 1, 1]]),
        (["2 E -> S", "0 -> C"], {}, [[1, 2, 0, 0], [0, 0, 0, 1]]),
        (["0 -> E + S", "C -> 0", "P -> 0"], {}, [[1, -1, 0, 0]]),
        (["E -> S", "C -> P"], {"E": 3}, [[0, 0, 1, 1]]),
        (["E -> S", "C -> P"], {"E": "E + S", "S": 0}, [[1, 1, 0, 0], [0, 0, 1, 1]]),
    ],
)
def test_conserved_sums(equations, assignments, expected):
    reactions = [Reaction(equation, rate=1) for equation in equations]
    network = network_of(
        *reactions, species=dict.fromkeys("ESCP", 1), events=[Event("time > 1", assignments)]
    )
    assert network.conserved_sums.tolist() == expected


@pytest.mark.parametrize("seed", range(10))
def test_conserved_sums_span_the_null_space(seed):
    rng = np.random.default_rng(seed)
    species = {f"X{index}": 0 for index in range(9)}
    sides = [" + ".join(rng.choice(list(species), rng.integers(1, 4))) for _ in range(12)]
    network = network_of(
        *(Reaction(f"{a} -> {b}", rate=1) for a, b in zip(sides[:6], sides[6:], strict=True)), species=species
    )
    sums = network.conserved_sums
    assert not (sums @ network.changes.T).any()
    assert len(sums) == np.linalg.matrix_rank(sums) == 9 - np.linalg.matrix_rank(network.changes)


@pytest.mark.parametrize("seed", range(20))
def test_json_and_pickle_keep_a_network(seed):
    network = random_network(seed)
    states = np.random.default_rng(seed).integers(6, size=(20, len(network.species)))
    text = json.dumps(network.to_dict(), sort_keys=True, allow_nan=False)
    for copy in (ReactionNetwork.from_dict(json.loads(text)), pickle.loads(pickle.dumps(network))):
        assert copy == network and hash(copy) == hash(network)
        assert copy.to_dict() == network.to_dict()
        assert copy.propensity_values(states, 4) == approx(network.propensity_values(states, 4), rel=1e-14)


def test_descriptions():
    reactions = Reaction("2 A -> B", rate="k"), Reaction("B -> 2 A", propensity="1 / (k + B)")
    network = network_of(*reactions, name="<b>")
    assert "k*A*(A - 1)/2" in str(network) and "1/(B + k)" in str(network)
    for words in ("A + 2 B = 5", "0.5 [A*(A - 1)] [k]", "does not separate in B, k", "too little B"):
        assert words in network.describe()
    assert "&lt;b&gt;" in network._repr_html_() and "<b>" not in network._repr_html_()
