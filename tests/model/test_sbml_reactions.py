"""Stoichiometry, reversible laws, time and events in SBML."""

import math as maths

import numpy as np
import pytest
from pytest import approx

from cmeframework import ModelError, ReactionNetwork
from tests.sbml_files import (
    assignment,
    compartment,
    decay,
    event,
    function,
    load,
    math,
    parameter,
    rates,
    reaction,
    reference,
    refusal,
    rule,
    sbml,
    species,
    tag,
)

L2 = (2, 4)
A_AND_B = species("A", 10), species("B", 0), parameter("kf", 2), parameter("kr", 3)
SWITCHED = parameter("p", 1, constant=False)


def test_changes_sum_over_all_entries():
    network = load(sbml(*A_AND_B, reaction("r", "A A B", "B B B A", "A"), reaction("s", "A", "A", "A")))
    assert network.changes.tolist() == [[-1, 2], [0, 0]]


def producing(entry, *elements, level=(3, 2), **attributes):
    return sbml(
        *A_AND_B, reaction("r", "", [entry], "kr", level=level[0]), *elements, level=level, **attributes
    )


def test_an_unset_stoichiometry_is_one_and_warns_in_level_3():
    level_3 = load(producing(reference("A", None)))
    level_2 = load(producing(reference("A", None, constant=None), level=L2))
    assert level_3.changes.tolist() == level_2.changes.tolist() == [[1, 0]]
    assert "no stoichiometry for 'A'" in level_3.warnings[0]
    assert level_2.warnings == ()


def computed(formula):
    return producing(tag("speciesReference", tag("stoichiometryMath", math(formula)), species="A"), level=L2)


@pytest.mark.parametrize(
    "text",
    [computed("2 * kf"), producing(reference("A", 1, id="n"), assignment("n", "2 * kf"))],
    ids=["2", "3"],
)
def test_parameters_of_a_computed_stoichiometry_are_not_free(text):
    network = load(text)
    assert (network.changes.tolist(), network.parameters) == ([[4, 0]], {"kr": 3})
    with pytest.raises(ModelError, match=r"'kf'.*stoichiometry"):
        network.check_inferable("kf")


@pytest.mark.parametrize(("formula", "words"), [("1.5", "whole number"), ("B", "state"), ("time", "time")])
def test_a_fractional_or_varying_change_is_refused(formula, words):
    message = refusal(computed(formula))
    assert "reaction 'r'" in message and words in message


def test_fractional_entries_with_a_whole_change_are_accepted():
    text = sbml(*A_AND_B, reaction("r", [reference("A", 0.5)], [reference("A", 1.5)], "1"))
    assert load(text).changes.tolist() == [[1, 0]]


def test_conversion_factors_scale_the_change_alone():
    def text(factor):
        entries = species("A", 10, conversionFactor="own"), species("B", 0), parameter("own", factor)
        return sbml(*entries, parameter("all", 3), reaction("r", "A A", "B", "A"), conversionFactor="all")

    network = load(text(0.5))
    assert (network.changes.tolist(), rates(network, 10, 0)) == ([[-1, 3]], [10])
    assert "-1.5" in refusal(text(0.75))


def reversible(law, reactants="A", products="B", *elements):
    return sbml(*A_AND_B, reaction("r", reactants, products, law, reversible=True), *elements)


@pytest.mark.parametrize(
    ("law", "reactants", "expected"),
    [
        ("kf*A - kr*B", "A", [10, 21]),
        ("-(kr*B - kf*A)", "A", [10, 21]),
        ("4 * kf * (kf*A - kr*B) / (1 + A + B)", "A", [80 / 13, 168 / 13]),
        ("net(A, B)", "A", [10, 21]),
        ("kf*A*(A-1) - kr*B", "A A", [40, 21]),
        ("kf*A*(A-1)/2 - kr*B", "A A", [20, 21]),
        ("kf*A*(1 - B/A/kr)/(1 + A)", "A", [10 / 6, 14 / 18]),
        ("kf*(A - B) + kr*(A - 2*B)", "A", [25, 56]),
        ("(1 - 1/kr) * (kf*A - kr*B)", "A", [20 / 3, 14]),
        ("piecewise(kf*A - kr*B, time < 1, 0)", "A", [10, 21]),
        ("kf - kr*B", "", [2, 21]),
    ],
)
def test_a_net_rate_becomes_two_channels(law, reactants, expected):
    network = load(reversible(law, reactants, "B", function("net", "lambda(B, A, 2*B - 3*A)")))
    assert rates(network, 5, 7) == approx(expected)
    assert (network.changes[0] == -network.changes[1]).all()


