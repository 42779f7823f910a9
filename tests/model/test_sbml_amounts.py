"""Amounts, units, symbols and values in SBML."""

import math

import pytest
from pytest import approx

from cmeframework import CMEWarning, ModelError, ReactionNetwork
from cmeframework.model.formula import evaluate
from tests.sbml_files import (
    assignment,
    compartment,
    decay,
    event,
    function,
    load,
    parameter,
    rates,
    reaction,
    reference,
    refusal,
    rule,
    sbml,
    species,
    tag,
    unit,
)

L2 = (2, 4)
AVOGADRO = 6.02214076e23
LEVEL_1 = """<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2"><model name="m">
<listOfCompartments><compartment name="cell" {volume}/></listOfCompartments>
<listOfSpecies><species name="A" compartment="cell" initialAmount="8"/></listOfSpecies>
<listOfParameters><parameter name="pi" value="5"/></listOfParameters>
<listOfReactions><reaction name="r" reversible="false"><listOfReactants>
<speciesReference species="A" stoichiometry="4" denominator="2"/></listOfReactants>
<kineticLaw formula="{law}"/></reaction></listOfReactions></model></sbml>"""


def test_a_law_is_the_whole_propensity():
    network = load(sbml(compartment(size=7), species("A", 10), reaction("r", "A A", "", "3 * A")))
    assert rates(network, 10) == [30]


@pytest.mark.parametrize(("is_amount", "expected"), [(True, 40), (False, 10)])
def test_a_species_symbol_is_a_concentration_unless_declared_an_amount(is_amount, expected):
    entries = compartment(size=4), species("A", 10, hasOnlySubstanceUnits=is_amount)
    assert rates(load(sbml(*entries, reaction("r", "A", "", "cell * A"))), 10) == [expected]


def test_level_2_defaults_to_concentrations_except_in_a_point():
    rest = species("A", 10, hasOnlySubstanceUnits=None), reaction("r", "A", "", "A", level=2)
    assert rates(load(sbml(compartment(size=4), *rest, level=L2)), 10) == [2.5]
    point = load(sbml(compartment(size=None, spatialDimensions=0), *rest, level=L2))
    assert rates(point, 10) == [10]
    assert point.warnings == ()


@pytest.mark.parametrize(
    ("volume", "law", "expected"),
    [
        ('volume="4"', "A", 2),
        ("", "A", 8),
        ("", "log(A)", math.log(8)),
        ("", "log10(A) + sqr(A)", math.log10(8) + 64),
        ("", "pi * A", 40),
    ],
)
def test_level_1(volume, law, expected):
    network = load(LEVEL_1.format(volume=volume, law=law))
    assert network.changes.tolist() == [[-2]]
    assert rates(network, 8) == approx([expected])


def test_an_initial_concentration_is_multiplied_by_the_assigned_size():
    entries = compartment(size=1), assignment("cell", "5"), species("A", initialConcentration=3)
    network = load(sbml(*entries, reaction("r", "A", "", "A")))
    assert network.initial_counts == {"A": 15}
    assert rates(network, 15) == [15]


def test_a_count_is_rounded_not_truncated():
    entries = compartment(size=0.29), species("A", initialConcentration=100)
    assert load(sbml(*entries, reaction("r", "A", "", "A"))).initial_counts == {"A": 29}


@pytest.mark.parametrize(
    ("amount", "words"),
    [
        (2.5, "whole number.*system_size"),
        (1e-15, "whole number"),
        (-1, "negative"),
        ("INF", "not finite"),
        (1e17, r"2\^53"),
    ],
)
def test_what_is_no_count_is_refused(amount, words):
    with pytest.raises(ModelError, match=f"species 'A'.*{words}"):
        load(sbml(species("A", amount), reaction("r", "A", "", "A")))


def test_counts_are_rounded_or_replaced_when_asked():
    text = sbml(species("A", 2.6), reaction("r", "A", "", "A"), event("e", "time > 1", A="4.4"))
    rounded = load(text, round_counts=True)
    assert rounded.initial_counts == {"A": 3}
    assert rounded.resets[0].apply([[1]]).tolist() == [[4]]
    assert load(text, round_counts=True, initial_counts={"A": 7}).initial_counts == {"A": 7}
    assert "Did you mean 'A'" in refusal(text, initial_counts={"a": 7})


