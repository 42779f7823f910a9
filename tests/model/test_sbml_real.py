"""Files that other people and programs wrote."""

import numpy as np
import pytest
from pytest import approx

from cmeframework import Reaction, ReactionNetwork, StateSpace, TimeIntegrator, simulate
from cmeframework.model.formula import evaluate, has_time
from tests.model.roadrunner_rates import roadrunner_rates
from tests.sbml_files import load, refusal
from tests.shared_files import shared_file

CALCIUM_MOLECULES = 6.02214076e23 * 1e-9
OPTIONS = {
    "g_protein_cycle": {"fixed_species": ["L"]},
    "calcium_oscillator": {"moles": True, "round_counts": True},
}
SIZES = {
    "repressilator": (6, 12),
    "vilar_oscillator": (9, 16),
    "g_protein_cycle": (6, 8),
    "tgf_beta": (6, 13),
    "myosin_v": (6, 4),
    "calcium_oscillator": (3, 8),
    "amyloid_dimers": (4, 8),
    "schloegl": (2, 4),
    "mixed_feedback_loop": (6, 11),
    "hiv_latency": (2, 7),
    "titration_oscillator": (10, 23),
    "microrna_feedforward": (3, 5),
}


def path_of(name):
    return next(shared_file("sbml", "real").glob(f"*_{name}.xml"))


def real(name, **options):
    return load(path_of(name), **OPTIONS.get(name, {}), **options)


def solved(network, time, tol=1e-11):
    return TimeIntegrator(StateSpace(network), engine="sparse", tol=tol).solve([time])


def moments(network, time):
    solution = solved(network, time)
    return np.column_stack([solution.mean().iloc[0], solution.std().iloc[0] ** 2])


@pytest.mark.parametrize("name", SIZES)
def test_propensities_agree_with_libroadrunner(name):
    network = real(name)
    assert (len(network.species), len(network.reactions)) == SIZES[name]
    omega = CALCIUM_MOLECULES if name == "calcium_oscillator" else 1
    states = np.random.default_rng(0).integers(4, 200, size=(20, len(network.species)))
    theirs = omega * roadrunner_rates(str(path_of(name)), network.species, states / omega)
    ours = dict(zip((x.name for x in network.reactions), network.propensity_values(states).T, strict=True))
    for reaction in theirs:
        assert ours.pop(reaction) - ours.pop(f"{reaction}_backward", 0) == approx(
            theirs[reaction].to_numpy(), rel=1e-12, abs=0
        )
    assert not ours
    assert load(network.to_sbml()) == network


def test_starts_and_parameters():
    repressilator = real("repressilator")
    assert repressilator.initial_counts["Y"] == 20
    assert len(repressilator.observables) == 9 and "beta" not in repressilator.parameters
    assert len(real("vilar_oscillator").parameters) == 16
    assert real("amyloid_dimers").initial_counts["Nep"] == 1000
    assert real("mixed_feedback_loop").initial_counts.items() >= {"A": 40, "gB": 1}.items()
    assert set(real("calcium_oscillator").initial_counts.values()) == {1}


def test_time_and_events():
    assert real("tgf_beta").switch_times == (2500,)
    myosin = real("myosin_v")
    assert not any(map(has_time, myosin.propensities))
    assert myosin.constants["ATP"] == approx(20e-15, rel=1e-12, abs=0)
    microrna = real("microrna_feedforward")
    (reset,) = microrna.resets
    assert (microrna.initial_counts["TF1"], reset.time, evaluate(reset.assignments["TF1"], {})) == (
        0,
        3600,
        500,
    )


def test_warnings():
    assert "'mole'" in real("mixed_feedback_loop").warnings[0]
    assert "too little ES" in real("schloegl").warnings[0]
    deterministic, starved = real("titration_oscillator").warnings
    assert "'_2___A____A2' has the deterministic form" in deterministic
    assert "'_2___A____A2'" in starved and "too little A" in starved


def test_refusals():
    assert "species 'L'" in refusal(path_of("g_protein_cycle"))
    message = refusal(path_of("p53_delay"))
    assert all(words in message for words in ("rate rule for 'S'", "reaction 'R4'", "delay", "species 'y'"))
    assert "moles=True" in refusal(path_of("calcium_oscillator"))
    assert "0.602" in refusal(path_of("calcium_oscillator"), moles=True)


def test_known_moments():
    assert real("schloegl").conserved_sums.tolist() == [[1, 1]]
    assert moments(real("schloegl", fixed_species=["ES"]), 2)[0] == approx([5.499489, 13.136049], abs=2e-6)
    hiv = real("hiv_latency")
    by_name = dict(zip(hiv.species, moments(hiv, 10).tolist(), strict=False))
    assert by_name["V"] + by_name["C"] == approx([0.997064, 0.036447, 0.097682, 0.111556], abs=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "time"),
    [
        ("repressilator", 0.02),
        ("vilar_oscillator", 0.05),
        ("g_protein_cycle", 1e-3),
        ("tgf_beta", 0.2),
        ("myosin_v", 0.5),
        ("calcium_oscillator", 0.2),
        ("amyloid_dimers", 1e4),
        ("schloegl", 2),
        ("mixed_feedback_loop", 1),
        ("hiv_latency", 10),
        ("titration_oscillator", 0.5),
        ("microrna_feedforward", 3620),
    ],
)
def test_means_agree_with_simulation(name, time):
    network, paths = real(name), 20_000
    species = list(network.species)
    solution = solved(network, time, tol=1e-6)
    mean, spread = solution.mean().iloc[0][species], solution.std().iloc[0][species]
    sampled = simulate(network, [time], paths=paths, seed=1)[species].mean()
    assert spread.max() > 0.1
    assert (abs(sampled - mean) <= 4.5 * spread / paths**0.5 + 3 / paths + 1e-6 * mean).all()


GENE = ReactionNetwork(
    {"M": 2, "P": 4},
    reactions=[
        Reaction("0 -> M", 0.1),
        Reaction("M -> 0", 0.002),
        Reaction("M -> M + P", 0.015),
        Reaction("P -> 0", 0.01),
    ],
)


def dimerisation(law):
    return ReactionNetwork(
        {"A": 10, "B": 0}, reactions=[Reaction("2 A -> B", propensity=law), Reaction("B -> 2 A", 0.5)]
    )


@pytest.mark.parametrize(
    ("name", "rewrite", "typed", "time", "expected"),
    [
        *(
            (name, False, GENE, 100, [10.700924, 9.360284, 8.303942, 11.296965])
            for name in (
                "antimony_gene_expression",
                "gillespy2_gene_expression",
                *(f"copasi_gene_expression{x}" for x in ("", "_l1", "_l3")),
            )
        ),
        *(
            (
                f"{tool}_dimerisation",
                tool == "copasi",
                dimerisation("0.05 * A * (A - 1)"),
                1,
                [6.066583, 3.306155],
            )
            for tool in ("antimony", "gillespy2", "copasi")
        ),
        ("copasi_dimerisation", False, dimerisation("0.05 * A^2"), 1, [5.737347, 3.482953]),
    ],
)
def test_an_exported_model_has_the_distribution_of_the_typed_one(name, rewrite, typed, time, expected):
    network = load(shared_file("sbml", "exporters", f"{name}.xml"), stochastic_mass_action=rewrite)
    assert network.species == typed.species
    states = np.indices((50, 50)).reshape(2, -1).T
    assert solved(network, time).at(time).pmf(states) == approx(
        solved(typed, time).at(time).pmf(states), abs=1e-9
    )
    assert moments(network, time).ravel()[: len(expected)] == approx(expected, abs=2e-6)