def test_a_backward_rate_of_zero_still_gives_a_channel():
    network = load(reversible("kf*A - off*B", "A", "B", parameter("off", 0)))
    assert rates(network.with_parameters(off=1), 5, 7) == [10, 7]


@pytest.mark.parametrize("law", ["kf*A - kr", "kf - kr*B", "(A - B)^3", "kf * ln(A / B)"])
def test_a_net_rate_without_a_valid_split_is_refused(law):
    message = refusal(reversible(law))
    assert "reaction 'r'" in message and "two irreversible reactions" in message


@pytest.mark.parametrize(
    ("law", "reactants", "products"),
    [
        ("kf*A", "A", "B"),
        ("kf*A*(A-1)", "A A", "B"),
        ("kf*A*(A-1)", "A A", "A"),
        ("kf*A*(A-1)*(A-2)", "A A A", ""),
        ("kf*(1 - 1/kr)*A", "A", ""),
        ("kf*A*(1 - B/(kr + B))", "A", ""),
    ],
)
def test_the_flag_alone_makes_no_backward_channel(law, reactants, products):
    assert len(load(reversible(law, reactants, products)).reactions) == 1


def test_an_irreversible_law_is_never_split_or_clipped():
    network = load(sbml(*A_AND_B, reaction("r", "A", "B", "kf*A - kr*B")))
    assert rates(network, 10, 1) == [17]
    with pytest.raises(ModelError, match=r"'r'.*negative.*A = 5, B = 5"):
        rates(network, 5, 5)


def test_deterministic_mass_action_is_rewritten_only_on_request_and_only_if_pure():
    text = sbml(
        *A_AND_B,
        reaction("pure", "A A", "B", "kf * A^2"),
        reaction("saturating", "A A", "B", "A^2 / (1 + A)"),
        reaction("cooperative", "A", "B", "A^2"),
    )
    as_written, rewritten = load(text), load(text, stochastic_mass_action=True)
    assert rates(as_written, 4, 0) == [32, 3.2, 16]
    assert rates(rewritten, 4, 0) == [24, 3.2, 16]
    assert "'pure' has the deterministic form A^2" in as_written.warnings[0]
    assert not any("'pure'" in warning or "'cooperative'" in warning for warning in rewritten.warnings)


def test_no_reaction_makes_a_count_negative():
    text = sbml(species("Source", 1), species("A", 0), reaction("r", "Source", "A", "2"))
    network = load(text)
    assert (rates(network, 1, 0), rates(network, 0, 1)) == ([2], [0])
    assert "'r'" in network.warnings[0] and "Source" in network.warnings[0]
    held = load(text, fixed_species=["Source"])
    assert (held.species, rates(held, 1), held.warnings) == (("A",), [2], ())


def test_time_is_the_csymbol_whatever_its_text():
    clock = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">k</csymbol>'
    law = f"<apply><times/>{clock}<ci>time</ci><ci>t</ci><ci>A</ci></apply>"
    network = load(decay(law, parameter("time", 3), species("t", 1)))
    assert rates(network, 2, 5, time=7) == [210]
    assert ReactionNetwork.from_dict(network.to_dict()) == load(network.to_sbml()) == network


def test_time_reached_through_a_rule_gives_switch_times():
    network = load(decay("p * A", SWITCHED, rule("p", "piecewise(1, time < 4 * k, time)")))
    assert (network.switch_times, network.switch_parameters) == ((2,), {"k"})
    assert (rates(network, 1, time=1), rates(network, 1, time=3)) == ([1], [3])