def test_declared_moles_are_counts_with_a_warning():
    with pytest.warns(CMEWarning, match="A declare the unit 'mole'"):
        network = ReactionNetwork.from_sbml(decay(substanceUnits="mole"))
    assert network.initial_counts == {"A": 10}
    assert load(decay(substanceUnits="item")).warnings == load(decay()).warnings == ()


def binding(a_unit="nmol", extent="nmol"):
    return sbml(
        unit("nmol", "mole", scale=-9),
        compartment(size=2),
        species("A", initialConcentration=3, hasOnlySubstanceUnits=False, substanceUnits=a_unit),
        species("B", 1, hasOnlySubstanceUnits=False, substanceUnits="nmol"),
        reaction("r", "A B", "", "cell * 5 * A * B"),
        extentUnits=extent,
    )


@pytest.mark.parametrize(
    ("options", "omega"),
    [
        ({"system_size": 10}, 10),
        ({"volume": 20}, 10),
        ({"system_size": 10, "volume": 6}, 30),
        ({"moles": True, "volume": 200 / (AVOGADRO * 1e-9)}, 100),
    ],
)
def test_scaling(options, omega):
    network = load(binding(), **options)
    assert network.initial_counts == {"A": 6 * omega, "B": omega}
    assert rates(network, 7, 4) == approx([omega * 2 * 5 * (7 / omega / 2) * (4 / omega / 2)])


def test_moles_need_one_unit():
    assert "species 'B'" in refusal(binding(a_unit="mole"), moles=True)
    assert "extent" in refusal(binding(extent="mole"), moles=True)
    assert "no multiple of the mole" in refusal(binding(a_unit="gram"), moles=True)
    assert "either" in refusal(binding(), moles=True, system_size=3)
    assert "positive" in refusal(binding(), system_size=0)


@pytest.mark.parametrize("level", [L2, (3, 2)])
def test_unset_values_are_refused_only_where_needed(level):
    def text(law, amount=1, local=None):
        law = reaction("r", "A", "", law, level=level[0], local=local)
        return sbml(species("A", amount), parameter("k"), law, level=level)

    assert "needs 'k'" in refusal(text("k * A"))
    assert "species 'A'" in refusal(text("A", amount=None))
    assert "local to r" in refusal(text("q * A", local={"q": None}))
    assert load(text("A")).parameters == {}


def test_an_observable_without_a_value_does_not_stop_the_import():
    network = load(decay("A", parameter("unset"), parameter("y", constant=False), rule("y", "unset * A")))
    assert network.observables == {}
    assert "'y' is not offered" in network.warnings[-1]


def test_an_unset_size_is_one_with_a_warning():
    network = load(decay("cell * A", compartment(size=None)))
    assert rates(network, 3) == [3]
    assert "'cell'" in network.warnings[0]


@pytest.mark.parametrize("level", [L2, (3, 2)])
def test_local_parameters_hide_globals_in_their_own_reaction(level):
    network = load(
        sbml(
            species("A", 1),
            species("B", 9),
            parameter("k", 100),
            parameter("r_k", 1000),
            reaction("r", "A", "", "k * B * cell * A", local={"k": 2, "B": 3, "cell": 5}, level=level[0]),
            reaction("s", "A", "", "k * A", local={"k": 7}, level=level[0]),
            reaction("t", "A", "", "(k + r_k) * A", level=level[0]),
            level=level,
        )
    )
    assert rates(network, 1, 9) == [30, 7, 1100]
    assert rates(network.with_parameters(s_k=8), 1, 9) == [30, 8, 1100]


def test_ids_identify_and_names_do_not():
    entries = species("k1", 1, name="same"), species("k10", 2, name="same"), parameter("k", 3)
    network = load(sbml(*entries, reaction("r", "k1 k10", "", "k * k1 * k10^3")))
    assert network.species == ("k1", "k10")
    assert rates(network, 5, 2) == [120]


def test_function_arguments_are_substituted_at_once():
    functions = function("f", "lambda(k, A, k / (1 + A))"), function("g", "lambda(A, k, f(A, f(k, A)))")
    assert rates(load(decay("g(A, k) + f(A, k)", *functions)), 4) == approx([4 / 1.1 + 4 / 1.5])


