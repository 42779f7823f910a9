"""SBML that is easily misread: malformed math, values derived from counts, and events that meet."""

import pytest
from pytest import approx

from cmeframework import (
    CMEWarning,
    ModelError,
    Reaction,
    ReactionNetwork,
    StateSpace,
    TimeIntegrator,
    simulate,
)
from tests.sbml_files import (
    assignment,
    compartment,
    decay,
    event,
    load,
    parameter,
    rates,
    reaction,
    reference,
    refusal,
    sbml,
    species,
)

TWO, EIGHT = "<cn>2</cn>", "<cn>8</cn>"


@pytest.mark.parametrize(
    "law",
    [
        '<cn type="integer">1e3</cn>',
        '<cn type="integer">2.5</cn>',
        '<cn type="integer" base="2">101</cn>',
        '<cn type="integer">10000000000000000000000</cn>',
        '<cn type="rational">1.5<sep/>2</cn>',
        '<cn type="rational">3</cn>',
        '<cn type="e-notation">1<sep/>2.5</cn>',
        '<cn type="e-notation">1<sep/>2<sep/>3</cn>',
        *(f"<cn>{text}</cn>" for text in ("1,5", "1 5", "1.5.2", "2k", "0x10", "1d3", "", "1<sep/>2")),
        f"<apply><log/>{EIGHT}<logbase>{TWO}</logbase></apply>",
        f"<apply><root/>{EIGHT}<degree>{TWO}</degree></apply>",
        f"<apply><log/>{EIGHT}{TWO}</apply>",
        f"<apply><log/><logbase>{TWO}</logbase></apply>",
        f"<apply><log/><degree>{TWO}</degree>{EIGHT}</apply>",
        f"<piecewise><otherwise>{TWO}</otherwise><piece>{EIGHT}<true/></piece></piecewise>",
        f"<piecewise><piece>{TWO}</piece></piecewise>",
        f"{TWO}{EIGHT}",
        "<ci>k<sep/>A</ci>",
    ],
)
def test_malformed_math_is_refused(law):
    assert "line" in refusal(decay(law))


@pytest.mark.parametrize(
    ("law", "value"),
    [
        ('<cn type="integer" base="10"> +12 </cn>', 12),
        ('<cn type="rational"> 3 <sep/> 4 </cn>', 0.75),
        ('<cn type="e-notation"> 1.5 <sep/> -2 </cn>', 0.015),
        ("<cn> .5E+1 </cn>", 5),
        (f"<apply><log/><logbase>{TWO}</logbase>{EIGHT}</apply>", 3),
    ],
)
def test_well_formed_math_is_read(law, value):
    assert rates(load(decay(law)), 1) == approx([value])


@pytest.mark.parametrize("value", ["1,5", "2k", "1 5"])
def test_malformed_attributes_are_refused(value):
    assert "line" in refusal(decay("q * A", parameter("q", value)))


def induced(dose=5, start=3):
    return sbml(
        compartment(size=2),
        species("Inducer", dose, boundaryCondition=True, constant=True, hasOnlySubstanceUnits=False),
        *(species("A", start), species("X"), species("Y"), parameter("k", 2), parameter("rate")),
        *(
            assignment("rate", "k * Inducer + Y"),
            assignment("X", "2 * Inducer + A"),
            assignment("Y", "3 * X"),
        ),
        reaction("r", "", "A X Y", "rate"),
    )


def test_what_derives_from_an_amount_follows_it():
    network = load(induced())
    assert network.with_parameters(Inducer=50) == load(induced(dose=50))
    assert network.with_initial_counts(A=7) == load(induced(start=7))
    for copy in (network, ReactionNetwork.from_dict(network.to_dict()), load(network.to_sbml())):
        changed = copy.with_initial_counts(X=1)
        assert (dict(changed.initial_counts), rates(changed, 0, 0, 0)) == ({"A": 3, "X": 1, "Y": 3}, [8])
    with pytest.warns(CMEWarning, match="with_initial_counts"):
        TimeIntegrator(StateSpace(network), initial={"A": 7})


def test_an_amount_that_is_written_into_the_formulas_cannot_be_changed():
    parts = (
        *(species("A", 2), species("X", 0), species("B", 3, boundaryCondition=True)),
        *(assignment("n", "A * B"), reaction("r", "A", [reference("X", None, id="n")], "A")),
    )
    network = load(sbml(*parts))
    assert network.changes.tolist() == [[-1, 6]]
    for change in (lambda: network.with_initial_counts(A=1), lambda: network.with_parameters(B=1)):
        with pytest.raises(ModelError, match="stoichiometry depends"):
            change()
    network = load(induced(start=2.6), round_counts=True)
    assert dict(network.initial_counts) == {"A": 3, "X": 8, "Y": 23}
    with pytest.raises(ModelError, match="before rounding"):
        network.with_initial_counts(A=1)


def test_level_3_has_no_rule_for_compartments_without_dimensions():
    parts = compartment(size=2, spatialDimensions=0), species("X", 4, hasOnlySubstanceUnits=False)
    assert rates(load(sbml(*parts, reaction("r", "", "X", "X"))), 4) == [2]


def twins(*kinds):
    events = [
        event(f"e{i}", f"{'AB'[i % 2]} >= 2", A="0", B="0", N="N + 1", **kind) for i, kind in enumerate(kinds)
    ]
    return sbml(*(species(x, 0) for x in "ABN"), reaction("r", "", "A B", "1"), *events)


LATE = {"early_values": False}


@pytest.mark.parametrize(
    ("kinds", "both"),
    [([LATE] * 2, 2), ([LATE] * 3, 3), ([{}] * 2, 1), ([LATE | {"persistent": False}] * 2, 1)],
)
def test_equal_events_run_as_often_as_sbml_says(kinds, both):
    network = load(twins(*kinds))
    assert network.redirect([[2, 2, 0], [0, 2, 5], [1, 1, 0]]).tolist() == [
        [0, 0, both],
        [0, 0, 6],
        [1, 1, 0],
    ]
    assert not (simulate(network, [9], paths=20, seed=0)["N"] % both).any()
    assert load(network.to_sbml()) == network


@pytest.mark.parametrize("other", [{}, LATE | {"persistent": False}])
def test_equal_events_whose_order_matters_are_refused(other):
    assert "order matters" in refusal(twins(LATE, other))


def test_amounts_far_below_a_molecule_are_not_rounded_away_in_silence():
    dose = decay("k * A", event("e", "time > 1", A="A + 1e-12"))
    assert "would be lost" in refusal(dose)
    assert "rounded to 0" in load(dose, round_counts=True).warnings[0]
    assert "not a whole number" in refusal(decay("k * A", parameter("f", 1e-12), conversionFactor="f"))


@pytest.mark.parametrize("formula", ["2 * 3", "0", "1 + time", "2 * B", "k * B"])
@pytest.mark.parametrize("equation", ["0 -> X", "a -> X"])
def test_derived_constants_survive_a_round_trip(formula, equation):
    reactions = [Reaction(equation, propensity="a + k")]
    network = ReactionNetwork({"X": "2 + time"}, {"k": 2}, reactions, constants={"a": formula, "B": 0.5})
    back = load(network.to_sbml())
    assert back == network
    assert back.with_parameters(B=3) == network.with_parameters(B=3)


def test_a_parameter_derived_from_a_size_survives_a_round_trip():
    network = load(decay("a * A", parameter("a"), assignment("a", "2 * cell")))
    assert load(network.to_sbml()) == network