@pytest.mark.parametrize(
    ("trigger", "delay", "time"),
    [("time > 5", None, 5), ("time >= 5", "0", 5), ("5 < time", "2", 7), ("time > 2 * k", "k", 1.5)],
)
def test_a_timed_event_evaluates_before_it_assigns(trigger, delay, time):
    network = load(
        decay("p * A", SWITCHED, event("e", trigger, delay=delay, early_values=False, p="4", A="A + p"))
    )
    assert network.switch_times == (time,)
    assert (rates(network, 1, time=time - 0.1), rates(network, 1, time=time)) == ([1], [4])
    assert network.resets[0].apply(np.array([[3]])).tolist() == [[4]]


def test_an_event_sets_a_concentration_and_must_give_a_count():
    def text(value):
        entries = compartment(size=4), species("A", 1, hasOnlySubstanceUnits=False)
        return sbml(*entries, reaction("r", "A", "", "A"), event("e", "time > 1", A=value))

    assert load(text("2.5")).resets[0].apply(np.array([[3]])).tolist() == [[10]]
    assert "'e' sets A to 0.4" in refusal(text("0.1"))


def test_an_event_may_set_a_boundary_species_to_any_amount():
    network = load(
        decay("S * A", species("S", 0.5, boundaryCondition=True), event("e", "time > 1", S="S * 3"))
    )
    assert network.species == ("A",)
    assert (rates(network, 1), rates(network, 1, time=2)) == ([0.5], [1.5])
    assert "S" in network.observables


def test_a_delayed_event_may_use_the_time_of_its_trigger():
    network = load(decay("p * A", SWITCHED, event("e", "time > 5", delay="2", p="time")))
    assert rates(network, 1, time=8) == [5]


@pytest.mark.parametrize(
    ("unusable", "words"),
    [
        (event("e", "time > 1", p="A"), "random"),
        (event("e", "time > p", p="p + 1"), "changes during the run"),
        (event("e", "time > 1", delay="1", A="2 * A"), "useValuesFromTriggerTime"),
        (event("e", "time > 1 && time < 2", delay="3", persistent=False, A="1"), "persistent"),
        (event("e", "exp(time) > 3", A="1"), "cannot list"),
        (event("e", "A < 3 && time > 1", A="5"), "time"),
        (event("e", "A < 3", delay="1", A="5"), "delay"),
        (event("e", "A < 3", p="5"), "not a species"),
        (event("e", "A < 3", A="1"), "history"),
        (event("e", "A < 3", A="2 * A - 2"), "history"),
        (event("e", "A > 3", A="0"), "true at the start"),
    ],
)
def test_other_kinds_of_event_are_refused_by_name(unusable, words):
    message = refusal(decay("p * A", SWITCHED, unusable))
    assert "'e'" in message and words in message


@pytest.mark.parametrize(
    ("trigger", "initial_value", "start"),
    [("time >= 0", True, 10), ("time >= 0", False, 3), ("time > 0", True, 3)],
)
def test_a_trigger_true_at_the_start_fires_only_if_it_was_false_before(trigger, initial_value, start):
    network = load(decay("A", event("e", trigger, initial_value=initial_value, A="3")))
    assert (network.initial_counts, network.resets) == ({"A": start}, ())


def test_a_level_2_trigger_true_at_the_start_never_fires():
    early = event("e", "time >= 0", initial_value=None, persistent=None, A="3")
    text = sbml(species("A", 10), reaction("r", "A", "", "A", level=2), early, level=L2)
    assert load(text).initial_counts == {"A": 10}


def test_simultaneous_events_are_refused_if_their_order_matters():
    first = event("first", "time > 1", A="1")
    message = refusal(decay("A", first, event("second", "time >= 1", A="2")))
    assert "'first' and 'second'" in message
    assert load(decay("A", SWITCHED, first, event("second", "time >= 1", p="2"))).switch_times == (1,)


def test_a_state_event_redirects_the_jump():
    network = load(decay("A", species("N", 0), event("refill", "A < 3", A="A + 5", N="N + 1")))
    assert network.redirect(np.array([[3, 0], [2, 0]])).tolist() == [[3, 0], [7, 1]]


def test_a_rule_of_time_is_never_frozen():
    assert rates(load(decay("p * A", SWITCHED, rule("p", "exp(-time)"))), 1, time=2) == approx(
        [maths.exp(-2)]
    )