@pytest.mark.parametrize(
    ("definition", "words"),
    [
        (function("f", "lambda(x, f(x))"), "recursive"),
        (function("f", "lambda(x, y, x)"), "takes 2"),
        (tag("functionDefinition", id="f"), "no body"),
        (function("g", "lambda(x, x)"), "not defined"),
    ],
)
def test_bad_functions_are_refused(definition, words):
    assert words in refusal(decay("f(A)", definition))


def test_initial_assignments_run_in_dependency_order_and_stay_symbolic():
    network = load(
        sbml(
            compartment(size=2),
            species("A", 1, hasOnlySubstanceUnits=False),
            parameter("k", 3),
            parameter("twice", 99),
            parameter("more", 99, constant=False),
            assignment("A", "twice"),
            assignment("twice", "2 * more"),
            rule("more", "k + 1 + time"),
            reaction("r", "A", "", "twice * A"),
        )
    )
    assert (network.initial_counts, network.parameters) == ({"A": 16}, {"k": 3})
    assert rates(network, 2, time=5) == [8]
    changed = network.with_parameters(k=4)
    assert (changed.initial_counts, rates(changed, 2)) == ({"A": 20}, [10])
    assert evaluate(changed.observables["twice"], changed.parameters) == 10


def test_an_initial_assignment_does_not_follow_later_events():
    entries = parameter("p", 1, constant=False), parameter("q"), assignment("q", "2 * p")
    network = load(decay("(p + q) * A", *entries, event("e", "time >= 1", p="10")))
    assert rates(network, 1, time=2) == [12]
    assert rates(network.with_parameters(p=3), 1, time=2) == [16]


def test_an_assigned_number_overrides_a_value_and_stays_free():
    network = load(decay("k * A", assignment("k", "1 / 4")))
    assert network.parameters == {"k": 0.25}


def test_cycles_are_refused():
    message = refusal(decay("p", parameter("p"), parameter("q"), assignment("p", "q"), assignment("q", "p")))
    assert "cycle" in message and "p -> q" in message


def test_rule_targets_are_inlined_and_observable():
    network = load(
        decay(
            "y * A",
            compartment(size=4),
            species("y", 1.5, hasOnlySubstanceUnits=False),
            rule("y", "2 * A + time"),
            parameter("speed", 1, constant=False),
            rule("speed", "A / time"),
        )
    )
    assert (network.species, network.parameters) == (("A",), {"k": 0.5})
    assert rates(network, 3, time=1) == [21]
    assert evaluate(network.observables["y"], {"A": 3}) == 24  # an amount, like the counts
    assert evaluate(network.observables["speed"], {"A": 3}) == math.inf
    with pytest.raises(ModelError, match=r"'speed' is not a free parameter.*rule"):
        network.with_parameters(speed=2)


def test_ids_of_reactions_and_references_have_values():
    network = load(
        sbml(
            species("A", 1),
            parameter("k", 100),
            reaction("r", [reference("A", 3, id="n")], "", "k * A", local={"k": 2}),
            reaction("s", "", "A", "r * n + k"),
        )
    )
    assert rates(network, 5) == [10, 130]


def test_boundary_and_constant_species_are_no_states():
    network = load(
        sbml(
            compartment(size=2),
            species("A", 0),
            species("S", 0.5, boundaryCondition=True, hasOnlySubstanceUnits=False),
            species("E", 1.5, constant=True),
            reaction("r", "S", "A", "S * E", modifiers="E"),
        )
    )
    assert (network.species, network.constants) == (("A",), {"S": 0.5, "E": 1.5})
    assert rates(network, 0) == [0.375]
    assert rates(network.with_parameters(S=2), 0) == [1.5]
    assert "20611" in refusal(sbml(species("A", 1, constant=True), reaction("r", "A", "", "1")))


def test_a_model_of_boundary_species_alone_keeps_its_counts():
    network = load(sbml(species("S", 3, boundaryCondition=True), reaction("r", "S", "", "S")))
    assert network.initial_counts == {"S": 3}
    assert not network.changes.any()


def test_dependencies_come_from_the_formula_not_from_the_modifiers():
    entries = species("A", 1), species("M", 4), species("U", 5), species("F", 0.25)
    network = load(sbml(*entries, reaction("r", "A", "", "A * U * F", modifiers="M")))
    assert network.changes.tolist() == [[-1, 0, 0]]
    assert network.constants == {"F": 0.25}
    assert rates(network, 1, 4, 8) == [2]
